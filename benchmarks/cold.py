"""Seconds from a fresh process to the answers for a study of circles, imports and compiling too.

    python -m benchmarks.cold

Each library fits the same circles of 500 points, in float64. Making the data is not timed. The
time for a million fits is that for 10,000, and 99 times that of a second pass over them.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np

COUNTS, LARGEST, POINTS, ROUNDS = (1, 1000, 10_000), 1_000_000, 500, 3
START = np.array([5.0, 2.0, -3.0])


def residual(p, x, y, xp):
    return xp.sqrt((x - p[1]) ** 2 + (y - p[2]) ** 2) - p[0]


def by_jaxlsq(count):
    import jax.numpy as jnp

    import jaxlsq

    fit = lambda x, y: jaxlsq.least_squares(lambda p: residual(p, x, y, jnp), START).x
    return jaxlsq.batch(fit, progress=False) if count > 1 else lambda x, y: [fit(x[0], y[0])]


def by_optimistix(solver, count):
    import jax
    import jax.numpy as jnp
    import optimistix

    def fit(x, y):
        fun, method = lambda p, data: residual(p, *data, jnp), getattr(optimistix, solver)
        return optimistix.least_squares(fun, method(1e-6, 1e-6), START, (x, y), throw=False).value

    return jax.jit(jax.vmap(fit) if count > 1 else lambda x, y: fit(x[0], y[0])[None])


def by_scipy(count):
    from scipy.optimize import leastsq

    return lambda x, y: [leastsq(residual, START, (*row, np))[0] for row in zip(x, y, strict=True)]


# Each imports its library, and gives a function of all the data.
LIBRARIES = {
    "jaxlsq": by_jaxlsq,
    "optimistix LM": lambda count: by_optimistix("LevenbergMarquardt", count),
    "optimistix GN": lambda count: by_optimistix("GaussNewton", count),
    "SciPy's leastsq": by_scipy,
}


def measure(library, count):
    """The seconds to the first answers, and those of a second pass."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, (count, POINTS))
    x, y = (10 * f(angle) + rng.normal(size=angle.shape) for f in (np.cos, np.sin))
    began = time.perf_counter()
    fit = LIBRARIES[library](count)
    answers = np.asarray(fit(x, y))
    first = time.perf_counter()
    np.asarray(fit(x, y))
    second = time.perf_counter()
    # The estimates have a deviation of 0.06 about these.
    assert np.abs(answers - [10.05, 0, 0]).max() < 0.5
    return first - began, second - first


def in_fresh_processes(library, count):
    """The least times of a few rounds. `benchmarks.timing` would import JAX before the clock."""
    command = [sys.executable, "-m", "benchmarks.cold", library, str(count)]
    settings = os.environ | {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    rounds = [json.loads(subprocess.check_output(command, env=settings)) for _ in range(ROUNDS)]
    return np.min(rounds, axis=0)


def draws_level(ours, theirs):
    """From how many fits on `ours` is the quicker, given the seconds at each count."""
    counts, lead = np.array([*COUNTS, LARGEST]), np.subtract(theirs, ours)
    if lead[-1] < 0 or lead.min() >= 0:
        return "never" if lead[-1] < 0 else "always ahead"
    last = np.flatnonzero(lead < 0)[-1]
    return f"{float(f'{np.interp(0, lead[last : last + 2], counts[last : last + 2]):.2g}'):,.0f}"


def main():
    from benchmarks.timing import describe_machine

    print(describe_machine())
    titles = [f"{count:,}" for count in (*COUNTS, LARGEST)]
    print(f"| Seconds for so many fits | {' | '.join(titles)} | jaxlsq draws level at |")
    print("|---" * (len(titles) + 2) + "|")
    times = {}
    for library in LIBRARIES:
        cold, warm = np.transpose([in_fresh_processes(library, count) for count in COUNTS])
        times[library] = [*cold, cold[-1] + (LARGEST / COUNTS[-1] - 1) * warm[-1]]
        level = "" if library == "jaxlsq" else draws_level(times["jaxlsq"], times[library])
        cells = [library, *(f"{float(f'{seconds:.3g}'):g}" for seconds in times[library]), level]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
