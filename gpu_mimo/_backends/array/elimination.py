"""Projection elimination as batched rank-one updates, for NumPy and CuPy alike.

Read it beside the paper; docs/method.md has the formulas and the names. Nothing here branches on
data, so on a GPU nothing waits for the device.
"""

from __future__ import annotations

from ..._core.types import Array, Module
from .dependence import RankTest
from .ordering import Ordering
from .scaling import Stack


def remove(xp: Module, vectors: Array, a: Array, inverse_energy: Array, rows: int) -> Array:
    """``v -= a (a^H v) / (a^H a)`` for every v, with inner products over the first ``rows``.

    ``vectors`` are (n, count, length), and fastest if they lie in memory as (count, n, length).
    """
    products = vectors[:, :, :rows] @ a[:, :rows, None].conj()
    coefficients = products * inverse_energy[:, None, None]
    # NumPy takes twice as long to broadcast the coefficients as to multiply by copies of them.
    projections = xp.repeat(coefficients.swapaxes(0, 1), a.shape[1], axis=2)
    projections *= a
    by_vector = vectors.swapaxes(0, 1)
    by_vector -= projections
    return products[:, :, 0]


def eliminate(xp: Module, stack: Stack, order: Ordering, rank: RankTest) -> Array:
    """Make the stack's columns orthogonal, in place. Returns 1 / (a^H a) for each."""
    columns = stack.columns
    inverse_energy = xp.zeros(columns.shape[:2], stack.scale.dtype)
    for j in range(columns.shape[1]):
        stream = order.choose(j)
        a = columns[:, j]
        inverse_energy[:, j] = rank.inverse_energy(a, stream)
        remove(xp, columns[:, j + 1 :], a, inverse_energy[:, j], stack.inner_rows)
    return inverse_energy


def substitute(columns: Array, inverse_energy: Array, y: Array, rows: int) -> Array:
    """Remove every column in turn from (n, S, M) vectors stacked on zeros; their lower entries.

    y is never updated. Column j's coefficient is that of y itself, less what the earlier columns
    have taken, through the overlap with them that rounding has left. Without that correction the
    error would grow with the square of the condition number.
    """
    m = y.shape[2]
    adjoint = columns.conj()
    coefficients = adjoint[:, :, :m] @ y.swapaxes(1, 2)
    coefficients *= inverse_energy[:, :, None]
    overlaps = adjoint[:, :, :rows] @ columns[:, :, :rows].swapaxes(1, 2)
    overlaps *= inverse_energy[:, :, None]
    for j in range(1, columns.shape[1]):
        coefficients[:, j : j + 1] -= overlaps[:, j : j + 1, :j] @ coefficients[:, :j]
    return -(coefficients.swapaxes(1, 2) @ columns[:, :, m:])
