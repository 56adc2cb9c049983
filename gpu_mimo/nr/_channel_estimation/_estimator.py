"""From observations to the channel, its error, and the noise and interference.

docs/receiver-method.md has the formulas. Powers are relative to the square of the slot's peak.
"""

from __future__ import annotations

import numpy as np

from ..._core import shrinkage
from ..._core.arrays import module_of, power, ready
from ..._core.types import Array
from .._noise_estimation import _irc
from .._noise_estimation._irc import Disturbance, Residuals
from .._setup._link import Link
from .._standard._allocation import BLOCK
from ._least_squares import Observations
from ._passes import PilotPasses
from ._pdp_fit import Fit, Paths
from ._time_interpolation import Estimate

LATEST_DELAY = 1 / 8
"""A type 1 port whose mean delay is beyond this may be its declared partner, arriving early."""


def _residuals(passes: PilotPasses, link: Link, seen: Observations, paths: Paths) -> Residuals:
    """What the paths leave of each block's pilots, with the antennas' noise made equal."""
    xp = module_of(seen.values)
    slots, *_, antennas = seen.values.shape
    values, in_window = passes.leave_residuals(link, seen, paths)
    independent = link.windows.size / (1 / in_window).sum(axis=1)
    values = values.reshape(slots, len(link.allocation.blocks), -1, antennas)

    weights = xp.ones((slots, antennas), values.real.dtype)
    unequal = xp.zeros(slots, bool)
    if link.reject:
        weights, unequal = passes.noise_weights(link, values, independent)
    unweighted = None
    if xp is not np or unequal.any():
        unweighted = power(values).sum(axis=(2, 3), dtype=np.float64)
        values *= weights[:, None, None]
    sums = passes.power_sums(values)
    by_block = xp.take(in_window, xp.asarray(link.windows.places), axis=1)
    moments = shrinkage.judge(sums, values.shape[2], by_block)
    total = sums.trace if unweighted is None else unweighted
    mean_power = total / (values.shape[2] * sums.live)
    return Residuals(values, independent, weights, unequal, mean_power, moments)


def _fit_through(
    passes: PilotPasses, link: Link, seen: Observations, suppressors: Array | None
) -> Fit:
    sample = passes.correlate(link, seen, suppressors)
    paths = passes.learn(link, seen, sample)
    return Fit(paths, _residuals(passes, link, seen, paths), suppressors)


def fit(passes: PilotPasses, link: Link, seen: Observations) -> Fit:
    """Fit the pilots; and again, if an interferer or some noisy antennas ruled the first fit.

    Smoothing treats all antennas alike, so the disturbance that it lets through is rejected later
    with the rest. Its filters should therefore be those for what is left after that.
    """
    first = _fit_through(passes, link, seen, suppressors=None)
    if not link.reject:
        return first
    suppressors = _irc.suppressors(passes.backend, link.windows, first.residuals)
    return first if suppressors is None else _fit_through(passes, link, seen, suppressors)


def estimate(passes: PilotPasses, link: Link, seen: Observations, found: Fit) -> Estimate:
    """Smooth across frequency, and work out the way from there to each symbol."""
    smoothed = passes.smooth(link, seen, found.paths)
    correlation = passes.dmrs_correlation(link, seen, found.suppressors, smoothed)
    return passes.chart(link, found, smoothed, correlation)


def maybe_swapped(link: Link, estimate: Estimate) -> Array:
    """(slot, layer): True where the layer may be its partner, which no constellation would show."""
    return (estimate.delay > LATEST_DELAY) & module_of(estimate.delay).asarray(
        link.allocation.swappable
    )


def noise_deviation(
    link: Link, seen: Observations, estimate: Estimate, disturbance: Disturbance
) -> Array:
    """(slot, data symbol, subcarrier): of the noise and the estimate's error together.

    It is NaN, which erases, where the channel is unknown.
    """
    xp = module_of(seen.values)
    symbols = xp.asarray(link.allocation.data_symbols[:, None])
    rows = xp.asarray(link.windows.rows(BLOCK))
    level = xp.where(seen.unknown, np.nan, disturbance.level * link.allocation.despreading_gain)
    level = xp.repeat(level, BLOCK, axis=1)[:, None]
    variance = level * (1 + estimate.noise_share[:, symbols, rows])
    variance += estimate.model_error[:, symbols, rows]
    return ready(xp.sqrt(variance) * seen.peak[:, None, None], seen.values.real.dtype)
