"""A bounded memory of what is dear to make, such as a compiled solver."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Generic

from jaxlsq._arrays import T


class Recent(Generic[T]):
    """Like `functools.lru_cache`, but for values that are made from more than their keys.

    A key so need not hold the user's data, and keep them alive.
    """

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
                return value
        # Making one value may need another, as for a fit inside a fit, so no lock is held.
        value = make()
        with self._lock:
            value = self._values.setdefault(key, value)
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value
