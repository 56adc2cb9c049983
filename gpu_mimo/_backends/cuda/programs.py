"""The source and the options that compile each CUDA program."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.backend import Spec
from ..._core.constellation import spacing
from ..._core.noise import noiseless_share
from .tiling import WARP, DeviceLimits, Tiling, power_of_two

THREADS = 128
"""In a block of any kernel but the tiled ones."""
_C_TYPES = {"f4": "float", "f8": "double", "i1": "signed char", "u1": "unsigned char"}
_MOST_AXES = 64  # whose columns fit a thread's registers, in single precision


class Program(NamedTuple):
    files: tuple[str, ...]
    options: tuple[str, ...]

    def source(self) -> str:
        folder = Path(__file__).parent / "kernels"
        return "\n".join((folder / name).read_text() for name in ("common.cuh", *self.files))


def _program(files: str, real: np.dtype[Any], **names: Any) -> Program:
    def text(value: Any) -> str:
        if isinstance(value, np.dtype):
            return "Cx" if value.kind == "c" else _C_TYPES[value.str[1:]]
        return value if isinstance(value, str) else repr(value + 0)

    defines = (f"-D{name}={text(value)}" for name, value in {"REAL": real, **names}.items())
    return Program(tuple(files.split()), ("--std=c++17", *defines))


def _of_system(spec: Spec) -> dict[str, Any]:
    orders = "".join(chr(ord("@") + bits) for bits in spec.orders or (2,))
    limits = {name.upper(): value for name, value in spec.limits._asdict().items()}
    return {"ANTENNAS": spec.antennas, "COLUMNS": spec.columns, "ORDERS": f'"{orders}"', **limits}


def detection(spec: Spec, tiling: Tiling) -> Program:
    return _program(
        "posterior.cuh tile.cuh eliminate.cuh substitute.cuh detect.cu",
        spec.real,
        MMSE=spec.mmse,
        CANCELS=spec.cancels,
        **_of_system(spec),
        **{name.upper(): value for name, value in tiling._asdict().items()},
    )


def propagation_block(spec: Spec, limits: DeviceLimits) -> tuple[int, int] | None:
    """Threads in a team and in a block; None if the system is too large for the kernel."""
    team, size = power_of_two(2 * spec.columns), spec.dtype.itemsize
    shared = (max(spec.antennas, 4 * spec.columns) + spec.columns + 4) * size
    for threads in [team] if team > WARP else [THREADS, WARP]:
        if team <= _MOST_AXES and threads // team * shared <= limits.shared_bytes:
            return team, threads
    return None


def propagation(spec: Spec, team: int, threads: int) -> Program:
    files, block = "posterior.cuh triangle.cu propagate.cu", {"PROPAGATE_THREADS": threads}
    return _program(files, spec.real, THREADS=THREADS, TEAM=team, **block, **_of_system(spec))


@lru_cache(maxsize=64)
def demapping(deviation: np.dtype[Any], bits: int, out: np.dtype[Any]) -> Program:
    names = {"DEVIATION": deviation, "BITS": bits, "SPACING": spacing(bits), "OUT": out}
    return _program("demap.cu", np.finfo(deviation).dtype, **names)


@lru_cache(maxsize=8)
def reliability(deviation: np.dtype[Any]) -> Program:
    return _program("reliability.cu", np.finfo(deviation).dtype, DEVIATION=deviation)


@lru_cache(maxsize=8)
def noise(variance: np.dtype[Any], real: np.dtype[Any]) -> Program:
    return _program("noise.cu", real, VARIANCE=variance, NOISELESS_SHARE=noiseless_share(real))


@lru_cache(maxsize=64)
def covariance(
    given: np.dtype[Any], working: np.dtype[Any], antennas: int, limits: DeviceLimits
) -> tuple[Program | None, int]:
    """The program, if the size allows one, and the complex numbers of scratch a matrix needs."""
    entries, room = antennas * (antennas + 1) // 2, limits.shared_bytes // given.itemsize - 16
    fits = entries + 2 * antennas <= room
    names = {"ANTENNAS": antennas, "THREADS": THREADS, "FITS": fits}
    real, out = np.finfo(given).dtype, np.finfo(working).dtype
    program = _program("covariance.cu", real, WORKING=out, **names)
    return program if 2 * antennas <= room else None, 0 if fits else entries


@lru_cache(maxsize=64)
def whitening(dtype: np.dtype[Any], antennas: int, columns: int) -> Program:
    return _program("whiten.cu", np.finfo(dtype).dtype, ANTENNAS=antennas, COLUMNS=columns)
