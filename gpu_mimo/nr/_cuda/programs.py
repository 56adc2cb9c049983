"""The receiver's CUDA programs. Only the DFTs depend on the allocation's size.

Each takes its constants from the modules of the array code, so that the two cannot drift apart.
"""

from __future__ import annotations

import re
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
from .. import _kernel_settings
from .._channel_estimation import _doppler, _dtx, _estimator, _least_squares, _pdp
from .._coding import _control, _harq, _ldpc, _scaling
from .._noise_estimation import _antennas, _irc
from .._phase_tracking import _cpe, _gain
from .._setup import _windows
from .._standard import _base_graphs, _crc
from .._standard._allocation import pilot_pattern
from .._synchronization import _recording
from .._variance_check import _evm
from . import buffers, gram, ldpc_arguments

THREADS = 256
"""In a block of most kernels: one for each of the subcarriers on which a phase is measured."""
INTERPOLATION_THREADS = 5 * WARP
"""A warp for each of that kernel's jobs."""
EVM_THREADS = 2 * THREADS
"""A slot has too few rows of layers to fill a GPU, unless each gets many warps."""
DESIGN_DISTANCES = 5
"""In a thread block, with a thread for each entry of their filters."""
MOST_FIELDS = 3 * ldpc_arguments.MOST_USERS
"""Of control information in one launch."""
ROW_THREADS = WARP * _kernel_settings.MOST_SYMBOLS
"""A warp for each symbol of a slot."""
ROW_LENGTH = 32
"""Of a launch's first thread blocks in a table: one line of the cache. The last is their end."""

_PRELUDE = ("rules.cuh", "link_rule.hpp", "link.cuh", "allocation.cuh")


@cache
def _source(name: str) -> Path:
    """From whichever step's folder holds it."""
    (path,) = Path(__file__).parents[1].glob(f"*/{name}")
    return path


def _files(*names: str) -> list[Path]:
    return [*map(_source, (*_PRELUDE, *names))]


def _constants(*modules: ModuleType) -> dict[str, Any]:
    """The public numbers of these modules, and of those that every program needs."""
    found = {
        "WARP": WARP,
        "IN_TABLE": 0,
        **_kernel_settings.constants(_windows, _irc, _kernel_settings, buffers, *modules),
    }
    return {
        name: f"Real({value!r})" if isinstance(value, float) else value
        for name, value in found.items()
    }


@cache
def for_tables(program: Program) -> Program:
    """The same kernels, for a table of allocations; see allocation.cuh."""
    options = [each for each in program.options if each != "-DIN_TABLE=0"]
    return program._replace(options=(*options, "-DIN_TABLE=1", f"-DROW_LENGTH={ROW_LENGTH}"))


@cache
def buffers_in_tables() -> list[str]:
    """In the order of ``Offsets``."""
    declared = re.search(
        r"struct Offsets {\s*unsigned([^;]*);", _source("allocation.cuh").read_text()
    )
    assert declared
    return re.findall(r"\w+", declared[1])


def most_pilots(dmrs_type: int) -> int:
    return len(pilot_pattern(dmrs_type)) * _windows.WINDOW


def _of_windows(dmrs_type: int) -> dict[str, int]:
    part_size = buffers.part_size(most_pilots(dmrs_type))
    return {"DMRS_TYPE": dmrs_type, "THREADS": THREADS, "PART_SIZE": part_size}


@cache
def estimation(real: np.dtype[Any], dmrs_type: int) -> Program:
    rules = ("windows_rule.hpp", "time_interpolation_rule.hpp", "windows.cuh")
    return detector.program(
        _files(
            *rules,
            "least_squares.cu",
            "pdp_correlation.cu",
            "smoothing_design.cu",
            "time_interpolation.cu",
        ),
        real,
        INTERPOLATION_THREADS=INTERPOLATION_THREADS,
        DESIGN_DISTANCES=DESIGN_DISTANCES,
        NEIGHBOUR_COUNT=len(_least_squares.NEIGHBOURS),
        **_of_windows(dmrs_type),
        **_constants(_least_squares, _dtx, _doppler, _estimator),
    )


def band_width(real: np.dtype[Any]) -> int:
    """Distances that fit a thread of ``smooth``. Four bands of 10 cover an inner window."""
    return 10 if real == np.float32 else 4


@cache
def filtering(real: np.dtype[Any], dmrs_type: int, kernel: str) -> Program:
    """The ``kernel`` is that of the file smoothing_<kernel>.cu."""
    rules = ("windows_rule.hpp", "antennas_rule.hpp", "windows.cuh")
    files = _files(*rules, "smoothing.cuh", f"smoothing_{kernel}.cu")
    names = {"BAND_WIDTH": band_width(real), **_of_windows(dmrs_type), **_constants(_antennas)}
    return detector.program(files, real, **names)


@cache
def pdp_fitting(real: np.dtype[Any], dmrs_type: int) -> Program:
    return detector.program(
        _files("pdp_rule.hpp", "windows.cuh", "pdp_matrices.cuh", "pdp_fit.cu"),
        real,
        MATRICES_SIZE=buffers.matrices_size(most_pilots(dmrs_type)),
        **_of_windows(dmrs_type),
        **_constants(_pdp),
    )


@cache
def rejection(dtype: np.dtype[Any], antennas: int) -> Program:
    rules = ("antennas_rule.hpp", "shrinkage_rule.hpp")
    files = _files(*rules, "shrinkage.cuh", "irc.cu", "irc_whitening.cu")
    return detector.program(
        ["cholesky.cuh", *files],
        np.finfo(dtype).dtype,
        ANTENNAS=antennas,
        THREADS=THREADS,
        FITS=buffers.triangle_fits(dtype, antennas),
        SCRATCH_SIZE=buffers.scratch_size(dtype, antennas),
        **_constants(shrinkage, _antennas),
    )


@cache
def normal_equations(spec: Spec) -> Program:
    return detector.program(
        _files("gram_rule.hpp", "equalizer_input.cuh", "gram.cu"),
        spec.real,
        ANTENNAS=spec.antennas,
        COLUMNS=spec.columns,
        MMSE=spec.mmse,
        THREADS=gram.GRAM_THREADS,
        BLOCKS=gram.resident_blocks(spec.columns),
        **_constants(gram),
    )


@cache
def equalization(spec: Spec, tiling: Tiling) -> Program:
    return detector.tiled(
        spec, tiling, _files("equalizer_input.cuh", "equalizer.cu"), **_constants()
    )


@cache
def expansion(spec: Spec) -> Program:
    return detector.program(
        _files("equalizer_input.cuh", "equalizer_expand.cu"),
        spec.real,
        ANTENNAS=spec.antennas,
        COLUMNS=spec.columns,
        THREADS=THREADS,
        **_constants(),
    )


@cache
def checking(real: np.dtype[Any]) -> Program:
    files = _files(
        "cpe_rule.hpp",
        "gain_rule.hpp",
        "evm_rule.hpp",
        "cpe.cu",
        "gain.cu",
        "evm.cu",
        "measures.cu",
    )
    return detector.program(
        files,
        real,
        THREADS=THREADS,
        ROW_THREADS=ROW_THREADS,
        EVM_THREADS=EVM_THREADS,
        **_constants(_gain, _cpe, _evm),
    )


@cache
def transforming(dtype: np.dtype[Any], size: int) -> Program:
    real = np.finfo(dtype).dtype
    return detector.program(
        [_source("fft.cuh"), _source("demodulation.cu")],
        real,
        THREADS=THREADS,
        SIZE=size,
    )


@cache
def matching(dtype: np.dtype[Any]) -> Program:
    real = np.finfo(dtype).dtype
    names = _constants(_recording)
    return detector.program([_source("search.cu")], real, THREADS=THREADS, **names)


@cache
def despreading(real: np.dtype[Any], size: int) -> Program:
    files = _files("fft.cuh", "despreading.cu")
    return detector.program(files, real, THREADS=THREADS, SIZE=size, **_constants())


def _of_code(llrs: np.dtype[Any], *files: str) -> Program:
    return detector.program(
        [*map(_source, ("scaling_rule.hpp", "ldpc_code.cuh", *files))],
        np.dtype(np.float32),
        LLR=llrs,
        **_constants(_base_graphs, _crc, _scaling, _ldpc, _harq, ldpc_arguments),
    )


@cache
def decoding(llrs: np.dtype[Any]) -> Program:
    parts = ("half2.cuh", "ldpc_checks.cuh", "ldpc_rate_recovery.cuh", "ldpc_decode.cu")
    return _of_code(llrs, *parts)


@cache
def encoding() -> Program:
    return _of_code(np.dtype(np.float32), "ldpc_codeword.cuh", "ldpc_encode.cu")


@cache
def confirming(llrs: np.dtype[Any]) -> Program:
    return _of_code(llrs, "ldpc_codeword.cuh", "ldpc_confirm.cu")


@cache
def demultiplexing(deviation: np.dtype[Any]) -> Program:
    return detector.program(
        ["demap.cuh", _source("demultiplex.cu")],
        np.finfo(deviation).dtype,
        DEVIATION=deviation,
        THREADS=THREADS,
        **_constants(ldpc_arguments),
    )


@cache
def control(real: np.dtype[Any]) -> Program:
    names = {"THREADS": THREADS, "MOST_FIELDS": MOST_FIELDS, **_constants(_control)}
    return detector.program([_source("control.cu")], real, **names)
