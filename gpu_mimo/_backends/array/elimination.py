"""Projection elimination as batched rank-one updates, for NumPy and CuPy alike.

Read it beside the paper; docs/method.md has the formulas and the names. Nothing here branches on
data, so on a GPU nothing waits for the device.
"""

from __future__ import annotations

from ..._core.types import Array, Module
from .dependence import RankTest
from .ordering import Ordering
from .scaling import Stack


def remove(vectors: Array, a: Array, inverse_energy: Array, rows: int) -> Array:
    """``v -= a (a^H v) / (a^H a)`` for every v, with inner products over the first ``rows``."""
    products = vectors[:, :, :rows] @ a[:, :rows, None].conj()
    vectors -= products * inverse_energy[:, None, None] * a[:, None, :]
    return products[:, :, 0]


def eliminate(xp: Module, stack: Stack, order: Ordering, rank: RankTest) -> Array:
    """Make the stack's columns orthogonal, in place. Returns 1 / (a^H a) for each."""
    columns = stack.columns
    inverse_energy = xp.zeros(columns.shape[:2], stack.scale.dtype)
    for j in range(columns.shape[1]):
        stream = order.choose(j)
        a = columns[:, j]
        inverse_energy[:, j] = rank.inverse_energy(a, stream)
        remove(columns[:, j + 1 :], a, inverse_energy[:, j], stack.inner_rows)
    return inverse_energy


def substitute(xp: Module, columns: Array, inverse_energy: Array, y: Array, rows: int) -> Array:
    """Remove every column from (n, S, M) vectors. The solution collects in their lower entries."""
    n, count, m = y.shape
    vectors = xp.zeros((n, count, columns.shape[2]), columns.dtype)
    vectors[:, :, :m] = y
    for j in range(columns.shape[1]):
        remove(vectors, columns[:, j], inverse_energy[:, j], rows)
    return vectors[:, :, m:]
