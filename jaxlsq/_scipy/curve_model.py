"""The model of `curve_fit`, as a problem in its residuals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxlsq._arrays import is_traced
from jaxlsq._inputs import inputs
from jaxlsq._inputs.build import build_problem
from jaxlsq._problem.problem import Problem


def problem_of_curve(
    f: Callable[..., Any], start: Any, x: Any, y: Any, options: dict[str, Any], is_plain: bool
) -> Problem:
    """`xdata` is traced if the model allows, since new values of it then never compile again.

    A model that is not plain JAX code keeps `xdata` as it is, so that NumPy can work on it.
    """

    def build(residuals: Callable[..., Any], **args: Any) -> Problem:
        names = {"start_name": "p0", "arg_names": tuple(args)}
        return build_problem(residuals, start, tuple(args.values()), **names, **options)

    def with_values(p: Any, y: Any) -> Any:
        # What does not depend on the parameters is computed at once, so the model may branch on it.
        with jax.ensure_compile_time_eval():
            model = f(x, *p)
        return misfit(model, y)

    if not is_plain:
        return build(lambda p, y: misfit(f(x, *p), y), ydata=y)
    try:
        return build(lambda p, x, y: misfit(f(x, *p), y), xdata=x, ydata=y)
    except (TypeError, IndexError, AttributeError) as error:
        if is_traced(x) or not inputs.float_types(x):
            raise
        failure = error
    try:
        return build(with_values, ydata=y)
    except AttributeError:
        # The model wants a JAX array, so the first error is the one that tells its real fault.
        raise failure from failure.__cause__


def misfit(model: Any, y: Any) -> Any:
    model = jnp.asarray(model)
    if y.size == 1 and model.size > 1:
        return model - y.reshape(())
    if model.size != 1 and model.shape != y.shape:
        raise ValueError(
            f"f returned shape {model.shape}, but ydata has shape {y.shape}. Make them agree."
        )
    return (model if model.shape == y.shape else model.reshape(())) - y
