"""The programs that a GPU would be given: `python -m benchmarks.accelerators`.

They are lowered and counted, which needs no GPU. Nothing is run or timed.
"""

import collections

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq
from jaxlsq._compile.deferred import deferring, light_form

TIMES = np.linspace(0, 4, 50, dtype=np.float32)


def decays(p, y):
    """Pairs of an amplitude and a rate, and an offset if one parameter is left over."""
    pairs = p[: len(p) // 2 * 2].reshape(-1, 2, 1)
    return jnp.sum(pairs[:, 0] * jnp.exp(-pairs[:, 1] * TIMES), axis=0) + len(p) % 2 * p[-1] - y


def lowered(size, light):
    """For CUDA, the program of a batch: the light one that `batch` runs, or the whole."""
    fit = lambda y: jaxlsq.least_squares(decays, np.ones(size, np.float32), (y,), statistics=True)
    if light:
        with deferring(True):
            fit = light_form(jax.make_jaxpr(fit)(TIMES))
    batch = jax.ShapeDtypeStruct((1000, len(TIMES)), np.float32)
    return jax.jit(jax.vmap(fit)).trace(batch).lower(lowering_platforms=("cuda",))


def operations(program):
    """The count of each operation, for the program's top level and then for each of its loops.

    A call counts as the function that it calls. What a reduction does at each step is left out.
    """
    module = program.compiler_ir("stablehlo")
    functions = {each.name.value: each for each in module.body.operations}
    counts = [collections.Counter()]

    def visit(parent, count):
        for operation in (op for region in parent.regions for block in region for op in block):
            name = operation.operation.name.split(".")[-1]
            if name == "call":
                visit(functions[operation.attributes["callee"].value], count)
            elif name == "while":
                counts.append(collections.Counter())
                visit(operation, counts[-1])
            elif name == "case":
                visit(operation, count)
            elif name not in ("constant", "return"):
                count[name] += 1

    visit(functions["main"], counts[0])
    return counts


if __name__ == "__main__":
    print(f"JAX {jax.__version__}: 1,000 fits of 50 points with their errors, lowered for CUDA")
    for light in (True, False):
        for size in (3, 5, 8):
            outside, *loops = counts = operations(lowered(size, light))
            total = sum(counts, collections.Counter())
            print(
                f"{'light' if light else 'whole'}, n = {size}: {total['custom_call']} library "
                f"calls, {total['dot_general']} matrix products, {outside.total()} operations "
                f"outside {len(loops)} loops of {[loop.total() for loop in loops]}"
            )
