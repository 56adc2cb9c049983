"""The arrays that the receiver's kernels pass to each other."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backends.cuda.tiling import DeviceLimits
from .. import _kernel_settings
from .._kernel_settings import MOST_SYMBOLS, GridForm
from .._phase_tracking import _cpe
from .._setup._link import Link
from .._setup._windows import WINDOW
from .._standard._allocation import BLOCK
from .._variance_check import _evm
from .._workspace import Buffer, result_buffers


def distance_count(window_blocks: int) -> int:
    """From a window's middle, as in _setup/windows_rule.hpp."""
    return BLOCK * window_blocks // 2 + 2


MOST_DISTANCES = distance_count(WINDOW)
MOST_DELAYS = 6 * WINDOW
# The records of the kernels, in real numbers.
PROFILE_SIZE = 4 + WINDOW // 2 + 2 * MOST_DELAYS
MOMENTS_SIZE = 5
FADING_SIZE = 4
STEADYINGS_SIZE = 4
LAYER_MODEL_SIZE = 4 + 3 * MOST_SYMBOLS
SCORES_SIZE = 2 * _cpe.ANGLES + 2
TRACK_SIZE = 1 + MOST_SYMBOLS
EVM_SUMS_SIZE = len(_evm.EvmSums._fields)

_SIDE = 16  # of the square of threads in windows.cuh
_VECTORS_IN_SHARED = 3  # of antennas, beside the triangle; see ShrinkageSpace in shrinkage.cuh
_VOTES_BYTES = 256  # see block_votes in link.cuh


def matrices_size(most_pilots: int) -> int:
    """Of Matrices in pdp_matrices.cuh."""
    return most_pilots * (4 * (most_pilots + 4) + 4)


def part_size(most_pilots: int) -> int:
    """Of the lower blocks of a sample covariance."""
    return most_pilots * (most_pilots + _SIDE) // 2


def triangle_fits(dtype: np.dtype[Any], antennas: int) -> bool:
    """Whether a covariance's lower triangle fits the shared memory that every GPU has."""
    entries = antennas * (antennas + 1) // 2 + _VECTORS_IN_SHARED * antennas
    return entries * dtype.itemsize + _VOTES_BYTES <= DeviceLimits().shared_bytes


def scratch_size(dtype: np.dtype[Any], antennas: int) -> int:
    """Of a Shrinker in shrinkage.cuh."""
    return antennas * (antennas + 1) // 2 * (1 if triangle_fits(dtype, antennas) else 2)


RESULT_NAMES = {
    "symbols": "out_symbols",
    "deviation": "out_deviation",
    "channel": "channel",
    "weights": "turned_weights",
    "noise_power": "noise_power",
    "delay": "delays",
    "delay_spread": "delay_spreads",
    "offset": "offsets",
    "doppler": "dopplers",
    "measures": "measures",
}
"""The kernels' names for the ``result_buffers``."""


def workings(link: Link, form: GridForm) -> dict[str, Buffer]:
    """What the kernels pass to each other, by their names for it."""
    allocation = link.allocation
    blocks = len(allocation.blocks)
    windows = link.windows.count
    observations = allocation.observations
    occasions = len(allocation.occasions)
    antennas = form.antennas
    layers = link.layers
    pilots = link.windows.per_block * WINDOW
    rows = len(allocation.data_symbols)
    tiles = math.ceil(BLOCK * blocks / _evm.TILE)
    cx = form.dtype
    real = np.finfo(cx).dtype

    results = result_buffers(link, cx, antennas)
    samples = Buffer((blocks, _kernel_settings.samples_in_block(link), antennas), cx)
    elements = (rows, BLOCK * blocks)
    by_layer = (rows, layers, BLOCK * blocks)
    spare_matrices = 0 if real == np.float32 else observations * matrices_size(pilots)
    found = {
        "values": samples,
        "peaks": Buffer((blocks,), real),
        "notes": Buffer((blocks, allocation.dmrs.cdm_groups, occasions, antennas), np.uint8),
        "parts": Buffer(
            (observations, _kernel_settings.shares(link, antennas), part_size(pilots)), real
        ),
        "scales": Buffer((), real),
        "spare_matrices": Buffer((spare_matrices,), real),
        "profiles": Buffer((observations, PROFILE_SIZE), real),
        "paths": Buffer((observations, 2, 2, pilots, pilots), real),
        "residual_filters": Buffer((observations, pilots, pilots // 2), cx),
        "residuals": samples,
        "antenna_powers": Buffer((len(_kernel_settings.sampled_blocks(link)), antennas, 2), real),
        "moments": Buffer((blocks, MOMENTS_SIZE), real),
        "antenna_weights": Buffer((antennas,), real),
        "unequal": Buffer((), bool),
        "scratch": Buffer((blocks, scratch_size(cx, antennas)), cx),
        "window_scratch": Buffer((windows, scratch_size(cx, antennas)), cx),
        "whiteners": Buffer((blocks, antennas, antennas), cx),
        "suppressed": Buffer((windows,), bool),
        "filters": Buffer((layers, pilots, MOST_DISTANCES), cx),
        "qualities": Buffer((layers, link.windows.size, BLOCK, 2), real),
        "fadings": Buffer((layers, blocks, FADING_SIZE), real),
        "layer_models": Buffer((layers, LAYER_MODEL_SIZE), real),
        "steadyings": Buffer((STEADYINGS_SIZE,), real),
        "unturned_weights": results["weights"],
        "sigma": Buffer(elements, real),
        "received": Buffer((*elements, antennas), cx),
        "whitened": results["channel"],
        "copied": Buffer((blocks,), bool),
        "dropouts": Buffer((blocks, rows), np.uint8),
        "doubted": Buffer(elements[::-1], bool),
        "symbols": Buffer(by_layer, cx),
        "lost": Buffer(elements, bool),
        "deviation": Buffer(by_layer, real),
        "scores": Buffer((rows, layers, SCORES_SIZE), real),
        "tracks": Buffer((layers, TRACK_SIZE), real),
        "evm_sums": Buffer((rows, layers, tiles + 1, EVM_SUMS_SIZE), real),
    }
    if link.method.iterations:
        found["matrices"] = Buffer((*elements, antennas, layers), cx)
        found["vectors"] = found["received"]
    return found
