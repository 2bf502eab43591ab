"""Likelihoods, intervals, errors in x and structured solvers compose with every other option.

Each case is a list of the options that it switches on. The expected values come from SciPy's SLSQP
on the cost written out, and from the formulas of the manual.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats

import jaxlsq

NEW = "counts minimize sigma_x absolute_sigma loss_axis intervals chosen schur sparse".split()
OLD = "bounds fixed mask sigma loss eq ineq history gauss-newton newton float32 pytree".split()
TRANSFORMS = "jit vmap grad".split()
# A case with none of "counts", "minimize" and "sigma_x" calls `least_squares`. Derivatives,
# constraints and intervals each multiply the work of compiling, so few cases mix them.
CASES = [
    "intervals loss loss_axis sigma mask bounds fixed pytree history vmap",
    "intervals chosen absolute_sigma loss loss_axis sigma eq ineq newton",
    "schur chosen absolute_sigma loss loss_axis sigma gauss-newton pytree history float32 vmap",
    "sparse chosen absolute_sigma loss loss_axis sigma mask bounds fixed pytree history float32 "
    "jit vmap grad",
    "counts intervals chosen gauss-newton eq ineq",
    "counts newton jit grad",
    "counts schur bounds fixed mask pytree history float32 vmap",
    "counts sparse",
    "minimize intervals newton float32 jit grad",
    "minimize chosen newton bounds fixed eq ineq history pytree vmap",
    "sigma_x schur bounds fixed mask sigma loss jit grad",
    "sigma_x sparse gauss-newton absolute_sigma sigma",
    "sigma_x newton eq ineq float32 sigma vmap",
]
# A case has statistics only if they are part of one of its options.
WITH_STATISTICS = {"minimize", "absolute_sigma", "intervals", "chosen"}
NOISE = ("sigma", "absolute_sigma", "loss", "loss_axis")
STRUCTURED = ("schur", "sparse")
# Each pair, with the error that it gets.
REFUSED = {
    **{("counts", name): f"fit_counts does not take {name}" for name in NOISE},
    **{("minimize", name): f"unexpected keyword argument '{name}'" for name in (*NOISE, "mask")},
    **{("minimize", name): "needs residuals" for name in ("gauss-newton", *STRUCTURED)},
    **{("sigma_x", name): f"arguments: {name}" for name in ("loss_axis", "intervals", "history")},
    ("sigma_x", "chosen"): "arguments: statistics",
    ("sigma_x", "pytree"): "p0",
    **{(name, "intervals"): "use a dense linear_solver" for name in STRUCTURED},
    **{(name, "newton"): f"linear_solver must be .*{name}" for name in STRUCTURED},
    **dict.fromkeys(itertools.product(STRUCTURED, ("eq", "ineq")), "not eq or ineq"),
}
# No call can ask for two entry points, or for two linear solvers.
ALTERNATIVES = [{"counts", "minimize", "sigma_x"}, set(STRUCTURED)]

# Decays that each have their own gain, measured at five pairs of times.
FITS, DECAYS = 2, 6
SHAPE, SIZE = (DECAYS, 5, 2), DECAYS + 3
OFFSET, RATE, WAVE = range(DECAYS, SIZE)
T = np.broadcast_to(np.linspace(0.0, 3.0, 10).reshape(5, 2), SHAPE)
KEEP = np.arange(T.size).reshape(SHAPE) % 7 != 3
NAMES = np.array([*(f"gain[{index}]" for index in range(DECAYS)), "offset", "rate", "wave"])
TRUE = np.array([*np.linspace(2.5, 1.0, DECAYS), 0.5, 1.3, 0.1])
START = np.array([*np.full(DECAYS, 1.75), 0.25, 1.0, 0.125])
FIXED, CHOSEN = NAMES == "wave", ~np.isin(NAMES, ["offset", "wave"])
# The upper bound on the offset and both constraints cut off the true parameters.
LOWER, UPPER = np.zeros(SIZE), np.where(NAMES == "offset", 0.3125, np.inf)
UNITS = np.eye(SIZE)
CONSTRAINTS = {"eq": (UNITS[0] + UNITS[RATE], 3.5), "ineq": (UNITS[0] - UNITS[DECAYS - 1], 0.5)}
SIGMA, SIGMA_X, F_SCALE, LEVEL = np.linspace(5.0, 9.0, T.size).reshape(SHAPE), 0.04, 1.5, 0.9
MIXTURE = np.linspace(-1.0, 3.0, SIZE)


def model(xp, p, t):
    return 50 * (
        p[:DECAYS, None, None] * xp.exp(-p[RATE] * t) + p[OFFSET] + p[WAVE] * xp.sin(3 * t)
    )


def half_deviance(xp, expected, counts):
    return xp.sum(expected - counts + counts * xp.log(counts / expected))


def as_tree(p):
    return {"gain": p[:DECAYS], "offset": p[OFFSET], "rate": p[RATE], "wave": p[WAVE]}


def as_vector(xp, p):
    """The parameters along the last axis, whichever form they have."""
    if not isinstance(p, dict):
        return p
    return xp.concatenate([p["gain"], xp.stack([p["offset"], p["rate"], p["wave"]], -1)], -1)


def measurements(on):
    y = np.random.default_rng(0).poisson(model(np, TRUE, T), (FITS, *SHAPE)).astype(float)
    y[:, 1, 2, 0] += 40  # An outlier, so that the loss matters.
    return np.where(KEEP, y, np.nan) if "mask" in on else y


def method_of(on):
    kinds = {"gauss-newton": jaxlsq.GaussNewton, "newton": jaxlsq.Newton}
    kind = next((kinds[name] for name in on & kinds.keys()), jaxlsq.LevenbergMarquardt)
    return kind(linear_solver=next(iter(on & set(STRUCTURED)), "auto"))


def fit(on, y):
    """A `Solution`, or what `curve_fit` returns."""
    dtype = np.float32 if "float32" in on else np.float64
    form = as_tree if "pytree" in on else lambda p: p
    start, t = form(START.astype(dtype)), T.astype(dtype)
    values = {
        "bounds": (form(LOWER), form(UPPER)),
        "fixed": ["wave"] if "pytree" in on else FIXED,
        "mask": KEEP,
        "sigma": SIGMA,
        "absolute_sigma": True,
        "loss": "soft_l1",
        "loss_axis": -1,
        "intervals": LEVEL,
        "history": True,
    }
    for name, (row, level) in CONSTRAINTS.items():
        values[name] = lambda p, *_, a=row, b=level: a.astype(dtype) @ as_vector(jnp, p) - b
    options = {name: value for name, value in values.items() if name in on}
    if on & {"gauss-newton", "newton", "schur", "sparse"}:
        options["method"] = method_of(on)
    if {"loss", "sigma"} <= on:
        options["f_scale"] = F_SCALE
    if "chosen" in on:
        options["statistics"] = ["gain", "rate"] if "pytree" in on else CHOSEN

    if "sigma_x" in on:
        curve = lambda t, *p: model(jnp, jnp.stack(p), t)
        return jaxlsq.curve_fit(curve, t, y, start, sigma_x=SIGMA_X, check_finite=False, **options)
    options.setdefault("statistics", bool(on & WITH_STATISTICS))
    expected = lambda p, t: model(jnp, as_vector(jnp, p), t)
    if "counts" in on:
        return jaxlsq.fit_counts(expected, start, y, args=(t,), **options)
    if "minimize" in on:
        cost = lambda p, t, y: half_deviance(jnp, expected(p, t), y)
        return jaxlsq.minimize(cost, start, args=(t, y), **options)
    return jaxlsq.least_squares(lambda p, t, y: expected(p, t) - y, start, args=(t, y), **options)


def complex_step(function, x):
    return np.stack([function(x + 1e-30j * unit).imag for unit in np.eye(len(x))], -1) / 1e-30


class Reference:
    """One fit by SciPy. With errors in x, the shifts over `SIGMA_X` follow the parameters."""

    def __init__(self, on, y):
        self.on, self.y = on, y
        self.keep = KEEP if "mask" in on else np.ones(SHAPE, bool)
        self.is_likelihood = bool(on & {"counts", "minimize"})
        self.is_known = self.is_likelihood or "absolute_sigma" in on
        shifts = T.size if "sigma_x" in on else 0
        self.rows = self.keep.sum() + shifts
        start = np.concatenate([START, np.zeros(shifts)])
        self.lower, self.upper = np.full((2, len(start)), [[-np.inf], [np.inf]])
        if "bounds" in on:
            self.lower[:SIZE], self.upper[:SIZE] = LOWER, UPPER
        if "fixed" in on:
            self.lower[WAVE] = self.upper[WAVE] = START[WAVE]
        self.constraints = {
            name: (np.pad(row, (0, shifts)), level)
            for name, (row, level) in CONSTRAINTS.items()
            if name in on
        }
        self.x, self.cost = self.minimum(start, self.lower, self.upper)
        self.find_covariance()

    def residuals(self, x):
        shifts = x[SIZE:].reshape(-1, *SHAPE[1:])
        t = T + SIGMA_X * shifts if shifts.size else T
        misfit = np.where(self.keep, model(np, x, t) - self.y, 0)
        return np.concatenate([misfit / SIGMA if "sigma" in self.on else misfit, shifts])

    def squares(self, r):
        return ((r**2).sum(-1, keepdims=True) if "loss_axis" in self.on else r**2) / F_SCALE**2

    def cost_at(self, x):
        if self.is_likelihood:
            with np.errstate(invalid="ignore"):  # A line search may try a negative expectation.
                return half_deviance(np, model(np, x, T)[self.keep], self.y[self.keep])
        r = self.residuals(x)
        if "loss" in self.on:
            return F_SCALE**2 * np.sum(np.sqrt(1 + self.squares(r)) - 1)
        return np.sum(r**2) / 2

    def minimum(self, start, lower, upper):
        constraints = [
            scipy.optimize.LinearConstraint(row, level if name == "eq" else -np.inf, level)
            for name, (row, level) in self.constraints.items()
        ]
        # SLSQP's tolerance is absolute, and its first step suits a cost of size one.
        unit = self.cost_at(start)
        cost = lambda x: self.cost_at(x) / unit
        result = scipy.optimize.minimize(
            cost,
            np.clip(start, lower, upper),
            method="SLSQP",
            jac=lambda x: complex_step(cost, x),
            bounds=scipy.optimize.Bounds(lower, upper),
            constraints=constraints,
            options={"ftol": 1e-15, "maxiter": 1000},
        )
        assert result.success, result.message
        return result.x, result.fun * unit

    def find_covariance(self):
        """Also the rank, and the rise of the cost at a limit."""
        x, units = self.x, np.eye(len(self.x))
        held = (x < self.lower + 1e-9) | (x > self.upper - 1e-9)
        assert held[OFFSET] == ("bounds" in self.on)
        if "sigma_x" in self.on:  # As in SciPy, the covariance of `curve_fit` ignores the bounds.
            held = self.lower == self.upper
        assert all(abs(row @ x - level) < 1e-9 for row, level in self.constraints.values())
        active = [np.zeros(len(x)), *units[held], *(row for row, _ in self.constraints.values())]
        free = scipy.linalg.null_space(np.array(active))
        self.rank = free.shape[1]
        dof = self.rows - self.rank
        if self.is_likelihood:
            slope = lambda x: complex_step(self.cost_at, x)
            curvature = np.array([slope(x + h) - slope(x - h) for h in 1e-5 * units]) / 2e-5
        else:
            jacobian = complex_step(lambda x: self.residuals(x).ravel(), x)
            curvature = jacobian.T @ jacobian
        variance, bend = 2 * self.cost / dof, 1.0
        if "loss" in self.on:
            r = self.residuals(x)
            weight = (1 + self.squares(r)) ** -0.5
            counted = np.concatenate([self.keep, np.ones_like(r[len(T) :], bool)])
            bends = (weight - weight**3 * r**2 / F_SCALE**2)[counted]
            if "sigma_x" in self.on:  # As in SciPy, each row is weighted by its curvature.
                rows = jacobian[counted.ravel()]
                curvature = rows.T @ (bends[:, None] * rows)
            else:
                bend = bends.mean()
                correction = 1 + self.rank / self.rows * bends.var() / bend**2
                variance = correction**2 * np.sum((weight * r) ** 2) / dof / bend**2
        self.rise = scipy.stats.f.ppf(LEVEL, 1, dof) / 2 * variance * bend
        if self.is_known:
            variance, self.rise = 1.0, scipy.stats.chi2.ppf(LEVEL, 1) / 2
        covariance = variance * free @ np.linalg.solve(free.T @ curvature @ free, free.T)
        self.covariance = covariance[:SIZE, :SIZE]
        self.stderr = np.sqrt(np.abs(np.diag(self.covariance)))

    def profile(self, index, value):
        """The rise of the cost with one parameter held, as a share of the rise at a limit."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[index] = upper[index] = value
        return (self.minimum(self.x, lower, upper)[1] - self.cost) / self.rise

    def outcome(self):
        limit = 0.0
        if "intervals" in self.on:
            bracket = self.x[RATE], self.x[RATE] + 4 * self.stderr[RATE]
            limit = scipy.optimize.brentq(lambda v: self.profile(RATE, v) - 1, *bracket, xtol=1e-10)
        stderr = self.stderr[RATE] if self.on & WITH_STATISTICS else 0.0
        return self.x[:SIZE] @ MIXTURE + 10 * stderr + limit


def outcome(on, y):
    """The number that is differentiated, and the whole result."""
    result = fit(on, y)
    if "grad" not in on:
        return None, result
    x = result[0] if "sigma_x" in on else as_vector(jnp, result.x)
    stderr = as_vector(jnp, result.statistics.stderr)[RATE] if on & WITH_STATISTICS else 0.0
    limit = as_vector(jnp, result.intervals.upper)[RATE] if "intervals" in on else 0.0
    return x @ MIXTURE.astype(x.dtype) + 10 * stderr + limit, result


def check_solution(on, solution, expected, tol):
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.cost, expected.cost, rtol=tol)
    stats, x = solution.statistics, as_vector(np, solution.x)
    check_close(on, x, expected.x[:SIZE], tol)
    if on & WITH_STATISTICS:
        assert stats.rank == expected.rank
        assert stats.dof == (0 if "minimize" in on else expected.rows - expected.rank)
        covered = CHOSEN if "chosen" in on else np.ones(SIZE, bool)
        assert stats.names == tuple(names_of(on)[covered])
        block = expected.covariance[np.ix_(covered, covered)]
        check_close(on, stats.covariance, block, 10 * tol * block.max())
        stderr = as_vector(np, stats.stderr)[covered]
        np.testing.assert_allclose(stderr, expected.stderr[covered], rtol=10 * tol, atol=1e-8)
    if "intervals" in on:
        lower, upper = (as_vector(np, limits) for limits in solution.intervals)
        assert ((lower <= x) & (x <= upper)).all()
        for limits, edges in ((lower, expected.lower), (upper, expected.upper)):
            for index, limit in enumerate(map(float, limits)):
                share = expected.profile(index, limit)
                assert share < 1 if limit == edges[index] else abs(share - 1) < 10 * tol, index
    if "history" in on:
        path = as_vector(np, solution.history.x)
        np.testing.assert_array_equal(path[0], START)
        np.testing.assert_allclose(path[np.isfinite(path[:, 0])][-1], x, atol=tol)


def check_close(on, actual, expected, atol):
    assert actual.dtype == (np.float32 if "float32" in on else np.float64)
    np.testing.assert_allclose(actual, expected, atol=atol)


def names_of(on):
    return NAMES if "pytree" in on else np.array([f"x[{index}]" for index in range(SIZE)])


def check_table(on, solutions, expected, tol):
    table, names = solutions.table(), names_of(on)
    rate = names[RATE]
    columns = {
        "cost": [one.cost for one in expected],
        **{name: [one.x[index] for one in expected] for index, name in enumerate(names)},
    }
    if on & WITH_STATISTICS:
        columns[f"{rate}_stderr"] = [one.stderr[RATE] for one in expected]
    if "intervals" in on:
        for side, limits in zip(("lower", "upper"), solutions.intervals, strict=True):
            columns[f"{rate}_{side}"] = as_vector(np, limits)[..., RATE]
    for name, values in columns.items():
        np.testing.assert_allclose(table[name], values, rtol=tol, atol=tol, err_msg=name)
    assert set(table["at_bound"]) == {names[OFFSET] if "bounds" in on else ""}
    assert set(table["undetermined"]) == set(table["at_fault"]) == {""}
    if "bounds" in on and on & WITH_STATISTICS:
        assert np.isnan(table[f"{names[OFFSET]}_stderr"]).all()


def test_the_cases_hold_every_pair_that_is_allowed():
    cases = [set(case.split()) for case in CASES]
    options = [*NEW, *OLD, *TRANSFORMS]
    assert set().union(*cases) == set(options)
    refused = [set(pair) for pair in REFUSED]
    for pair in map(set, itertools.product(NEW, options)):
        if len(pair) == 2 and not any(pair <= group for group in ALTERNATIVES):
            assert any(pair <= case for case in cases) != (pair in refused), pair
    # Every solution gives a table, but only a batch can be indexed. `curve_fit` returns neither.
    solved = [case for case in cases if "sigma_x" not in case]
    assert set().union(*solved) == set(options) - {"sigma_x"}
    assert set().union(*(case for case in solved if "vmap" in case)) == set(options) - {"sigma_x"}


@pytest.mark.parametrize("pair", REFUSED, ids=" ".join)
def test_a_refused_pair_says_why(pair):
    on = set(pair)
    with pytest.raises((TypeError, ValueError), match=REFUSED[pair]):
        fit(on, measurements(on)[0])


@pytest.mark.collection
@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep
def test_case(case):
    on = set(case.split())
    dtype, tol = (np.float32, 1e-3) if "float32" in on else (np.float64, 1e-6)
    Y = measurements(on)[: FITS if "vmap" in on else 1]
    program = lambda y: outcome(on, y)
    if "grad" in on:
        program = jax.grad(program, has_aux=True)
    if "vmap" in on:
        program = jax.vmap(program)
    if "jit" in on:
        program = jax.jit(program)
    gradients, results = jax.device_get(program((Y if "vmap" in on else Y[0]).astype(dtype)))

    expected = [Reference(on, y) for y in Y]
    for index, one in enumerate(expected):
        if "sigma_x" in on:
            popt, pcov = (part[index] if "vmap" in on else part for part in results)
            check_close(on, popt, one.x[:SIZE], tol)
            check_close(on, pcov, one.covariance, 10 * tol * one.covariance.max())
        else:
            check_solution(on, results[index] if "vmap" in on else results, one, tol)
    if "sigma_x" not in on:
        check_table(on, results, expected, tol)

    if "grad" in on:
        gradient = gradients[-1] if "vmap" in on else gradients
        along = np.random.default_rng(1).normal(size=SHAPE)
        step = 0.02
        ahead, behind = (Reference(on, Y[-1] + h * along).outcome() for h in (step, -step))
        slope = np.sum(gradient * along)
        np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), rtol=max(1e-3, 5 * tol))
        if "mask" in on:
            np.testing.assert_array_equal(gradient[~KEEP], 0.0)
