"""Fits with no start: `python -m benchmarks.search [nist] [families] [times] [name ...]`.

A hit is a cost within a thousandth of NIST's certified one, or of the one that SciPy reaches from
the truth. Each dataset has its own seed, and units of x and y drawn from 1e-9, 1 and 1e9.
"""

import inspect
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlsq
from benchmarks.timing import best_time, describe_machine, in_new_process
from tests.problems import nist, unstarted

FAMILIES = unstarted.TUNED | unstarted.UNSEEN
DATASETS, SEEDS, TIMED = 90, 5, 10
UNITS = (1e-9, 1.0, 1e9)


def is_hit(cost, target, y):
    """Lanczos1's residuals are rounding errors, for which the second term allows."""
    return bool(cost <= target * 1.001 + 1e-26 * np.sum(y**2))


def on_nist(names):
    hits = np.zeros((len(names), SEEDS), bool)
    for row, problem in zip(hits, map(nist.load, names), strict=True):
        for seed in range(SEEDS):
            start, data = np.ones_like(problem.certified), (problem.x, problem.y)
            fit = jaxlsq.least_squares(
                problem.residual, start, data, search=jaxlsq.Search(seed=seed)
            )
            row[seed] = fit.success and is_hit(fit.cost, problem.rss / 2, problem.y)
        print(f"{problem.name:10} {row.sum()} of {SEEDS}", flush=True)
    print(f"NIST: {hits[:, 0].sum()} of {len(names)} on seed 0, {hits.sum()} of {hits.size} in all")


def as_curve(family):
    """The model with the signature from which `curve_fit` counts its parameters."""
    curve = lambda x, *p: family.model(jnp.stack(p), x, jnp)
    names = ["x", *(f"p{place}" for place in range(len(family.lower)))]
    kind = inspect.Parameter.POSITIONAL_ONLY
    curve.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return curve


def cost_of(fit, family, x, y):
    """That of the parameters which `fit()` returns; infinite if it fails."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.sum((family.model(fit(), x, np) - y) ** 2) / 2
    except RuntimeError:
        return np.inf


def on_families(names):
    print(f"{'family':24} {'hits':>5} {'x in 1e-9, 1, 1e9':>18} {'SciPy from ones':>16}")
    shares = []
    for name in names:
        family, rng, hits = FAMILIES[name], np.random.default_rng(1), []
        curve, ones = as_curve(family), np.ones(len(family.lower))
        for seed in range(DATASETS):
            x, y, truth = family.draw(rng, UNITS[seed % 3], UNITS[seed // 3 % 3])
            ours = lambda: jaxlsq.curve_fit(curve, x, y, search=jaxlsq.Search(seed=seed))[0]  # noqa: B023
            theirs = lambda: scipy.optimize.leastsq(lambda p: family.model(p, x, np) - y, ones)[0]  # noqa: B023
            target = family.cost_from(truth, x, y)
            hits.append([is_hit(cost_of(fit, family, x, y), target, y) for fit in (ours, theirs)])
        ours, theirs = np.transpose(hits)
        by_unit = ", ".join(map(str, ours.reshape(-1, 3).sum(axis=0)))
        print(f"{name:24} {ours.sum():5} {by_unit:>18} {theirs.sum():16}", flush=True)
        shares.append(ours.mean())
    print(f"of {DATASETS} each: {np.mean(shares):.1%} in all, and {min(shares):.1%} in the worst")


def first_call(name, searches, jitted):
    family = FAMILIES[name]
    x, y, truth = family.draw(np.random.default_rng(0))
    options = {"search": True} if searches else {"p0": truth}
    fit = lambda x, y: jaxlsq.curve_fit(as_curve(family), x, y, **options)
    jnp.zeros(1).block_until_ready()
    start = time.perf_counter()
    jax.block_until_ready((jax.jit(fit) if jitted else fit)(x, y))
    return time.perf_counter() - start


def by_evolution(family, x, y):
    """Its box is the range of the truth, made wider at each end by the whole of that range."""
    lower, upper = np.array(family.lower), np.array(family.upper)
    box = np.where(lower > 0, lower / 10, 2 * lower - upper), 2 * upper - lower
    cost = lambda p: np.nan_to_num(np.sum((family.model(p, x, np) - y) ** 2), nan=np.inf)
    return scipy.optimize.differential_evolution(cost, np.transpose(box), seed=0).x


def times(names):
    print(f"{'family':24} ms, hits of {TIMED}: ours | evolution | first call over p0's: plain, jit")
    for name in names:
        family, rng, rows = FAMILIES[name], np.random.default_rng(2), []
        if len(family.lower) > 5 or len(family.x) != 200:
            continue
        for _ in range(TIMED):
            x, y, truth = family.draw(rng)
            ours = lambda: jaxlsq.curve_fit(as_curve(family), x, y)[0]  # noqa: B023
            costs, start = [cost_of(ours, family, x, y)], time.perf_counter()
            costs.append(cost_of(lambda: by_evolution(family, x, y), family, x, y))  # noqa: B023
            seconds = time.perf_counter() - start, best_time(cost_of, ours, family, x, y, rounds=2)
            target = family.cost_from(truth, x, y)
            rows.append([*seconds[::-1], *(is_hit(cost, target, y) for cost in costs)])
        ours, theirs, our_hits, their_hits = np.sum(rows, axis=0) * [*[1e3 / TIMED] * 2, 1, 1]
        first = [[in_new_process(first_call, name, s, j) for s in (1, 0)] for j in (0, 1)]
        ratios = ", ".join(f"{searched:.1f} s / {given:.1f} s" for searched, given in first)
        print(f"{name:24} {ours:5.1f} {our_hits:2.0f} | {theirs:5.0f} {their_hits:2.0f} | {ratios}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    parts = {"nist": (on_nist, nist.NAMES), "families": (on_families, FAMILIES)}
    parts["times"] = times, FAMILIES
    for part in [word for word in sys.argv[1:] if word in parts] or parts:
        measure, names = parts[part]
        measure([name for name in names if name in sys.argv] or list(names))
