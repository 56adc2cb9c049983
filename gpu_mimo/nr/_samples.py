"""From a slot's samples to its grid: TS 38.211 sections 5.3.1 and 5.4, undone."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

from .._core.arrays import Origin, as_array, complex_dtype, fft_of, module_of, move
from .._core.checks import real_number, whole_number
from .._core.types import Array
from ._allocation import BLOCK
from ._config import MOST_BLOCKS, cyclic_prefixes, numerology

_ADVANCE = 3 / 8
"""The share of the shortest prefix by which the FFT window starts early. That leaves room for early
users and for the ringing of a radio's filters, and more of it for late paths."""
_RATE_TOLERANCE = 1e-7  # the rounding of a sample rate that was stored in single precision


def _fft_size(sample_rate: Any, spacing: float, subcarriers: int, multiple: int) -> int:
    rate = real_number("sample_rate", sample_rate)
    size = round(rate / spacing)
    if size < 1 or size % multiple or abs(size * spacing - rate) > _RATE_TOLERANCE * rate:
        least = multiple * max(math.ceil(max(rate / spacing, subcarriers) / multiple), 1)
        raise ValueError(
            f"sample_rate {rate:g} Hz fits no FFT at a spacing of {spacing / 1e3:g} kHz: for whole "
            f"prefixes it must be a multiple of {multiple * spacing:g} Hz. Resample, for instance "
            f"to {least * spacing:g} Hz"
        )
    if size < subcarriers:
        raise ValueError(
            f"sample_rate {rate:g} Hz gives an FFT of {size}, too small for the carrier's "
            f"{subcarriers} subcarriers of {spacing / 1e3:g} kHz"
        )
    return size


class Timing:
    """Where one slot's symbols lie among its samples, and the phase that the carrier gives each."""

    def __init__(
        self,
        sample_rate: Any,
        frequency: Any,
        *,
        spacing_khz: int,
        slot: int,
        subcarriers: int,
        extended: bool,
    ) -> None:
        spacing = 1e3 * spacing_khz
        self.size = _fft_size(sample_rate, spacing, subcarriers, 4 if extended else 128)
        self.rate = self.size * spacing

        def prefixes_of(number: int) -> Array:
            return np.array(cyclic_prefixes(self.size, spacing_khz, number, extended=extended))

        self.prefixes = prefixes_of(slot)
        self.starts = np.cumsum(self.prefixes + self.size) - self.size
        """Where each symbol's prefix ends."""
        self.length = int(self.starts[-1]) + self.size
        self.advance = round(_ADVANCE * int(self.prefixes.min()))

        # The phase counts from the subframe's start. It is millions of turns, so it is exact here.
        earlier_slots = range(slot % (1 << numerology(spacing_khz)))
        before = sum(int((prefixes_of(number) + self.size).sum()) for number in earlier_slots)
        turns_per_sample = Fraction(real_number("frequency", frequency)) / Fraction(self.rate)
        turns = [turns_per_sample * (before + start) % 1 for start in self.starts.tolist()]
        self.corrections = np.exp(2j * np.pi * np.array(turns, float))
        """What undoes each symbol's phase."""


def check_samples(samples: Array, timing: Timing) -> None:
    if samples.ndim < 2 or samples.shape[-2] == 0:
        raise ValueError(
            f"samples must be (..., antenna, time), not {samples.shape}; for one antenna pass "
            "samples[None]"
        )
    if samples.shape[-1] < timing.length:
        raise ValueError(
            f"too few samples: a slot has {timing.length} at this rate, but samples "
            f"{samples.shape} have {samples.shape[-1]} on their last axis, which is time"
        )
    if samples.dtype.kind != "c":
        raise ValueError(
            f"samples must be complex, not {samples.dtype}; gpu_mimo.from_iq joins I and Q"
        )


def excerpt(samples: Array, first: int, count: int) -> Array:
    """A copy of ``samples[..., first:][..., :count]``, with zeros where the recording has none."""
    xp = module_of(samples)
    cut = xp.zeros((*samples.shape[:-1], count), complex_dtype(samples.dtype))
    start = max(first, 0)
    stop = min(first + count, samples.shape[-1])
    if start < stop:
        cut[..., start - first : stop - first] = samples[..., start:stop]
    return cut


def transform(
    samples: Array, timing: Timing, symbols: Array, bins: Array, offset: float = 0.0
) -> Array:
    """(..., symbol, subcarrier, antenna) from ``samples (..., antenna, time)`` of one slot.

    ``offset`` is a frequency offset to take out first, in subcarriers.
    """
    xp = module_of(samples)
    dtype = complex_dtype(samples.dtype)
    firsts = timing.starts[symbols] - timing.advance
    windows = xp.stack([samples[..., first : first + timing.size] for first in firsts.tolist()], -2)
    windows = windows.astype(dtype, copy=False)
    with np.errstate(all="ignore"):
        if offset:
            within = np.exp(-2j * np.pi * offset * np.arange(timing.size) / timing.size)
            windows *= xp.asarray(within.astype(dtype))
        spectrum = fft_of(xp).fft(windows, axis=-1, norm="ortho")
        spectrum = xp.take(spectrum, xp.asarray(bins % timing.size), axis=-1)
        # Each bin is given the phase that it would have in a window that began with the symbol.
        by_bin = np.exp(2j * np.pi * bins * timing.advance / timing.size)
        by_symbol = timing.corrections[symbols] * np.exp(
            -2j * np.pi * offset * firsts / timing.size
        )
        spectrum *= xp.asarray(np.outer(by_symbol, by_bin).astype(dtype))
    return xp.ascontiguousarray(xp.moveaxis(spectrum, -3, -1))


def demodulate(
    samples: Array,
    sample_rate: float,
    frequency: float,
    prbs: int,
    spacing_khz: int = 30,
    slot: int = 0,
    *,
    extended_prefix: bool = False,
) -> Array:
    """The grid of a 5G slot, for one or several ``Receiver.receive``.

    It undoes the phase of TS 38.211 section 5.4, and starts each FFT inside the cyclic prefix.
    Delays still count from the slot's start.

    Args:
        samples: ``(..., antenna, time)``, complex, beginning with the slot. Later ones are ignored.
        sample_rate: In hertz: the spacing times a multiple of 128.
        frequency: The carrier's centre in hertz; 0 for a simulator that leaves the phase out.
        prbs: The carrier's resource blocks, which lie evenly about that centre.
        spacing_khz: The subcarrier spacing.
        slot: The slot's number in its frame.
        extended_prefix: True for slots of 12 symbols.

    Returns:
        ``(..., symbol, subcarrier, antenna)``. The FFT is unitary, so it keeps the noise variance.

    Raises:
        ValueError: If the rate fits no FFT, or the samples are too few or not complex.

    >>> demodulate(np.zeros((2, 11520), np.complex64), 23.04e6, 3427.5e6, prbs=51).shape
    (14, 612, 2)
    """
    subcarriers = BLOCK * whole_number("prbs", prbs, 1, MOST_BLOCKS)
    mu = numerology(spacing_khz)
    timing = Timing(
        sample_rate,
        frequency,
        spacing_khz=15 << mu,
        slot=whole_number("slot", move(as_array(slot, "slot"), np), 0, (10 << mu) - 1),
        subcarriers=subcarriers,
        extended=extended_prefix,
    )
    origin = Origin.of(samples)
    with origin.scope():
        samples = as_array(samples, "samples")
        check_samples(samples, timing)
        bins = np.arange(subcarriers) - subcarriers // 2
        return origin.give(transform(samples, timing, np.arange(len(timing.starts)), bins))
