"""Carries a channel from the DMRS to every symbol, and says how wrong it will be there.

A layer's channel turns at its frequency offset, and fades as in Clarke's model. Both follow from
its correlation between successive DMRS. Rates are in radians per symbol.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import module_of, power
from ..._core.backend import Backend
from ..._core.covariance import inverse_of
from ..._core.types import Array
from .._setup._windows import WINDOW
from .._standard._allocation import BLOCK, Allocation

ARRIVALS = 6
"""Angles of arrival. The mean of their cosines is J0, up to 20 radians."""
SNR_LIMIT = 1e6
"""An estimate's SNR is taken to lie within this factor of 1, which keeps the algebra regular."""
FIRST_PROBE = 2
"""The first subcarrier on which the fading is measured."""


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


def probe_stride(blocks: int) -> int:
    """Subcarriers between those on which the fading is measured. Narrow allocations need more."""
    return 4 if blocks < 2 * WINDOW else BLOCK


def dmrs_gap(allocation: Allocation) -> float:
    """The mean number of symbols from one DMRS to the next; 1 if there is no next."""
    starts = allocation.dmrs.symbols
    return max((starts[-1] - starts[0]) / max(len(starts) - 1, 1), 1)


def correlation(channel: Array, noise: Array) -> Array:
    """(slot, layer): from one DMRS to the next, at most 1 in size.

    ``channel (slot, subcarrier, layer, DMRS, antenna)`` holds ``noise (slot, layer)``, which is
    independent between DMRS.
    """
    xp = module_of(channel)
    if channel.shape[3] == 1:
        return xp.ones(noise.shape, np.complex128)
    lagged = (channel[:, :, :, 1:] * channel[:, :, :, :-1].conj()).mean(axis=1)
    lagged = lagged.mean(axis=(2, 3), dtype=np.complex128)
    own = power(channel).mean(axis=1).astype(np.float64)
    signal = (own[:, :, 1:] + own[:, :, :-1]).mean(axis=(2, 3)) / 2 - noise
    return lagged / xp.maximum(xp.maximum(signal, xp.abs(lagged)), 1e-300)


def _clarke(spread: Array, lags: Array) -> Array:
    """J0(spread x lags), as (slot, layer, *lags.shape)."""
    xp = module_of(spread)
    cosines = np.cos(np.pi * (np.arange(ARRIVALS) + 0.5) / (2 * ARRIVALS))
    angles = spread[..., None, None, None] * xp.asarray(lags[..., None] * cosines)
    return xp.cos(angles).mean(axis=-1)


def interpolation(
    backend: Backend, allocation: Allocation, correlation: Array, snr: Array
) -> Interpolation:
    """Wiener filters in time. ``snr`` is that of one DMRS's estimate, and 0 for an absent layer."""
    xp = backend.xp
    gap = dmrs_gap(allocation)
    offset = xp.angle(correlation) / gap
    # The inverse of J0(x) = (1 - x^2 / 8)^2, which holds until J0 is small.
    spread = xp.sqrt(8 * xp.maximum(1 - xp.sqrt(xp.abs(correlation)), 0)) / gap

    times = allocation.occasions.mean(axis=1)
    lags = np.arange(len(allocation.symbols))[:, None] - times
    among = _clarke(spread, times[:, None] - times)
    towards = _clarke(spread, lags)
    noise = (1 / xp.clip(snr, 1 / SNR_LIMIT, SNR_LIMIT))[..., None, None]
    weights = towards @ inverse_of(backend, among + noise * xp.eye(len(times)))
    # The smoothing has shrunk the estimates already, by as much as a steady channel needs.
    weights *= (1 + noise / len(times)) * (snr > 0)[..., None, None]
    return Interpolation(
        offset=offset,
        spread=spread,
        weights=weights * xp.exp(1j * offset[..., None, None] * xp.asarray(lags)),
        matched=(weights * towards).sum(axis=-1),
        signal_gain=((weights @ among) * weights).sum(axis=-1),
        noise_gain=(weights**2).sum(axis=-1),
    )
