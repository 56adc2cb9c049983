"""The order in which columns become the pivot."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import power
from ..._core.types import Array, Module
from .scaling import Stack


class Ordering:
    """The streams' own order."""

    def __init__(self, xp: Module, stack: Stack) -> None:
        n, k = stack.energy.shape
        self.stream = xp.tile(xp.arange(k, dtype=np.int32), (n, 1))
        """(n, K): the stream of each column."""

    def choose(self, j: int) -> Array:
        """Bring the next pivot into place j, and return its stream."""
        return self.stream[:, j]

    def downdate(self, j: int, products: Array, inverse_energy: Array) -> None:
        """Take note of the inner products of pivot j with the columns after it."""


class WeakestFirst(Ordering):
    """The least residual energy first, so that cancellation decides the strongest stream first."""

    def __init__(self, xp: Module, stack: Stack) -> None:
        super().__init__(xp, stack)
        self._columns, self._systems = stack.columns, xp.arange(len(stack.columns))
        self._residual = power(stack.columns[:, :, : stack.inner_rows]).sum(axis=2)
        self._unscale = (stack.common_scale / stack.scale) ** 2

    def choose(self, j: int) -> Array:
        weakest = self._systems, j + (self._residual * self._unscale)[:, j:].argmin(axis=1)
        for table in self._columns, self.stream, self._residual, self._unscale:
            table[weakest], table[:, j] = table[:, j].copy(), table[weakest]
        return self.stream[:, j]

    def downdate(self, j: int, products: Array, inverse_energy: Array) -> None:
        self._residual[:, j + 1 :] -= power(products) * inverse_energy[:, None]
