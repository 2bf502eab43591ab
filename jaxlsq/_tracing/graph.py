"""The form in which programs are analysed, and the two ways to walk it.

An analysis attaches a *fact* to each value, such as the axis of its rows. It gives a driver a rule
for each primitive or trait that it knows, and a default for every other operation.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jax.extend import core

from jaxlsq._arrays import T
from jaxlsq._tracing.jaxprs import bind, called_by, jaxpr_of
from jaxlsq._tracing.traits import Trait, is_recognised, traits_of


class Operation(NamedTuple):
    """An equation on numbered values. One that is not recognised has no name and no traits."""

    equation: Any
    name: str
    traits: Trait
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def operand_types(self) -> list[Any]:
        return [atom.aval for atom in self.equation.invars]

    @property
    def result_types(self) -> list[Any]:
        return [atom.aval for atom in self.equation.outvars]

    @property
    def operand_shapes(self) -> list[tuple[int, ...]]:
        return [getattr(kind, "shape", ()) for kind in self.operand_types]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the first result."""
        return self.equation.outvars[0].aval.shape

    def apply(self, operands: Sequence[Any], **changes: Any) -> list[Any]:
        return bind(self.equation, operands, **changes)


class Graph(NamedTuple):
    """A program as one list of operations. Its arguments are the values 0, 1, 2 and so on."""

    ops: list[Operation]
    types: list[Any]
    constants: dict[int, Any]
    outputs: tuple[int, ...]

    def towards(self, outputs: Iterable[int]) -> "Graph":
        """The graph of these values: the operations that they need, and any with an effect."""
        outputs = tuple(outputs)
        needed, kept = set(outputs), []
        for op in reversed(self.ops):
            if op.equation.effects or not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                kept.append(op)
        return self._replace(ops=kept[::-1], outputs=outputs)

    def depending_on(self, sources: Iterable[int]) -> set[int]:
        """These values, and all that are computed from any of them."""
        found = set(sources)
        for op in self.ops:
            if not found.isdisjoint(op.inputs):
                found.update(op.outputs)
        return found


def inline(closed: Any, keep_custom_rules: bool = True) -> Graph:
    """Open each recognised call, as much of `jax.numpy` is one, and drop unused operations."""
    graph = Graph([], [], {}, ())

    def new(atom: Any) -> int:
        graph.types.append(atom.aval)
        return len(graph.types) - 1

    def constant(atom: Any, value: Any) -> int:
        graph.constants[len(graph.types)] = value
        return new(atom)

    def visit(closed: Any, given: tuple[int, ...]) -> tuple[int, ...]:
        jaxpr, consts = jaxpr_of(closed), getattr(closed, "consts", ())
        numbers = dict(zip(jaxpr.invars, given, strict=True))
        numbers |= {v: constant(v, c) for v, c in zip(jaxpr.constvars, consts, strict=True)}

        def read(atoms: Any) -> tuple[int, ...]:
            return tuple(
                constant(a, a.val) if isinstance(a, core.Literal) else numbers[a] for a in atoms
            )

        for equation in jaxpr.eqns:
            inputs, traits = read(equation.invars), traits_of(equation)
            if Trait.CALL in traits and not (keep_custom_rules and Trait.CUSTOM_RULE in traits):
                outputs = visit(called_by(equation), inputs)
            else:
                outputs = tuple(map(new, equation.outvars))
                name = equation.primitive.name if is_recognised(equation) else ""
                graph.ops.append(Operation(equation, name, traits, inputs, outputs))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    return graph.towards(visit(closed, tuple(map(new, jaxpr_of(closed).invars))))


# From the facts on one side of an operation to those on the other. None stands for no fact.
Rule = Callable[[Operation, list[Any]], Sequence[Any]]
Rules = Mapping[str | Trait, Rule]


def forward(graph: Graph, facts: Mapping[int, Any], rules: Rules, default: Rule) -> list[Any]:
    """The facts of the outputs, from those of the arguments and constants."""
    known, kept = dict(facts), set(graph.outputs)
    last_reader = {value: op for op in graph.ops for value in op.inputs}
    for op in graph.ops:
        results = (rule_for(op, rules) or default)(op, [known.get(v) for v in op.inputs])
        known.update(zip(op.outputs, results, strict=True))
        # A fact may be as large as the data, so it goes once nothing more will read it.
        for value in op.inputs:
            if last_reader[value] is op and value not in kept:
                known.pop(value, None)
    return [known.get(value) for value in graph.outputs]


def backward(
    graph: Graph,
    facts: Sequence[Any],
    rules: Rules,
    default: Rule,
    merge: Callable[[Any, Any], Any],
) -> dict[int, Any]:
    """The fact of every value that is read, from those of the outputs.

    `merge` combines the facts that two readers give to one value.
    """
    known: dict[int, Any] = {}

    def note(values: Sequence[int], facts: Sequence[Any]) -> None:
        for value, fact in zip(values, facts, strict=True):
            if fact is not None:
                known[value] = merge(known[value], fact) if value in known else fact

    note(graph.outputs, facts)
    for op in reversed(graph.ops):
        results = [known.get(value) for value in op.outputs]
        note(op.inputs, (rule_for(op, rules) or default)(op, results))
    return known


def rule_for(op: Operation, rules: Mapping[str | Trait, T]) -> T | None:
    """The rule for the operation's name, or else the first for a trait that it has."""
    by_trait = (rule for key, rule in rules.items() if type(key) is Trait and key in op.traits)
    return rules.get(op.name) or next(by_trait, None)


def evaluate(graph: Graph, args: Iterable[Any], rule: Rule = Operation.apply) -> list[Any]:
    """The outputs for these arguments, with `rule` applied at each operation."""
    return forward(graph, graph.constants | dict(enumerate(args)), {}, rule)
