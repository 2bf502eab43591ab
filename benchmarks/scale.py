"""Large batches and large fits: `python -m benchmarks.scale [--quick] [section...]`.

`--quick` only checks that the code runs: its sizes are too small for the targets to mean anything.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq
from benchmarks import workloads
from benchmarks.fitters import OPTIMISTIX, leastsq_loop, optimistix_fit, ours
from benchmarks.timing import (
    CORES,
    best_time,
    best_times,
    describe_machine,
    in_new_process,
    peak_bytes,
)
from benchmarks.workloads import CIRCLE_START, circle_residual

PEERS = (*OPTIMISTIX, "SciPy")


def workload(name, shrink, dtype=None):
    typed = {} if dtype is None else {"dtype": np.dtype(dtype)}
    if name.startswith("circle-"):
        return workloads.circles(int(name.removeprefix("circle-")), 10_000 // shrink, **typed)
    if name == "spots":
        return workloads.spots(100_000 // shrink, **typed)
    return workloads.peaks(max(200 // shrink, 2))


# The measurements. Each runs in a new process and returns what JSON can hold.


def measure_trials(n):
    def trial(key):
        data = jaxlsq.circle.create_circ_data(key, 500, 10.0, 0.0, 0.0)
        return jaxlsq.least_squares(circle_residual, CIRCLE_START, data)

    run = lambda: jaxlsq.monte_carlo(trial, jax.random.key(0), n, progress=False)
    return best_time(run, rounds=2), peak_bytes(), int(run().success.sum())


def measure_stragglers(shrink):
    """Fits of a growth rate. From a start that is too high, each step gains a factor of about e."""
    rng, fits, t = np.random.default_rng(0), 10_000 // shrink, np.linspace(0, 1, 500)
    y = jnp.asarray(np.exp(t) + 0.01 * rng.normal(size=(fits, len(t))))
    fit = jaxlsq.batch(ours(lambda rate, y: jnp.exp(rate * t) - y), progress=False)
    slow = rng.permutation(fits) < max(fits // 100, 1)
    near = jnp.full(fits, 1.1, float)
    easy = fit(near, y)
    usual = float(easy.iterations.mean())
    # The square of e^340 is just within float64.
    far = jnp.where(slow, min(55 * usual, 340.0), near)
    even, uneven = best_times({0: partial(fit, near, y), 1: partial(fit, far, y)}).values()
    mixed = fit(far, y)
    longer = float(mixed.iterations[slow].mean()) / usual
    return even, uneven, longer, float(mixed.success.mean())


def measure_batch(name, shrink):
    """Fits a second for `vmap`, for `batch`, and for `batch` inside `jit`."""
    work = workload(name, shrink)
    fit, arrays = ours(work.residual), work.arrays
    batched = jaxlsq.batch(fit, progress=False)
    runs = jax.jit(jax.vmap(fit)), batched, jax.jit(batched)
    assert all(run(*arrays).success.all() for run in runs)
    times = best_times({run: partial(run, *arrays) for run in runs}, rounds=15)
    return [len(work.starts) / seconds for seconds in times.values()]


def measure_large(points, runner):
    """Seconds, scratch memory as a share of the data, and whether the fit succeeded."""
    work = workloads.circles(points, fits=1)
    if runner == "SciPy":
        return best_time(leastsq_loop, work, rounds=1), None, bool(leastsq_loop(work).success[0])
    fit = optimistix_fit(runner, work) if runner in OPTIMISTIX else ours(work.residual)
    arrays = jax.device_put([array[0] for array in (work.starts, *work.data)])
    program = jax.jit(fit).lower(*arrays).compile()
    scratch = program.memory_analysis().temp_size_in_bytes / sum(a.nbytes for a in arrays)
    return best_time(program, *arrays, rounds=3), scratch, bool(program(*arrays).success)


def measure_float32(name, shrink):
    """The share that succeeded, and the largest gap from float64 in standard errors."""
    work = workload(name, shrink, "float32")
    single = jaxlsq.batch(ours(work.residual), progress=False)(*work.arrays)
    assert single.x.dtype == np.float32
    widened = (array.astype(np.float64) for array in work.arrays)
    double = jaxlsq.batch(ours(work.residual, statistics=True), progress=False)(*widened)
    gaps = jnp.abs(single.x - double.x) / double.statistics.stderr
    return float((single.success & double.success).mean()), float(gaps.max())


# The sections.


def trials(shrink):
    """monte_carlo of standard circles. Target: under 1.5 GB, and the same time for each fit."""
    for n in (100_000 // shrink, 1_000_000 // shrink):
        seconds, peak, converged = in_new_process(measure_trials, n)
        print(
            f"{n:>9,} fits  {seconds:7.2f} s  {1e6 * seconds / n:6.1f} µs each  "
            f"peak {peak / 1e9:.2f} GB  {converged:,} converged"
        )


def stragglers(shrink):
    """1% of the fits take many times the iterations. Target: at most 1.5 times the time."""
    even, uneven, longer, success = in_new_process(measure_stragglers, shrink)
    print(
        f"even {even:.3f} s, uneven {uneven:.3f} s: {uneven / even:.2f} times, with the slow fits "
        f"at {longer:.0f} times the iterations; {success:.2%} converged"
    )


def batches(shrink):
    """batch beside vmap. Target: no slower. `benchmarks.speed` sets both beside the peers."""
    for name in workloads.WORKLOADS:
        for devices in sorted({1, CORES}):
            vmap, batch, jitted = in_new_process(measure_batch, name, shrink, cpu_devices=devices)
            print(
                f"{name:10} {devices} CPU devices  vmap {vmap:11,.0f} fits a second  "
                f"batch {batch / vmap:.2f} times that, and {jitted / vmap:.2f} inside jit"
            )


def large(shrink):
    """One circle. Target: 5 times the peers, scratch under the data's size, and linear time."""
    runs = [(10**7, runner) for runner in PEERS] + [(10**k, "jaxlsq") for k in (6, 7, 8)]
    for points, runner in runs:
        points //= shrink
        seconds, scratch, success = in_new_process(measure_large, points, runner)
        memory = "" if scratch is None else f"  scratch {scratch:.2g} × data"
        print(
            f"{points:>11,} points  {runner:13} {seconds:8.3f} s  "
            f"{1e9 * seconds / points:7.1f} ns each{memory}{'' if success else '  FAILED'}"
        )


def float32(shrink):
    """float32 beside float64. Target: all converge, within 1% of a standard error."""
    for name in ("circle-500", "spots"):
        success, gap = in_new_process(measure_float32, name, shrink)
        print(f"{name:10} {success:.3%} converged, largest gap {gap:.3%} of a standard error")


SECTIONS = {section.__name__: section for section in (trials, stragglers, batches, large, float32)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a hundredth of the size")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"unknown sections {unknown}; choose from {list(SECTIONS)}")
    # This process never starts JAX's backend, which would claim an accelerator's memory.
    print(in_new_process(describe_machine))
    for name in options.sections or SECTIONS:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name](100 if options.quick else 1)


if __name__ == "__main__":
    main()
