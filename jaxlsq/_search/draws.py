"""Candidates for a start: new draws for some parameters of a point, or its mirror images."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlsq._linalg.box import Box, clip
from jaxlsq._problem.problem import Problem
from jaxlsq._search import roles
from jaxlsq._search.formula import Formulas, Node, evaluate
from jaxlsq._search.roles import Role, Site
from jaxlsq._search.scales import BLIND, MOST_ARRAYS, between, blind_draws, log_between, scales_of
from jaxlsq._search.settings import Search

# A loop or a callback may hang or raise far from the start. Where there is no bound, its
# parameters stay within this factor of their starts.
NEAR_THE_START = 10
# The share of draws that come from a parameter's site. The rest are blind, in case it misleads.
_FROM_THE_SITE = 0.85
# The share of draws that have the sign of the start.
_SAME_SIGN = 0.8


class Chance(NamedTuple):
    """Uniform numbers in (0, 1), with a row for each parameter and a column for each candidate."""

    size: Array  # spread evenly, from one group to the next, so that no frequency is passed over
    sign: Array
    source: Array
    kind: Array
    row: Array
    other_row: Array
    array: Array
    other_array: Array


def uniform(seed: Array, counter: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """The `counter`-th array of random numbers. Unlike `jax.random`, it fits in a CPU kernel."""
    count = int(np.prod(shape))
    bits = lax.iota(np.uint32, count) + counter.astype(np.uint32) * np.uint32(count)
    bits = _mixed(bits + _mixed(seed + np.uint32(count)))
    return _share(bits, dtype).reshape(shape)


def _mixed(bits: Array) -> Array:
    """The finaliser of MurmurHash3, after which each bit depends on all."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def _share(bits: Array, dtype: Any) -> Array:
    """Twenty-three bits, which float32 holds exactly."""
    return ((bits >> 9).astype(np.int32).astype(dtype) + 0.5) / 2**23


class Drawer:
    """What is known of a problem's parameters, and the groups of candidates that follow from it."""

    def __init__(self, problem: Problem, search: Search, seed: Array, start: Array) -> None:
        self.start, self.seed = start, seed
        hints = np.array(getattr(search, "roles", ()) or [None] * len(problem.parameters), object)
        self.hints = problem.unknowns(hints)
        self.linear = np.asarray(problem.linear)
        self.drawn = ~self.linear
        formulas = Formulas(problem)
        self.fixed = [problem.parameters[place] for place in formulas.fixed]
        wanted = [p for p in np.flatnonzero(self.drawn).tolist() if self.hints[p] is None]
        known = set(range(len(problem.parameters))) - {*wanted, *np.flatnonzero(self.linear)}
        self.sites = roles.find_sites(formulas.nodes, wanted, frozenset(known))
        self.kin = roles.kinship(self.sites, self.drawn)
        self.alike = roles.like_components(self.sites, self.kin)
        self.is_phase = self._flags(Role.PHASE)
        self.has_frequency = bool(self._flags(Role.FREQUENCY).any())

        size = lambda node: formulas.function.types[node.detail[0]].size * node.degree
        given = sorted(formulas.given, key=size, reverse=True)[:MOST_ARRAYS]
        read = [node for site in self.sites for node in _data_in(site.term.node, site.other)]
        self.arrays = list(dict.fromkeys(given + read))
        self.scales = scales_of(problem, formulas, self.arrays)
        self.box = self._confined(problem.box) if problem.fun.program.calls_out else problem.box

    def _flags(self, role: Role) -> np.ndarray:
        places = [site.place for site in self.sites if site.role == role]
        return np.isin(np.arange(len(self.start)), places)

    def _confined(self, box: Box | None) -> Box:
        start, (lower, upper) = self.start, box or (-np.inf, np.inf)
        ends = start / NEAR_THE_START, start * NEAR_THE_START
        ends = jnp.where(start == 0, -1, ends[0]), jnp.where(start == 0, 1, ends[1])
        near = Box(clip(box, jnp.minimum(*ends)), clip(box, jnp.maximum(*ends)))
        is_safe = jnp.isfinite(upper - lower) | self.linear
        return Box(jnp.where(is_safe, lower, near.lower), jnp.where(is_safe, upper, near.upper))

    @property
    def cycles(self) -> Array | float:
        """How many frequencies the data can tell apart, summed over the parameters that are one."""
        arrays = (site.term.node.arrays[0] for site in self.sites if site.role == Role.FREQUENCY)
        return sum((self.scales.resolution(self.arrays.index(a)) / 2 for a in arrays), 0.0)

    def chance(self, trial: Array, count: int) -> Chance:
        size, dtype = len(self.start), self.start.dtype
        table = uniform(self.seed, trial, (len(Chance._fields), size, count), dtype)
        # Multiples of irrational numbers fill an interval evenly, and these are independent.
        irrational = np.sqrt([p for p in range(2, 800) if all(p % d for d in range(2, p))][:size])
        strides = (irrational % 1 * 2**32).astype(np.uint32)[:, None]
        counter = lax.iota(np.uint32, count) + trial.astype(np.uint32) * np.uint32(count)
        even = _share(strides * (counter + _mixed(self.seed + np.uint32(1))), dtype)
        return Chance(
            *lax.optimization_barrier((even, table))[:1], *lax.optimization_barrier(table)[1:]
        )

    def group(
        self, point: Array, redrawn: Array, is_fresh: Array, is_tidying: Array, chance: Chance
    ) -> tuple[Array, Array]:
        """Candidates as rows, and how many of each one's angles are larger than they need be.

        They are the point with its `redrawn` parameters drawn anew or, in tidying, points that may
        give the same function: with the signs and the order of the start, and smaller angles.
        """
        point, start = point[:, None], self.start[:, None]
        box = self.box and Box(*(side[:, None] for side in self.box))
        sign = jnp.where((start < 0) ^ (chance.sign > _SAME_SIGN), -1, 1).astype(point.dtype)
        if box is not None:
            sign = jnp.where(box.lower >= 0, 1, jnp.where(box.upper <= 0, -1, sign))
        blind = jnp.where(redrawn[:, None], self._blind(point, sign, is_fresh, chance), point)
        mirrored, touched = self._mirrored(point, chance)
        values = [*clip(box, jnp.where(is_tidying, mirrored, blind)), *self.fixed]
        excess = jnp.zeros_like(values[0])
        for site in self.sites:
            place = site.place
            own = Chance(*(rows[place] for rows in chance))
            value, is_large = self._at_site(site, values, sign[place], is_tidying, own)
            is_angle = site.role in (Role.PHASE, Role.FREQUENCY)
            wanted = redrawn[place] & (own.source < _FROM_THE_SITE)
            wanted = jnp.where(is_tidying, touched[place] & is_angle, wanted) & jnp.isfinite(value)
            if box is not None:
                wanted &= (box.lower[place] <= value) & (value <= box.upper[place])
            values[place] = jnp.where(wanted, value, values[place])
            excess += is_large & ~wanted
        return jnp.stack(values[: len(point)], axis=1), excess

    def _blind(self, point: Array, sign: Array, is_fresh: Array, chance: Chance) -> Array:
        """Draws from the scales of the data, the point and the bounds alone."""
        shares = np.array([[n == hint if hint else BLIND[n] for n in BLIND] for hint in self.hints])
        # A parameter that has a site is most often helped by a small move.
        shares = shares.astype(float)
        shares[[site.place for site in self.sites], -1] += 1
        limits = np.cumsum(shares, axis=1) / shares.sum(axis=1, keepdims=True)
        kind = sum(
            (chance.kind > limit[:, None].astype(point.dtype)).astype(np.int32)
            for limit in limits.T[:-1]
        )
        count = len(self.scales.count) * np.equal(self.hints, None)[:, None].astype(point.dtype)
        arrays = (
            (count * chance.array).astype(np.int32),
            (count * chance.other_array).astype(np.int32),
        )
        shares = chance.size, chance.row, chance.other_row, chance.source * 64 % 1
        value = blind_draws(self.scales, kind, arrays, point, shares)
        has_sign = (kind == 0) | (kind == len(BLIND) - 1)
        value = jnp.where(jnp.isfinite(value), jnp.where(has_sign, value, sign * value), point)
        value = jnp.where(is_fresh & np.equal(self.hints, "given")[:, None], point, value)
        if self.box is None:
            return value
        lower, upper = (side[:, None] for side in self.box)
        within = between(lower, upper, chance.size)
        by_ratio = sign * log_between(abs(lower), abs(upper), chance.size)
        within = jnp.where((lower * upper > 0) & (chance.sign < 0.5), by_ratio, within)
        beyond = jnp.where(value < lower, lower + abs(value), upper - abs(value))
        is_inside = (lower <= value) & (value <= upper)
        return jnp.where(is_inside, value, jnp.where(jnp.isfinite(within), within, beyond))

    def _mirrored(self, point: Array, chance: Chance) -> tuple[Array, Array]:
        """The point with two like components exchanged, or the signs of the start in one."""
        places = np.flatnonzero(self.drawn)
        choice = (chance.array[0] * (len(places) + len(self.alike))).astype(np.int32)
        touched, values = jnp.zeros(chance.sign.shape, bool), point
        for number, place in enumerate(places):
            touched |= (choice == number) & self.kin[place][:, None]
        for number, (first, second) in enumerate(self.alike, len(places)):
            order = np.arange(len(point))
            order[first + second] = second + first
            values = jnp.where(choice == number, point[order], values)
        flips = touched & self._has_other_sign(point.T).T & (chance.sign < _SAME_SIGN)
        return jnp.where(flips, -values, values), touched

    def _has_other_sign(self, x: Array) -> Array:
        return ((x < 0) != (self.start < 0)) & ~self.is_phase

    def strangeness(self, x: Array) -> Array:
        """How far a point is from the signs and the order of the start. A width counts double."""
        total = jnp.sum(self._has_other_sign(x) * (1 + self.drawn), dtype=x.dtype)
        for (first, *_), (second, *_) in self.alike:
            total += 0.5 * ((x[first] > x[second]) != (self.start[first] > self.start[second]))
        return total

    def _at_site(
        self, site: Site, values: list[Array], sign: Array, is_tidying: Array, chance: Chance
    ) -> tuple[Array, Any]:
        """The parameter's value that gives its term a random size, or the least equivalent angle.

        The term is evaluated at two values of the parameter, which tells its factor and its power.
        """
        role, term, scales, dtype = site.role, site.term, self.scales, sign.dtype
        array = lambda node: self.arrays.index(node)
        at = lambda rows: lambda node: scales.sample(array(node), rows)
        data = at(
            jnp.stack([chance.row, chance.other_row]) if role == Role.SCALE else chance.row[None]
        )
        if role == Role.FREQUENCY:
            data = lambda node: jnp.stack([side[array(node), None] for side in scales[2:4]])
        probes = np.array([0, 1] if term.exponential else [1, np.e], dtype)[:, None, None]
        probed = [probes if place == site.place else value for place, value in enumerate(values)]
        sizes = evaluate(term.node, probed, data).astype(dtype)
        # Only the change from row to row can shape a curve, wherever the origin of the data is.
        base, raised = (
            sizes[:, 1] - sizes[:, 0] if role in (Role.SCALE, Role.FREQUENCY) else sizes[:, 0]
        )
        power = jnp.log(abs(raised / base))

        arrays = term.node.arrays + (site.other.arrays if site.other else ())
        resolution = scales.resolution(array(arrays[0])) if arrays else 1
        # A feature is from five times the span of the data down to a few of their steps.
        sharpness = log_between(0.2, jnp.maximum(resolution / 3, 20), chance.size)
        is_large: Any = False
        if role in (Role.PHASE, Role.FREQUENCY):
            value = values[site.place]
            angle = base * jnp.exp(power * (value if term.exponential else jnp.log(abs(value))))
            period = 2 * np.pi * (scales.steps[array(arrays[0])] if arrays else 1)
            is_large = abs(angle) > period / 2
            if role == Role.PHASE:
                # The same wave with its frequency reversed, or its amplitude.
                angle = jnp.where((value < 0) ^ (chance.row < 0.5), -angle, angle)
                angle += jnp.where(chance.other_row < 0.5, np.pi, 0)
                target = np.pi * (2 * chance.size - 1)
            else:
                # Half of the draws are spread evenly up to Nyquist's limit, and half by ratio.
                highest = np.pi * resolution
                by_ratio = log_between(1, highest, 2 * chance.size - 1)
                target = jnp.where(chance.size < 0.5, 2 * chance.size * highest, by_ratio)
                sign = jnp.where(is_tidying, jnp.sign(value), sign)
            target = jnp.where(is_tidying, angle - period * jnp.round(angle / period), target)
            sign = jnp.sign(target * base) if role == Role.PHASE else sign
        elif site.other is None:
            degree = min(abs(term.node.degree), 2)
            target = sharpness**degree if role == Role.SCALE else log_between(0.2, 5, chance.size)
        else:
            other = evaluate(site.other, values, at(chance.row)).astype(dtype)
            other = -other if site.node.name == "add" else other
            degree = float(np.clip(term.node.degree - site.other.degree, -2, 2)) or 0.5
            # Whoever writes x − c expects c among the x. With x + K that is less likely.
            share = 0.25 if site.node.name == "add" else 0.8
            cancels = chance.kind < (share if role in (Role.POSITION, Role.OFFSET) else 0.1)
            target = jnp.where(cancels | term.logarithmic, other, other * sharpness**degree)
            if not term.logarithmic:
                sign = jnp.where(cancels, jnp.sign(other * base), sign)
        if term.logarithmic:
            logarithm = (target - base) / (raised - base)
        else:
            logarithm = jnp.log(abs(target / base)) / power
        return logarithm if term.exponential else sign * jnp.exp(logarithm), is_large


def _data_in(*nodes: Node | None) -> list[Node]:
    found, waiting = {}, [node for node in nodes if node]
    while waiting:
        if (node := waiting.pop()) not in found:
            found[node] = None
            waiting += node.operands
    return [node for node in found if node.name == "data"]
