"""What the kernels are told of an allocation, and how many thread blocks it takes in each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._backends.cuda.arguments import divisor_words
from ..._backends.cuda.backend import CudaBackend
from ..._backends.cuda.tiling import WARP, ceil_div
from ..._core.backend import Spec
from ..._core.types import Array
from .. import _kernel_settings
from .._kernel_settings import GridForm
from .._setup._link import Link
from .._standard._allocation import BLOCK
from . import buffers, gram, programs


class ThreadBlocks(NamedTuple):
    """By what a kernel gives a thread block to, or by its name."""

    resource_blocks: int
    windows: int
    observations: int
    layers: int
    row_layers: int
    correlate: int
    leave_residuals: int
    design: int
    smooth: int
    solve_normal: int
    linear_elimination: int
    elimination: int
    expand: int


def _smooth_parts(link: Link, form: GridForm) -> int:
    distances = buffers.distance_count(link.windows.size)
    bands = ceil_div(distances, programs.band_width(np.finfo(form.dtype).dtype))
    columns = len(link.allocation.occasions) * form.antennas
    return ceil_div(bands * ceil_div(columns, 2), programs.THREADS)


def thread_blocks(backend: CudaBackend, link: Link, form: GridForm, slots: int) -> ThreadBlocks:
    allocation = link.allocation
    lines = slots * BLOCK * len(allocation.blocks)
    elements = lines * len(allocation.data_symbols)
    windows = slots * link.windows.count
    observations = slots * allocation.observations
    layers = slots * link.layers

    def in_teams(spec: Spec) -> int:
        if spec.iterations:  # whose kernels are the detector's own
            return 0
        tiling = backend.tiling(spec)
        return ceil_div(elements * tiling.team, tiling.threads)

    return ThreadBlocks(
        resource_blocks=slots * len(allocation.blocks),
        windows=windows,
        observations=observations,
        layers=layers,
        row_layers=layers * len(allocation.data_symbols),
        correlate=observations * _kernel_settings.shares(link, form.antennas),
        leave_residuals=windows * ceil_div(link.windows.size, 2),  # a block and its mirror image
        design=layers * buffers.MOST_DISTANCES // programs.DESIGN_DISTANCES,
        smooth=windows * link.layers * _smooth_parts(link, form),
        solve_normal=ceil_div(lines, gram.lines_in_block(link)),
        linear_elimination=in_teams(link.spec(form.dtype, form.antennas, linear=True)),
        elimination=in_teams(link.spec(form.dtype, form.antennas)),
        expand=ceil_div(elements * WARP, programs.THREADS),
    )


def packed(link: Link, form: GridForm, slots: int, sequence_pitch: int) -> Array:
    """The words of an ``Allocation`` in allocation.cuh, up to its offsets."""
    rows = len(link.allocation.data_symbols)
    subcarriers = BLOCK * len(link.allocation.blocks)
    own = [
        *divisor_words(rows),
        *divisor_words(subcarriers),
        slots * subcarriers * rows,
        slots * subcarriers,
        gram.lines_in_block(link),
        _smooth_parts(link, form),
        sequence_pitch,
    ]
    settings = _kernel_settings.packed(link, form).view(np.uint32)
    return np.concatenate([settings, np.array(own, np.uint32)])


def padded_length(words: int, form: GridForm) -> int:
    """Of such a struct, which is aligned as its real numbers are."""
    alignment = np.finfo(form.dtype).dtype.itemsize // 4
    return ceil_div(words, alignment) * alignment
