"""The shape rule, reduced to one form that every back end understands.

A batch axis is *own* if the channel changes along it and *shared* if only the received vector
does. Neighbouring axes of one kind merge, which leaves at most four: (G, A, F, B), with G and F
own and A and B shared. A slot is (1, 14, 3276, 1); with one channel per resource block it is
(1, 14, 273, 12). Per-system arrays take the form (G, 1, F, 1, ...). Batches that alternate more
often than that are transposed, own axes first.
"""

from __future__ import annotations

import math
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .arrays import module_of
from .types import Array, Shape

_CHEAP_COPY = 1 << 20  # elements


def broadcast_shapes(what: str, *shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"{what} do not broadcast") from None


def _expand(array: Array, shape: Shape) -> Array:
    return array if array.shape == shape else module_of(array).broadcast_to(array, shape)


def by_system(vectors: Array) -> Array:
    """(G, A, F, B, n) to (G, 1, F, 1, A * B, n), for one matrix product per system."""
    g, a, f, b, n = vectors.shape
    return vectors.transpose(0, 2, 1, 3, 4).reshape(g, 1, f, 1, a * b, n)


def by_vector(rows: Array, grid: Shape) -> Array:
    """The reverse of ``by_system``."""
    g, a, f, b = grid[:4]
    return rows.reshape(g, f, a, b, -1).transpose(0, 2, 1, 3, 4)


class _Gathered:
    """Stands for a large array reshaped to the grid, where reshaping would copy all of it."""

    flags = SimpleNamespace(c_contiguous=False)

    def __init__(self, source: Array, grid: Shape, tail: Shape) -> None:
        self._source, self.shape, self.dtype = source, grid + tail, source.dtype

    def __getitem__(self, block: tuple[slice, ...]) -> Array:
        grid, source = self.shape[:4], self._source
        spans = (range(length)[span] for length, span in zip(grid, block, strict=True))
        flat = np.ravel_multi_index(np.ix_(*(np.arange(s.start, s.stop) for s in spans)), grid)
        indices = np.unravel_index(flat, source.shape[: source.ndim + 4 - len(self.shape)])
        return source[tuple(map(module_of(source).asarray, indices))]

    def astype(self, dtype: Any, order: str) -> Array:
        return self[(slice(None),) * 4].astype(dtype, order=order)


def _fold(array: Array, grid: Shape, tail: Shape) -> Array:
    if array.flags.c_contiguous or array.size < _CHEAP_COPY:
        return array.reshape(grid + tail)
    merges = sum(n > 1 for n in array.shape) > sum(n > 1 for n in grid + tail)
    return _Gathered(array, grid, tail) if merges else array.reshape(grid + tail)


class Layout(NamedTuple):
    systems: Shape
    """Batch shape of the channel."""
    batch: Shape
    """Batch shape of the result."""
    grid: Shape
    """(G, A, F, B)."""
    axes: Shape | None
    """The transposition that was needed, if any."""

    def fold_systems(self, array: Array, core: int, keep_single: bool = False) -> Array:
        """Reshape to (G, 1, F, 1, ...); a value shared by all to (1, 1, 1, 1, ...) on request."""
        split = array.ndim - core
        tail = array.shape[split:]
        if keep_single and math.prod(array.shape[:split]) == 1:
            return array.reshape((1, 1, 1, 1, *tail))
        return _fold(_expand(array, self.systems + tail), (self.grid[0], 1, self.grid[2], 1), tail)

    def fold_vectors(self, array: Array, core: int = 1) -> Array:
        """Reshape to (G, A, F, B, ...)."""
        tail = array.shape[array.ndim - core :]
        array = _expand(array, self.batch + tail)
        if self.axes is not None:
            array = array.transpose((*self.axes, *range(len(self.axes), array.ndim)))
        return _fold(array, self.grid, tail)

    def unfold_systems(self, array: Array) -> Array:
        return array.reshape(self.systems + array.shape[4:])

    def unfold_vectors(self, array: Array) -> Array:
        tail = array.shape[4:]
        if self.axes is None:
            return array.reshape(self.batch + tail)
        array = array.reshape(tuple(self.batch[axis] for axis in self.axes) + tail)
        back = [self.axes.index(axis) for axis in range(len(self.axes))]
        return array.transpose((*back, *range(len(back), array.ndim)))


@lru_cache(maxsize=256)
def layout_of(systems: Shape, vectors: Shape) -> Layout:
    """Plan for a channel batch of shape ``systems`` against a received batch of ``vectors``."""
    batch = np.broadcast_shapes(systems, vectors)
    own = [length != 1 for length in (1,) * (len(batch) - len(systems)) + systems]
    grid = [1, 1, 1, 1]
    slot = 3  # filled from the right; even slots are own
    for length, is_own in zip(reversed(batch), reversed(own), strict=True):
        if length == 1:
            continue
        if is_own != (slot % 2 == 0):
            slot -= 1
        if slot < 0:
            axes = tuple(sorted(range(len(batch)), key=lambda axis: not own[axis]))
            shared = math.prod(n for n, mine in zip(batch, own, strict=True) if not mine)
            return Layout(systems, batch, (1, 1, math.prod(systems), shared), axes)
        grid[slot] *= length
    return Layout(systems, batch, tuple(grid), None)
