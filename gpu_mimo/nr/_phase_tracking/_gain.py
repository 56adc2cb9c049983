"""Finds data that is louder or softer than its DMRS says, as when a transmitter omits their boost.

The power alone cannot tell a gain from noise that the DMRS did not see. The fourth moment can: for
a signal of power S and kurtosis k in any Gaussian noise, 2 mean(p)^2 - mean(p^2) = (2 - k) S^2.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import module_of, power
from ..._core.backend import Detected
from ..._core.types import Array
from .._equalization._equalizer import variance_of
from .._setup._link import Link
from ._cpe import probe_stride

CLEAR_VARIANCE = 0.25
"""Noisier symbols are left out. Their own spread of variances would bias the fourth moment."""
LEAST_MISMATCH = 1.26
"""In power, 1 dB. Control information on the corner points gives less."""
LARGEST_MISMATCH = 4.5
"""No boost exceeds 4.8 dB. Far beyond that, the data is missing or is someone else's."""
MEDIAN_DEVIATION = 3.0
"""Over the root of their number: four standard deviations of the log of the median power of QAM."""
LARGEST_POWER = 100.0
"""A symbol counts for no more, so that its square stays in range."""


def gains(link: Link, detected: Detected) -> Array | None:
    """(slot, layer): the data's amplitude where it plainly is not 1. None if that is nowhere."""
    xp = module_of(detected.symbols)
    stride = probe_stride(detected.symbols.shape[2])
    variance = variance_of(link, detected, stride)
    is_clear = variance < CLEAR_VARIANCE
    energy = xp.where(
        is_clear, xp.minimum(power(detected.symbols[:, :, ::stride]), LARGEST_POWER), 0
    )
    in_row = is_clear.sum(axis=2)
    excess = xp.where(is_clear, energy - variance - 1, 0).sum(axis=2) / xp.maximum(in_row, 1)

    # By the median, so that a burst or a row of control information has no say.
    rows = excess.shape[1]
    level = 1 + xp.sort(excess, axis=1)[:, (rows - 1) // 2 : rows // 2 + 1].mean(axis=1)
    size = xp.maximum(in_row.sum(axis=1), 1)
    mismatch = xp.maximum(level, 1 / xp.maximum(level, 1e-3))
    least = xp.maximum(xp.exp(MEDIAN_DEVIATION / xp.sqrt(size)), LEAST_MISMATCH)
    is_off = (mismatch > least) & (mismatch < LARGEST_MISMATCH)
    if xp is np and not is_off.any():
        return None

    points = xp.asarray((link.tops + 1) ** 2)
    kurtosis = 1 + 0.4 * (points - 4) / (points - 1)
    moments = 2 * (energy.sum(axis=(1, 2)) / size) ** 2 - (energy**2).sum(axis=(1, 2)) / size
    squared_level = moments / (2 - kurtosis)
    is_signal = xp.abs(squared_level - level**2) < xp.abs(squared_level - 1)
    return xp.sqrt(xp.where(is_off & is_signal, level, 1)).astype(variance.dtype)


def rescaled(detected: Detected, gains: Array) -> Detected:
    shrink = 1 / gains[:, None, None]
    return Detected(detected.symbols * shrink, detected.lost, detected.deviation * shrink)
