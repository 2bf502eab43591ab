"""What is made of a call before anything is compiled: its warnings, bounds and parameters."""

import datetime

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxlsq import least_squares
from jaxlsq._inputs.build import build_problem
from tests.problems.modules import Curve

pytestmark = pytest.mark.oldest

T = np.arange(6.0)
Y = np.array([1.0, 3, 4, 8, 9, 12])
UNITS = pint.UnitRegistry()
INF = np.inf


def line(p, t, y):
    return p[0] * t + p[1] - y


def read(fun, *args, x0=(1.0, 1.0), **options):
    """Everything that a call does before it compiles."""
    return build_problem(fun, x0, args, **options)


X = np.arange(0, 2000, 40)
BYTES = np.arange(0, 250, 5).astype("u1")
WRAPPING = {
    "cube": (False, lambda p, x: p[0] * x**3 + p[1], X),
    "product": (False, lambda p, x: p[0] * (x * x * x)[:, None], X),
    "closed over": (False, lambda p, _: p[0] * jnp.asarray(X) ** 3, 0),
    "cubed by NumPy": (False, lambda p, _: p[0] * X**3, 0),
    "time stamps": (False, lambda p, x: p[0] * x, 1_700_000_000_000 + X),
    "made inside": (False, lambda p, _: p[0] * jnp.arange(2000) ** 3, 0),
    "compared": (False, lambda p, x: jnp.where(x**3 > 5, p[0], p[1]), X),
    "unsigned difference": (True, lambda p, x: p[0] * (x - 100), BYTES),
    "short square": (True, lambda p, x: p[0] * jnp.square(x), X.astype("i2")),
    "chosen": (True, lambda p, x: p[0] * jnp.where(x > 9, x + x, 0), BYTES),
    "int64": (True, lambda p, x: p[0] * x**7, X),
}


@pytest.mark.parametrize("case", WRAPPING)
def test_integers_that_wrap_warn(case):
    wide, fun, x = WRAPPING[case]
    with jax.enable_x64(wide), pytest.warns(UserWarning, match="overflow u?int.*float") as caught:
        read(fun, x)
    assert caught[0].filename == __file__


HARMLESS = {
    "small cube": (lambda p, x: p[0] * x**3, X // 40),
    "index": (lambda p, x: p[x] + p[(2 * x + 1) % 2] + p[x - 1], X % 2),
    "byte index": (lambda p, x: p[0] * jnp.arange(300.0)[x], BYTES),
    "steps": (lambda p, x: p[0] * jnp.diff(x), BYTES),
    "distance": (lambda p, x: p[0] * jnp.where(x > 99, x - 99, 99 - x), BYTES),
    "wraps back": (lambda p, x: p[0] * (x - 100 + 101), BYTES),
    "offset": (lambda p, x: p[0] * (x - x[0]) ** 2, 1_700_000_000 + X),
    "wide offset": (lambda p, x: p[0] * (x - x[0]), 1_700_000_000_000 + X),
    "hash": (lambda p, x: p[0] * ((x * 1_000_000_007) & 255), X),
    "noise": (lambda p, x: p[0] * x + jax.random.randint(jax.random.key(0), (50,), 0, 9), X),
}


@pytest.mark.parametrize("case", HARMLESS)
def test_integers_that_do_not_wrap_are_left_alone(case):
    fun, x = HARMLESS[case]
    with jax.enable_x64(False):
        traced = read(fun, x).fun
        assert_allclose(traced([jnp.ones(2)])[0], fun(jnp.ones(2), jnp.asarray(x)), rtol=1e-6)


def test_traced_integers_are_checked_as_far_as_they_are_known():
    start = lambda fun: lambda x: read(fun, x).parameters
    cube, shifted = start(lambda p, x: p[0] * x**3), start(lambda p, x: p[0] * (x - 100))
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="reach -100"):
            jax.vmap(shifted)(BYTES.reshape(2, -1))
        with pytest.warns(UserWarning, match="may overflow"):
            jax.make_jaxpr(cube)(X)
        with pytest.warns(UserWarning, match="reach 7.53e"):
            jax.make_jaxpr(lambda: cube(X))()
        jax.vmap(cube)(X.reshape(2, -1) // 40)
        jax.make_jaxpr(start(lambda p, x: p[2 * x + 1] * (x - 3) ** 2))(X)


def test_integer_time_stamps_that_float32_cannot_tell_apart_warn():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded to float32"):
        read(line, 1_700_000_000 + np.arange(6), Y)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (line, (T, Y[:, None])),
        (line, (T[:, None], Y)),
        (lambda p: line(p, T, Y[:, None]).ravel() / 2, ()),
        (lambda p, t, y: jnp.mean(line(p, t, y) ** 2), (T, Y[:, None])),
        (lambda p, t, y: jnp.tanh(t[:, None] * p) @ p[:, None] - y, (T, Y)),
    ],
)
def test_a_column_against_a_vector_warns(fun, args):
    with pytest.warns(UserWarning, match=r"\(6, 1\).*\(6,\)"):
        read(fun, *args)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda p, t, y: line(p, t[:, None], y), (T, Y)),
        (lambda p, t, y: line(p, t[None, :], y), (T, Y[:, None])),
        (lambda p, t, y, z: line(p, t, y) - z, (T, Y[:, None], np.outer(T, Y))),
        (lambda p, t, y: p[0] * t + p[1] * y - t * y, (T, Y[:, None])),
        (line, np.meshgrid(T, Y, sparse=True)),
    ],
)
def test_a_grid_built_on_purpose_does_not(fun, args):
    assert read(fun, *args).fun.program.output.shapes == ((6, 6),)
    kernel = lambda p, t: jnp.exp(-((p[0] * t[:, 0] - t) ** 2)).sum(axis=1)
    assert read(kernel, T[:, None]).fun.program.output.shapes == ((6,),)


def box(bounds, x0=(0.5, 0.5), scalar=True):
    total = lambda p: sum(map(jnp.sum, jax.tree.leaves(p)))
    return np.array(read(total, x0=x0, bounds=bounds, is_least_squares=not scalar).bounds).tolist()


def test_the_forms_of_bounds():
    assert box([(0, 1), (0, 1)]) == box(np.array([[0, 1], [0, 1]])) == [[0, 0], [1, 1]]
    assert box([(0, 9), (1, 2)]) == [[0, 1], [9, 2]]
    assert box([(0, 1), (None, 2), (3, None)], np.ones(3)) == [[0, -INF, 3], [1, 2, INF]]
    assert box([(0, 1)], 0.5) == box([(0, None)], [0.5])[:1] + [[1]] == [[0], [1]]
    assert box(scipy.optimize.Bounds([0, 1], [0, 1])) == [[0, 1], [0, 1]]
    start = {"k": 1.0, "a": np.ones(2), "n": {"u": 1.0, "v": 1.0}}
    bounds = {"k": (0, 10), "a": ([1, 2], None), "n": {"v": (None, 5)}}
    assert box(bounds, start) == [[1, 2, 0, -INF, -INF], [INF, INF, 10, INF, 5]]
    for bad, x0 in [({"z": (0, 1)}, start), ({"k": 3}, start), ([(0, 1)] * 3, np.ones(4))]:
        with pytest.raises(ValueError, match="bounds"):
            box(bad, x0)


def test_two_variables_keep_lower_and_upper_and_warn_if_pairs_may_be_meant():
    assert box(([0, 1], [2, 3])) == box(((0, 1), (2, 3)), scalar=False) == [[0, 1], [2, 3]]
    assert box([(0, 0), (1, 1)]) == [[0, 0], [1, 1]]
    assert box(([0, 1], [0, 2])) == [[0, 1], [0, 2]]
    with pytest.warns(UserWarning, match=r"0 <= x\[0\] <= 0 .* 0 <= x\[0\] <= inf"):
        assert box(((0, None), (0, None))) == [[0, -INF], [0, INF]]
    with pytest.warns(UserWarning, match="two readings"):
        assert box([(0, 1), (2, 3)]) == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("t", "cure"),
    [
        (T.astype("m8[s]"), "durations.*timedelta64"),
        (pd.Series(T.astype("M8[s]")), "dates.*timedelta64"),
        (np.array([datetime.date(2024, 1, 1)] * 6), "dates"),
        (T * UNITS.second, "second.*m_as"),
        (list(pd.date_range("2024", periods=6)), "dates"),
        (3.0 * UNITS.second, "second.*m_as"),
        (np.array(list("abcdef"), object), "str objects"),
        (pd.DataFrame({"t": T}), "DataFrame.*to_numpy"),
        (scipy.sparse.eye_array(6), "dense"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_data_get_a_short_error_with_the_cure(t, cure):
    with pytest.raises(TypeError, match=rf"^args\[1\].*{cure}") as caught:
        read(lambda p, y, t: line(p, t, y), Y, t)
    assert len(str(caught.value)) < 300


def test_lmfit_parameters_serve_as_a_vector_or_get_the_cure():
    start = pytest.importorskip("lmfit").create_params(k=2.0)
    with pytest.raises(TypeError, match=r"Parameters in the start.*valuesdict\(\)"):
        least_squares(lambda p: p["k"] - 1, start)
    assert build_problem(lambda p: p[0] - 1, start, ()).start.tolist() == [2]


def test_which_leaves_are_parameters():
    network = eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(0))
    start = {"net": network, "gain": 2, "name": "first", "on": True, "key": jax.random.key(1)}
    fun = lambda p: p["gain"] * p["net"](jnp.ones(1)) if p["on"] else p["name"]
    held = jax.tree.map(lambda _: True, network)
    problem = read(fun, x0=start, bounds={"gain": (0, 3)}, fixed={"net": held})
    assert len(problem.parameters) == 11 and problem.size == 1
    only_numbers = Curve(jnp.ones(2), jnp.array([1, 0]), 1, None)
    assert_array_equal(read(lambda model: model(T), x0=only_numbers).parameters, [1, 1])
