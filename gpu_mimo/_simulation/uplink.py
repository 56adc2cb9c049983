"""A seeded 5G uplink slot, as the samples at a base station's antennas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import nr
from .._core.constellation import BITS, map_bits
from .._core.types import Array
from .slots import frequency_selective, gaussian

_SYMBOL_RATE = 28e3


class Uplink(NamedTuple):
    samples: Array
    """(antenna, time), at 30 kHz spacing, of slot 0."""
    fft_size: int
    bins: range
    bits: Array
    """(user, bit)."""
    snr_db: Array


def dmrs_for(users: int) -> nr.Dmrs:
    """The least that has so many ports."""
    if users > 12:
        raise ValueError(f"5G's DMRS has ports for 12 layers, not {users}")
    kind, length = 1 + (users > 8), 1 + (users > 4)
    return nr.Dmrs(nr.dmrs_symbols(length=length), kind, length, cdm_groups=kind + 1)


def send(rng: np.random.Generator, receiver: nr.Receiver, antennas: int, snr_db: float) -> Uplink:
    """Users of one layer. They lie within 3 dB of ``snr_db``, up to 1 us late and 200 Hz off."""
    grid, data, users = receiver.dmrs_grid(), receiver.data_mask, len(receiver.users)
    bits = rng.integers(0, 2, (users, data.sum(), BITS[receiver.users[0].modulation]), np.uint8)
    grid[data] = map_bits(np, bits).T
    count, levels = data.shape[1], snr_db + np.linspace(3, -3, users) * (users > 1)
    bins, size = range(-count // 2, count // 2), max(1 << (count + count // 8).bit_length(), 128)
    turns = np.multiply.outer(np.arange(14)[:, None] / _SYMBOL_RATE, rng.uniform(-200, 200, users))
    turns = turns - np.outer(np.array(bins) * 30e3, rng.uniform(0, 1e-6, users))
    grid *= 10 ** (levels / 20) * np.exp(2j * np.pi * turns)

    spectrum = np.zeros((antennas, 14, size), np.complex64)
    spectrum[..., bins] = (
        frequency_selective(rng, count, antennas, users) @ grid.transpose(1, 2, 0)
    ).transpose(1, 2, 0)
    symbols = np.fft.ifft(spectrum, norm="ortho")
    times = (np.arange(-prefix, size) for prefix in nr.cyclic_prefixes(size))
    samples = np.concatenate([symbols[:, n, each] for n, each in enumerate(times)], axis=1)
    return Uplink(
        samples + gaussian(rng, *samples.shape), size, bins, bits.reshape(users, -1), levels
    )
