"""The ways to evaluate the model of `curve_fit`: as it is, translated from NumPy, or on the host.

A trace stands in for the user's function. It is taken on trust only where JAX computes that
function anyway. Any other must give the original's value. The host is always right, and slowest.
"""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq._arrays import is_traced
from jaxlsq._inputs import messages
from jaxlsq._inputs.build import build_problem
from jaxlsq._inputs.padding import padded
from jaxlsq._problem.problem import Problem
from jaxlsq._scipy import dispatch
from jaxlsq._scipy.as_scipy import weighted_residuals
from jaxlsq._scipy.curve_model import Curve
from jaxlsq._scipy.on_host import Host
from jaxlsq._scipy.original import Original, agree, is_changed_by_mode, original_of
from jaxlsq._scipy.state import leaving_no_tracers
from jaxlsq._tracing.jaxprs import jaxpr_of

_LIBRARIES = ("jax", "jaxlsq", "numpy", "pandas", "scipy")
# A traced fit cannot change its way later, so it also compares at the start moved by these shares.
# The small move keeps a narrow peak among the data. The large one shows a lost factor or term where
# the start is all ones or zeros.
_MOVES = (1e-3, 0.3)
# A trace of more operations takes a minute to compile, in which the host would have finished.
_LONGEST_TRACE = 1000
_OWN_MODE = "64-bit mode would change what it computes"


class Way(NamedTuple):
    name: str  # as `full_output` gives it
    model: Callable[..., Any]  # of x and the parameters
    takes_x: bool  # as traced data, so that new values of it never compile again
    # Whether it is the original's at these parameters. None if there is nothing to compare.
    agrees_at: Callable[[np.ndarray], bool] | None = None
    # JAX sums some special functions in loops, which take minutes to compile and hold over only a
    # part of the domain. Such a trace, or a very long one, is kept for derivatives of the fit.
    is_last_resort: bool = False
    least_tol: float = 0.0  # no fit can be more accurate than its derivatives allow


class Ways:
    """The ways to evaluate one call's model. `reason` says why the last one tried failed."""

    def __init__(self, f: Callable[..., Any], forms: Sequence[Any], curve: Curve) -> None:
        """`forms` are the forms that `xdata` may take. Dummy values replace traced ones."""
        self._f, self._curve, self.reason = f, curve, ""
        self._forms = [_made_up(x) for x in forms]
        self._in_64_bits = bool(jax.enable_x64.value)
        sides = curve.sides()
        self._sides = (-np.inf, np.inf) if is_traced(sides) else sides
        start = np.asarray(_made_up(curve.start))
        self._start = np.clip(start.astype(np.promote_types(start.dtype, float)), *self._sides)
        self._is_made_up = is_traced((curve.x, curve.start))
        counted = curve.counted()
        self._counted = None if is_traced(counted) else np.asarray(counted)

    @functools.cached_property
    def original(self) -> Original:
        with jax.enable_x64(self._in_64_bits):
            try:
                return original_of(self._f, self._forms, self._start)
            except Exception as error:
                if not self._is_made_up:
                    raise
                return Original(self._f, self._forms[0], self._in_64_bits, error=error)

    def traceable(self, dtype: np.dtype, is_plain: bool) -> Iterator[tuple[Way, Problem | None]]:
        """Each way that JAX can follow and that agrees, with its problem unless a last resort."""
        widens = bool(jax.enable_x64.value) and not self._in_64_bits
        if not self._is_made_up and self.original.needs_own_mode and widens:
            self.reason = _OWN_MODE
            return
        for way, is_own_call in self._candidates():
            try:
                # A model that JAX cannot follow is never called with made-up values.
                problem = self._problem(way, dtype, widens) if self._is_made_up else None
                if self.original.error is None and not (self.original.is_jax and is_own_call):
                    way = self._checked(way, () if is_plain else _MOVES)
                if way.is_last_resort:
                    yield way, None
                else:
                    yield way, problem or self._problem(way, dtype, widens)
            except _Unusable as error:
                (self.reason,) = error.args

    def host(self, staged: bool) -> Host:
        curve, original = self._curve, Original(self._f, self._forms[0], self._in_64_bits)
        if not self._is_made_up:
            original = self.original
            if original.closes_over_tracer:
                raise TypeError(
                    f"f closes over a traced value, so JAX must follow it, but {self.reason}. "
                    "Write it with jax.numpy, and jnp.where in place of if."
                ) from original.error
        if curve.sigma_x is not None:
            original = dataclasses.replace(original, x=self._forms[-1])
        return Host(original, curve.x, staged)

    def on_host(self, host: Host, curve: Curve, dtype: np.dtype) -> Way:
        if self._start.dtype.kind == "c":
            raise TypeError(f"p0 must be real, since {self.reason}. Fit each part by itself.")
        like, precision = curve.y, np.dtype(float)
        if not self._is_made_up or like.size == 1:
            value = self.original(self._start)
            kind = complex if "c" in (value.dtype.kind, like.dtype.kind) else float
            like, precision = (
                np.empty(value.shape if value.size > 1 else like.shape, kind),
                value.dtype,
            )
        lower, upper = (side.astype(dtype) for side in curve.sides())
        model = host.model(like, lower, upper, moves_x=curve.sigma_x is not None)
        # A central difference is good to eps^⅔ at best.
        return Way("host", model, False, least_tol=float(np.finfo(precision).eps) ** (2 / 3))

    def _candidates(self) -> Iterator[tuple[Way, bool]]:
        """Each way to try, and whether it passes the model the original's own `xdata`."""
        f, curve = leaving_no_tracers(self._f), self._curve
        is_array = lambda leaf: type(leaf) in (np.ndarray, float) or isinstance(leaf, jax.Array)
        is_plain = len(self._forms) == 1 and all(map(is_array, jax.tree.leaves(self._forms[0])))
        yield Way("jax", f, True), is_plain
        if is_traced(curve.x) or curve.sigma_x is not None:
            yield Way("translated", functools.partial(dispatch.translated, f), True), False
            return
        given = self._forms[0] if len(self._forms) > 1 else None

        def with_values(x: Any, *params: Any) -> Any:
            # What does not depend on the parameters is computed at once, so f may branch on it.
            with jax.ensure_compile_time_eval():
                return f(x, *params)

        for name, model in (
            ("jax", with_values),
            ("translated", functools.partial(dispatch.translated, f)),
        ):
            yield Way(name, model, False), name == "jax" and given is None
            if given is not None:
                as_given = lambda _, *params, model=model: model(given, *params)
                yield Way(name, as_given, False), name == "jax"

    def _checked(self, way: Way, moves: Sequence[float]) -> Way:
        """The model is made a problem of its own, which is then compiled once for all lengths."""
        x, original = self._forms[-1], self.original
        alone_model = lambda p, x=x: jnp.asarray(way.model(x, *p)) + 0.0
        options = {
            "dtype": np.float32 if original.needs_own_mode else float,
            "will_be_solved": False,
        }
        try:
            with _at_once(original):
                alone = build_problem(alone_model, self._start, (x,) * way.takes_x, **options)
        except Exception as error:
            raise _Unusable(_cannot_follow(error)) from None
        program = alone.fun.program
        if not self.original.is_jax and (program.calls_out or program.equations > _LONGEST_TRACE):
            self.reason = "its translation would be slow to compile"
            return way._replace(is_last_resort=True)
        with _at_once(original):
            alone = padded(alone)

        def agrees_at(params: np.ndarray) -> bool:
            with _at_once(original):
                found = np.asarray(weighted_residuals(alone, params))
            found = found if alone.weights.mask is None else found[alone.weights.mask]
            return agree(found, self.original(params), self._counted)

        # Each parameter moves by a share of its own, or a term in the difference of two could hide.
        start, pattern = self._start, np.linspace(1, 0.5, len(self._start))
        moved = (
            np.where(start == 0, pattern / 2, start * (1 + share * pattern)) for share in moves
        )
        if not all(agrees_at(np.clip(params, *self._sides)) for params in (start, *moved)):
            raise _Unusable("JAX gives it other values than NumPy does")
        return way._replace(agrees_at=agrees_at)

    def _problem(self, way: Way, dtype: np.dtype, widens: bool) -> Problem:
        """A failure of the model rules the way out. A mistake in the other arguments is raised."""
        failures = []

        def model(*args: Any) -> Any:
            try:
                return jnp.asarray(way.model(*args))
            except Exception as error:
                failures.append(error)
                raise

        try:
            problem = self._curve.problem(model, dtype, way.takes_x)
        except Exception:
            if not failures:
                raise
            raise _Unusable(_cannot_follow(failures[-1])) from None
        program = problem.fun.program
        if widens and is_changed_by_mode(jaxpr_of(program.closed)):
            raise _Unusable(_OWN_MODE)
        if not program.modes.forward and not program.modes.reverse:
            raise _Unusable("JAX cannot differentiate it")
        return problem


@contextlib.contextmanager
def _at_once(original: Original) -> Iterator[None]:
    """Outside any trace, and with as many digits as the model allows."""
    with jax.core.eval_context(), jax.enable_x64(not original.needs_own_mode):
        yield


class _Unusable(Exception):
    """Holds the reason why a way cannot be taken."""


def _made_up(tree: Any) -> Any:
    def known(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        values = np.linspace(1, 2, leaf.size).reshape(leaf.shape)
        return values if leaf.dtype.kind == "f" or leaf is tree else values.astype(leaf.dtype)

    return jax.tree.map(known, tree) if is_traced(tree) else tree


def _cannot_follow(error: BaseException) -> str:
    """This quotes the last line of the user's own code that the error passed through."""
    while error.__cause__ is not None and not _own_lines(error):
        error = error.__cause__
    where = f"`{lines[-1]}`" if (lines := _own_lines(error)) and lines[-1] else "it"
    return f"JAX cannot follow {where} ({messages.first_sentence(error)})"


def _own_lines(error: BaseException) -> list[str | None]:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    entries = zip(traceback.extract_tb(error.__traceback__), packages, strict=True)
    return [entry.line for entry, package in entries if package not in _LIBRARIES]
