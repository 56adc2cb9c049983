"""What a detection leaves, and the way from there to bits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import module_of
from .backend import Backend
from .blocks import Work, run
from .layout import layout_of
from .types import Array


class Estimates(NamedTuple):
    """What a detection leaves, at the caller's batch shapes."""

    symbols: Array
    lost: Array
    deviation: Array
    """Broadcasts against ``symbols``."""
    has_noise: bool
    late_sigma: Array | None = None
    """Noise that has yet to scale ``deviation``, having played no part in the elimination."""


def demap(backend: Backend, estimates: Estimates, bits: int, soft: bool) -> Array:
    symbols, lost, deviation = estimates[:3]
    home = module_of(symbols)
    if symbols.size == 0:
        return home.zeros((*symbols.shape, bits), deviation.dtype if soft else np.uint8)
    layout = layout_of(deviation.shape[:-1], symbols.shape[:-1])
    operands = [
        (layout.fold_vectors(symbols), symbols.dtype),
        (layout.fold_systems(deviation, 1), deviation.dtype),
        (layout.fold_vectors(lost, 0), lost.dtype),
    ]
    size = symbols.shape[-1] * symbols.dtype.itemsize * (1 + bits)
    work = Work(
        lambda x, d, gone: [backend.demap(x, d, gone, bits, soft)],
        operands,
        layout.grid,
        0,
        size,
        1,
    )
    return layout.unfold_vectors(run(backend, home, work)[0])
