"""One of the two processes that test_distributed.py starts: `worker.py address rank folder`."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding

import jaxlsq

SAMPLES = np.random.default_rng(0).normal(size=(11, 5))
TIMES = np.linspace(0, 1, 1000)
HEIGHTS = 2 * TIMES + 1 + np.random.default_rng(1).normal(size=1000)


def trial(key):
    y = jax.random.normal(key, (5,))
    return jaxlsq.least_squares(lambda m: m - y, 0.0)


def work(rank, folder):
    weights = jnp.arange(5.0)
    weighted = jaxlsq.batch(lambda row: row @ weights, chunk_size=4, checkpoint=folder / "run")
    found = {"batch": weighted(SAMPLES), "few": jaxlsq.batch(jnp.sum)(SAMPLES[:1])}
    if rank == 0:
        (folder / "run" / "chunk-4-8.npz").unlink()
    found["resumed"] = weighted(SAMPLES)
    try:
        weighted(SAMPLES + 1)
    except ValueError as error:
        found["refusal"] = str(error)

    solutions = jaxlsq.monte_carlo(trial, jax.random.key(0), 13, chunk_size=8)
    found |= {"trials": solutions.x, "summary": str(jaxlsq.summarize(solutions))}

    rows = NamedSharding(jax.make_mesh((4,), ("rows",), (AxisType.Auto,)), jax.P("rows"))
    own = slice(500 * rank, 500 * (rank + 1))
    t, y = (jax.make_array_from_process_local_data(rows, a[own]) for a in (TIMES, HEIGHTS))
    line = jaxlsq.least_squares(lambda p, t, y: p[0] * t + p[1] - y, [0.0, 0.0], (t, y))
    found |= {"line": line.x, "report": str(line)}
    found["global"] = jaxlsq.batch(jnp.square, chunk_size=400)(y).sum()
    np.savez(folder / f"{rank}.npz", **found)


if __name__ == "__main__":
    address, rank, folder = sys.argv[1:]
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    work(int(rank), Path(folder))
    jax.distributed.shutdown()
