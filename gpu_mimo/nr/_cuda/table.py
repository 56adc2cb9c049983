"""Takes all of a slot's allocations through the same launches; see allocation.cuh.

What follows from a link is cached wherever it lies in the grid. So a new schedule costs a few
operations on small arrays, and one upload. Nothing waits for the device.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._backends.cuda.backend import CudaBackend
from ..._core.constants import constant
from ..._core.types import Array, Module
from .. import _kernel_settings
from .._channel_estimation._least_squares import descramblers
from .._kernel_settings import GridForm
from .._setup._link import KEPT_LINKS, Corner, Link, Placed
from .._standard._allocation import Allocation
from .._workspace import Buffer, Found, Results, result_buffers
from . import allocation, buffers, programs
from .allocation import ThreadBlocks
from .arena import Arena
from .launches import launch_of
from .recorder import Recorder, transform_size

MOST_ALLOCATIONS = programs.ROW_LENGTH - 1
_ONE_FOR_ALL = np.int32(0)
_FIRST_WORKING = 1 + len(buffers.RESULT_NAMES)  # among the offsets, after those of the results


@dataclass(frozen=True, order=True)
class _Kind:
    """Allocations of one kind have the same programs."""

    dmrs_type: int
    rejects: bool
    mmse: bool
    orders: tuple[int, ...]
    layers: int
    transform_size: int
    link: Link = field(compare=False)


class _Row(NamedTuple):
    """What the table needs of a link."""

    kind: _Kind
    words: Array
    """Its ``Allocation``, with room for the offsets."""
    counts: Array
    """Its ``ThreadBlocks``, and then the bytes of each buffer but the descramblers."""


@lru_cache(maxsize=KEPT_LINKS)
def _row(cupy: Module, device: int, link: Link, band: Allocation, form: GridForm) -> _Row:
    method = link.method
    kind = _Kind(
        link.allocation.dmrs.type,
        link.reject,
        method.mmse,
        method.orders,
        link.layers,
        transform_size(link),
        link,
    )
    names = programs.buffers_in_tables()
    words = allocation.packed(link, form, 1, band.subcarriers.shape[1])
    words = np.pad(words, (0, allocation.padded_length(len(words) + len(names), form) - len(words)))
    results = result_buffers(link, form.dtype, form.antennas)
    every = buffers.workings(link, form)
    every.update({buffers.RESULT_NAMES[name]: buffer for name, buffer in results.items()})
    blocks = allocation.thread_blocks(CudaBackend(device), link, form, 1)
    return _Row(kind, words, np.array([*blocks, *(every[name].bytes for name in names[1:])]))


def _joined_descramblers(bands: tuple[Allocation, ...], slot: int, dtype: np.dtype[Any]) -> Array:
    return np.concatenate([descramblers(band, (slot,), dtype).ravel() for band in bands])


def _words_in(table: bytes) -> Array:
    return np.frombuffer(table, np.uint32)


class _Launches:
    """For tables of some kinds, on one device."""

    def __init__(self, cupy: Module, device: int, kinds: tuple[_Kind, ...], form: GridForm) -> None:
        self._cupy = cupy
        self._form = form
        self._numbers = {kind: number for number, kind in enumerate(kinds)}
        link = kinds[0].link
        backend = CudaBackend(device)
        self._recorder = Recorder(backend, [kind.link for kind in kinds], form)
        self._recorder.measure()
        steps = self._recorder.steps
        self._launches = [
            launch_of(backend, programs.for_tables(program), kernel, 0, threads, **others)
            for program, kernel, _, threads, others, _ in steps
        ]
        self._columns = np.array([ThreadBlocks._fields.index(step.blocks) for step in steps])
        self._takes_part = np.array(
            [[n in step.kinds for step in steps] for n in range(len(kinds))]
        )

        fields = _kernel_settings.packed(link, form).dtype.fields
        self._corner_word = fields["first_symbol"][1] // 4
        self._first_offset = len(allocation.packed(link, form, 1, 0))
        self._workings = buffers.workings(link, form)
        self._arena = lru_cache(maxsize=16)(self._new_arena)

    def _new_arena(self, exponents: bytes) -> Arena:
        """Each buffer has a power of two of bytes, so that few arenas serve every schedule."""
        names = programs.buffers_in_tables()[_FIRST_WORKING:]
        flat = {}
        for name, exponent in zip(names, exponents, strict=True):
            dtype = np.dtype(self._workings[name].dtype)
            flat[name] = Buffer(((1 << exponent) // dtype.itemsize,), dtype)
        return Arena(self._cupy, flat, 1)

    def _first_pilots(self, table: Sequence[Placed], bands: Sequence[Allocation]) -> list[int]:
        """Each allocation's, in bytes among the bands' descramblers."""
        starts = {}
        start = 0
        for band in bands:
            starts[band] = start
            start += band.occasions.size * band.subcarriers.size
        return [
            (starts[each.band] + each.first_pilot) * self._form.dtype.itemsize for each in table
        ]

    def receive(
        self, grid: Array, table: Sequence[Placed], rows: Sequence[_Row], slot: int
    ) -> list[Found]:
        cupy = self._cupy
        counts = np.array([row.counts for row in rows])
        sizes = counts[:, len(ThreadBlocks._fields) :]
        ends = sizes.cumsum(axis=0)
        bands = tuple(dict.fromkeys(each.band for each in table))

        entries = np.array([row.words for row in rows])
        corner = self._corner_word
        offsets = entries[:, self._first_offset :]
        entries[:, corner : corner + len(Corner._fields)] = [each.corner for each in table]
        offsets[:, 0] = self._first_pilots(table, bands)
        offsets[1:, 1 : 1 + ends.shape[1]] = ends[:-1]

        takes_part = self._takes_part[[self._numbers[row.kind] for row in rows]]
        blocks = np.zeros((len(self._launches), programs.ROW_LENGTH), np.uint32)
        blocks[:, 1 : 1 + len(rows)] = (counts[:, self._columns] * takes_part).T
        firsts = blocks.cumsum(axis=1, dtype=np.uint32)

        _, exponents = np.frexp(ends[-1, _FIRST_WORKING - 1 :])
        memory, workings = self._arena(exponents.astype(np.uint8).tobytes()).allocate()
        results = Results(cupy, [each.link for each in table], grid)
        named = self._recorder.arguments(cupy, workings)
        named.update(zip(buffers.RESULT_NAMES.values(), results.arrays.values(), strict=True))
        named.update(
            grid=grid,
            descramblers=constant(cupy, _joined_descramblers, bands, slot, grid.dtype),
            own_sequences=_ONE_FOR_ALL,
            allocations=constant(cupy, _words_in, entries.tobytes() + firsts.tobytes()),
        )
        launch_rows = np.arange(
            entries.size, entries.size + firsts.size, firsts.shape[1], dtype=np.int32
        )
        sized = zip(self._launches, launch_rows, firsts[:, -1].tolist(), strict=True)
        for (kernel, _, threads, arguments), launch_row, count in sized:
            named["launch_row"] = launch_row
            kernel((count,), threads, arguments(named))
        del memory  # only now may the pool give it to later work on this stream
        return results.found()


_launches_for = lru_cache(maxsize=64)(_Launches)


def receive(cupy: Module, grid: Array, table: Sequence[Placed], slot: int) -> list[Found]:
    """They have one type of DMRS and one method, which is not expectation propagation."""
    if len(table) > MOST_ALLOCATIONS:
        first = receive(cupy, grid, table[:MOST_ALLOCATIONS], slot)
        return first + receive(cupy, grid, table[MOST_ALLOCATIONS:], slot)
    device = cupy.cuda.runtime.getDevice()
    form = GridForm.of(grid)
    rows = [_row(cupy, device, each.link, each.band, form) for each in table]
    kinds = tuple(sorted({row.kind for row in rows}))
    return _launches_for(cupy, device, kinds, form).receive(grid, table, rows, slot)
