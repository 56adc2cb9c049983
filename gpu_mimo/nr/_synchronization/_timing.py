"""From a slot's samples to its grid: TS 38.211 sections 5.3.1 and 5.4, undone."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

from ..._core.checks import real_number
from ..._core.pairs import advice, is_complex
from ..._core.types import Array
from .._standard._config import cyclic_prefixes, numerology
from ._recording import Cut

_ADVANCE = 3 / 8
"""The share of the shortest prefix by which the FFT window starts early. That leaves room for early
users and for the ringing of a radio's filters, and more of it for late paths."""
_RATE_TOLERANCE = 1e-7  # the rounding of a sample rate that was stored in single precision


def _multiple(extended: bool) -> int:
    """Of which an FFT's size must be one, for the prefixes to be whole samples."""
    return 4 if extended else 128


def _fits(size: int, rate: float, spacing: float, extended: bool) -> bool:
    is_whole = abs(size * spacing - rate) <= _RATE_TOLERANCE * rate
    return size > 0 and size % _multiple(extended) == 0 and is_whole


def fitting_size(rate: float, spacing: float, subcarriers: int, extended: bool) -> int:
    """The FFT of this rate, if it has one that holds the carrier; or else the next quick one."""
    size = round(rate / spacing)
    if size >= subcarriers and _fits(size, rate, spacing, extended):
        return size
    from scipy.fft import next_fast_len

    multiple = _multiple(False)
    return multiple * int(
        next_fast_len(math.ceil(max(rate / spacing, subcarriers) / multiple), True)
    )


def _fft_size(sample_rate: Any, spacing: float, subcarriers: int, extended: bool) -> int:
    rate = real_number("sample_rate", sample_rate)
    size = round(rate / spacing)
    if not _fits(size, rate, spacing, extended):
        multiple = _multiple(extended)
        least = fitting_size(rate, spacing, subcarriers, extended)
        raise ValueError(
            f"sample_rate {rate:g} Hz fits no FFT at a spacing of {spacing / 1e3:g} kHz: for whole "
            f"prefixes it must be a multiple of {multiple * spacing:g} Hz. Resample, for instance "
            f"to {least * spacing:g} Hz, as Receiver.receive_samples does by itself"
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
        clock_error: float = 0.0,
    ) -> None:
        self.clock_error = clock_error
        """The share by which a sample lasts longer than it should."""
        spacing = 1e3 * spacing_khz
        self.size = _fft_size(sample_rate, spacing, subcarriers, extended)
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


def check_samples(samples: Array, slot_length: int) -> None:
    if not is_complex(samples.dtype):
        cure = advice(samples) or "; gpu_mimo.from_iq joins I and Q"
        raise ValueError(f"samples must be complex, not {samples.dtype}{cure}")
    if samples.ndim < 2 or samples.shape[-2] == 0:
        raise ValueError(
            f"samples must be (..., antenna, time), not {samples.shape}; for one antenna pass "
            "samples[None]"
        )
    if samples.shape[-1] < slot_length:
        raise ValueError(
            f"too few samples: a slot has {slot_length} at this rate, but samples "
            f"{samples.shape} have {samples.shape[-1]} on their last axis, which is time"
        )


def grid_cut(
    timing: Timing,
    symbols: Array,
    bins: Array,
    start: int = 0,
    offset: float = 0.0,
    step: float = 0.0,
) -> Cut:
    """For a slot that begins at ``start``.

    It takes out an ``offset`` in subcarriers, and a ``step`` in radians from symbol to symbol.
    """
    firsts = timing.starts[symbols] - timing.advance
    turn = -2j * np.pi * offset / timing.size  # in a sample
    # Each bin is given the phase that it would have in a window that began with the symbol.
    by_bin = np.exp(2j * np.pi * bins * timing.advance / timing.size)
    by_symbol = timing.corrections[symbols] * np.exp(turn * firsts - 1j * step * symbols)
    taper = np.exp(turn * np.arange(timing.size)) if offset else None
    factors = np.outer(by_symbol, by_bin)
    if timing.clock_error:
        lateness = timing.clock_error * (firsts + timing.size / 2)
        factors *= np.exp(-2j * np.pi * np.outer(lateness, bins) / timing.size)
    return Cut(start + firsts, timing.size, bins, factors, taper)
