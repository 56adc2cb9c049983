"""The shape rule, reduced to one form that every back end understands.

A batch axis is *own* if the channel changes along it and *shared* if only the received vector
does. Neighbouring axes of one kind merge, which leaves a grid of at most four: (G, A, F, B), with G
and F own and A and B shared. A slot is (1, 14, 3276, 1); with one channel per resource block it is
(1, 14, 273, 12). Batches that alternate more often than that are transposed, own axes first.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .arrays import module_of, ready
from .types import Array, Shape


def broadcast_shapes(what: str, *shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"{what} do not broadcast") from None


def batch_of(array: Array, core: int) -> Shape:
    """The shape without its last ``core`` axes. A number or None has none."""
    shape: Shape = getattr(array, "shape", ())
    return shape[: len(shape) - core]


def _expand(array: Array, shape: Shape) -> Array:
    if array.size == math.prod(shape):
        return array if array.shape == shape else array.reshape(shape)
    return module_of(array).broadcast_to(array, shape)


class Layout(NamedTuple):
    systems: Shape
    """Batch shape of the channel."""
    batch: Shape
    """Batch shape of the result."""
    stored: Shape
    """The same in the order of the grid, which is how back ends see it."""
    grid: Shape
    """(G, A, F, B)."""
    axes: Shape | None
    """The transposition that was needed, if any."""

    def arrange_systems(self, array: Array, core: int, dtype: Any) -> Array:
        """One item for each system, contiguous."""
        return ready(_expand(array, self.systems + array.shape[array.ndim - core :]), dtype)

    def in_grid_order(self, array: Array, core: int) -> Array:
        """A view with one item for each vector."""
        array = _expand(array, self.batch + array.shape[array.ndim - core :])
        if self.axes is None:
            return array
        return array.transpose((*self.axes, *range(len(self.axes), array.ndim)))

    def arrange_vectors(self, array: Array, core: int, dtype: Any) -> Array:
        return ready(self.in_grid_order(array, core), dtype)

    def restore(self, array: Array) -> Array:
        """The reverse of ``in_grid_order``."""
        if self.axes is None:
            return array
        back = [self.axes.index(axis) for axis in range(len(self.axes))]
        return array.transpose((*back, *range(len(back), array.ndim)))

    def by_system(self, vectors: Array) -> Array:
        """Vectors in grid order as (systems, vectors of each, n), for one product per system."""
        g, a, f, b = self.grid
        return vectors.reshape(g, a, f, b, -1).transpose(0, 2, 1, 3, 4).reshape(g * f, a * b, -1)

    def by_vector(self, rows: Array) -> Array:
        """The reverse of ``by_system``."""
        g, a, f, b = self.grid
        return rows.reshape(g, f, a, b, -1).transpose(0, 2, 1, 3, 4).reshape(*self.stored, -1)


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
            stored = tuple(batch[axis] for axis in axes)
            return Layout(systems, batch, stored, (1, 1, math.prod(systems), shared), axes)
        grid[slot] *= length
    return Layout(systems, batch, batch, tuple(grid), None)
