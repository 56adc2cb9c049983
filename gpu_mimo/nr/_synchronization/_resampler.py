"""A polyphase resampler, as products with banded matrices so that BLAS does the work."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._core.types import Array

_STOP_DB = 70.0  # of the images, which is under any radio's own
_BAND = 32  # outputs of one product. More multiply more zeros, and fewer leave BLAS idle


class Resampler(NamedTuple):
    """For a period of ``inputs`` samples, which become ``outputs``."""

    inputs: int
    outputs: int
    lead: int
    """The samples before a period that its first output depends on."""
    firsts: list[int]
    """Each band's first input, counted from the ``lead``."""
    bands: Array
    """(band, 2 x input, 2 x output), for interleaved I and Q."""

    def apply(self, padded: Array) -> Array:
        """Contiguous ``(antenna, period, input)`` to ``(antenna, time)``, less the last period.

        The samples begin ``lead`` before the first output's time.
        """
        antennas, periods, _ = padded.shape
        parts = padded.view(self.bands.dtype).reshape(-1)
        result = np.empty((antennas * periods, 2 * self.outputs), parts.dtype)
        shape = (len(result) - 1, self.bands.shape[1])
        strides = (2 * self.inputs * parts.itemsize, parts.itemsize)
        for index, (first, band) in enumerate(zip(self.firsts, self.bands, strict=True)):
            target = result[:-1, 2 * _BAND * index :][:, : 2 * _BAND]
            windows = as_strided(parts[2 * first :], shape, strides)
            np.matmul(windows, band[:, : target.shape[1]], out=target)
        return result.view(padded.dtype).reshape(antennas, -1)[:, : -self.outputs]


@lru_cache(maxsize=4)
def resampler_for(up: int, down: int, guard: float, dtype: np.dtype[Any]) -> Resampler:
    """For a signal that leaves such a ``guard``, as a share of its rate, free."""
    from scipy import signal

    count, beta = signal.kaiserord(_STOP_DB, 2 * guard / up)
    taps = up * signal.firwin(count | 1, 1 / up, window=("kaiser", beta))
    half = len(taps) // 2
    lead = half // up + 1
    span = math.ceil(_BAND * down / up) + 2 * lead
    repeats = math.ceil(span / down)  # so that a window reaches into the next period at most
    first_outputs = np.arange(0, repeats * up, _BAND)
    firsts = first_outputs * down // up
    output_times = down * (first_outputs[:, None, None] + np.arange(_BAND))
    input_times = up * (firsts[:, None, None] - lead + np.arange(span)[:, None])
    lags = output_times - input_times
    weights = np.where(abs(lags) <= half, taps.take(lags + half, mode="clip"), 0)
    bands = np.kron(weights, np.eye(2)).astype(np.finfo(dtype).dtype)
    return Resampler(repeats * down, repeats * up, lead, firsts.tolist(), bands)
