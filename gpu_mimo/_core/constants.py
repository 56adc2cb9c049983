"""Small tables that kernels read. Each is uploaded once, so a repeated call copies nothing."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .capture import refuse_in_capture
from .ownership import Owned
from .types import Array, Module

_MOST_BYTES = 64 << 20  # the DMRS of a frame's 20 slots, for 30 allocations of the widest kind
_LEAST_BYTES = 16 << 10  # that a table counts for, which bounds their number too


class _Table(NamedTuple):
    array: Array
    size: int
    owned: Owned


class _Tables:
    """The least recently used goes first."""

    def __init__(self) -> None:
        self._tables: OrderedDict[Hashable, _Table] = OrderedDict()
        self._size = 0
        self._lock = threading.Lock()

    def find(self, key: Hashable) -> _Table | None:
        with self._lock:
            table = self._tables.get(key)
            if table is not None:
                self._tables.move_to_end(key)
        return table

    def add(self, key: Hashable, table: _Table) -> None:
        evicted = []
        with self._lock:
            if self._tables.setdefault(key, table) is table:
                self._size += table.size
            while self._size > _MOST_BYTES and len(self._tables) > 1:
                _, oldest = self._tables.popitem(last=False)
                self._size -= oldest.size
                evicted.append(oldest)
        for oldest in evicted:
            oldest.owned.recall()


_tables = _Tables()


def _uploaded(cupy: Module, values: Array) -> _Table:
    refuse_in_capture(cupy, "upload a table")
    array = cupy.asarray(np.ascontiguousarray(values))
    return _Table(array, max(values.nbytes, _LEAST_BYTES), Owned(cupy, [array]))


def constant(xp: Module, make: Callable[..., Array], *arguments: Hashable) -> Array:
    """``make(*arguments)`` as an array of ``xp``, for the current stream. Nobody may change it."""
    if xp is np:
        return make(*arguments)
    key = (xp, xp.cuda.runtime.getDevice(), make, arguments)
    table = _tables.find(key)
    if table is None:
        table = _uploaded(xp, make(*arguments))
        _tables.add(key, table)
    table.owned.wait()
    return table.array
