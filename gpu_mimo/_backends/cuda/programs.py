"""The source and the options that compile each CUDA program."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.backend import Spec
from ..._core.constellation import spacing, top_level
from ..._core.covariance import HERMITIAN_TOLERANCE
from ..._core.noise import noiseless_share
from .tiling import WARP, DeviceLimits, Tiling, ceil_div, power_of_two

THREADS = 128
"""In a block of any kernel but the tiled ones."""
_C_TYPES = {"f4": "float", "f8": "double", "i1": "signed char", "u1": "unsigned char"}
_MOST_AXES = 64  # whose columns fit a thread's registers, in single precision
_MOST_KEY_BYTES = 256  # of a thread's registers
_BACKWARD_TILE = 8  # vectors between two barriers: at 16 streams, an entry for each thread


class Program(NamedTuple):
    files: tuple[str | Path, ...]
    """Names in the folder ``kernels``, or whole paths."""
    options: tuple[str, ...]

    def source(self) -> str:
        folder = Path(__file__).parent / "kernels"
        return "\n".join((folder / name).read_text() for name in ("common.cuh", *self.files))


def program(files: Sequence[str | Path], real: np.dtype[Any], **names: Any) -> Program:
    """``names`` are defined for the preprocessor."""

    def text(value: Any) -> str:
        if isinstance(value, np.dtype):
            return "Cx" if value.kind == "c" else _C_TYPES[value.str[1:]]
        return value if isinstance(value, str) else repr(value + 0)

    defines = (f"-D{name}={text(value)}" for name, value in {"REAL": real, **names}.items())
    return Program(tuple(files), ("--std=c++17", *defines))


def _of_system(spec: Spec) -> dict[str, Any]:
    orders = "".join(chr(ord("@") + bits) for bits in spec.orders or (2,))
    limits = {name.upper(): value for name, value in spec.limits._asdict().items()}
    return {"ANTENNAS": spec.antennas, "COLUMNS": spec.columns, "ORDERS": f'"{orders}"', **limits}


def _of_team(spec: Spec, tiling: Tiling, files: Sequence[str | Path], **names: Any) -> Program:
    return program(
        ["posterior.cuh", "tile.cuh", *files],
        spec.real,
        MMSE=spec.mmse,
        CANCELS=spec.is_sorted,
        **_of_system(spec),
        **{name.upper(): value for name, value in tiling._asdict().items()},
        **names,
    )


def tiled(spec: Spec, tiling: Tiling, files: Sequence[str | Path], **names: Any) -> Program:
    """For kernels that eliminate and substitute in a team's registers."""
    return _of_team(spec, tiling, ["eliminate.cuh", "substitute.cuh", *files], **names)


def detection(spec: Spec, tiling: Tiling) -> Program:
    return tiled(spec, tiling, ["detect.cu"])


def _list_bytes(spec: Spec) -> int:
    """At least the size of List in kernels/tree_search.cu."""
    of_a_path = 2 * spec.columns * spec.dtype.itemsize + spec.real.itemsize + 4
    return spec.list_size * of_a_path + (spec.columns + 1) * spec.dtype.itemsize


def has_search(spec: Spec, limits: DeviceLimits) -> bool:
    """Whether K-best's list fits shared memory, and its candidates a warp's registers."""
    keys = ceil_div(spec.list_size, WARP) * (top_level(spec.orders[0]) + 1)
    return keys * spec.real.itemsize <= _MOST_KEY_BYTES and _list_bytes(spec) <= limits.shared_bytes


def search(spec: Spec, tiling: Tiling) -> Program:
    return _of_team(
        spec,
        tiling,
        ["tree_search.cu"],
        LIST_SIZE=spec.list_size,
        LIST_BYTES=_list_bytes(spec),
        SEARCH_THREADS=WARP,
    )


class Teams(NamedTuple):
    team: int
    """Threads that share a received vector: one for each real axis."""
    threads: int
    """In a block."""


def propagation_teams(spec: Spec, limits: DeviceLimits) -> Teams | None:
    """None if the system is too large for the kernel."""
    team = power_of_two(2 * spec.columns)
    if team > _MOST_AXES:
        return None
    shared = (max(spec.antennas, 4 * spec.columns) + spec.columns + 4) * spec.dtype.itemsize
    for threads in [team] if team > WARP else [THREADS, WARP]:
        if threads // team * shared <= limits.shared_bytes:
            return Teams(team, threads)
    return None


def propagation(spec: Spec, teams: Teams) -> Program:
    return program(
        ["posterior.cuh", "triangle.cu", "propagate.cu"],
        spec.real,
        THREADS=THREADS,
        TEAM=teams.team,
        PROPAGATE_THREADS=teams.threads,
        **_of_system(spec),
    )


@lru_cache(maxsize=64)
def demapping(deviation: np.dtype[Any], bits: int, out: np.dtype[Any]) -> Program:
    names = {"DEVIATION": deviation, "BITS": bits, "SPACING": spacing(bits), "OUT": out}
    return program(["demap.cuh", "demap.cu"], np.finfo(deviation).dtype, **names)


@lru_cache(maxsize=8)
def reliability(deviation: np.dtype[Any]) -> Program:
    return program(["reliability.cu"], np.finfo(deviation).dtype, DEVIATION=deviation)


@lru_cache(maxsize=8)
def noise(variance: np.dtype[Any], real: np.dtype[Any]) -> Program:
    return program(["noise.cu"], real, VARIANCE=variance, NOISELESS_SHARE=noiseless_share(real))


class Factoring(NamedTuple):
    program: Program
    scratch: int
    """Complex numbers of global memory for each matrix; 0 if it fits shared memory."""


@lru_cache(maxsize=64)
def covariance(
    given: np.dtype[Any], working: np.dtype[Any], antennas: int, limits: DeviceLimits
) -> Factoring | None:
    """None if there are too many antennas for the kernel."""
    entries = antennas * (antennas + 1) // 2
    room = limits.shared_bytes // given.itemsize - 16  # less what the warps' votes take
    if 2 * antennas > room:
        return None
    fits = entries + 2 * antennas <= room
    factoring = program(
        ["cholesky.cuh", "covariance.cu"],
        np.finfo(given).dtype,
        WORKING=np.finfo(working).dtype,
        ANTENNAS=antennas,
        THREADS=THREADS,
        FITS=fits,
        HERMITIAN_TOLERANCE=HERMITIAN_TOLERANCE,
    )
    return Factoring(factoring, 0 if fits else entries)


@lru_cache(maxsize=64)
def whitening(dtype: np.dtype[Any], antennas: int, columns: int) -> Program:
    return program(["whiten.cu"], np.finfo(dtype).dtype, ANTENNAS=antennas, COLUMNS=columns)


@lru_cache(maxsize=64)
def backward(spec: Spec) -> Factoring:
    m = spec.antennas
    k = spec.columns
    matrices = k * (m + 1) + 3 * k * (k + 1)
    size = matrices + _BACKWARD_TILE * (m + 4 * k) + 2 * k  # of Workspace in the kernel
    fits = (size + THREADS // WARP) * spec.dtype.itemsize <= DeviceLimits().shared_bytes
    names = {"THREADS": THREADS, "TILE": _BACKWARD_TILE, "WORKSPACE": size, "FITS": fits}
    found = program(["backward.cu"], spec.real, **names, **_of_system(spec))
    return Factoring(found, 0 if fits else size)


@lru_cache(maxsize=16)
def demapping_backward(real: np.dtype[Any], bits: int) -> Program:
    return program(["demap_backward.cu"], real, BITS=bits, SPACING=spacing(bits))
