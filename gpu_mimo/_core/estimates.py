"""What a detection leaves, and the way from there to bits."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .arrays import ArrayForm, form_of, move
from .backend import Backend
from .chunks import Operand, Work, run
from .constants import constant
from .constellation import Constellation, has_one_axis, search
from .layout import Layout, layout_of
from .types import Array, Module


class Estimates(NamedTuple):
    """At the caller's batch shapes; see ``backend``."""

    symbols: Array
    lost: Array
    """Contiguous if ``symbols`` is."""
    deviation: Array
    """Broadcasts against ``symbols``."""
    has_noise: bool
    backend: str = ""
    """The name of the one that made them."""
    llrs: Array | None = None
    """Where the method finds them itself."""

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.symbols, self.lost, self.deviation

    def on_host(self) -> Estimates:
        symbols, lost, deviation = (move(array, np) for array in self.arrays)
        return self._replace(symbols=symbols, lost=lost, deviation=deviation)


class _Plan(NamedTuple):
    layout: Layout
    vector_bytes: int
    in_place_bytes: float
    """Of all vectors, if kernels can take them as they are; else infinite."""


@lru_cache(maxsize=256)
def _plan(symbols: ArrayForm, deviation: ArrayForm, bits: int, points: int) -> _Plan:
    layout = layout_of(deviation.shape[:-1], symbols.shape[:-1])
    size = symbols.shape[-1] * symbols.dtype.itemsize * (1 + bits + points)
    is_ready = symbols.is_ready and deviation.is_ready
    in_place = is_ready and not (points or layout.axes or 0 in symbols.shape)
    return _Plan(layout, size, size * math.prod(layout.grid) if in_place else math.inf)


def _turned_points(points: tuple[complex, ...], turn: complex, dtype: np.dtype[Any]) -> Array:
    return (np.array(points) * turn).astype(dtype)


class _Demapper(NamedTuple):
    """Each method takes a block of symbols, lost and deviation."""

    backend: Backend
    constellation: Constellation
    dtype: np.dtype[Any]
    scale: float

    def by_kernels(self, symbols: Array, lost: Array, deviation: Array) -> list[Array]:
        layout = layout_of(deviation.shape[:-1], symbols.shape[:-1])
        found = self.backend.demap(
            layout,
            layout.arrange_vectors(symbols, 1, symbols.dtype),
            layout.arrange_vectors(lost, 0, lost.dtype),
            layout.arrange_systems(deviation, 1, deviation.dtype),
            self.constellation.bits,
            self.dtype,
            self.scale,
        )
        return [layout.restore(found)]

    def by_search(self, symbols: Array, lost: Array, deviation: Array) -> list[Array]:
        xp = self.backend.xp
        upright: complex = 1
        lattice = self.constellation.lattice() if deviation.dtype.kind == "c" else None
        if lattice and has_one_axis(lattice.order):
            deviation = deviation.real  # that of the one axis that counts
        elif lattice:  # its axes are those of the 3GPP constellation
            upright = cmath.exp(-1j * cmath.phase(lattice.turn))
            symbols = symbols * upright
        deviation = xp.where(lost[..., None], np.inf, deviation)
        table = constant(xp, _turned_points, self.constellation.points, upright, symbols.dtype)
        return [search(xp, symbols, deviation, table, self.dtype, self.scale)]


def demap(
    backend: Backend,
    home: Module,
    estimates: Estimates,
    constellation: Constellation,
    dtype: np.dtype[Any],
    scale: float = 1.0,
) -> Array:
    """Decisions if ``dtype`` is uint8, LLRs times ``scale`` if it is int8, else LLRs.

    They are an array of ``home``, wherever the estimates are.
    """
    symbols, lost, deviation = estimates.arrays
    bits = constellation.bits
    plan = _plan(form_of(symbols), form_of(deviation), bits, len(constellation.points))
    is_there = home is backend.xp and type(symbols) is home.ndarray
    if is_there and plan.in_place_bytes <= backend.in_place_bytes:
        return backend.demap(plan.layout, symbols, lost, deviation, bits, dtype, scale)
    if symbols.size == 0:
        return home.zeros((*symbols.shape, bits), dtype)

    demapper = _Demapper(backend, constellation, dtype, scale)
    batch = plan.layout.batch
    work = Work(
        demapper.by_search if constellation.points else demapper.by_kernels,
        operands=[
            Operand(symbols, 1, symbols.dtype),
            Operand(lost, 0, lost.dtype),
            Operand(deviation, 1, deviation.dtype),
        ],
        results=[batch],
        loads=[(batch, plan.vector_bytes)],
    )
    (found,) = run(backend, home, batch, work)
    return found
