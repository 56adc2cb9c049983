"""Chooses how a system is spread over threads; see kernels/tile.cuh."""

from __future__ import annotations

import itertools
from functools import lru_cache
from typing import NamedTuple

from ..._core.backend import Spec

WARP = 32
RESIDENT_WARPS = 16
"""On a multiprocessor, to hide the latency of shuffles. That allows a thread 128 registers."""
_OTHER_REGISTERS = 28  # for addresses, counters and sums, beside the columns
_CANCELLING_REGISTERS = 16
_MOST_REGISTERS = 255
_MOST_SLOTS = (
    16  # the loop over a thread's columns is unrolled, and more would take long to compile
)
_SPARE_SHARED_BYTES = 256
_SECTOR = 4  # complex numbers in a sector of memory; a shorter run wastes the rest
_SLOT_SYMBOLS = 14
_LEAST_TEAM = 4  # so that a slot of small systems still makes a few warps for each multiprocessor


class DeviceLimits(NamedTuple):
    """The first three defaults hold for every GPU that CUDA 12 supports."""

    threads: int = 1024
    registers: int = 65536
    shared_bytes: int = 49152
    multiprocessors: int = 80


class Tiling(NamedTuple):
    row_lanes: int
    column_lanes: int
    stream_lanes: int
    batch: int
    """Received vectors that are solved together."""
    threads: int
    blocks: int
    """That should be resident together, which bounds the compiler's use of registers."""
    solver_bytes: int

    @property
    def team(self) -> int:
        return self.row_lanes * self.column_lanes


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def power_of_two(n: int) -> int:
    """The least that is not below n."""
    return 1 << (n - 1).bit_length()


def _power_of_two_within(n: int) -> int:
    return 1 << (n.bit_length() - 1)


def _solver_bytes(spec: Spec, row_lanes: int, stream_lanes: int) -> int:
    """The size of Solver in kernels/tile.cuh."""
    k = spec.columns
    real = spec.real.itemsize
    steps = k + k % 2 if row_lanes < 16 and stream_lanes > 1 else k
    block = sum(stream_lanes * (step // stream_lanes + 1) for step in range(steps))
    size = (2 * block + 2 * k + 1) * real
    if spec.is_sorted:
        size += k * (7 * real + 8)
    return 16 * ceil_div(size, 16)


class _Tile:
    """A system on a team of ``row_lanes`` by ``column_lanes`` threads, and one thread's part."""

    def __init__(self, spec: Spec, row_lanes: int, column_lanes: int) -> None:
        self.spec = spec
        self.row_lanes = row_lanes
        self.column_lanes = column_lanes
        self.team = row_lanes * column_lanes
        self.threads = max(self.team, WARP)
        self.upper = ceil_div(spec.antennas, row_lanes)
        """Rows of the channel."""
        self.lower = ceil_div(spec.columns, row_lanes)
        """Rows of the block under it."""
        self.slots = ceil_div(spec.columns, column_lanes)
        """Columns."""

    def _lower_in(self, slot: int) -> int:
        """In a fixed order the lower block stays a triangle, so early columns need fewer rows."""
        if self.spec.is_sorted:
            return self.lower
        return min(ceil_div((slot + 1) * self.column_lanes, self.row_lanes), self.lower)

    def registers(self) -> int:
        upper = (self.slots + 1) * self.upper  # with the pivot
        lower = sum(map(self._lower_in, range(self.slots))) + self.lower
        words = (upper + max(lower, self.upper)) * self.spec.dtype.itemsize // 4
        return words + _OTHER_REGISTERS + _CANCELLING_REGISTERS * self.spec.is_sorted

    def stream_lanes(self) -> int:
        """Threads that share a vector's back-substitution: a power of two."""
        wanted = min(max(self.team // 16, 4), 8)
        most = min(self.team, self.row_lanes * self.lower, power_of_two(self.spec.columns))
        return _power_of_two_within(min(wanted, most))

    def batch(self, room: int) -> int | None:
        """How many vectors to solve together in ``room`` bytes of shared memory; None if none."""
        k = self.spec.columns
        size = self.spec.dtype.itemsize
        lanes = self.stream_lanes()
        in_registers = 8 // ceil_div(k, lanes) * self.team // lanes
        batch = _power_of_two_within(max(min(in_registers, 16), 2))
        vector = (k + 3) * size
        while batch > 2 and batch * vector > room:
            batch //= 2
        elimination = (2 * (self.upper + self.lower + 3) * self.row_lanes + 4 * (k + 16)) * size
        return batch if max(elimination, batch * vector) <= room else None

    def instructions(self) -> float:
        """Roughly those of a slot's subcarrier, over all threads, as the kernels' loops count."""
        exchanges = self.row_lanes.bit_length() - 1
        active = self.slots if self.spec.is_sorted else self.slots / 2 + 0.25
        update = 8 * self.upper + 6 * self.lower + 4 * exchanges
        pivot = 3 * (self.upper + self.lower) + 4 * exchanges
        overhead = 50 if self.team > WARP else 30  # a team of several warps needs barriers
        step = active * update + pivot + overhead
        vector = 4 * self.slots * self.upper + self.upper + 8 * self.slots + 2 * exchanges + 12
        loading = 300
        return (self.spec.columns * step + _SLOT_SYMBOLS * vector + loading) * self.team

    def waste(self) -> float:
        """A factor for the memory sectors that are only partly used."""
        short_rows = self.row_lanes < _SECTOR < self.spec.antennas
        short_columns = self.column_lanes < min(self.spec.columns, _SECTOR)
        return 1 + 0.3 * short_rows + 0.1 * short_columns


class _Candidate(NamedTuple):
    cost: float
    tiling: Tiling


def _candidate(tile: _Tile, limits: DeviceLimits) -> _Candidate | None:
    """None if the tile does not fit the device."""
    if tile.threads > limits.threads or tile.slots > _MOST_SLOTS:
        return None
    registers = tile.registers()
    if registers > min(limits.registers // tile.threads, _MOST_REGISTERS):
        return None

    lanes = tile.stream_lanes()
    solver = _solver_bytes(tile.spec, tile.row_lanes, lanes)
    shared = limits.shared_bytes // (tile.threads // tile.team)
    batch = tile.batch(shared - solver - _SPARE_SHARED_BYTES)
    if batch is None:
        return None

    warps = min(limits.registers // (WARP * registers), RESIDENT_WARPS)
    blocks = max(warps // 4 * 4 * WARP // tile.threads, 1)  # the same on each of four schedulers
    cost = tile.instructions() * tile.waste()
    if warps < RESIDENT_WARPS:
        cost *= RESIDENT_WARPS / (blocks * tile.threads / WARP)
    tiling = Tiling(tile.row_lanes, tile.column_lanes, lanes, batch, tile.threads, blocks, solver)
    return _Candidate(cost, tiling)


@lru_cache(maxsize=256)
def tiling_for(spec: Spec, limits: DeviceLimits) -> Tiling | None:
    """None if the columns of one system do not fit the registers of one block."""
    shapes = itertools.product((1, 2, 4, 8, 16, 32), (1, 2, 4, 8, 16, 32, 64))
    tiles = (_Tile(spec, rows, columns) for rows, columns in shapes)
    found = (_candidate(tile, limits) for tile in tiles if tile.team >= _LEAST_TEAM)
    best = min(filter(None, found), default=None)
    return best.tiling if best else None
