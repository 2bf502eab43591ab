"""Wrote the folder 8626de0, with jaxlsq at that commit and JAX 0.10.2.

From a checkout of that commit: `PYTHONPATH=. python path/to/write_8626de0.py`.
"""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import studies
from interface import describe_interface
from jaxlsq._verdict.status import MESSAGES
from printed import printed

import jaxlsq

HERE = Path(__file__).parent / "8626de0"
T = np.arange(4.0)
YS = np.array([[1.0, 3.0, 5.0, 8.0], [0.0, 1.0, 1.0, 2.0], [2.0, 1.0, 1.0, 0.0]])


def line(p, t=T):
    return p["a"] + p["b"] * t


def lines():
    options = {"history": True, "statistics": True, "intervals": 0.95, "max_iterations": 20}
    fit = lambda y: jaxlsq.least_squares(lambda p: line(p) - y, {"a": 0.0, "b": 0.0}, **options)
    fits = jax.vmap(fit)(YS)
    return {
        "line": fits[0],
        "lines": fits,
        "summary": jaxlsq.summarize(fits, truth={"a": 1.0, "b": 0.5}),
        "band": jaxlsq.band(line, fits[0]),
        "derivatives": jaxlsq.derivatives(lambda p: line(p) - YS[0], {"a": 0.0, "b": 0.0}),
    }


def other_kinds():
    flat = {"a": 1.0, "b": 1.0}
    levels = lambda p: jnp.where(T < 2, p["a"], p["b"])
    module = {"slope": 1.0, "name": "line", "steps": np.arange(4)}
    return {
        "counts": jaxlsq.fit_counts(levels, flat, YS[0], statistics=["b"]),
        "constrained": jaxlsq.least_squares(
            lambda x: x - np.array([-1.0, 2.0, 3.0]),
            np.ones(3),
            bounds=(0.0, np.inf),
            eq=lambda x: x[1] - x[2],
        ),
        "module": jaxlsq.least_squares(lambda p: p["slope"] * p["steps"] - YS[0], module),
        "linear": jaxlsq.linear_least_squares(np.stack([T**0, T], axis=1), YS[0]),
    }


def with_named_parameters():
    """This release marks such a parameter by a minus sign on a multiplier of zero."""
    product = lambda p: p["a"] * p["b"] * T + p["c"] - YS[0]
    bounds = {"a": 0.0, "b": 0.0, "c": 1.0}, np.inf
    redundant = lambda p: p["z"][0] + p["z"][1] + p["slope"] * T - YS[0] * (1 + 1j)
    return {
        "undetermined": jaxlsq.least_squares(
            product, {"a": 1.0, "b": 2.0, "c": 2.0}, bounds=bounds, statistics=True
        ),
        "complex": jaxlsq.least_squares(redundant, {"z": np.ones(2, complex), "slope": 1j}),
        "runaway": jaxlsq.least_squares(
            lambda p: jnp.stack([1 / p["far"], p["near"] - 2, p["near"] - 3]),
            {"far": 1.0, "near": 0.0},
        ),
    }


def settings():
    return [
        jaxlsq.LevenbergMarquardt(),
        jaxlsq.LevenbergMarquardt(linear_solver="schur", initial_damping=0.5),
        jaxlsq.GaussNewton(linear_solver="sparse"),
        jaxlsq.Newton(),
        jaxlsq.NewtonRaphson(),
        jaxlsq.Penalty(schedule=[1.0, 10.0]),
        jaxlsq.Barrier(kind="inverse"),
        jaxlsq.AugmentedLagrangian(),
    ]


def write_checkpoints():
    results = {name: studies.run(name, HERE / name) for name in studies.NAMES}
    for name in studies.NAMES:
        (HERE / name / f"chunk-{studies.STORED}-{studies.COUNT}.npz").unlink()
    return results["failures"]["fit"][: studies.STORED]


def write_json(name, table):
    rows = (f" {json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
    (HERE / name).write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_json("interface.json", describe_interface())
    failures = write_checkpoints()
    results = {"failures": failures, "degenerate": failures[2]}
    results |= lines() | other_kinds() | with_named_parameters()
    # A pickle of JAX's arrays is for JAX to keep readable.
    results = jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, results)
    kinds = {"statuses": list(jaxlsq.Status), "kinds": list(jaxlsq.PointKind)}
    objects = results | kinds | {"settings": settings()}
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    texts = {name: text for name, result in results.items() if (text := printed(result))}
    write_json("printed.json", {"advice": list(MESSAGES.values()), **texts})
