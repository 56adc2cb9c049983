"""A recording whose passes run as demodulation.cu and search.cu of ``_synchronization``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backends.cuda.arguments import NULL
from ..._backends.cuda.backend import CudaBackend
from ..._backends.cuda.programs import Program
from ..._backends.cuda.tiling import WARP, ceil_div
from ..._core import residence
from ..._core.arrays import is_ready, module_of, ready
from ..._core.constants import constant
from ..._core.transfer import Lane
from ..._core.types import Array
from .._synchronization._recording import Cut, Recording, roots
from . import programs
from .launches import launch
from .programs import THREADS

_HELD_BYTES = 256 << 20  # of samples that are uploaded at a time, and of the search's spectra
_SHARE_OF_FREE = 4  # each of those takes at most one part in so many of a small GPU
_HOP_BYTES = 4 << 10  # for one hop's shares, with room to spare: 300 slots are then read at once


class CudaRecording(Recording):
    """Host samples go up through ``lane``: a ``span``, or all, or a stretch at a time."""

    def __init__(
        self, backend: CudaBackend, lane: Lane, samples: Array, span: range | None = None
    ) -> None:
        super().__init__(samples)
        self.xp = backend.xp
        self._backend = backend
        self._lane = lane
        self._most_bytes = min(_HELD_BYTES, residence.free_bytes(self.xp) // _SHARE_OF_FREE)
        self.hops_at_once = max(self._most_bytes // _HOP_BYTES, 1)
        self._held: Array = None
        self._span = range(0)
        if module_of(samples) is not np and is_ready(samples):
            self._held = samples
            self._span = range(self.length)
        elif span is not None:
            self._upload(range(max(span.start, 0), min(span.stop, self.length)))

    def _launch(self, program: Program, kernel: str, blocks: int, **named: Any) -> None:
        launch(self._backend, program, kernel, blocks, THREADS, **named)

    @property
    def _most_held(self) -> int:
        return int(self._most_bytes // (self.antennas * self.dtype.itemsize))

    def _hold(self, first: int, beyond: int) -> None:
        """Have those samples on the device, and as many after them as there is room for."""
        first = min(max(first, 0), self.length - 1)
        beyond = max(min(beyond, self.length), first + 1)
        if first in self._span and beyond - 1 in self._span:
            return
        first = max(min(first, self.length - self._most_held), 0)
        self._upload(range(first, min(max(beyond, first + self._most_held), self.length)))

    def _upload(self, span: range) -> None:
        self._span = span
        self._held = None  # so that the next can take its place
        self._held = ready(self._lane.upload(self.samples[:, span.start : span.stop], self.dtype))

    def _transform(self, cut: Cut, out: Array, antenna_pitch: int, bin_pitch: int) -> None:
        cupy = self.xp
        self._hold(int(cut.firsts.min()), int(cut.firsts.max()) + cut.size)
        antennas = self.antennas_in(cut)
        factors = (cut.factors / math.sqrt(cut.size)).astype(self.dtype, order="C")
        self._launch(
            programs.transforming(self.dtype, cut.size),
            "transform",
            len(cut.firsts) * antennas,
            samples=self._held,
            length=np.int64(len(self._span)),
            antennas=np.int32(antennas),
            antenna_step=np.int32(cut.antenna_step),
            firsts=cupy.asarray((cut.firsts - self._span.start).astype(np.int64)),
            taper=NULL if cut.taper is None else cupy.asarray(cut.taper.astype(self.dtype)),
            tamed=np.int32(cut.tamed),
            roots=constant(cupy, roots, cut.size, self.dtype),
            bins=cupy.asarray((cut.bins % cut.size).astype(np.int32)),
            bin_count=np.int32(len(cut.bins)),
            factors=cupy.asarray(factors),
            factor_rows=np.int32(len(factors)),
            antenna_pitch=np.int32(antenna_pitch),
            bin_pitch=np.int32(bin_pitch),
            spectra=out,
        )

    def _fill(self, cut: Cut, spectra: Array) -> None:
        self._transform(cut, spectra, antenna_pitch=len(cut.bins), bin_pitch=1)

    def fill_grid(self, cut: Cut, grid: Array) -> None:
        self._transform(cut, grid, antenna_pitch=1, bin_pitch=self.antennas)

    def _hops_in_memory(self, hop_bytes: int, hop: int) -> int:
        return max(min(self._most_bytes // hop_bytes, self._most_held // (2 * hop)), 1)

    def _fill_shares(self, pilots: Array, declared: Array, table: Array, out: Array) -> None:
        program = programs.matching(self.dtype)
        pilot_count, lags = table.shape
        rows = pilots.size // pilot_count
        named = {"pilots": pilots, "pilot_count": np.int32(pilot_count)}
        self._launch(program, "level", ceil_div(rows * WARP, THREADS), rows=np.int32(rows), **named)
        self._launch(
            program,
            "match",
            len(pilots) * ceil_div(lags, WARP),
            rows_in_hop=np.int32(rows // len(pilots)),
            groups=np.int32(len(declared)),
            declared=np.int32(declared.ravel() @ (1 << np.arange(declared.size))),
            steering=table,
            lags=np.int32(lags),
            shares=out,
            **named,
        )
