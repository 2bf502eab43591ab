"""A mistake in a call raises at once, and the error names the argument."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlsq
from jaxlsq import circle, least_squares, minimize
from tests.contract.test_calls import T, Y, line

pytestmark = pytest.mark.oldest


def fit_line(**options):
    return least_squares(line, options.pop("x0", [0, 0]), (T, Y), **options)


MISTAKES = [
    (TypeError, "jax.numpy", lambda: least_squares(lambda p: np.exp(p[0] * T), [1])),
    (TypeError, "jnp.where", lambda: least_squares(lambda p: p if p > 0 else -p, 1)),
    (TypeError, "fun must return", lambda: least_squares(lambda p: None, 1)),
    (TypeError, "fun must be a function", lambda: least_squares([1], line)),
    (ValueError, "no residuals", lambda: least_squares(lambda p: p * T[:0], 1)),
    (ValueError, "one real number", lambda: minimize(lambda p: p, [1, 2])),
    (ValueError, "needs residuals", lambda: minimize(jnp.sum, [1, 2], method="lm")),
    (ValueError, "x0 holds no", lambda: fit_line(x0={})),
    (TypeError, "x0 must hold numbers", lambda: fit_line(x0="start")),
    (ValueError, "method must be.*'lm'", lambda: fit_line(method="trf")),
    (TypeError, "method must be", lambda: fit_line(method=jaxlsq.Newton)),
    (ValueError, "linear_solver", lambda: jaxlsq.GaussNewton(linear_solver="lu")),
    (ValueError, "lower <= upper", lambda: fit_line(bounds=([0, 2], 1))),
    (ValueError, "upper side of bounds", lambda: fit_line(bounds=(0, [1, 2, 3]))),
    (ValueError, "bounds must be a pair", lambda: fit_line(bounds=1)),
    (ValueError, "fixed names", lambda: least_squares(lambda p: p["a"], {"a": 1}, fixed=["b"])),
    (TypeError, "fixed must hold booleans", lambda: fit_line(fixed=[0, 1])),
    (ValueError, "sigma must be positive", lambda: fit_line(sigma=T)),
    (ValueError, "sigma must be positive", lambda: fit_line(sigma=np.nan)),
    (ValueError, r"sigma must be.*\(6,\).*\(5,\)", lambda: fit_line(sigma=T[1:])),
    (ValueError, "positive definite", lambda: fit_line(sigma=np.ones((6, 6)))),
    (ValueError, "mask must be", lambda: fit_line(mask=[True, False])),
    (ValueError, "loss must be", lambda: fit_line(loss="hubert")),
    (ValueError, "f_scale", lambda: fit_line(loss="huber", f_scale=0)),
    (ValueError, "tol", lambda: fit_line(tol=-1)),
    (ValueError, "max_iterations", lambda: fit_line(max_iterations=2.5)),
    (TypeError, "ineq returned booleans", lambda: fit_line(ineq=lambda p, *_: p[0] <= 1)),
    (ValueError, "neither was given", lambda: fit_line(constraint_method=jaxlsq.Penalty())),
    (ValueError, "schedule", lambda: jaxlsq.Barrier(schedule=[1, 0])),
    (ValueError, "kind", lambda: jaxlsq.Penalty(kind="log")),
    (ValueError, "A must have shape", lambda: jaxlsq.linear_least_squares(np.eye(3), T)),
    (ValueError, "square", lambda: jaxlsq.classify(T)),
    (ValueError, "vmap", lambda: circle.fit(np.eye(3), np.eye(3))),
]


@pytest.mark.parametrize(("error", "words", "call"), MISTAKES, ids=[row[1] for row in MISTAKES])
def test_mistakes_are_named(error, words, call):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("index", [3, -4])
def test_an_index_past_the_start_is_an_error(index):
    with pytest.raises(ValueError, match=f"fun reads entry {index} of parameters that have 3"):
        jaxlsq.least_squares(lambda p: p[:3] - p[index], [1.0, 2.0, 3.0])


def test_an_index_that_is_chosen_at_run_time_is_not_checked():
    chosen = lambda p, flag: p[jnp.where(flag > 0, 1, 9)] + p[lax.select(flag > 0, 0, 9)]
    assert jaxlsq.derivatives(chosen, [1.0, 2.0], (1.0,)).residuals == 3


def test_a_function_that_does_not_take_args_is_named():
    with pytest.raises(TypeError, match="eq must take the parameters and then each of the 1 args"):
        jaxlsq.least_squares(lambda p, y: p - y, 0.0, (1.0,), eq=lambda p: p)
