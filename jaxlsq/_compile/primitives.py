"""Defining JAX primitives, through hooks that a later JAX may no longer have.

The primitives only make fits faster. Where one cannot be defined, its user runs plain JAX.
"""

from collections.abc import Callable, Sequence
from typing import Any

Rule = Callable[..., Sequence[Any]]


def define(
    name: str,
    *,
    run: Rule,
    result_types: Rule,
    under_vmap: Rule,
    lowerings: dict[str | None, Rule],
    exported: Rule | None = None,
) -> Any:
    """A primitive with several results, or None if JAX lacks a hook for it.

    `under_vmap(size, operands, axes, **params)` gives results that have the new axis first.
    `lowerings` holds a function to trace for each platform, with None for all the others.
    In a program that `jax.export` makes, `exported` takes the place of the CPU's.
    """

    def batcher(axis: Any, operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
        if all(place is None for place in axes):
            results = primitive.bind(*operands, **params)
            return results, [None] * len(results)
        results = under_vmap(axis.size, operands, axes, **params)
        return results, [0] * len(results)

    def lowering(here: Rule, elsewhere: Rule) -> Any:
        def lower(context: Any, *operands: Any, **params: Any) -> Any:
            options = getattr(context.module_context, "lowering_parameters", None)
            function = elsewhere if getattr(options, "for_export", False) else here
            return mlir.lower_fun(function, multiple_results=True)(context, *operands, **params)

        return lower

    try:
        from jax.extend.core import Primitive
        from jax.interpreters import batching, mlir

        primitive = Primitive(name)
        primitive.multiple_results = True
        # From JAX 0.12 a program may hold primitives, such as that of `searchsorted`, that are
        # expanded before lowering. The lowerings trace the program again, which expands them then.
        primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
        primitive.def_impl(run)
        primitive.def_abstract_eval(result_types)
        batching.fancy_primitive_batchers[primitive] = batcher
        for platform, function in lowerings.items():
            rule = lowering(function, exported if exported and platform == "cpu" else function)
            mlir.register_lowering(primitive, rule, platform=platform)
    except (ImportError, AttributeError):
        return None
    return primitive
