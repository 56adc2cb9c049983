"""Random numbers on the GPU. Unlike CuPy's, they need no cuRAND and no state to set up."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._backends.cuda.backend import compiled
from .._backends.cuda.programs import THREADS, program
from .._backends.cuda.tiling import ceil_div
from .._core.types import Array, Module, Shape

PROGRAM = program([Path(__file__).with_suffix(".cu")], np.dtype("f4"))


class DeviceGenerator:
    """What the simulation uses of NumPy's ``Generator``. Each array has its key from ``keys``."""

    def __init__(self, cupy: Module, keys: np.random.Generator) -> None:
        self._cupy = cupy
        self._keys = keys

    def _fill(self, name: str, values: Array, count: int, *settings: Any) -> Array:
        arguments = (values, self._keys.integers(1 << 63), np.int32(count), *settings)
        compiled(self._cupy, PROGRAM, name)((ceil_div(count, THREADS),), (THREADS,), arguments)
        return values

    def standard_normal(self, size: Shape, dtype: Any) -> Array:
        """An even number of float32."""
        values = self._cupy.empty(size, dtype)
        return self._fill("normal_pairs", values, values.size // 2)

    def integers(self, limit: int, size: Shape, dtype: Any) -> Array:
        """Of uint8."""
        values = self._cupy.empty(size, dtype)
        return self._fill("small_integers", values, values.size, np.int32(limit))
