"""Large batches and large fits: `python -m benchmarks.scale [--quick] [section...]`.

Each measurement has a process of its own, because peak memory and the number of CPU devices
belong to a process. `--quick` only checks that the code runs: its sizes are too
small for the targets to mean anything.
"""

import argparse
import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlsq
from benchmarks import workloads
from benchmarks.timing import ours, peak_bytes
from benchmarks.workloads import CIRCLE_START, circle_residual

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
# SciPy's loop takes the same time for each fit, so a sample gives its rate.
SCIPY_SAMPLE = 500
PEERS = ("optimistix GN", "optimistix LM", "SciPy")


def timed(function, *args, repeats=7, patience=10.0):
    """The best warm time and the result. A slow function is repeated less."""
    result, times = jax.block_until_ready(function(*args)), []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return min(times), result


def workload(name, shrink, dtype=None):
    typed = {} if dtype is None else {"dtype": np.dtype(dtype)}
    if name.startswith("circle-"):
        return workloads.circles(int(name.removeprefix("circle-")), 10_000 // shrink, **typed)
    if name == "spots":
        return workloads.spots(100_000 // shrink, **typed)
    return workloads.peaks(max(200 // shrink, 2))


def peer_fitter(name, work):
    """A function of one dataset that returns the parameters and whether the fit succeeded."""
    if name == "SciPy":

        def fit(start, *data):
            x, flag = scipy.optimize.leastsq(work.residual, start, args=(*data, np))
            return x, flag in (1, 2, 3, 4)

        return fit

    import optimistix as optx

    kind = optx.GaussNewton if name.endswith("GN") else optx.LevenbergMarquardt
    solver = kind(rtol=work.peer_tolerance, atol=work.peer_tolerance)
    residual = lambda p, data: work.residual(p, *data)

    def fit(start, *data):
        found = optx.least_squares(residual, solver, start, data, throw=False)
        return found.value, found.result == optx.RESULTS.successful

    return fit


# The measurements. Each runs in a new process and returns what JSON can hold.


def measure_trials(n):
    def trial(key):
        data = jaxlsq.circle.create_circ_data(key, 500, 10.0, 0.0, 0.0)
        return jaxlsq.least_squares(circle_residual, CIRCLE_START, data)

    run = lambda: jaxlsq.monte_carlo(trial, jax.random.key(0), n, progress=False)
    seconds, solutions = timed(run, repeats=2)
    return seconds, peak_bytes(), int(solutions.success.sum())


def measure_stragglers(shrink):
    """Fits of a growth rate. From a start that is too high, each step gains a factor of about e."""
    rng, fits, t = np.random.default_rng(0), 10_000 // shrink, np.linspace(0, 1, 500)
    y = jnp.asarray(np.exp(t) + 0.01 * rng.normal(size=(fits, len(t))))
    fit = jaxlsq.batch(ours(lambda rate, y: jnp.exp(rate * t) - y), progress=False)
    slow = rng.permutation(fits) < max(fits // 100, 1)
    even, easy = timed(fit, jnp.full(fits, 1.1, float), y)
    usual = float(easy.iterations.mean())
    # The square of e^340 is just within float64.
    far = min(55 * usual, 340.0)
    uneven, mixed = timed(fit, jnp.asarray(np.where(slow, far, 1.1)), y)
    longer = float(mixed.iterations[slow].mean()) / usual
    return even, uneven, longer, float(mixed.success.mean())


def measure_batch(name, shrink, runner):
    """Fits a second, and the share that succeeded."""
    work = workload(name, shrink)
    if runner == "SciPy":
        fit = peer_fitter(runner, work)
        rows = list(zip(*(a[:SCIPY_SAMPLE] for a in (work.starts, *work.data)), strict=True))
        seconds, found = timed(lambda: [fit(*row)[1] for row in rows], repeats=2)
        return len(rows) / seconds, float(np.mean(found))
    if runner in PEERS:
        seconds, (_, success) = timed(jax.jit(jax.vmap(peer_fitter(runner, work))), *work.arrays)
    else:
        fit = ours(work.residual)
        run = jax.jit(jax.vmap(fit)) if runner == "vmap" else jaxlsq.batch(fit, progress=False)
        seconds, solutions = timed(run, *work.arrays)
        success = solutions.success
    return len(work.starts) / seconds, float(success.mean())


def measure_large(points, runner):
    """Seconds, scratch memory as a share of the data, and whether the fit succeeded."""
    work = workloads.circles(points, fits=1)
    arrays = [array[0] for array in (work.starts, *work.data)]
    if runner == "SciPy":
        seconds, (_, success) = timed(peer_fitter(runner, work), *arrays, repeats=1)
        return seconds, None, success
    fit = peer_fitter(runner, work) if runner in PEERS else ours(work.residual)
    arrays = jax.device_put(arrays)
    program = jax.jit(fit).lower(*arrays).compile()
    seconds, found = timed(program, *arrays, repeats=3)
    scratch = program.memory_analysis().temp_size_in_bytes / sum(a.nbytes for a in arrays)
    return seconds, scratch, bool(found[1] if runner in PEERS else found.success)


def measure_float32(name, shrink):
    """The share that succeeded, and the largest gap from float64 in standard errors."""
    work = workload(name, shrink, "float32")
    single = jaxlsq.batch(ours(work.residual), progress=False)(*work.arrays)
    assert single.x.dtype == np.float32
    widened = (array.astype(np.float64) for array in work.arrays)
    double = jaxlsq.batch(ours(work.residual, statistics=True), progress=False)(*widened)
    gaps = jnp.abs(single.x - double.x) / double.statistics.stderr
    return float((single.success & double.success).mean()), float(gaps.max())


def in_new_process(measurement, *args, cpu_devices=1):
    settings = {"JAX_NUM_CPU_DEVICES": str(cpu_devices), "JAX_ENABLE_X64": "1"}
    job = json.dumps([measurement.__name__, args])
    command = [sys.executable, "-m", "benchmarks.scale", "--job", job]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def measure_machine():
    return f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}"


# The sections.


def trials(shrink):
    """monte_carlo of standard circles. Target: under 1.5 GB, and the same time for each fit."""
    for n in (100_000 // shrink, 1_000_000 // shrink):
        seconds, peak, converged = in_new_process(measure_trials, n, cpu_devices=CORES)
        print(
            f"{n:>9,} fits  {seconds:7.2f} s  {1e6 * seconds / n:6.1f} µs each  "
            f"peak {peak / 1e9:.2f} GB  {converged:,} converged"
        )


def stragglers(shrink):
    """1% of the fits take about 50 times the iterations. Target: at most 4 times the time."""
    even, uneven, longer, success = in_new_process(measure_stragglers, shrink, cpu_devices=CORES)
    print(
        f"even {even:.3f} s, uneven {uneven:.3f} s: {uneven / even:.2f} times, with the slow fits "
        f"at {longer:.0f} times the iterations; {success:.2%} converged"
    )


def batches(shrink):
    """Fits a second. Target: batch no slower than vmap, and 5 times the best peer on circles."""
    for name in workloads.WORKLOADS:
        setups = {"vmap": ("vmap", 1), "batch": ("batch", 1)}
        setups[f"batch, {CORES} CPU devices"] = ("batch", CORES)
        if name.startswith("circle"):
            setups |= {peer: (peer, 1) for peer in PEERS}
        rates = {}
        for label, (runner, devices) in setups.items():
            rates[label], success = in_new_process(
                measure_batch, name, shrink, runner, cpu_devices=devices
            )
            print(
                f"{name:10} {label:22} {rates[label]:>11,.0f}  "
                f"{rates[label] / rates['vmap']:5.2f} × vmap  {success:.2%} converged"
            )
        if name.startswith("circle"):
            best = max(rate for label, rate in rates.items() if label.startswith("batch"))
            print(f"{name:10} best batch: {best / max(map(rates.get, PEERS)):.1f} × the best peer")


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
        success, gap = in_new_process(measure_float32, name, shrink, cpu_devices=CORES)
        print(f"{name:10} {success:.3%} converged, largest gap {gap:.3%} of a standard error")


SECTIONS = {section.__name__: section for section in (trials, stragglers, batches, large, float32)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a hundredth of the size")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        name, args = json.loads(options.job)
        print(json.dumps(globals()[name](*args)))
        return
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"unknown sections {unknown}; choose from {list(SECTIONS)}")
    # This process never starts JAX's backend, which would claim an accelerator's memory.
    print(f"{in_new_process(measure_machine)}, {CORES} CPU cores")
    for name in options.sections or SECTIONS:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name](100 if options.quick else 1)


if __name__ == "__main__":
    main()
