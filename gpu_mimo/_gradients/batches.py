"""Runs a backward pass over a batch in blocks, each system with all the vectors that share it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from .._core.backend import Backend
from .._core.chunks import Operand, Work, run
from .._core.layout import Layout
from .._core.threads import serial_blas
from .._core.types import Array, Module, Shape

_HOST_BYTES = 2 << 20  # of operands at a time, so that what is made from them stays in the cache
_DEVICE_BYTES = 128 << 20  # on a GPU, where array code makes many small launches
_IN_PLACE_BYTES = 128 << 20  # which bounds the copies of operands that are not contiguous


def by_system(layout: Layout, vectors: Array, dtype: Any) -> Operand:
    """``vectors (..., n)`` as (system..., its vectors, n)."""
    rows = layout.by_system(layout.arrange_vectors(vectors, 1, dtype))
    return Operand(rows.reshape(*layout.systems, *rows.shape[1:]), 2, dtype)


def by_vector(layout: Layout, rows: Array) -> Array:
    """The reverse of ``by_system``."""
    return layout.restore(layout.by_vector(rows))


def over_systems(
    backend: Backend,
    home: Module,
    systems: Shape,
    compute: Callable[..., Sequence[Array]],
    operands: Sequence[Operand],
    in_place: bool = False,
) -> Sequence[Array]:
    """``compute`` takes a block of each operand, and its results begin with the block's shape.

    It works ``in_place`` if it makes nothing large but its results.
    """
    size = sum(
        math.prod(value.shape[value.ndim - core :]) * np.dtype(dtype).itemsize
        for value, core, dtype in operands
        if value is not None and not isinstance(value, float)
    )
    budget = _HOST_BYTES if backend.xp is np else _DEVICE_BYTES
    if in_place:
        budget = _IN_PLACE_BYTES
    work = Work(compute, operands, [systems], [(systems, size)], budget=budget)
    with np.errstate(all="ignore"), nullcontext() if in_place else serial_blas():
        return run(backend, home, systems, work)
