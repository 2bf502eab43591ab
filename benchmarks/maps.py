"""A map of decays, by `fit_along`, `batch` and xarray's `curvefit`: `python -m benchmarks.maps`.

Every way gives standard errors. The rates are warm, by the clock and by processor time.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxlsq
from benchmarks.timing import describe_machine

SIDE, T = 400, np.linspace(0, 4, 32)
# `curvefit` is timed on a corner of this side.
SIDE_FOR_XARRAY = 30
START = {"a": 2.0, "k": 1.0, "c": 0.0}
ROUNDS = 7


def decay(t, a, k, c, exp=np.exp):
    return a * exp(-k * t) + c


def fit(y):
    residual = lambda p: decay(T, **p, exp=jnp.exp) - y
    return jaxlsq.least_squares(residual, START, statistics=True)


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    rates = rng.uniform(0.8, 2, (SIDE, SIDE, 1))
    cube = decay(T, 3, rates, 0.5) + 0.05 * rng.normal(size=(SIDE, SIDE, len(T)))
    frames = np.ascontiguousarray(np.moveaxis(cube, -1, 0))
    labelled = xr.DataArray(cube, {"t": T}, ("y", "x", "t"))
    corner, half = labelled[:SIDE_FOR_XARRAY, :SIDE_FOR_XARRAY], rates[..., 0] < 1.4
    rows, chunked = cube.reshape(-1, len(T)), labelled.chunk(y=SIDE // 4)
    calls = {
        "batch": (len(rows), lambda: jaxlsq.batch(fit)(rows)),
        "fit_along": (len(rows), lambda: jaxlsq.fit_along(fit, cube)),
        "  along the first axis": (len(rows), lambda: jaxlsq.fit_along(fit, frames, dim=0)),
        "  where half is chosen": (half.sum(), lambda: jaxlsq.fit_along(fit, cube, where=half)),
        "  from xarray": (len(rows), lambda: jaxlsq.fit_along(fit, labelled)),
        "  from dask": (len(rows), lambda: jaxlsq.fit_along(fit, chunked).compute()),
        "curvefit": (
            SIDE_FOR_XARRAY**2,
            lambda: corner.curvefit("t", decay, p0=START, param_names=list(START)),
        ),
    }
    results = {name: call() for name, (_, call) in calls.items()}
    ours = results["  from xarray"].k[:SIDE_FOR_XARRAY, :SIDE_FOR_XARRAY]
    np.testing.assert_allclose(ours, results["curvefit"].curvefit_coefficients[..., 1], rtol=1e-4)

    best = {name: np.zeros(2) for name in calls}
    clocks = lambda: np.array([time.perf_counter(), time.process_time()])
    for _ in range(ROUNDS):
        for name, (count, call) in calls.items():
            start = clocks()
            call()
            best[name] = np.maximum(best[name], count / (clocks() - start))
    print(describe_machine())
    print(f"{'':24}{'fits/s':>10}{'of batch':>10}{'× curvefit':>12}   the same by processor time")
    for name, rate in best.items():
        columns = zip(rate, rate / best["batch"], rate / best["curvefit"], strict=True)
        print(f"{name:24}" + "".join("{:10,.0f}{:10.0%}{:12.0f}".format(*c) for c in columns))


if __name__ == "__main__":
    main()
