"""Chooses how a system is spread over threads; see kernels/tile.cuh."""

from __future__ import annotations

import itertools
from functools import lru_cache
from typing import NamedTuple

from ..._core.backend import Spec

WARP = 32
RESIDENT_WARPS = 16
"""On a multiprocessor, to hide the latency of shuffles. That allows a thread 128 registers."""
_OTHER_REGISTERS = 28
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


def _solver_bytes(spec: Spec, row_lanes: int, stream_lanes: int) -> int:
    k, real = spec.columns, spec.real.itemsize
    steps = k + k % 2 if row_lanes < 16 and stream_lanes > 1 else k
    block = sum(stream_lanes * (step // stream_lanes + 1) for step in range(steps))
    return 16 * ceil_div((2 * block + 2 * k + 1) * real + spec.cancels * k * (7 * real + 8), 16)


def _candidate(
    spec: Spec, limits: DeviceLimits, row_lanes: int, column_lanes: int
) -> tuple[float, Tiling] | None:
    """If the tiling fits, a rough cost of a slot's subcarrier, in instructions issued."""
    m, k, size, team = spec.antennas, spec.columns, spec.dtype.itemsize, row_lanes * column_lanes
    upper, lower, slots = ceil_div(m, row_lanes), ceil_div(k, row_lanes), ceil_div(k, column_lanes)
    lower_in = [
        lower if spec.cancels else min(ceil_div((slot + 1) * column_lanes, row_lanes), lower)
        for slot in range(slots)
    ]
    registers = ((slots + 1) * upper + max(sum(lower_in) + lower, upper)) * size // 4
    registers += _OTHER_REGISTERS + 16 * spec.cancels
    threads = max(team, WARP)
    if threads > limits.threads or registers > min(limits.registers // threads, 255) or slots > 16:
        return None

    stream_lanes = min(max(team // 16, 4), 8, team, row_lanes * lower, power_of_two(k))
    stream_lanes = power_of_two(stream_lanes + 1) // 2
    solver = _solver_bytes(spec, row_lanes, stream_lanes)
    elimination = 2 * (upper + lower + 3) * row_lanes * size + 4 * (k + 16) * size
    batch = max(min(8 // ceil_div(k, stream_lanes) * team // stream_lanes, 16), 2)
    batch = power_of_two(batch + 1) // 2
    room = limits.shared_bytes // (threads // team) - solver - 256
    while batch > 2 and batch * (k + 3) * size > room:
        batch //= 2
    if max(elimination, batch * (k + 3) * size) > room:
        return None

    exchanges, active = row_lanes.bit_length() - 1, slots if spec.cancels else slots / 2 + 0.25
    step = active * (8 * upper + 6 * lower + 4 * exchanges) + 3 * (upper + lower) + 4 * exchanges
    vector = 4 * slots * upper + upper + 8 * slots + 2 * exchanges + 12
    cost = (k * (step + 30 + 20 * (team > WARP)) + 14 * vector + 300) * team
    warps = min(limits.registers // (WARP * registers), RESIDENT_WARPS)
    # Fewer than four complex numbers in a run waste part of each memory sector.
    sectors = 1 + 0.3 * (row_lanes < 4 < m) + 0.1 * (min(column_lanes, 4) < min(k, 4))
    blocks = max(warps // 4 * 4 * WARP // threads, 1)
    tiling = Tiling(row_lanes, column_lanes, stream_lanes, batch, threads, blocks, solver)
    return cost * sectors * (RESIDENT_WARPS / (blocks * threads / WARP)) ** (
        warps < RESIDENT_WARPS
    ), tiling


@lru_cache(maxsize=256)
def tiling_for(spec: Spec, limits: DeviceLimits) -> Tiling | None:
    """None if the columns of one system do not fit the registers of one block."""
    shapes = itertools.product((1, 2, 4, 8, 16, 32), (1, 2, 4, 8, 16, 32, 64))
    found = (_candidate(spec, limits, r, c) for r, c in shapes if r * c >= _LEAST_TEAM)
    return min(filter(None, found), default=(0, None))[1]
