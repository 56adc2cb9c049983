"""Moves a recording to the carrier's centre, and to a rate that has an FFT."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from ..._core.arrays import complex_dtype, move
from ..._core.checks import real_number
from ..._core.pairs import widened
from ..._core.types import Array
from .._standard._allocation import BLOCK
from .._standard._config import Settings
from ._timing import Timing, fitting_size

_STOP_DB = 70.0  # of the resampler's images, which is under any radio's own
_LEAST_GUARD = 0.02  # of the rate, between the allocation and its image. Less needs a long filter
_WIDEST_GUARD = 0.5
_LARGEST_FACTOR = 4000  # of the resampler. A rate that needs more is met to a few parts in 1e8
_timing = lru_cache(maxsize=256)(Timing)


@lru_cache(maxsize=16)
def _low_pass(up: int, guard: float) -> Array:
    """For a signal that leaves such a share of its rate free."""
    from scipy import signal

    taps, beta = signal.kaiserord(_STOP_DB, 2 * guard / up)
    return signal.firwin(taps | 1, 1 / up, window=("kaiser", beta))


class Tuning:
    """How the radio was set, and the rate that the receiver works at."""

    def __init__(self, settings: Settings, sample_rate: Any, frequency: Any, tuned_to: Any) -> None:
        self._settings = settings
        self._frequency = real_number("frequency", frequency)
        self._subcarriers = BLOCK * settings.carrier_prbs
        self.first_bin = BLOCK * settings.prb_start - self._subcarriers // 2
        """The allocation's lowest subcarrier, from the carrier's centre."""
        rate = real_number("sample_rate", sample_rate)
        spacing = 1e3 * settings.spacing_khz
        offset = 0.0 if tuned_to is None else self._frequency - real_number("tuned_to", tuned_to)

        outer_bins = (self.first_bin, self.first_bin + BLOCK * settings.prbs - 1)
        edge = max(abs(offset + spacing * each) for each in outer_bins)
        if edge > (rate + spacing) / 2:
            raise ValueError(
                f"sample_rate {rate:g} Hz is too small for the allocation, which reaches {edge:g} "
                "Hz from where the radio was tuned"
            )
        self._rate = spacing * fitting_size(
            rate, spacing, self._subcarriers, settings.extended_prefix
        )
        self.ratio = Fraction(self._rate / rate).limit_denominator(_LARGEST_FACTOR)
        """Of the receiver's rate to the recording's."""
        self.shift = offset / self._rate
        """In turns for each of the receiver's samples."""
        self.guard = min(
            max(round(1 - (2 * edge + spacing) / rate, 2), _LEAST_GUARD), _WIDEST_GUARD
        )

    @property
    def is_needed(self) -> bool:
        return self.ratio != 1 or self.shift != 0

    def timing(self, slot: int) -> Timing:
        settings = self._settings
        return _timing(
            self._rate,
            self._frequency,
            spacing_khz=settings.spacing_khz,
            slot=slot,
            subcarriers=self._subcarriers,
            extended=settings.extended_prefix,
        )

    def applied(self, samples: Array) -> Array:
        """To ``samples (antenna, time)``."""
        return Tuned(samples, self) if self.is_needed else samples


class Tuned:
    """``samples (antenna, time)`` under a tuning. Each slice is computed on the host."""

    def __init__(self, samples: Array, tuning: Tuning) -> None:
        self._samples = samples
        self._tuning = tuning
        self.shape = (samples.shape[0], math.ceil(samples.shape[1] * tuning.ratio))
        self.dtype = complex_dtype(samples.dtype)

    def _original(self, antennas: slice, start: int, stop: int) -> Array:
        return widened(move(self._samples[antennas, start:stop], np))

    def _resampled(self, antennas: slice, start: int, stop: int) -> Array:
        from scipy import signal

        up, down = self._tuning.ratio.as_integer_ratio()
        taps = _low_pass(up, self._tuning.guard).astype(np.finfo(self.dtype).dtype)
        reach = len(taps) // up + 1
        periods = max(
            (start * down // up - reach) // down, 0
        )  # after which both rates' samples meet
        original = self._original(antennas, periods * down, stop * down // up + reach)
        resampled = signal.resample_poly(original.astype(self.dtype), up, down, axis=1, window=taps)
        return resampled[:, start - periods * up : stop - periods * up]

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        antennas, times = index
        start, stop, _ = times.indices(self.shape[1])
        stop = max(start, stop)
        read = self._original if self._tuning.ratio == 1 or start == stop else self._resampled
        turns = self._tuning.shift * np.arange(start, stop) % 1
        values = read(antennas, start, stop)[:, : stop - start]
        return values * np.exp(-2j * np.pi * turns).astype(self.dtype)
