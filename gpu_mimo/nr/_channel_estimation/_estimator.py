"""What the equalizer needs of the estimates: each element's noise, and which layers are in doubt.

docs/receiver-method.md has the formulas. Powers are relative to the square of the slot's peak.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import module_of, ready
from ..._core.types import Array
from .._noise_estimation._irc import NoiseEstimate
from .._setup._link import Link
from .._standard._allocation import BLOCK
from ._least_squares import PilotEstimates
from ._time_interpolation import Estimate

LATEST_DELAY = 1 / 8
"""A type 1 port whose mean delay is beyond this may be its declared partner, arriving early."""


class Estimated(NamedTuple):
    """What the first half of the chain leaves for another equalizer. Each begins with the slot."""

    channel: Array
    weights: Array
    interpolation_error: Array
    estimation_noise: Array
    """Those four are an ``Estimate``'s."""
    peak: Array
    dead: Array
    """Those two are of the ``PilotEstimates``."""
    independent: Array
    """That of the ``Residuals``."""


def maybe_swapped(link: Link, estimate: Estimate) -> Array:
    """(slot, layer): True where the layer may be its partner, which no constellation would show."""
    return (estimate.delay > LATEST_DELAY) & module_of(estimate.delay).asarray(
        link.allocation.swappable
    )


def noise_deviation(
    link: Link, seen: PilotEstimates, estimate: Estimate, noise_estimate: NoiseEstimate
) -> Array:
    """(slot, data symbol, subcarrier): of the noise and the estimate's error together.

    It is NaN, which erases, where the channel is unknown.
    """
    xp = module_of(seen.values)
    symbols = xp.asarray(link.allocation.data_symbols[:, None])
    rows = xp.asarray(link.windows.rows(BLOCK))
    level = xp.where(seen.unknown, np.nan, noise_estimate.level * link.allocation.despreading_gain)
    level = xp.repeat(level, BLOCK, axis=1)[:, None]
    variance = level * (1 + estimate.estimation_noise[:, symbols, rows])
    variance += estimate.interpolation_error[:, symbols, rows]
    return ready(xp.sqrt(variance) * seen.peak[:, None, None], seen.values.real.dtype)
