"""How a problem maps onto CUDA threads, and the source and options that compile it."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.backend import Spec
from ..._core.constellation import spacing

WARP = 32
APPLY_THREADS = 128
DEMAP_THREADS = 256
_SEATS = 16  # received vectors per pass: a slot's 14 symbols take one
_COMFORTABLE_REGISTERS = 48  # for a thread's part of a column
_OTHER_REGISTERS = 16


class DeviceLimits(NamedTuple):
    """The defaults hold for every GPU that CUDA 12 supports."""

    threads: int = 1024
    registers: int = 65536
    shared_bytes: int = 49152


class Program(NamedTuple):
    files: tuple[str, ...]
    options: tuple[str, ...]

    def source(self) -> str:
        folder = Path(__file__).parent / "kernels"
        return "\n".join((folder / name).read_text() for name in ("common.cuh", *self.files))


class Plan(NamedTuple):
    fold: int
    """Threads that share one column."""
    rows: int
    """Complex numbers in a thread's registers."""
    seats: int
    max_threads: int
    max_systems: int
    program: Program

    def block(self, columns: int, vectors: int) -> tuple[int, int, int]:
        """Seats, systems and threads of a block, for systems with this many vectors each."""
        passes = max(ceil_div(vectors, self.seats), 1)
        seats = ceil_div(vectors, passes)
        threads = (columns + seats) * self.fold
        systems = min(self.max_systems, self.max_threads // threads)
        return seats, systems, ceil_div(systems * threads, WARP) * WARP


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def _program(files: tuple[str, ...], real: np.dtype[Any], **names: float) -> Program:
    c_type = "float" if real.itemsize == 4 else "double"
    defines = (f"-D{name}={value!r}" for name, value in names.items())
    return Program(files, ("--std=c++17", f"-DREAL={c_type}", *defines))


@lru_cache(maxsize=64)
def demap_program(real: np.dtype[Any], bits: int, soft: bool) -> Program:
    return _program(("demap.cu",), real, BITS=bits, SOFT=int(soft), SPACING=spacing(bits))


@lru_cache(maxsize=256)
def plan_for(spec: Spec, limits: DeviceLimits) -> Plan | None:
    """None if the columns of one system do not fit the registers of one block."""
    m, k, size = spec.antennas, spec.columns, spec.dtype.itemsize

    def rows_at(fold: int) -> int:
        return ceil_div(m, fold) + ceil_div(k, fold)

    # Four lanes fill a 32-byte memory sector; more only cost shuffles, until registers run short.
    folds = [fold for fold in (1, 2, 4, 8, 16, 32) if fold >= min(m, 4)]
    ideal = next((f for f in folds if rows_at(f) * size // 4 <= _COMFORTABLE_REGISTERS), WARP)
    for fold in reversed([fold for fold in folds if fold <= ideal]):
        rows = rows_at(fold)
        for seats in (_SEATS, _SEATS // 2, _SEATS // 4):
            threads = ceil_div((k + seats) * fold, WARP) * WARP
            if threads < 3 * WARP:  # several small systems fill their warps better than one
                threads = 8 * WARP
            # Registers are dealt to four schedulers, eight to a thread at a time.
            share = limits.registers // (ceil_div(threads, 4 * WARP) * 4 * WARP) // 8 * 8
            shared = 2 * (fold * (rows + 3) * size + 32) + (5 * k + 4) * size
            systems = min(threads // (k * fold), limits.shared_bytes // shared)
            needed = rows * size // 4 + _OTHER_REGISTERS
            if threads > limits.threads or needed > min(share, 255) or not systems:
                continue
            rank_tolerance, least_noise, least_sinr = spec.limits
            program = _program(
                ("column.cuh", "detect.cu"),
                spec.real,
                ANTENNAS=m,
                COLUMNS=k,
                FOLD=fold,
                MMSE=int(spec.mmse),
                SIC_BITS=spec.sic_bits,
                SPACING=spacing(spec.sic_bits or 1),
                MAX_THREADS=threads,
                MAX_SYSTEMS=systems,
                APPLY_THREADS=APPLY_THREADS,
                RANK_TOLERANCE=rank_tolerance,
                LEAST_NOISE=least_noise,
                LEAST_SINR=least_sinr,
            )
            return Plan(fold, rows, seats, threads, systems, program)
    return None
