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
from ._resampler import resampler_for
from ._timing import Timing, fitting_size

_LEAST_GUARD = 0.02  # of the rate, between the allocation and its image. Less needs a long filter
_WIDEST_GUARD = 0.5
_LARGEST_FACTOR = 4000  # of the resampler. What that misses of a rate is taken as a clock's error
_FFT_STEP = 128  # of the sizes whose prefixes are whole samples
_CLOCK_TOLERANCE = 1e-4  # a rate this near to one with an FFT is a crystal's, and is not resampled
_WHOLE_SAMPLES = 1 << 23  # over all antennas: so few are tuned once, and not for each look at them
_timing = lru_cache(maxsize=256)(Timing)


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
        standard = _FFT_STEP * spacing * round(rate / spacing / _FFT_STEP)
        nominal = standard if abs(standard - rate) <= _CLOCK_TOLERANCE * rate else rate
        size = fitting_size(nominal, spacing, self._subcarriers, settings.extended_prefix)
        self._rate = spacing * size
        self.ratio = Fraction(self._rate / nominal).limit_denominator(_LARGEST_FACTOR)
        """Of the receiver's rate to the recording's."""
        self.clock_error = self._rate / (rate * self.ratio) - 1
        """By which the receiver's samples are too long. The grid's phases make up for it."""
        self.shift = offset * (1 + self.clock_error) / self._rate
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
            clock_error=self.clock_error,
        )

    def applied(self, samples: Array, lazily: bool = False) -> Array:
        """To ``samples (antenna, time)``."""
        if not self.is_needed:
            return samples
        tuned = Tuned(samples, self)
        return tuned if lazily or math.prod(tuned.shape) > _WHOLE_SAMPLES else tuned[:, :]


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
        up, down = self._tuning.ratio.as_integer_ratio()
        resampler = resampler_for(up, down, self._tuning.guard, self.dtype)
        skipped = start // resampler.outputs
        periods = math.ceil(stop / resampler.outputs) - skipped + 1
        first = skipped * resampler.inputs - resampler.lead
        original = self._original(antennas, max(first, 0), first + periods * resampler.inputs)
        padded = np.zeros((len(original), periods * resampler.inputs), self.dtype)
        padded[:, max(-first, 0) :][:, : original.shape[1]] = original
        resampled = resampler.apply(padded.reshape(len(original), periods, -1))
        return resampled[:, start - skipped * resampler.outputs :]

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        antennas, times = index
        start, stop, _ = times.indices(self.shape[1])
        stop = max(start, stop)
        read = self._original if self._tuning.ratio == 1 or start == stop else self._resampled
        values = read(antennas, start, stop)[:, : stop - start]
        if not self._tuning.shift:
            return values
        turns = self._tuning.shift * np.arange(start, stop) % 1
        return values * np.exp(-2j * np.pi * turns).astype(self.dtype)
