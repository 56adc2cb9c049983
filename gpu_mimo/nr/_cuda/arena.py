"""Many working arrays in one allocation, since each allocation costs as much as a launch."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..._core.types import Array, Module
from .._workspace import Buffer

_ALIGNMENT = 256  # as cudaMalloc's
_KEPT_VIEWS = 8  # sets of them. CuPy's pool gives each stream the same address time after time


class Arena:
    def __init__(self, cupy: Module, buffers: dict[str, Buffer], slots: int) -> None:
        self._cupy = cupy
        self._buffers = buffers
        self._slots = slots
        self._offsets = {}
        self._size = 0
        for name, buffer in buffers.items():
            self._offsets[name] = self._size
            self._size += -(-slots * buffer.bytes // _ALIGNMENT) * _ALIGNMENT
        self._views_at = lru_cache(maxsize=_KEPT_VIEWS)(self._views)

    def _views(self, address: int) -> dict[str, Array]:
        cuda = self._cupy.cuda
        memory = cuda.UnownedMemory(address, self._size, None, cuda.runtime.getDevice())
        return {
            name: self._cupy.ndarray(
                (self._slots, *buffer.shape),
                np.dtype(buffer.dtype),
                cuda.MemoryPointer(memory, self._offsets[name]),
            )
            for name, buffer in self._buffers.items()
        }

    def allocate(self) -> tuple[Any, dict[str, Array]]:
        """The memory, and the arrays in it. They do not keep it: hold it while work is queued."""
        memory = self._cupy.cuda.alloc(self._size)
        return memory, self._views_at(memory.ptr)
