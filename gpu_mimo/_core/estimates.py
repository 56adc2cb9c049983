"""What a detection leaves, and the way from there to bits."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .arrays import ArrayForm, form_of, module_of, move
from .backend import Backend
from .blocks import Operand, Work, run
from .constellation import Constellation, search
from .layout import Layout, layout_of
from .types import Array


class Estimates(NamedTuple):
    """At the caller's batch shapes; see ``backend``."""

    symbols: Array
    lost: Array
    """Contiguous if ``symbols`` is."""
    deviation: Array
    """Broadcasts against ``symbols``."""
    has_noise: bool


@lru_cache(maxsize=256)
def _plan(
    symbols: ArrayForm, deviation: ArrayForm, bits: int, points: int
) -> tuple[Layout, int, float]:
    """The layout, the bytes that a vector takes, and those of all if kernels can work in place."""
    shape, _, dtype, is_ready = symbols
    layout, size = (
        layout_of(deviation[0][:-1], shape[:-1]),
        shape[-1] * dtype.itemsize * (1 + bits + points),
    )
    in_place = is_ready and deviation[3] and not (points or layout.axes or 0 in shape)
    return layout, size, size * math.prod(layout.grid) if in_place else math.inf


def demap(
    backend: Backend,
    estimates: Estimates,
    constellation: Constellation,
    dtype: np.dtype[Any],
    scale: float = 1.0,
) -> Array:
    """Decisions if ``dtype`` is uint8, LLRs times ``scale`` if it is int8, else LLRs."""
    symbols, lost, deviation, _ = estimates
    bits, _, points = constellation
    layout, size, in_place_bytes = _plan(form_of(symbols), form_of(deviation), bits, len(points))
    if in_place_bytes <= backend.in_place_bytes and type(symbols) is backend.xp.ndarray:
        return backend.demap(layout, symbols, lost, deviation, bits, dtype, scale)
    home = module_of(symbols)
    if symbols.size == 0:
        return home.zeros((*symbols.shape, bits), dtype)

    def compute(x: Array, gone: Array, spread: Array) -> list[Array]:
        if points:
            table = move(np.array(points, x.dtype), backend.xp)
            spread = backend.xp.where(gone[..., None], np.inf, spread)
            return [search(backend.xp, x, spread, table, dtype, scale)]
        part = layout_of(spread.shape[:-1], x.shape[:-1])
        x, gone = part.arrange_vectors(x, 1, x.dtype), part.arrange_vectors(gone, 0, gone.dtype)
        spread = part.arrange_systems(spread, 1, spread.dtype)
        return [part.restore(backend.demap(part, x, gone, spread, bits, dtype, scale))]

    operands = [Operand(x, core, x.dtype) for x, core in ((symbols, 1), (lost, 0), (deviation, 1))]
    work = Work(compute, operands, [layout.batch], [(layout.batch, size)])
    return run(backend, home, layout.batch, work)[0]
