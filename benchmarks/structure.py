"""Block elimination: `python -m benchmarks.structure [traces] [growth] [errors_in_x] [bundle]`.

Times are warm, and in seconds of CPU, so that a peer on one core is compared fairly.
"""

import sys
import time

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxlsq
from benchmarks.large import ladybug
from benchmarks.timing import describe_machine, in_new_process, peak_bytes
from examples.bundle_adjustment import reprojection_error
from tests.problems import structured


def timed(call, rounds=1):
    """The least time of the call, and its result."""
    seconds = []
    for _ in range(rounds):
        begin = time.process_time()
        result = jax.block_until_ready(call())
        seconds.append(time.process_time() - begin)
    return min(seconds), result


def measure_traces(count):
    start, args = structured.traces(count)
    fit = lambda: jaxlsq.least_squares(structured.two_decays, start, args, statistics=True)
    first, _ = timed(fit)
    seconds, solution = timed(fit, rounds=2)
    assert solution.success and np.all(np.isfinite(solution.statistics.stderr["fast"]))
    return first, seconds, float(solution.cost), peak_bytes() / 1e9


def measure_traces_by_scipy(count):
    """Differences on the known pattern, and `x_scale="jac"`, as in SciPy's cookbook."""
    start, (t, y) = structured.traces(count)
    names = ("fast", "slow", "offset")
    own = scipy.sparse.kron(scipy.sparse.eye_array(count), np.ones((len(t), 1)))
    pattern = scipy.sparse.hstack([own, own, own, np.ones((y.size, 2))]).tocsr()

    def residual(x):
        p = dict(zip(names, x[:-2].reshape(3, -1), strict=True), rates=x[-2:])
        return structured.two_decays(p, t, y, np).ravel()

    x0 = np.concatenate([start[name] for name in (*names, "rates")])
    fit = lambda: scipy.optimize.least_squares(residual, x0, jac_sparsity=pattern, x_scale="jac")
    seconds, cost = timed(lambda: fit().cost)
    return seconds, cost


def measure_errors_in_x(count):
    import odrpack

    x, y, sigma_x, sigma = structured.PEARSON
    rng, start = np.random.default_rng(0), np.array([5, -0.5])
    xs, ys = (a + s * rng.normal(size=(count, len(x))) for a, s in ((x, sigma_x), (y, sigma)))
    fit = lambda x, y: jaxlsq.curve_fit(structured.line, x, y, start, sigma, sigma_x=sigma_x)
    fits = jax.jit(jax.vmap(fit))
    popt, _ = jax.block_until_ready(fits(xs, ys))
    model, weights = lambda x, p: p[0] + p[1] * x, {"weight_x": sigma_x**-2, "weight_y": sigma**-2}
    loop = lambda: [
        odrpack.odr_fit(model, *data, start, **weights).beta for data in zip(xs, ys, strict=True)
    ]
    # Taking turns gives both the same share of a busy machine's quiet moments.
    turns = [(timed(lambda: fits(xs, ys))[0], timed(loop)[0]) for _ in range(7)]
    ours, theirs = np.min(turns, axis=0)
    return ours, theirs, float(np.max(np.abs(np.asarray(popt) - np.array(loop()))))


def measure_bundle():
    start, observations = ladybug()
    fit = lambda **options: jaxlsq.least_squares(reprojection_error, start, observations, **options)
    first, _ = timed(lambda: fit(max_iterations=0))
    early, stopped = timed(lambda: fit(max_iterations=5))
    seconds, solution = timed(fit)
    named = int(np.asarray(solution._named["points"]).any(axis=1).sum())
    ending = jaxlsq.Status(int(solution.status)).name, int(solution.iterations), named
    return first, early, float(stopped.cost), seconds, float(solution.cost), *ending


def traces():
    first, seconds, cost, peak = in_new_process(measure_traces, 5000)
    theirs, their_cost = in_new_process(measure_traces_by_scipy, 5000)
    print(f"5,000 traces with errors: {seconds:.2f} s to {cost:.6f}, {peak:.2f} GB")
    print(f"  first call {first:.1f} s")
    print(
        f"  SciPy, no errors: {theirs:.2f} s to {their_cost:.6f}, {theirs / seconds:.1f} times ours"
    )


def growth():
    _, seconds, _, peak = in_new_process(measure_traces, 50_000)
    print(f"50,000 traces with errors: {seconds:.2f} s, {peak:.2f} GB")


def errors_in_x():
    ours, theirs, gap = in_new_process(measure_errors_in_x, 2000)
    print(f"2,000 lines with errors in x: {ours:.3f} s")
    print(f"  odrpack: {theirs:.3f} s, {theirs / ours:.1f} times ours, and at most {gap:.0e} apart")


def bundle():
    first, early, reached, seconds, cost, status, steps, named = in_new_process(measure_bundle)
    print(f"Ladybug: {first:.1f} s compiling, and {early:.2f} s for 5 steps to {reached:.1f}")
    print(f"  at default settings: {seconds:.1f} s, {steps} steps to {cost:.2f}")
    print(f"  {status}, with {named} points named")


if __name__ == "__main__":
    print(describe_machine())
    sections = {section.__name__: section for section in (traces, growth, errors_in_x, bundle)}
    for name in sys.argv[1:] or sections:
        sections[name]()
