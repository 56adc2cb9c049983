"""The order in which columns become the pivot."""

from __future__ import annotations

import numpy as np

from ..._core.types import Array, Module
from .scaling import Stack, energy_of


class Ordering:
    """The streams' own order."""

    def __init__(self, xp: Module, stack: Stack) -> None:
        n, k = stack.energy.shape
        self.stream = xp.tile(xp.arange(k, dtype=np.int32), (n, 1))
        """(n, K): the stream of each column."""

    def choose(self, j: int) -> Array:
        """Bring the next pivot into place j, and return its stream."""
        return self.stream[:, j]


class WeakestFirst(Ordering):
    """The least residual energy first, so that cancellation decides the strongest stream first.

    The energies are measured anew at each step. Lowering them by what each pivot takes would leave
    only rounding of a column that depends on the pivots, and is held up by little noise.
    """

    def __init__(self, xp: Module, stack: Stack) -> None:
        super().__init__(xp, stack)
        self._columns = stack.columns
        self._inner_rows = stack.inner_rows
        self._systems = xp.arange(len(stack.columns))
        self._unscale = (stack.common_scale / stack.scale) ** 2

    def choose(self, j: int) -> Array:
        residual = energy_of(self._columns[:, j:, : self._inner_rows])
        weakest = (self._systems, j + (residual * self._unscale[:, j:]).argmin(axis=1))
        for table in self._columns, self.stream, self._unscale:
            displaced = table[:, j].copy()
            table[:, j] = table[weakest]
            table[weakest] = displaced
        return self.stream[:, j]
