"""Each call fits the function as it is now, whatever has changed since the last."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlsq._inputs.build import build_problem

pytestmark = pytest.mark.oldest


def value(fun, *args):
    return np.ravel(build_problem(fun, 1.0, args).fun([jnp.ones(())])[0])[0]


CHANGES = {
    "global": ("c = 2.0", "p * c", "c = 3.0"),
    "array in place": ("c = np.full(3, 2.0)", "p * c", "c[0] = 3"),
    "large array": ("c = np.full(10**5, 2.0)", "p * c", "c[0] = 3"),
    "JAX array": ("c = jnp.full(3, 2.0)", "p * c", "c = c + 1"),
    "nested container": ("c = {'k': [2]}", "p * c['k'][0]", "c['k'][0] = 3"),
    "object": ("c = types.SimpleNamespace(k=2)", "p * c.k", "c.k = 3"),
    "class": ("class C: k = 2", "p * C.k", "C.k = 3"),
    "module": ("c = types.ModuleType('c'); c.k = 2", "p * c.k", "c.k = 3"),
    "module passed on": ("c = types.ModuleType('c'); c.k = 2", "p * [c][0].k", "c.k = 3"),
    "helper": ("g = lambda: 2", "p * g()", "g = lambda: 3"),
    "helper's global": ("c = 2; g = lambda: c", "p * g()", "c = 3"),
    "helper's default": ("g = lambda k=[2]: k[0]", "p * g()", "g.__defaults__[0][0] = 3"),
    "helper's attribute": ("g = lambda: 0; g.k = 2", "p * g.k", "g.k = 3"),
    "inner function": ("c = 2", "sum(p * c for _ in range(1))", "c = 3"),
    "shadowed builtin": ("", "p * abs(-2)", "abs = lambda _: 3"),
    "partial": ("c = [2]; g = functools.partial(sum, c)", "p * g()", "c[0] = 3"),
    "under vmap": ("c = 2; g = jax.vmap(lambda p: c * p)", "g(p[None])", "c = 3"),
    "iterator": ("c = iter([2, 3])", "p * next(c)", ""),
    "consumed list": ("c = [3, 2]", "p * c.pop()", ""),
    "by name": ("c = 2", "p * globals()['c']", "c = 3"),
    "private attribute": ("c = 2; g = lambda: 0", "p * g.__globals__['c']", "c = 3"),
    "setting": ("", "p * (2 + (jnp.ones(1).dtype == 'f4'))", "wide = False"),
}


@pytest.mark.parametrize("case", CHANGES)
def test_a_change_is_seen(case):
    before, expression, change = CHANGES[case]
    scope = {"np": np, "jnp": jnp, "jax": jax, "types": types, "functools": functools, "wide": True}
    exec(f"{before}\nfun = lambda p: {expression}", scope)
    assert value(scope["fun"]) == 2
    exec(change, scope)
    with jax.enable_x64(scope["wide"]):
        assert (
            build_problem(scope["fun"], np.float32(1), ()).fun([np.float32(1)])[0].ravel()[0] == 3
        )


def test_closures_and_arguments_are_seen():
    first, second = np.full(3, 2.0), np.full(3, 2.0)
    scaled = lambda c: lambda p: p * c
    assert value(scaled(first)) == 2
    first[:] = 3
    assert [value(scaled(c)) for c in (second, first, 4, 5.0)] == [2, 3, 4, 5]
    picked = lambda p, d, key, k: p * d[key] * k
    assert [value(picked, {"b": 2.0, "a": 3.0}, key, 2) for key in "ab"] == [6, 4]
    assert value(picked, {"b": 7.0, "a": 3.0}, "b", 2) == 14


@pytest.mark.parametrize("refresh", ["exec(source)", "jax.clear_caches()"])
def test_a_loop_body_is_as_fresh_as_it_is_in_jax(refresh):
    """JAX keeps the trace of a `scan` body until it is defined again or the caches are cleared."""
    source = "body = lambda c, _: (c * step, c)\nfun = lambda p: jax.lax.scan(body, p, length=1)[0]"
    scope = {"jax": jax, "step": 2.0, "source": source}
    exec(source, scope)
    assert value(scope["fun"]) == 2
    scope["step"] = 3.0
    value(scope["fun"])
    exec(refresh, scope)
    assert value(scope["fun"]) == 3
