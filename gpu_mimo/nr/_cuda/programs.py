"""The receiver's CUDA programs. Only the DFTs depend on the allocation's size.

Each takes its constants from the modules of the array code, so that the two cannot drift apart.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..._backends.cuda import programs as detector
from ..._backends.cuda.programs import Program
from ..._backends.cuda.tiling import WARP, Tiling
from ..._core import shrinkage
from ..._core.backend import Spec
from .. import _rules
from .._coding import _ldpc, _scaling
from .._data import _gain, _tracking, _verdict
from .._estimation import _antennas, _delay, _disturbance, _doppler, _estimator, _pilots, _presence
from .._radio import _recording
from .._setup import _windows
from .._standard import _base_graphs
from .._standard._allocation import BLOCK, pilot_pattern
from . import buffers, settings

THREADS = 256
"""In a block of most kernels: one for each of the subcarriers on which a phase is measured."""
LINE_LANES = 8
"""Threads that share a row of a filter."""
DESIGN_THREADS = BLOCK * LINE_LANES
JOIN_THREADS = 1024
ROW_THREADS = WARP * settings.MOST_SYMBOLS
"""A warp for each symbol of a slot."""


_KERNELS = Path(__file__).parent / "kernels"


def _files(*names: str) -> list[Path]:
    """Those that end in .hpp are rules."""
    folders = {True: _rules.FOLDER, False: _KERNELS}
    return [folders[name.endswith(".hpp")] / name for name in ("link.cuh", *names)]


def _constants(*modules: ModuleType) -> dict[str, Any]:
    """The public numbers of these modules, and of those that every program needs."""
    found = {"WARP": WARP, **_rules.constants(_windows, settings, buffers, *modules)}
    return {
        name: f"Real({value!r})" if isinstance(value, float) else value
        for name, value in found.items()
    }


def most_pilots(dmrs_type: int) -> int:
    return len(pilot_pattern(dmrs_type)) * _windows.WINDOW


@cache
def estimation(real: np.dtype[Any], dmrs_type: int) -> Program:
    return detector.program(
        _files(
            "windows.cuh",
            "pilots.cu",
            "delay_correlate.cu",
            "filtering.cu",
            "filtering_smooth.cu",
            "doppler.cu",
        ),
        real,
        DMRS_TYPE=dmrs_type,
        THREADS=THREADS,
        NEIGHBOUR_COUNT=len(_pilots.NEIGHBOURS),
        **_constants(_pilots, _antennas, _presence, _doppler, _estimator),
    )


@cache
def learning(real: np.dtype[Any], dmrs_type: int) -> Program:
    return detector.program(
        _files("windows.cuh", "delay_stack.cuh", "delay_learn.cu"),
        real,
        DMRS_TYPE=dmrs_type,
        THREADS=LINE_LANES * most_pilots(dmrs_type),
        MATRICES_SIZE=buffers.matrices_size(most_pilots(dmrs_type)),
        **_constants(_delay),
    )


@cache
def designing(real: np.dtype[Any], dmrs_type: int) -> Program:
    files = _files("windows.cuh", "delay_design.cu")
    return detector.program(
        files, real, DMRS_TYPE=dmrs_type, THREADS=DESIGN_THREADS, **_constants()
    )


@cache
def rejection(dtype: np.dtype[Any], antennas: int) -> Program:
    return detector.program(
        ["cholesky.cuh", *_files("shrinkage.cuh", "disturbance.cu", "disturbance_prepare.cu")],
        np.finfo(dtype).dtype,
        ANTENNAS=antennas,
        THREADS=THREADS,
        FITS=buffers.triangle_fits(dtype, antennas),
        SCRATCH_SIZE=buffers.scratch_size(dtype, antennas),
        **_constants(shrinkage, _antennas, _disturbance),
    )


@cache
def equalization(spec: Spec, tiling: Tiling) -> Program:
    return detector.tiled(
        spec, tiling, _files("equalizer_scene.cuh", "equalizer.cu"), **_constants()
    )


@cache
def expansion(spec: Spec) -> Program:
    return detector.program(
        _files("equalizer_scene.cuh", "equalizer_expand.cu"),
        spec.real,
        ANTENNAS=spec.antennas,
        COLUMNS=spec.columns,
        THREADS=THREADS,
        **_constants(),
    )


@cache
def checking(real: np.dtype[Any]) -> Program:
    files = _files(
        "tracking.hpp", "gain.hpp", "verdict.hpp", "tracking.cu", "gain.cu", "verdict.cu"
    )
    return detector.program(
        files,
        real,
        THREADS=THREADS,
        ROW_THREADS=ROW_THREADS,
        **_constants(_gain, _tracking, _verdict),
    )


@cache
def transforming(dtype: np.dtype[Any], size: int) -> Program:
    real = np.finfo(dtype).dtype
    return detector.program(
        [_KERNELS / "fft.cuh", _KERNELS / "recording_transform.cu"],
        real,
        THREADS=THREADS,
        SIZE=size,
    )


@cache
def matching(dtype: np.dtype[Any]) -> Program:
    real = np.finfo(dtype).dtype
    names = _constants(_recording)
    return detector.program([_KERNELS / "recording_match.cu"], real, THREADS=THREADS, **names)


@cache
def despreading(real: np.dtype[Any], size: int) -> Program:
    files = _files("fft.cuh", "despreading.cu")
    return detector.program(files, real, THREADS=THREADS, SIZE=size, **_constants())


@cache
def decoding(llrs: np.dtype[Any]) -> Program:
    names = _constants(_base_graphs, _scaling, _ldpc)
    single = np.dtype(np.float32)
    return detector.program(
        [_KERNELS / "ldpc.cu"], single, LLR=llrs, JOIN_THREADS=JOIN_THREADS, **names
    )
