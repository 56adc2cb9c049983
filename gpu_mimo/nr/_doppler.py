"""Carries a channel from the DMRS to every symbol, and says how wrong it will be there.

A layer's channel turns at its frequency offset, and fades as in Clarke's model. Both follow from
its correlation between successive DMRS. Rates are in radians per symbol.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.arrays import module_of, power
from .._core.backend import Backend
from .._core.covariance import inverse_of
from .._core.types import Array
from ._allocation import Allocation

_ARRIVALS = np.cos(np.pi * (np.arange(6) + 0.5) / 12)  # cosines whose mean is J0, up to 20 radians


class Interpolation(NamedTuple):
    """For each slot and layer."""

    offset: Array
    spread: Array
    weights: Array
    """(..., symbol, DMRS)."""
    matched: Array
    """(..., symbol): the estimate's correlation with the channel, over that at a DMRS."""
    signal_gain: Array
    noise_gain: Array
    """(..., symbol): what the weights do to the power of the channel, and of the noise."""


def correlation(channel: Array, noise: Array) -> Array:
    """From one DMRS to the next, of (slot, subcarrier, DMRS, antenna, layer) with ``noise``."""
    xp = module_of(channel)
    if channel.shape[2] == 1:
        return xp.ones(noise.shape, np.complex128)
    conjugate = channel.conj()
    lagged = (
        (channel[:, :, 1:] * conjugate[:, :, :-1])
        .mean(axis=1)
        .mean(axis=(1, 2), dtype=np.complex128)
    )
    own = (channel * conjugate).mean(axis=1).real
    signal = (own[:, 1:] + own[:, :-1]).mean(axis=(1, 2)) / 2 - noise
    return lagged / xp.maximum(xp.maximum(signal, xp.abs(lagged)), 1e-300)


def interpolation(
    backend: Backend, allocation: Allocation, correlation: Array, snr: Array
) -> Interpolation:
    """``snr`` is that of one DMRS's smoothed estimate, and 0 for a layer that is silent."""
    xp, times = module_of(snr), allocation.occasions.mean(axis=1)
    gap = max((times[-1] - times[0]) / max(len(times) - 1, 1), 1)
    offset = xp.angle(correlation) / gap
    # The inverse of J0(x) = (1 - x^2 / 8)^2, which holds until J0 is small.
    spread = xp.sqrt(8 * xp.maximum(1 - xp.sqrt(xp.abs(correlation)), 0)) / gap

    def between(first: Array) -> Array:
        lags = xp.asarray(first[:, None] - times)
        angles = (spread[..., None, None] * lags)[..., None] * xp.asarray(_ARRIVALS)
        return xp.cos(angles).mean(axis=-1) * xp.exp(1j * offset[..., None, None] * lags)

    among, towards = between(times), between(np.arange(len(allocation.symbols)))
    noise = (1 / xp.clip(snr, 1e-6, 1e9))[..., None, None]
    weights = towards @ inverse_of(backend, among + noise * xp.eye(len(times)))
    # The smoothing has shrunk the estimates already, by as much as a steady channel needs.
    weights *= (1 + noise / len(times)) * (snr > 0)[..., None, None]
    matched = (weights * towards.conj()).real.sum(axis=-1)
    signal_gain = ((weights @ among) * weights.conj()).real.sum(axis=-1)
    return Interpolation(offset, spread, weights, matched, signal_gain, power(weights).sum(axis=-1))
