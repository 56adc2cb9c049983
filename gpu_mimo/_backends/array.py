"""The ``numpy`` back end, and the array code that ``cupy`` runs on a GPU."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import _constellation
from .._layout import by_system, by_vector
from .._types import Array
from .base import Backend, Spec
from .elimination import Factors, eliminate, substitute


class ArrayBackend(Backend):
    name = "numpy"
    xp = np
    block_bytes = 3 << 20  # between the overhead of small calls and the cost of leaving cache
    bounded = False

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def _select(self, spec: Spec, array: Array) -> Array:
        if spec.wanted is None:
            return array
        return self.xp.take(array, self.xp.asarray(spec.wanted), axis=-1)

    def factor(
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        xp, grid, m = self.xp, channel.shape[:4], spec.antennas
        weights = xp.ones(m, spec.real) if weights is None else weights
        with np.errstate(all="ignore"):
            deviation, factors = eliminate(
                xp,
                spec,
                channel.reshape(-1, m, spec.columns),
                xp.broadcast_to(sigma, grid).reshape(-1),
                xp.broadcast_to(weights, (*grid, m)).reshape(-1, m),
            )
        results = (self._select(spec, deviation), *factors)
        return [array.reshape(grid + array.shape[1:]) for array in results]

    def apply(self, spec: Spec, received: Array, *state: Array) -> Sequence[Array]:
        xp = self.xp
        g, a, f, b, m = received.shape
        factors = Factors(*(array.reshape((g * f, *array.shape[4:])) for array in state))
        vectors = by_system(received).reshape(g * f, a * b, m)
        with np.errstate(all="ignore"):
            symbols = self._select(spec, substitute(xp, spec, factors, vectors))
        symbols = by_vector(symbols, received.shape)
        lost = ~xp.isfinite(symbols).all(axis=-1)
        symbols = xp.where(lost[..., None], 0, symbols)
        return xp.ascontiguousarray(symbols), xp.ascontiguousarray(lost)

    def columns(self, spec: Spec, *state: Array) -> Array:
        return Factors(*state).stack[..., : spec.antennas]

    def demap(self, symbols: Array, deviation: Array, lost: Array, bits: int, soft: bool) -> Array:
        deviation = self.xp.where(lost[..., None], np.inf, deviation)
        with np.errstate(all="ignore"):
            return _constellation.demap(self.xp, symbols, deviation, bits, soft)
