"""What each parameter is, as the formula shows: a position, a frequency, a scale, a pure number.

A parameter matters where the term that holds it is comparable with something else: with what it is
added to, or with 1 inside a function such as exp or sin. That place is its site. Solving for the
parameter there gives it a plausible value, whatever its unit is and whatever constants stand by.
"""

import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlsq._tracing.formulas import Node, applied

_POWERS = frozenset(
    "abs cbrt conj convert_element_type copy div integer_pow mul neg pow real rsqrt sqrt square "
    "stop_gradient".split()
)
_SUMS = frozenset({"add", "sub", "complex"})
_AFFINE = _SUMS | {"convert_element_type", "div", "mul", "neg"}
_CHOICES = frozenset({"max", "min", "select_n"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "max", "min", "atan2"})
_PERIODIC = frozenset({"sin", "cos", "tan"})
_SATURATING = frozenset(
    "asinh atan atanh bessel_i0e bessel_i1e cosh erf erfc expm1 lgamma log1p logistic sinh "
    "tanh".split()
)
_ZERO = Node("constant", 0.0)


class Role(enum.IntEnum):
    """In order of precedence, since a site can be used only once its other parameters are drawn."""

    PHASE = 0  # φ in sin(ωx + φ)
    EXPONENT = 1  # n in xⁿ
    POSITION = 2  # c in x − c, and K in x + K
    FREQUENCY = 3  # ω in sin(ωx), or the period in its place
    SCALE = 4  # k in exp(−kx), and a width
    COEFFICIENT = 5  # b in 1 + bx
    LOG_SCALE = 6  # s in log(x/s)
    OFFSET = 7  # a in exp(a − kx), where nothing outside says how large that is
    NUMBER = 8  # f in 1 − f, and u in tanh(u)
    LOGARITHM = 9  # u in exp(u)


class Term(NamedTuple):
    """A formula in which one parameter p stands alone, so that it can be solved for."""

    node: Node
    exponential: bool = False  # it is a power of exp(p), and not of p
    logarithmic: bool = False  # it is the logarithm of such a power


class Site(NamedTuple):
    role: Role
    place: int
    node: Node  # the operation at which the term is compared
    term: Term
    other: Node | None = None  # with what, if not with 1


def find_sites(nodes: Sequence[Node], wanted: Sequence[int], known: frozenset[int]) -> list[Site]:
    """A site for as many of the `wanted` parameters as have one, in the order in which to draw."""
    found: list[Site] = []
    in_exp = {node.operands[-1] for node in nodes if _is_exponential(node)}
    shaping = _more_than_angles(nodes)
    is_usable = lambda site: site.role != Role.PHASE or site.place not in shaping
    while waiting := [place for place in wanted if place not in known]:
        options = ([*filter(is_usable, _sites(nodes, p, known, in_exp))] for p in waiting)
        best = [min(each, key=lambda site: site.role) for each in options if each]
        first = min((site.role for site in best), default=None)
        found += (ready := [site for site in best if site.role == first])
        # A parameter with no site is drawn blindly, which may open a site for another.
        known |= {site.place for site in ready} or {waiting[0]}
    return found


def _sites(
    nodes: Sequence[Node], place: int, known: frozenset[int], in_exp: set[Node]
) -> Iterator[Site]:
    isolated = functools.cache(lambda node: _isolated(node, place, known, isolated))
    for node in nodes:
        for side, operand in enumerate(node.operands):
            term = isolated(operand) if place in operand.parameters else None
            if term is None or place not in term.node.parameters:
                continue
            if node.name in _SUMS | _COMPARISONS:
                other = node.operands[1 - side]
                role = _role_in_sum(node, term, other, node in in_exp)
                if role is not None and other.parameters <= known:
                    yield Site(role, place, node, term, other)
            elif not term.logarithmic and (role := _role_in_function(node, side, term)) is not None:
                yield Site(role, place, node, term)


def _role_in_sum(node: Node, term: Term, other: Node, in_exp: bool) -> Role | None:
    if other.name == "opaque":
        return None
    # A clip, or a test of the sign, guards the arithmetic and says nothing of sizes.
    if other.name == "constant" and (node.name in _CHOICES or other.detail == 0):
        return None
    if term.node.arrays:
        return Role.COEFFICIENT
    if other.arrays:
        return Role.OFFSET if in_exp else Role.POSITION
    return Role.NUMBER


def _role_in_function(node: Node, side: int, term: Term) -> Role | None:
    has_data = bool(term.node.arrays)
    if _is_periodic(node):
        return Role.FREQUENCY if has_data else Role.PHASE
    if _is_exponential(node):
        return Role.SCALE if has_data else Role.LOGARITHM
    if node.name == "pow" and side == 1:
        return Role.SCALE if has_data else Role.EXPONENT
    if node.name in _SATURATING:
        return Role.SCALE if has_data else Role.NUMBER
    return Role.LOG_SCALE if node.name == "log" and has_data else None


def _is_periodic(node: Node) -> bool:
    is_complex = node.detail.result_types[0].dtype.kind == "c"
    return node.name in _PERIODIC or (node.name == "exp" and is_complex)


def _more_than_angles(nodes: Sequence[Node]) -> set[int]:
    """The parameters that shape something besides a wave, as the centre of its envelope does."""
    outside: dict[Node, frozenset[int]] = {}
    found: set[int] = set()
    for node in nodes:
        read = frozenset().union(*(outside.get(each, each.parameters) for each in node.operands))
        outside[node] = frozenset() if _is_periodic(node) else read
        found |= set() if node.name in _AFFINE else outside[node]
    return found


def _is_exponential(node: Node) -> bool:
    has_fixed_base = node.name == "pow" and node.operands[0].name == "constant"
    return node.name in ("exp", "exp2") or has_fixed_base


def _isolated(
    node: Node,
    place: int,
    known: frozenset[int],
    isolated: Callable[[Node], Term | None],
) -> Term | None:
    """The node with enough of its addends dropped to leave a power of the parameter, or none of it.

    Addends that hold a parameter which is not yet drawn are dropped too.
    """
    if node.name == "opaque" or not node.operands:
        return Term(node) if node.name != "opaque" and node.parameters <= known | {place} else None
    if node.parameters <= known:
        return Term(node)
    terms = list(map(isolated, node.operands))
    if node.name == "select_n":
        terms[0] = None
    holding = [term for term in terms if term and place in term.node.parameters]
    rebuilt = lambda parts: applied(node.detail, *parts)
    if node.name in _SUMS | _CHOICES:
        kept = holding[:1] or [term for term in terms if term]
        if not kept or node.name in _CHOICES:
            return kept[-1] if kept else None
        return kept[0]._replace(node=rebuilt(t.node if t in kept else _ZERO for t in terms))
    if None in terms:
        return None
    whole = rebuilt(term.node for term in terms if term)
    if not holding:
        return Term(whole)
    term = holding[-1]
    if _is_exponential(node) and not (term.node.arrays or term.exponential or term.logarithmic):
        # An addend in the exponent is a factor of the whole, and must stay.
        return Term(node if node.parameters <= known | {place} else whole, exponential=True)
    if node.name == "log" and not term.logarithmic:
        return term._replace(node=whole, logarithmic=True)
    is_exponent = node.name == "pow" and term is terms[1]
    return term._replace(node=whole) if node.name in _POWERS and not is_exponent else None


def coupling(sites: Sequence[Site], drawn: np.ndarray) -> np.ndarray:
    """Flags the pairs of parameters that meet at a site, as a peak's centre and width do.

    Nothing is known of those with no site, so they are all taken to belong together.
    """
    blind = drawn & ~np.isin(np.arange(len(drawn)), [site.place for site in sites])
    coupled = np.outer(blind, blind)
    for site in sites:
        meeting = drawn & np.isin(np.arange(len(drawn)), list(site.node.parameters))
        coupled |= np.outer(meeting, meeting)
    return coupled


def like_components(sites: Sequence[Site], coupled: np.ndarray) -> list[list[list[int]]]:
    """The sets of coupled groups that have the same roles. A position or a rate leads a group."""
    ordered = sorted(sites, key=lambda site: (site.role < Role.POSITION, site.role))
    alike: dict[tuple[Role, ...], list[list[int]]] = {}
    for row in np.unique(coupled, axis=0)[::-1]:
        if (group := [site for site in ordered if row[site.place]]) and np.all(coupled[row] == row):
            roles = tuple(site.role for site in group)
            alike.setdefault(roles, []).append([site.place for site in group])
    return [groups for groups in alike.values() if len(groups) > 1]
