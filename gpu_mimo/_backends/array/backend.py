"""The ``numpy`` back end, and the array code that ``cupy`` runs on a GPU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core import constellation
from ..._core.arrays import ready
from ..._core.backend import Backend, Detected, Spec
from ..._core.layout import Layout
from ..._core.types import Array
from . import linear, propagation


class ArrayBackend(Backend):
    name = "numpy"
    xp = np
    chunk_bytes = 6 << 20  # between the overhead of small calls and the cost of leaving cache

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def factor(
        self, spec: Spec, layout: Layout, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        xp = self.xp
        m = spec.antennas
        channel = channel.reshape(-1, m, spec.columns)
        sigma = xp.full(1, sigma, spec.real) if isinstance(sigma, float) else sigma.reshape(-1)
        weights = xp.ones((1, m), spec.real) if weights is None else weights.reshape(-1, m)
        factor = propagation.triangularise if spec.iterations else linear.factor
        with np.errstate(all="ignore"):
            state = factor(xp, spec, channel, xp.broadcast_to(sigma, (len(channel),)), weights)
        return [array.reshape(layout.systems + array.shape[1:]) for array in state]

    def apply(self, spec: Spec, layout: Layout, received: Array, *state: Array) -> Detected:
        xp = self.xp
        rank = len(layout.systems)
        flat = [array.reshape(-1, *array.shape[rank:]) for array in state]
        solve = propagation.propagate if spec.iterations else linear.solve
        with np.errstate(all="ignore"):
            symbols, deviation = solve(xp, spec, layout.by_system(received), *flat)
        if spec.wanted is not None:
            wanted = xp.asarray(spec.wanted)
            symbols, deviation = (xp.take(x, wanted, axis=-1) for x in (symbols, deviation))
        symbols = layout.by_vector(symbols)
        lost = ~xp.isfinite(symbols).all(axis=-1)
        symbols = xp.where(lost[..., None], 0, symbols)
        if spec.orders:
            deviation = layout.by_vector(deviation)
        else:
            deviation = deviation.reshape(*layout.systems, -1)
        return Detected(ready(symbols), ready(lost), ready(deviation))

    def columns(self, spec: Spec, *state: Array) -> Array:
        stack, *_ = state
        return stack[..., : spec.antennas]

    def demap(
        self,
        layout: Layout,
        symbols: Array,
        lost: Array,
        deviation: Array,
        bits: int,
        dtype: np.dtype[Any],
        scale: float,
    ) -> Array:
        xp = self.xp
        g, _, f, _ = layout.grid
        erased = complex(np.inf, np.inf) if deviation.dtype.kind == "c" else np.inf
        deviation = xp.where(
            lost.reshape(*layout.grid, 1), erased, deviation.reshape(g, 1, f, 1, -1)
        )
        with np.errstate(all="ignore"):
            deviation = deviation.reshape(symbols.shape)
            return constellation.demap(xp, symbols, deviation, bits, dtype, scale)
