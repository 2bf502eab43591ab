"""Fingerprints of programs that hold whole solvers, quick enough to take on every call."""

import weakref
from collections.abc import Hashable
from typing import Any

import jax

from jaxlsq._batch.arguments import is_key, plain
from jaxlsq._tracing.fingerprint import Fingerprinter


class Hashed:
    """A long fingerprint that is hashed once."""

    def __init__(self, parts: Hashable, primitives: frozenset[str]) -> None:
        self.parts, self.primitives, self._hash = parts, primitives, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Hashed) and self.parts == other.parts)


_walked: weakref.WeakKeyDictionary[Any, Hashed] = weakref.WeakKeyDictionary()


class _Walker(Fingerprinter):
    """Remembers inner programs, because walking a solver takes as long as thousands of fits.

    Custom derivatives are not told apart, which is safe: a streamed run is never differentiated.
    """

    def closed(self, closed: Any) -> Hashable:
        if (known := _walked.get(closed)) is None:
            inner = _Walker()
            parts = Fingerprinter.closed(inner, closed)
            known = _walked[closed] = Hashed(parts, frozenset(inner.primitives))
        self.primitives |= known.primitives
        return known

    def _value(self, value: Any) -> Hashable:
        if isinstance(value, jax.Array) and is_key(value):
            return str(value.dtype), super()._value(plain(value))
        return super()._value(value)


def fingerprint_of(jaxpr: Any) -> Hashed:
    walker = _Walker()
    return Hashed(walker.jaxpr(jaxpr), frozenset(walker.primitives))
