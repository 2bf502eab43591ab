"""The user's call as a pytree of arrays: everything that a solution depends on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlsq._arrays import Function
from jaxlsq._layout import Layout
from jaxlsq._linalg.blocks import Tables
from jaxlsq._linalg.box import Box
from jaxlsq._problem.deviance import EMPTY_BIN_OFFSET, deviance_residuals
from jaxlsq._problem.losses import LOSSES, mean_slope
from jaxlsq._problem.objective import Objective, Term, stacked
from jaxlsq._problem.operators import Operators
from jaxlsq._problem.priors import Priors
from jaxlsq._problem.weights import Weights
from jaxlsq._tracing.graph import inline
from jaxlsq._tracing.parameters import linear_parameters, parameters_read
from jaxlsq._tracing.tables import guess_tables
from jaxlsq._tracing.traced import MOST_SEPARATE_COLUMNS, Modes, Traced


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Functions of the unknowns: the flat parameters, less those known to be fixed."""

    fun: Traced
    parameters: Array  # the start, with the values of the fixed parameters
    layout: Layout = _static()
    is_least_squares: bool = _static(True)
    removed: bytes | None = _static(None)  # a flag for each parameter fixed at trace time
    held: Array | None = None  # flags known only at run time; these act as equal bounds
    bounds: Box | None = None
    eq: Traced | None = None
    ineq: Traced | None = None
    weights: Weights = Weights()
    masks_only_padding: bool = _static(False)  # whose rows are copies of one that counts
    guards_reverse_mode: bool = _static(False)  # against the data under the mask
    loss: str = _static("linear")
    own_loss: Traced | None = None  # the user's ρ, in place of a named one
    f_scale: Array | None = None  # None for the linear loss
    preconditioner: Traced | None = None  # of the parameters, a vector and a shift
    loss_axis: int | None = _static(None)  # the loss acts on the residuals' length along it
    counts: Array | None = None  # Poisson counts, of which `fun` gives the expectations
    priors: Priors | None = None

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.parameters) - (self.removed or b"").count(1)

    @property
    def start(self) -> Array:
        return self.unknowns(self.parameters)

    def unknowns(self, full: Any) -> Any:
        return full if self.removed is None else full[self._kept()]

    def expand(self, x: Array, into: Array | None = None) -> Array:
        """All the parameters, with `x` for the unknowns."""
        if self.removed is None:
            return x
        kept, size = self._kept(), len(self.parameters)
        into = self.parameters if into is None else into
        if size <= MOST_SEPARATE_COLUMNS:
            # Unlike a gather, slices let the columns of J leave out their zeros.
            places = {place: number for number, place in enumerate(kept)}
            return jnp.stack([x[places[i]] if i in places else into[i] for i in range(size)])
        source = np.arange(size)
        source[kept] = size + np.arange(len(kept))
        return jnp.concatenate([into, x])[source]

    def _kept(self) -> np.ndarray:
        return np.flatnonzero(~np.frombuffer(self.removed or b"", bool))

    @property
    def box(self) -> Box | None:
        box = self.bounds
        if self.held is not None:
            lower, upper = box or (-jnp.inf, jnp.inf)
            box = Box(*(jnp.where(self.held, self.parameters, side) for side in (lower, upper)))
        return None if box is None else Box(*map(self.unknowns, box))

    @property
    def objective(self) -> Objective:
        if self.is_least_squares:
            data = self._term(self.fun, self.residuals)
            return Objective(residuals=(data, *self._prior_terms), box=self.box)
        return Objective(self._prior_terms, scalars=(self.plain_term(self.fun),), box=self.box)

    @property
    def _prior_terms(self) -> tuple[Term, ...]:
        if (priors := self.priors) is None:
            return ()
        return (Term(lambda x: priors.residuals(self.expand(x)), Modes(), 0, is_plain=True),)

    @property
    def operators(self) -> Operators:
        own = None if self.preconditioner is None else self._precondition
        indices = guess_tables(self.fun.program, self.layout) if self.is_least_squares else []
        size, kept = len(self.parameters), self.unknowns(np.arange(len(self.parameters)))
        places = np.full(size, len(kept))
        places[kept] = np.arange(len(kept))
        tables = Tables([places[table] for table in indices], len(kept)) if indices else None
        return Operators(self.objective, tables, own)

    @property
    def measured(self) -> Term:
        """The weighted residuals before any robust loss, and then those of the priors."""
        data = self._term(self.fun, lambda x: as_real(self.weighted(x)))
        return data if self.priors is None else stacked((data, *self._prior_terms))

    @property
    def constraints(self) -> Term:
        """The equalities, then the inequalities."""
        given = [self.plain_term(part) for part in (self.eq, self.ineq) if part is not None]
        return stacked(given) if given else Term(lambda x: x[:0], Modes(), 0)

    @property
    def is_constrained(self) -> bool:
        return self.eq is not None or self.ineq is not None

    @property
    def is_likelihood(self) -> bool:
        """Whether the cost is a negative log-likelihood, whose own curvature gives the errors."""
        return not self.is_least_squares or self.counts is not None

    @property
    def is_equality(self) -> np.ndarray:
        """A flag for each row of `constraints`."""
        sizes = [0 if part is None else part.program.output.size for part in (self.eq, self.ineq)]
        return np.repeat([True, False], sizes)

    @property
    def unread(self) -> np.ndarray:
        """A flag for each unknown that none of the functions reads."""
        programs = [part.program for part in (self.fun, self.eq, self.ineq) if part is not None]
        read = np.any([parameters_read(p.graph, p.parameter_count) for p in programs], axis=0)
        has_prior = np.isin(
            np.arange(len(self.parameters)), self.priors.places if self.priors else ()
        )
        return ~self.unknowns(read[self._entries()] | has_prior)

    @property
    def linear(self) -> np.ndarray:
        """A flag for each unknown that enters the function linearly."""
        program, entries = self.fun.program, self._entries()
        free = np.isin(np.arange(self.layout.as_real().size), self.unknowns(entries))
        graph = inline(program.closed, keep_custom_rules=False)
        linear = linear_parameters(graph, program.parameter_count, free)
        return self.unknowns(linear[entries])

    def _entries(self) -> np.ndarray:
        """For each flat parameter, its entry in the leaves. A complex entry has two parameters."""
        numbers: Any = np.arange(self.layout.as_real().size)
        return self.layout.for_each_entry(self.layout.as_real().leaves(numbers), int)

    @property
    def counted(self) -> Array:
        """A flag for each residual that carries weight."""
        return self.weights.counted(self.fun.program.output.as_real().size)

    def weighted(self, x: Array) -> Array:
        """The masked and weighted residuals, complex if the user's are."""
        output = self.fun.program.output
        dtype = jnp.result_type(x, 1j) if any(output.complex) else x.dtype
        layout, mask = output.as_real(), self.weights.mask
        masks = layout.leaves(mask) if self.guards_reverse_mode and mask is not None else ()
        leaves = self.fun(self.layout.leaves(self.expand(x)), masks)
        return self.weights.apply(jnp.asarray(layout.flatten(leaves, dtype)))

    def residuals(self, x: Array) -> Array:
        return as_real(self.softened(self.weighted(x)))

    def softened(self, weighted: Array) -> Array:
        if self.counts is not None:
            # A masked bin becomes a count that its expectation meets exactly.
            pair = (weighted, self.counts)
            if (mask := self.weights.mask) is not None:
                pair = jnp.where(mask, weighted, 1), jnp.where(mask, self.counts, 1)
            return deviance_residuals(*pair)
        if self.f_scale is None:
            return weighted
        z = self.squared_lengths(weighted) / self.f_scale**2
        return weighted * jnp.sqrt(self.loss_ratio(z))

    def loss_ratio(self, z: Array) -> Array:
        """ρ(z)/z."""
        if (rho := self.own_loss) is not None:
            return mean_slope(lambda z: rho([z])[0])(z)
        return LOSSES[self.loss](z)

    def squared_lengths(self, weighted: Array) -> Array:
        """For each residual, the square of what the loss acts on: itself, or its whole group."""
        squares = jnp.real(weighted * jnp.conj(weighted))
        if self.loss_axis is None:
            return squares
        output = self.fun.program.output.as_real()
        sums = [
            jnp.broadcast_to(jnp.sum(leaf, self.loss_axis, keepdims=True), leaf.shape)
            for leaf in output.leaves(squares)
        ]
        return output.flatten(sums, squares.dtype)

    def reported(self, cost: Array) -> Array:
        """The cost without the constant that keeps the residuals of empty bins smooth."""
        if self.counts is None:
            return cost
        empty = jnp.sum(self.counted & (self.counts == 0)).astype(cost.dtype)
        return cost - empty * (EMPTY_BIN_OFFSET / 2)

    def _precondition(self, x: Array, vector: Array, shift: Array) -> Array:
        assert self.preconditioner is not None
        zeros = jnp.zeros_like(self.parameters)
        full = self.expand(x), self.expand(vector, zeros), self.expand(shift, zeros + 1)
        leaves = self.preconditioner([leaf for part in full for leaf in self.layout.leaves(part)])
        return self.unknowns(self.layout.flatten(leaves, x.dtype))

    def plain_term(self, traced: Traced) -> Term:
        def flat(x: Array) -> Array:
            leaves = traced(self.layout.leaves(self.expand(x)))
            return jnp.asarray(traced.program.output.flatten(leaves, x.dtype))

        return self._term(traced, flat)

    def _term(self, traced: Traced, function: Function) -> Term:
        program = traced.program
        equations = program.equations if program.is_fusable else math.inf
        return Term(function, program.modes, equations, program.is_plain, program.length_of_columns)

    def without_masked_nans(self) -> "Problem":
        """The same problem, in which a NaN under the mask cannot reach reverse mode."""
        is_exposed = self.weights.mask is not None and not self.masks_only_padding
        return dataclasses.replace(
            self, guards_reverse_mode=is_exposed and self.fun.program.modes.reverse
        )


def as_real(values: Array) -> Array:
    return jnp.concatenate([values.real, values.imag]) if jnp.iscomplexobj(values) else values
