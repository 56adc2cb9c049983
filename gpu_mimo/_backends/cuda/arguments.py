"""The structs of kernels/common.cuh, packed as CuPy passes them by value."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._core.types import Array, Module, Shape

NULL = np.uint64(0)
"""In place of an array."""
DIVISOR = np.dtype([("value", "u4"), ("multiplier", "u4"), ("shift", "u4")])


def divisor_words(value: int) -> tuple[int, int, int]:
    """The value, and the factor and shift that divide a number below 2^31 by it."""
    shift = 31 + (value - 1).bit_length()
    return value, -(-(1 << shift) // value), shift


def address_of(array: Array | None) -> int:
    """For a pointer in a struct. The caller keeps the ``array`` until the launch."""
    return 0 if array is None else array.data.ptr


def _grid(grid: Shape) -> list[int]:
    g, a, f, b = grid
    systems = g * f
    vectors = a * b
    divisors = [word for length in (a, f, b) for word in divisor_words(length)]
    group_jump = (a - 1) * f
    run_jump = (f - 1) * b
    pitch, run = (f, a) if b == 1 else (1, b)
    return [systems, vectors, *divisors, group_jump, run_jump, pitch, *divisor_words(run)]


def by_value(array: Array) -> Array:
    """Its bytes as one item without fields, whose names CuPy would parse at every launch."""
    return np.frombuffer(bytearray(array.tobytes()), f"V{array.nbytes}")


def converted(cupy: Module, struct: Array) -> Any:
    """In the form that CuPy would give it anew at each launch, which is half of a launch's cost."""
    functions = getattr(cupy.cuda, "function", None)  # it is not documented, and may move
    convert = getattr(functions, "CNumpyArray", None)
    return struct if convert is None else convert(struct)


def _struct(words: list[int]) -> Array:
    return by_value(np.array(words, np.uint32))


@lru_cache(maxsize=256)
def divisor(value: int) -> Array:
    return _struct([*divisor_words(value)])


@lru_cache(maxsize=256)
def grid(lengths: Shape) -> Array:
    return _struct(_grid(lengths))


@lru_cache(maxsize=256)
def shares(lengths: Shape, count: int, length: int) -> Array:
    return _struct([*_grid(lengths), *divisor_words(count), length])


@lru_cache(maxsize=256)
def symbols(lengths: Shape, streams: int) -> Array:
    return _struct([*_grid(lengths), *divisor_words(streams), math.prod(lengths) * streams])
