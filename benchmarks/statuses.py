"""How often a success from a wild start is no minimum: `python -m benchmarks.statuses [name ...]`.

SciPy's `lm` goes on from each success, in float64 and with its tightest tolerances. The success was
false if that lowers the cost by more than a hundredth.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlsq
from benchmarks.accuracy import by_scipy
from tests.problems import nist

STARTS = 100


def wild_starts(problem):
    """Each is up to 2 to 10,000 times off in every parameter, and one sign in ten is wrong."""
    rng, shape = np.random.default_rng(3), (STARTS, len(problem.certified))
    decades = rng.uniform(-1, 1, shape) * rng.uniform(0.3, 4, (STARTS, 1))
    return problem.certified * 10**decades * np.where(rng.random(shape) < 0.1, -1, 1)


def batched(solve):
    def run(residual, starts):
        fits = jax.jit(jax.vmap(lambda start: solve(residual, start)))(starts)
        return np.asarray(fits.x, float)[fits.success]

    return run


def scipy_loop(residual, starts):
    return [x for x, success in map(by_scipy("lm")(residual), starts) if success]


def as_a_scalar(residual, start):
    return jaxlsq.minimize(lambda p: jnp.sum(residual(p) ** 2), start)


def matrix_free(residual, start):
    method = jaxlsq.LevenbergMarquardt(linear_solver="cg")
    return jaxlsq.least_squares(residual, start, method=method)


SOLVERS = {
    (name, dtype): batched(solve)
    for name, solve in (
        ("least_squares", jaxlsq.least_squares),
        ("matrix-free", matrix_free),
        ("minimize", as_a_scalar),
    )
    for dtype in ("float64", "float32")
} | {("SciPy lm", "float64"): scipy_loop}


def count_false(problem, found, dtype):
    # The data as the solver saw them, in float64.
    x, y = (data.astype(dtype).astype(float) for data in (problem.x, problem.y))
    residual = lambda p: problem.residual(p, x, y)
    fun, jac = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    # A cost below this is the rounding of the model's values.
    rounding = (30 * np.finfo(dtype).eps * np.linalg.norm(y)) ** 2
    tight = {"method": "lm", "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 300}

    def is_false(point):
        cost = np.sum(np.square(fun(point))) / 2
        if not np.isfinite(cost):
            return True
        if 0.99 * cost <= problem.rss / 2 + rounding:
            return False
        return scipy.optimize.least_squares(fun, point, jac, **tight).cost < 0.99 * cost - rounding

    return sum(map(is_false, found))


def main(names):
    counts = {key: np.zeros(2, int) for key in SOLVERS}
    for problem in map(nist.load, names):
        for (name, dtype), solve in SOLVERS.items():
            data = problem.x.astype(dtype), problem.y.astype(dtype)
            residual = lambda p, model=problem.residual, data=data: model(p, *data)
            found = solve(residual, wild_starts(problem).astype(dtype))
            false = count_false(problem, found, dtype)
            counts[name, dtype] += len(found), false
            if false and name != "SciPy lm":
                print(f"{problem.name}, {name}, {dtype}: {false} false", flush=True)
        jax.clear_caches()
    print(f"of {STARTS * len(names):,} starts")
    for (name, dtype), (successes, false) in counts.items():
        print(f"{name:14} {dtype}  {successes:5} successes, of which {false:4} false")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # SciPy's overflows, and the data's rounding to float32
    main(sys.argv[1:] or nist.NAMES)
