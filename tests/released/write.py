"""Wrote the files in this folder, with jaxlsq at commit 2509356 and JAX 0.10.2.

From a checkout of that commit: `PYTHONPATH=. python path/to/write.py`. The files are worth having
only because that code wrote them, so a later release adds its own and leaves these alone.
"""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import studies
from interface import describe_interface

import jaxlsq

HERE = Path(__file__).parent


def write_checkpoints():
    for name in studies.NAMES:
        studies.run(name, HERE / name)
        (HERE / name / f"chunk-{studies.STORED}-{studies.COUNT}.npz").unlink()


def write_pickle():
    line = lambda p, y: p["a"] + p["b"] * np.arange(4.0) - y
    options = {"history": True, "statistics": True, "max_iterations": 20}
    fit = lambda y: jaxlsq.least_squares(line, {"a": 0.0, "b": 0.0}, (y,), **options)
    ys = np.array([[1.0, 3.0, 5.0, 8.0], [0.0, 1.0, 1.0, 2.0], [2.0, 1.0, 1.0, 0.0]])
    solutions = jax.tree.map(np.asarray, jax.vmap(fit)(ys))
    objects = {
        "solution": jax.tree.map(lambda leaf: leaf[0, ...], solutions),
        "summary": jaxlsq.summarize(solutions),
        "status": jaxlsq.Status.STALLED,
        "kind": jaxlsq.PointKind.SADDLE,
        "settings": [
            jaxlsq.LevenbergMarquardt(linear_solver="qr"),
            jaxlsq.GaussNewton(),
            jaxlsq.Newton(),
            jaxlsq.NewtonRaphson(),
            jaxlsq.Penalty(schedule=[1.0, 10.0]),
            jaxlsq.Barrier(kind="inverse"),
            jaxlsq.AugmentedLagrangian(),
        ],
    }
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))


def write_interface():
    rows = (f" {json.dumps(name)}: {json.dumps(row)}" for name, row in describe_interface().items())
    (HERE / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_interface()
    write_pickle()
    write_checkpoints()
