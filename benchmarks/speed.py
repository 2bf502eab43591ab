"""Speed beside the peers, as ratios in one run: `python -m benchmarks.speed [section ...]`."""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlsq
from benchmarks.fitters import OPTIMISTIX, SCIPY_SAMPLE, leastsq_loop, optimistix_fit, ours
from benchmarks.models import MODELS, workload_of
from benchmarks.timing import best_time, best_times, compile_time, describe_machine
from benchmarks.workloads import CIRCLE_START, WORKLOADS, circle_residual, circles

# optimistix's Levenberg-Marquardt takes minutes over a whole batch of some models. A sample can
# only flatter it, since every fit under `vmap` waits for the slowest.
SLOW_PEER_STRIDE = 30

batched = lambda fit: jax.jit(jax.vmap(fit))


def excess_cost(work, found):
    """The most by which a fit's cost is above that of a tightly converged SciPy, as a share."""
    tight = leastsq_loop(work, xtol=1e-14, ftol=1e-14).x
    cost = lambda x, i: np.sum(work.residual(x, *(data[i] for data in work.data), np) ** 2)
    found = np.asarray(found, float)
    return max(cost(found[i], i) / cost(x, i) - 1 for i, x in enumerate(tight))


def batches():
    titles = ("vmap", "batch", *OPTIMISTIX, "leastsq")
    print(f"{'fits a second':14}{''.join(f'{t:>14}' for t in titles)}  over the fastest peer")
    for name, make in WORKLOADS.items():
        work = make()
        count, fit = len(work.starts), ours(work.residual)
        runs = [batched(fit), jaxlsq.batch(fit, progress=False)]
        runs += [batched(optimistix_fit(peer, work)) for peer in OPTIMISTIX]
        with jax.enable_x64(work.starts.dtype == np.float64):
            arrays = work.arrays
            calls = [partial(run, *arrays) for run in runs] + [partial(leastsq_loop, work)]
            times = best_times(dict(zip(titles, calls, strict=True)), rounds=15)
            solution = calls[0]()
        times["leastsq"] *= count / min(count, SCIPY_SAMPLE)
        vmap, batch, *peers = rates = [count / seconds for seconds in times.values()]
        print(
            f"{name:14}{''.join(f'{rate:14,.0f}' for rate in rates)}  "
            f"{vmap / max(peers):.1f} and {batch / max(peers):.1f}; "
            f"{solution.success.mean():.0%} converged, "
            f"excess cost {excess_cost(work, solution.x):.0e}"
        )


def models():
    for model in MODELS:
        work, fit = workload_of(model)
        runs = {"vmap": batched(fit), "batch": jaxlsq.batch(fit, progress=False)}
        runs |= {peer: batched(optimistix_fit(peer, work)) for peer in OPTIMISTIX}
        calls = {name: partial(run, *work.arrays) for name, run in runs.items()}
        sample = [array[::SLOW_PEER_STRIDE] for array in work.arrays]
        calls["optimistix LM"] = partial(runs["optimistix LM"], *sample)
        times = best_times(calls)
        times["optimistix LM"] *= SLOW_PEER_STRIDE
        vmap, batch, *peers = times.values()
        print(
            f"{model.__name__:18} vmap {min(peers) / vmap:.1f} and batch {min(peers) / batch:.1f} "
            f"times as fast as {min(OPTIMISTIX, key=times.get)}; vmap takes {1e3 * vmap:.0f} ms, "
            f"{calls['vmap']().success.mean():.1%} converged"
        )


def single():
    work = circles(500, fits=1)
    data = tuple(array[0] for array in work.data)
    resident, jitted = [array[0] for array in work.arrays], jax.jit(ours(circle_residual))
    calls = {
        "jaxlsq under jit": lambda: jitted(*resident),
        "scipy leastsq": lambda: scipy.optimize.leastsq(circle_residual, CIRCLE_START, (*data, np)),
        "jaxlsq plain call": lambda: jaxlsq.least_squares(circle_residual, CIRCLE_START, data),
        "scipy least_squares": lambda: scipy.optimize.least_squares(
            circle_residual, CIRCLE_START, args=(*data, np)
        ),
    }
    for name, seconds in best_times(calls, rounds=200).items():
        print(f"one circle of 500 points, {name:22}{1e6 * seconds:8.0f} µs")


def compiling():
    work = circles(500)
    arrays, fits = work.arrays, (ours(circle_residual), optimistix_fit("optimistix LM", work))
    mine, theirs = np.min(
        [[compile_time(jax.vmap(f), *arrays)[0] for f in fits] for _ in range(3)], 0
    )
    print(
        f"compiling circle-500: {mine:.2f} s, optimistix LM {theirs:.2f} s, ratio "
        f"{mine / theirs:.2f}"
    )
    scratch = compile_time(jax.vmap(fits[0]), *arrays)[1].memory_analysis().temp_size_in_bytes
    print(f"scratch memory: {scratch / 1e6:.2f} MB for {2 * arrays[1].nbytes / 1e6:.0f} MB of data")
    residual = lambda p, a, y: jnp.tanh(a @ p) - y
    for n in (1, 2, 4, 6, 8, 9, 15, 16, 50, 500):
        shapes = np.zeros((8, n)), np.zeros((8, 2 * n + 20, n)), np.zeros((8, 2 * n + 20))
        print(
            f"n = {n}: {compile_time(jax.vmap(ours(residual)), *shapes)[0]:.1f} s",
            end="; ",
            flush=True,
        )
    print()


def beside_plain(name, function, work, *extra):
    plain, other, arrays = batched(ours(circle_residual)), jax.jit(function), work.arrays
    times = best_times({"plain": lambda: plain(*arrays), "other": lambda: other(*arrays, *extra)})
    print(
        f"{name}: {1e3 * times['other']:.0f} ms, {times['other'] / times['plain']:.2f} times the "
        "plain fit"
    )
    return times["other"], other(*arrays, *extra)


def constraints():
    bounded = jax.vmap(ours(circle_residual, bounds=(-np.inf, [10, np.inf, np.inf])))
    _, solution = beside_plain("circle-500 with r <= 10", bounded, circles(500))
    print(
        f"  {solution.success.mean():.0%} converged, {np.mean(solution.x[:, 0] == 10):.0%} on the "
        "bound"
    )
    work, sample = circles(50), 200
    disc = lambda p, *_: p[1] ** 2 + p[2] ** 2 - 0.01
    seconds, solution = beside_plain(
        "circle-50, centre in a disc", jax.vmap(ours(circle_residual, ineq=disc)), work
    )

    def slsqp():
        cost = lambda p, x, y: np.sum(circle_residual(p, x, y, np) ** 2) / 2
        inside = {"type": "ineq", "fun": lambda p: -disc(p)}
        rows = zip(*(array[:sample] for array in work.data), strict=True)
        return [
            scipy.optimize.minimize(cost, CIRCLE_START, row, "SLSQP", constraints=inside).x
            for row in rows
        ]

    loop = best_time(slsqp, rounds=3) * len(work.starts) / sample
    print(
        f"  {solution.success.mean():.0%} converged, {loop / seconds:.0f} times as fast as a loop "
        "over SLSQP"
    )
    for method in (jaxlsq.Penalty(), jaxlsq.Barrier()):
        fit = jax.vmap(ours(circle_residual, ineq=disc, constraint_method=method))
        _, solution = beside_plain(f"  the same by {type(method).__name__}()", fit, work)
        print(f"  {solution.success.mean():.0%} converged")


def derivatives():
    work = circles(500)

    def value_and_gradient(fit):
        loss = lambda starts, x, y: jnp.sum((jax.vmap(fit)(starts, x, y).x[:, 0] - 10) ** 2)
        return jax.jit(jax.value_and_grad(loss, (1, 2)))

    mine = value_and_gradient(ours(circle_residual))
    seconds, _ = beside_plain("circle-500, value and gradient by all the data", mine, work)
    arrays = work.arrays
    for peer in OPTIMISTIX:
        theirs = best_time(value_and_gradient(optimistix_fit(peer, work)), *arrays)
        print(f"  {theirs / seconds:.1f} times as fast as {peer}")
    for most in (10, 10_000):
        limited = value_and_gradient(ours(circle_residual, max_iterations=most))
        scratch = limited.lower(*arrays).compile().memory_analysis().temp_size_in_bytes
        print(f"  scratch memory with max_iterations={most}: {scratch / 1e6:.1f} MB")


def statistics():
    work, rng = circles(500), np.random.default_rng(1)
    shape = work.data[0].shape
    sigma, mask = jnp.asarray(rng.uniform(0.5, 2, shape)), jnp.asarray(rng.random(shape) < 0.9)
    fit = lambda p, x, y, sigma, mask: ours(
        circle_residual, sigma=sigma, mask=mask, statistics=True
    )(p, x, y)
    beside_plain(
        "circle-500 with statistics", jax.vmap(ours(circle_residual, statistics=True)), work
    )
    beside_plain("circle-500 with sigma, mask and statistics", jax.vmap(fit), work, sigma, mask)


SECTIONS = {
    f.__name__: f
    for f in (batches, models, single, compiling, constraints, derivatives, statistics)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    for section in parser.parse_args().sections:
        print()
        SECTIONS[section]()
