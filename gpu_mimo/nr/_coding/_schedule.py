"""What a decoder is told, whichever back end runs it; and what it leaves."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..._core.arrays import move
from ..._core.types import Array, Module
from .._standard._base_graphs import CORE_ROWS, MESSAGE_COLUMNS, UNSENT_COLUMNS, Edge, rows_of
from .._standard._segments import Transmission
from . import _scaling

ITERATIONS = 20
"""Twice as many gain 0.1 dB. Only blocks that are about to fail take them all."""
KEPT_CODES = 4096
"""In each cache of what follows from one. A busy cell has some thousands of widths and rates."""


class Coverage(NamedTuple):
    """What a transport block's transmissions have brought so far."""

    reach: int = 0
    """No bit of the buffer beyond so many was sent."""
    columns: frozenset[int] = frozenset()


class Progress(NamedTuple):
    """Of each code block. All begin with (transport block, code block)."""

    message: Array
    """(byte,): with its CRC."""
    passed: Array
    soft: Array
    """(reach,), float32: the sum of the LLRs of each bit of the buffer. It is 0 once it passed."""

    def moved(self, xp: Module) -> Progress:
        return Progress(*(move(field, xp) for field in self))


class Decoded(NamedTuple):
    """Of each transport block."""

    payload: Array
    ok: Array
    message: Array
    passed: Array
    soft: Array

    @property
    def progress(self) -> Progress:
        return Progress(self.message, self.passed, self.soft)

    @staticmethod
    def shapes(schedule: Schedule, count: int) -> Decoded:
        segments = schedule.segments
        return Decoded(
            payload=(count, segments.payload_bytes),
            ok=(count,),
            message=(count, segments.blocks, segments.bytes),
            passed=(count, segments.blocks),
            soft=(count, segments.blocks, schedule.coverage.reach),
        )

    @staticmethod
    def dtypes() -> Decoded:
        return Decoded(payload=np.uint8, ok=bool, message=np.uint8, passed=bool, soft=np.float32)


class Row(NamedTuple):
    edges: tuple[Edge, ...]
    """Those whose columns other rows share."""
    own_column: int
    """Or 0 for the core's rows, which have none."""


class Codewords(NamedTuple):
    """One user's batch."""

    schedule: Schedule
    llrs: Array
    """(transport block, coded bit), contiguous."""
    earlier: Progress | None


class Graph(NamedTuple):
    """The part of a lifted base graph that a decoder works on. Many codes have the same."""

    number: int
    lifting: int
    row_numbers: tuple[int, ...]
    fillers: range
    """The columns that are all filler."""


@lru_cache(maxsize=1024)
def rows_in(graph: Graph) -> list[Row]:
    shared_columns = MESSAGE_COLUMNS[graph.number] + CORE_ROWS
    every = rows_of(graph.number, graph.lifting)
    found = []
    for number in graph.row_numbers:
        row = every[number]
        own = row[-1].column if number >= CORE_ROWS else 0
        shared = (edge for edge in row if edge.column < shared_columns)
        found.append(Row(tuple(edge for edge in shared if edge.column not in graph.fillers), own))
    return found


class Schedule:
    def __init__(
        self, sent: Transmission, earlier: Coverage, iterations: int, scale: float | None
    ) -> None:
        """The LLRs are ``scale`` times the true ones, if that is known."""
        self.sent = sent
        self.scale = scale
        self.steps = 0.0 if scale is None else _scaling.STEPS_PER_LLR / scale
        """To a unit of the LLRs, or 0 to guess them."""
        self.segments = segments = sent.segments
        self.iterations = iterations
        self.earlier_reach = earlier.reach
        end = sent.start + min(sent.lengths()[-1], segments.buffer)
        reach = max(earlier.reach, min(end, segments.buffer))
        columns = self._columns_of(sent.start, min(end, segments.buffer))
        columns |= self._columns_of(0, end - segments.buffer)
        self.coverage = Coverage(reach, earlier.columns | columns)
        self.shared_columns = MESSAGE_COLUMNS[segments.graph] + CORE_ROWS
        self.columns = max(self.shared_columns, max(self.coverage.columns, default=0) + 1)
        self.stride = _scaling.stride(reach)

    def _columns_of(self, start: int, stop: int) -> frozenset[int]:
        """Those that this part of the buffer reaches from and to."""
        if stop <= start:
            return frozenset()
        first = self.in_codeword(start) // self.segments.lifting
        last = self.in_codeword(stop - 1) // self.segments.lifting
        return frozenset(range(first, last + 1))

    @property
    def alone(self) -> Schedule:
        """For this transmission without the earlier ones."""
        return schedule_of(self.sent, Coverage(), self.iterations, self.scale)

    @cached_property
    def targets(self) -> Array:
        return _scaling.targets(self.segments.bits, self.coverage.reach)

    def in_codeword(self, places: Array) -> Array:
        """From places in the buffer."""
        segments = self.segments
        places = places + UNSENT_COLUMNS * segments.lifting
        return places + (places >= segments.bits) * (segments.padded_bits - segments.bits)

    @cached_property
    def row_numbers(self) -> list[int]:
        """Without the rows whose own parity was never sent."""
        own = sorted(column for column in self.coverage.columns if column >= self.shared_columns)
        return [*range(CORE_ROWS), *(column - self.shared_columns + CORE_ROWS for column in own)]

    @cached_property
    def graph(self) -> Graph:
        segments = self.segments
        fillers = range(-(-segments.bits // segments.lifting), MESSAGE_COLUMNS[segments.graph])
        return Graph(segments.graph, segments.lifting, tuple(self.row_numbers), fillers)

    @property
    def rows(self) -> list[Row]:
        return rows_in(self.graph)

    @cached_property
    def edges(self) -> int:
        return sum(len(row.edges) for row in self.rows)

    @cached_property
    def can_decode(self) -> bool:
        """False if some column stays erased whatever the LLRs, as with parity alone it may."""
        segments = self.segments
        # Columns that are sent, or are filler, in part count as known.
        fillers = range(segments.bits // segments.lifting, MESSAGE_COLUMNS[segments.graph])
        erased = set(range(self.shared_columns)) - self.coverage.columns - set(fillers)
        rows = [{edge.column for edge in row.edges} for row in self.rows]
        while solved := {column for row in rows if len(row & erased) == 1 for column in row}:
            erased -= solved
        return not any(column * segments.lifting < segments.bits for column in erased)

    @cached_property
    def working_bytes(self) -> int:
        """For one transport block: its LLRs, its buffers, and a byte for each edge."""
        edges = self.edges * self.segments.lifting
        return 4 * self.sent.coded_bits + self.segments.blocks * (4 * self.coverage.reach + edges)


schedule_of = lru_cache(maxsize=KEPT_CODES)(Schedule)
