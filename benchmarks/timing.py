"""Timing, and the peers as batched fits."""

import platform
import resource
import sys
import time

import jax
import numpy as np
import scipy.optimize

import jaxlsq


def describe_machine():
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__} on {device.device_kind} ({platform.machine()}), SciPy "
        f"{scipy.__version__}"
    )


def peak_bytes():
    # macOS counts bytes, and Linux kibibytes.
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def best_times(calls, rounds=7):
    """The least time of each call. They take turns, so that a busy moment touches them alike."""
    times = dict.fromkeys(calls, np.inf)
    for turn in range(rounds + 1):
        for name, call in calls.items():
            # The first turn warms up. A call that takes seconds needs few repeats.
            if turn > 2 and times[name] > 1:
                continue
            start = time.perf_counter()
            jax.block_until_ready(call())
            times[name] = min(times[name], time.perf_counter() - start) if turn else np.inf
    return times


def compile_time(function, *args):
    """Tracing, lowering and compiling, from cold caches. Returns the seconds and the executable."""
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    return time.perf_counter() - start, compiled


def ours(residual, **options):
    return lambda start, *data: jaxlsq.least_squares(residual, start, data, **options)


def optimistix_fit(residual, solver, tolerance=1e-6):
    import optimistix

    solver = getattr(optimistix, solver)(tolerance, tolerance)
    fun = lambda p, data: residual(p, *data)
    return lambda start, *data: (
        optimistix.least_squares(fun, solver, start, data, throw=False).value
    )


def leastsq_loop(workload, count, **options):
    rows = zip(
        *(np.asarray(a[:count], float) for a in (workload.starts, *workload.data)), strict=True
    )
    fit = lambda start, *data: scipy.optimize.leastsq(
        workload.residual, start, (*data, np), **options
    )
    return np.array([fit(*row)[0] for row in rows])
