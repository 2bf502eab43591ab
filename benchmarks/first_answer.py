"""Seconds to the first answer, each in a fresh process, as a ratio to a peer's.

    python -m benchmarks.first_answer [word ...]

With words, only the lines whose names hold one of them are measured. Imports are not timed.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq
from benchmarks.timing import best_times, describe_machine, in_new_process

FITS, NOISE = 1000, 0.02


def decay(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def ringing(t, a, k, w, phase, c):
    return a * jnp.exp(-k * t) * jnp.cos(w * t + phase) + c


def two_peaks(t, a, m, s, b, u, w, c):
    return a * jnp.exp(-((t - m) ** 2) / (2 * s**2)) + b * jnp.exp(-((t - u) ** 2) / (2 * w**2)) + c


def redundant(t, a, b, k, c):
    """Only the product of a and b is determined, which makes every fit of it a hard one."""
    return a * b * jnp.exp(-k * t) + c


MODELS = {
    "n = 3": (decay, [3, 1.3, 0.5]),
    "n = 5": (ringing, [2, 0.5, 3, 0.4, 0.3]),
    "n = 7": (two_peaks, [2, 1, 0.3, 1.5, 2.8, 0.4, 0.2]),
    "hard": (redundant, [2, 1.5, 1.3, 0.5]),
}


def problem(name, points=50, fits=()):
    model, truth = MODELS[name]
    t = np.linspace(0, 4, points)
    # In one compiled call, so that making the data warms nothing that a fit would use.
    exact = np.asarray(jax.jit(model)(t, *truth))
    y = exact + NOISE * np.random.default_rng(points).normal(size=(*fits, points))
    return model, t, y, 1.1 * np.array(truth)


def timed(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def fitter(library, residual, start):
    """A function of the data that gives the parameters, and whether the fit succeeded."""
    if library == "jaxlsq":

        def fit(y):
            solution = jaxlsq.least_squares(residual, start, (y,))
            return solution.x, solution.success

        return fit
    import optimistix

    def peer(y):
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        options = {"jac": "fwd" if np.ndim(start) else "bwd"}
        solution = optimistix.least_squares(residual, solver, start, y, options, throw=False)
        return solution.value, solution.result == optimistix.RESULTS.successful

    return peer


def first_fit(library, how, name):
    is_batch = how in ("batch", "jit(vmap)")
    model, t, y, start = problem(name, fits=(FITS,) * is_batch)
    if how == "curve_fit":
        return timed(lambda: jaxlsq.curve_fit(model, t, y, start))[0]
    fit = fitter(library, lambda p, y: model(t, *p) - y, start)
    fit = {"plain": fit, "batch": jaxlsq.batch(fit), "jit(vmap)": jax.jit(jax.vmap(fit))}[how]
    seconds, (_, success) = timed(lambda: fit(y))
    assert library != "jaxlsq" or np.all(success)
    return seconds


def first_ode(library):
    import diffrax

    t = np.linspace(0, 2, 10)

    def residual(k, y):
        term, control = diffrax.ODETerm(lambda _, c, k: -k * c), diffrax.PIDController(1e-8, 1e-8)
        options = {"saveat": diffrax.SaveAt(ts=t), "stepsize_controller": control}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, 1.0, k, **options).ys - y

    fit = fitter(library, residual, jnp.asarray(1.0))
    seconds, (k, _) = timed(lambda: fit(np.exp(-2 * t)))
    assert abs(k - 2) < 1e-5
    return seconds


def many_lengths():
    """The seconds for twenty datasets, and for the first of them."""
    problems = [problem("n = 3", int(points)) for points in np.linspace(30, 300, 20)]
    seconds = [timed(functools.partial(jaxlsq.curve_fit, *given))[0] for given in problems]
    return sum(seconds), seconds[0]


def long_likelihood(library):
    """A mixture of three normal densities, summed by a Python loop."""
    points = np.random.default_rng(0).normal(np.resize([0, 4, 8], 10), 1)
    start = np.array([0.3, 0.3, 0.5, 4.5, 7.5, 1, 1, 1])

    def likelihood(p):
        shares, total = [p[0], p[1], 1 - p[0] - p[1]], 0
        for y in points.tolist():
            parts = zip(shares, p[2:5], p[5:], strict=True)
            total -= jnp.log(
                sum(w / s * jnp.exp(-((y - m) ** 2) / (2 * s**2)) for w, m, s in parts)
            )
        return total

    if library == "jax":
        return timed(lambda: jax.jit(jax.hessian(likelihood))(start))[0]
    options = {"bounds": ([0.01, 0.01, -9, -9, -9, 0.3, 0.3, 0.3], 20)}
    options["ineq"] = lambda p: p[0] + p[1] - 0.99
    seconds, solution = timed(lambda: jaxlsq.minimize(likelihood, start, **options))
    assert solution.success
    return seconds


def warm_calls():
    """For 50 and for 500 points, the seconds of a plain call and of SciPy's."""
    from scipy.optimize import least_squares

    def both(points):
        _, t, y, start = problem("n = 3", points)
        residual = lambda p, t, y: p[0] * jnp.exp(-p[1] * t) + p[2] - y
        in_numpy = lambda p, t, y: p[0] * np.exp(-p[1] * t) + p[2] - y
        calls = {
            "ours": lambda: jaxlsq.least_squares(residual, start, (t, y)).x,
            "theirs": lambda: least_squares(in_numpy, start, args=(t, y)).x,
        }
        return list(best_times(calls, rounds=200).values())

    return {points: both(points) for points in (50, 500)}


@functools.cache
def fresh(measurement, *args):
    return in_new_process(measurement, *args)


def lines():
    """Each line's name, the most that its ratio should be, and a function for its two times."""

    def against(how, name):
        theirs = "jit(vmap)" if how in ("batch", "jit(vmap)") else "plain"
        calls = [("jaxlsq", how), ("optimistix", theirs)]
        return lambda: [fresh(first_fit, *call, name) for call in calls]

    for how in ("curve_fit", "batch"):
        for name in ("n = 3", "n = 5", "n = 7"):
            yield f"{how}, {name} / optimistix", 1.5, against(how, name)
    for how, name in [
        ("jit(vmap)", "n = 3"),
        ("jit(vmap)", "n = 7"),
        ("plain", "hard"),
        ("batch", "hard"),
    ]:
        yield f"{how}, {name} / optimistix", 2.5, against(how, name)
    libraries = ("jaxlsq", "optimistix")
    yield "diffrax decay / optimistix", 4, lambda: [fresh(first_ode, name) for name in libraries]
    yield "twenty lengths / the first", 2.5, lambda: fresh(many_lengths)
    both = lambda: [fresh(long_likelihood, name) for name in ("jaxlsq", "jax")]
    yield "looped likelihood / jit(hessian)", 5, both
    for points in ("50", "500"):
        yield f"warm, {points} points / SciPy", 1, lambda key=points: fresh(warm_calls)[key]


def main(words):
    print(describe_machine())
    print("| | jaxlsq, s | the other, s | ratio | at most |\n|---|---|---|---|---|")
    for name, most, measure in lines():
        if not words or any(word in name for word in words):
            ours, theirs = measure()
            print(
                f"| {name} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2f} | {most} |", flush=True
            )


if __name__ == "__main__":
    main(sys.argv[1:])
