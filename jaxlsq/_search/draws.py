"""Candidates for a start: new draws for some parameters of a point, or its mirror images."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._linalg.box import Box, clip
from jaxlsq._problem.problem import Problem
from jaxlsq._search import roles
from jaxlsq._search.balance import balanced
from jaxlsq._search.roles import Role
from jaxlsq._search.scales import Scales
from jaxlsq._search.settings import NEAR_THE_START, Search
from jaxlsq._search.uniforms import Uniforms, between, log_between, one_of
from jaxlsq._tracing.formulas import Formulas

# A parameter with no site takes its scale from one of this many arrays, the longest.
_MOST_ARRAYS = 8
# The share of the draws that take their scale from the start, or from the point that is varied,
_NEAR = 0.1
# and the share that have the sign of the start.
_SAME_SIGN = 0.8


class Move(NamedTuple):
    """How a trial makes its candidates."""

    parent: Array
    redrawn: Array  # flags the parameters that do not keep the parent's values
    is_fresh: Array  # the parent is the start, and all are redrawn
    is_local: Array  # they go only part of the way from the parent to their draws
    is_bold: Array  # the trial passes over those that are near the best point
    is_tidying: Array  # instead, they may give the same function as the parent in a plainer form


class Sampler:
    """What is known of a problem's parameters, and the candidates that follow from it."""

    def __init__(self, problem: Problem, search: Search, start: Array) -> None:
        self.start, count = start, len(problem.parameters)
        self.is_given = problem.unknowns(np.array(getattr(search, "given", ()) or [False] * count))
        self.linear = np.asarray(problem.linear)
        self.drawn = ~self.linear
        # The unknowns keep their places in the formulas, and the fixed parameters follow them.
        unknowns = problem.unknowns(np.arange(count))
        fixed = np.setdiff1d(np.arange(count), unknowns)
        self.fixed = [problem.parameters[place] for place in fixed]
        formulas = Formulas(problem.fun.program, problem.layout, np.argsort([*unknowns, *fixed]))

        known = frozenset(
            [*np.flatnonzero(self.is_given & self.drawn).tolist(), *range(len(start), count)]
        )
        self.sites = roles.find_sites(formulas.nodes, np.flatnonzero(self.drawn).tolist(), known)
        self.is_blind = self.drawn & ~self.flags(*Role) & ~self.is_given
        self.coupled = roles.coupling(self.sites, self.drawn)
        self.alike = roles.like_components(self.sites, self.coupled)

        length = lambda node: formulas.graph.types[node.detail[0]].size * node.degree
        given = sorted(formulas.given, key=length, reverse=True)[:_MOST_ARRAYS]
        self._arrays = given if self.is_blind.any() else []
        terms = [node for site in self.sites for node in (site.term.node, site.other) if node]
        arrays = dict.fromkeys(itertools.chain(self._arrays, *(node.data for node in terms)))
        self.scales = Scales(problem, formulas.graph, list(arrays))
        self.priors = _prior_ranges(problem)
        self.stays_near_start = problem.fun.program.calls_out
        self.box = self._near_start(problem.box) if self.stays_near_start else problem.box

    def flags(self, *wanted: Role) -> np.ndarray:
        places = [site.place for site in self.sites if site.role in wanted]
        return np.isin(np.arange(len(self.start)), places)

    def _near_start(self, box: Box | None) -> Box:
        start, (lower, upper) = self.start, box or (-np.inf, np.inf)
        ends = start / NEAR_THE_START, start * NEAR_THE_START
        ends = jnp.where(start == 0, -1, ends[0]), jnp.where(start == 0, 1, ends[1])
        near = Box(clip(box, jnp.minimum(*ends)), clip(box, jnp.maximum(*ends)))
        is_safe = jnp.isfinite(upper - lower) | self.linear
        return Box(jnp.where(is_safe, lower, near.lower), jnp.where(is_safe, upper, near.upper))

    @property
    def cycles(self) -> Any:
        """How many frequencies the data can tell apart, summed over the parameters that are one."""
        arrays = (site.term.node.arrays[0] for site in self.sites if site.role == Role.FREQUENCY)
        return sum(self.scales.resolution[self.scales.rows[array]] / 2 for array in arrays)

    def candidates(self, move: Move, uniforms: Uniforms) -> tuple[Array, Array]:
        """Candidates as rows, and how many of each one's angles are larger than they need be."""
        parent, start = move.parent[:, None], self.start[:, None]
        box = self.box and Box(*(side[:, None] for side in self.box))
        sign = jnp.where((start < 0) ^ (uniforms.sign > _SAME_SIGN), -1, 1).astype(parent.dtype)
        if box is not None:
            sign = jnp.where(box.lower >= 0, 1, jnp.where(box.upper <= 0, -1, sign))
        way = jnp.where(move.is_local, log_between(0.01, 1, uniforms.reach), 1)
        plain = _toward(parent, self._without_sites(move, sign, box, uniforms), way)
        plain = jnp.where(move.redrawn[:, None], plain, parent)
        mirrored, touched = self._mirrored(parent, uniforms)
        plain = lax.optimization_barrier(jnp.where(move.is_tidying, mirrored, plain))
        values, excess = [*plain, *self.fixed], jnp.zeros_like(plain[0])
        for site in self.sites:
            place, is_angle = site.place, site.role in (Role.PHASE, Role.FREQUENCY)
            own = Uniforms(*(rows[place] for rows in uniforms))
            value, is_large = balanced(site, values, sign[place], move.is_tidying, self.scales, own)
            wanted = (
                move.redrawn[place] & (own.source < 1 - _NEAR) & ~self._by_prior(uniforms)[place]
            )
            wanted = jnp.where(move.is_tidying, touched[place] & is_angle, wanted)
            wanted &= jnp.isfinite(value) & (value != 0)
            if box is not None:
                wanted &= (box.lower[place] <= value) & (value <= box.upper[place])
                wanted &= ~_by_bounds(box, uniforms)[place] | move.is_tidying
            value = jnp.where(wanted, _toward(parent[place], value, way[place]), values[place])
            values[place], excess = lax.optimization_barrier((value, excess + (is_large & ~wanted)))
        return clip(self.box, jnp.stack(values[: len(parent)], axis=1)), excess

    def _without_sites(self, move: Move, sign: Array, box: Box | None, uniforms: Uniforms) -> Array:
        """Draws from the parent, the bounds and the scales of the data alone."""
        parent, is_given = move.parent[:, None], self.is_given[:, None]
        value = parent * jnp.exp(between(-3, 3, uniforms.size) * uniforms.row)
        is_near = (uniforms.source > 1 - _NEAR) | is_given
        if self.is_blind.any():
            blind = self.scales.blind(len(self._arrays), sign, uniforms)
            value = jnp.where(self.is_blind[:, None] & ~is_near & jnp.isfinite(blind), blind, value)
        value = jnp.where(is_given & move.is_fresh, parent, value)
        if self.priors is not None:
            is_near |= (by_prior := self._by_prior(uniforms))
            low, high = (side[:, None] for side in self.priors)
            value = jnp.where(
                by_prior, between(low, high, (uniforms.size + uniforms.row) / 2), value
            )
        if box is None:
            return value
        by_ratio = sign * log_between(abs(box.lower), abs(box.upper), uniforms.size)
        within = between(*box, uniforms.size)
        within = jnp.where((box.lower * box.upper > 0) & (uniforms.sign < 0.5), by_ratio, within)
        beyond = jnp.where(value < box.lower, box.lower + abs(value), box.upper - abs(value))
        is_inside = (box.lower <= value) & (value <= box.upper)
        # A parameter with a site comes here when that has put it outside the bounds.
        is_kept = is_near | (self.is_blind[:, None] & ~_by_bounds(box, uniforms))
        is_kept = is_inside & (is_kept | ~jnp.isfinite(within))
        return jnp.where(is_kept, value, jnp.where(jnp.isfinite(within), within, beyond))

    def _by_prior(self, uniforms: Uniforms) -> Any:
        """Flags the draws that come from a prior: half, of a parameter that has one."""
        if self.priors is None:
            return np.zeros(uniforms.source.shape, bool)
        return jnp.isfinite(self.priors.upper)[:, None] & (uniforms.source > 0.5)

    def _mirrored(self, parent: Array, uniforms: Uniforms) -> tuple[Array, Array]:
        """The point with two like components exchanged, or with the signs of the start in one."""
        places, pairs = np.flatnonzero(self.drawn), self._neighbours()
        choice = one_of(len(places) + len(pairs), uniforms.kind[0])
        touched, values = jnp.zeros(uniforms.sign.shape, bool), parent
        for coupled in np.unique(self.coupled[places], axis=0):
            numbers = np.flatnonzero((self.coupled[places] == coupled).all(axis=1))
            touched |= coupled[:, None] & (sum(choice == number for number in numbers.tolist()) > 0)
        for number, (first, second) in enumerate(pairs, len(places)):
            order = np.arange(len(parent))
            order[first + second] = second + first
            values = jnp.where(choice == number, parent[order], values)
        flips = touched & self._has_other_sign(parent.T).T & (uniforms.sign < _SAME_SIGN)
        return jnp.where(flips, -values, values), touched

    def _neighbours(self) -> list[tuple[list[int], list[int]]]:
        return [pair for groups in self.alike for pair in itertools.pairwise(groups)]

    def _has_other_sign(self, x: Array) -> Array:
        return ((x < 0) != (self.start < 0)) & ~self.flags(Role.PHASE)

    def strangeness(self, x: Array) -> Array:
        """How far each row is from the signs and the order of the start.

        Where one of two must have the other sign, an amplitude should, and not a width.
        """
        total = jnp.sum(self._has_other_sign(x) * (1 + self.drawn).astype(x.dtype), axis=1)
        for (first, *_), (second, *_) in self._neighbours():
            total += (x[:, first] > x[:, second]) != (self.start[first] > self.start[second])
        return total


def _toward(parent: Array, value: Array, way: Array) -> Array:
    # Going the whole way by a sum would lose a value that is far smaller than the parent.
    return jnp.where(way < 1, between(parent, value, way), value)


def _by_bounds(box: Box, uniforms: Uniforms) -> Array:
    """Flags the draws that come from the bounds: a quarter, of a parameter that has two."""
    return jnp.isfinite(box.upper - box.lower) & (abs(uniforms.source - 0.5) < 1 / 8)


def _prior_ranges(problem: Problem) -> Box | None:
    """Three deviations to either side of each prior's mean. Not finite where there is no prior."""
    if (priors := problem.priors) is None:
        return None
    blank, places = jnp.full_like(problem.parameters, np.inf), np.array(priors.places)
    ends = (priors.mean + side * priors.deviation for side in (-3, 3))
    return Box(*(problem.unknowns(blank.at[places].set(end)) for end in ends))
