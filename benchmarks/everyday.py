"""Statuses and effort on everyday noisy fits: `python -m benchmarks.everyday [family ...]`.

SciPy alone judges which successes and failures are false. The last column is the median number of
times that MINPACK evaluates the residuals, in float64, at its default tolerances and with the exact
Jacobian. MINPACK takes no bounds, so where there are some it is that of SciPy's `trf`.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlsq
from tests.problems import everyday, everyday_more

FAMILIES = everyday.FAMILIES | everyday_more.FAMILIES
DATASETS = 200
COLUMNS = ("successes", "false successes", "false failures", "iterations", "MINPACK")


def fit_all(family, starts, ys, dtype):
    with jax.enable_x64(dtype == "float64"):
        x = family.x.astype(dtype)
        residual = lambda p, y: family.model(p, x, jnp) - y
        fit = lambda start, y: jaxlsq.least_squares(residual, start, (y,), bounds=family.bounds)
        return jax.tree.map(np.asarray, jaxlsq.batch(fit)(starts.astype(dtype), ys.astype(dtype)))


def peer_evaluations(family, starts, ys):
    jacobian = jax.jit(jax.jacfwd(lambda p: family.model(p, family.x, jnp)))
    derivative = lambda p: np.asarray(jacobian(p))

    def count(start, y):
        residual = lambda p: family.model(p, family.x, np) - y
        if family.bounds is None:
            info = scipy.optimize.leastsq(residual, start, Dfun=derivative, full_output=True)[2]
            return info["nfev"]
        start = np.clip(start, *family.bounds)
        return scipy.optimize.least_squares(residual, start, derivative, family.bounds).nfev

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.median(list(map(count, starts, ys)))


def print_row(name, dtype, cells):
    aligned = (f"{cell:>{len(title)}}" for cell, title in zip(cells, COLUMNS, strict=True))
    print(f"{name:22}{dtype:9}" + "  ".join(aligned), flush=True)


def main(names):
    if unknown := set(names) - FAMILIES.keys():
        sys.exit(f"No such family: {sorted(unknown)}. The families are {list(FAMILIES)}.")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, {DATASETS} datasets a family. The last two columns are medians.")
    print_row("family", "dtype", COLUMNS)
    for name in names or FAMILIES:
        family = FAMILIES[name]
        truths, starts, ys = everyday.datasets(family, DATASETS)
        evaluations = peer_evaluations(family, starts, ys)
        for dtype in ("float64", "float32"):
            fits = fit_all(family, starts, ys, dtype)
            false = everyday.judge(family, truths, starts, ys, fits.x, fits.success)
            effort = np.median(fits.iterations), evaluations
            print_row(name, dtype, [fits.success.sum(), *false, *(f"{n:g}" for n in effort)])
        # Each family compiles its own solvers, and nothing uses them again.
        jax.clear_caches()


if __name__ == "__main__":
    main(sys.argv[1:])
