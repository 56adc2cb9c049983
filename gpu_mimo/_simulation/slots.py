"""Seeded channels and transmissions for the demo, the benchmark and error-rate sweeps.

Channel entries and symbols have unit mean energy. SNR is per stream and per receive antenna, so
the noise variance is 10 ** (-SNR / 10) whatever the numbers of antennas and streams.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._core.constellation import BITS, map_bits
from .._core.types import Array

_SPACING_HZ = 30e3
_DELAY_SPREAD_S = 300e-9
_TAPS = 24


class Slot(NamedTuple):
    channel: Array
    """(subcarrier, antenna, stream)."""
    received: Array
    """(symbol, subcarrier, antenna)."""
    sent: Array
    bits: Array
    noise_var: float


def gaussian(rng: Any, *shape: int) -> Array:
    """Circular complex64 values of unit variance."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def rayleigh(rng: Any, count: int, m: int, k: int, correlation: float = 0) -> Array:
    """Independent channels in which antennas i and j correlate by ``correlation ** |i - j|``."""
    channel = gaussian(rng, count, m, k)
    for antenna in range(1, m if correlation else 0):
        channel[:, antenna] *= (1 - correlation**2) ** 0.5
        channel[:, antenna] += correlation * channel[:, antenna - 1]
    return channel


def frequency_selective(rng: np.random.Generator, subcarriers: int, m: int, k: int) -> Array:
    """Rayleigh taps with an exponential power-delay profile, seen at 30 kHz spacing."""
    delays = np.linspace(0, 6, _TAPS)
    powers = np.exp(-delays) / np.exp(-delays).sum()
    cycles = np.outer(np.arange(subcarriers) * _SPACING_HZ, delays * _DELAY_SPREAD_S)
    response = (np.exp(-2j * np.pi * cycles) * powers**0.5).astype(np.complex64)
    return (response @ gaussian(rng, _TAPS, m * k)).reshape(subcarriers, m, k)


def transmit(
    rng: np.random.Generator, channel: Array, symbols: int, modulation: str, snr_db: float
) -> Slot:
    count, m, k = channel.shape
    bits = rng.integers(0, 2, (symbols, count, k, BITS[modulation]), np.uint8)
    sent = map_bits(np, bits)
    noise_var = 10 ** (-snr_db / 10)
    received = gaussian(rng, symbols, count, m)
    received *= noise_var**0.5
    received += (channel @ sent.transpose(1, 2, 0)).transpose(2, 0, 1)
    return Slot(channel, received, sent, bits, noise_var)
