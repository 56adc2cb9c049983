"""Decides whether anybody sent on a declared port.

The hard case is a signal under the wrong scrambling, as from a wrong slot number: it is noise along
the band, but the same at every antenna, so many antennas are no more evidence than one.
docs/receiver-method.md has the tests and their false-alarm rate.
"""

from __future__ import annotations

from ..._core.arrays import module_of
from ..._core.types import Array
from .._setup._windows import WINDOW, PathModel, Windows
from ._pdp import periodogram

TAIL_DEVIATIONS = 3.0
TAIL_SKEW = 3.5
"""These two bound the SNR that a fit finds in noise alone, in 99 trials of 100."""
CHANCE_PURITY = 4.0
"""Over the antennas times the samples: what white noise seldom exceeds its own purity by."""
OVERFIT = 600.0
OVERFIT_DECAY = 5
"""With one or two snapshots a fit can explain nearly all of the noise, and finds so much more."""
DOMINANT = 0.5
"""A port with this share of its partner's power is taken to have a part in their structure."""
LEAKAGE = 3e-4
"""The share of a port's power that can show in its partner's estimate."""
MOST_LEAKAGE = 10.0
"""Over the estimate's noise. Leaks grow no further, since the filters sharpen with the SNR."""
_PEAK_ALARMS = 1.5e-3
_PEAKS_PER_PILOT = 1.5  # independent tries, on a grid of two delays for each pilot


def peak_limit(pilots: int, repeats: float) -> float:
    """The share of the energy that one delay seldom gets from so many ``repeats`` of noise."""
    from scipy.special import betaincinv

    chance = _PEAK_ALARMS / (_PEAKS_PER_PILOT * pilots)
    return 1 - float(betaincinv((pilots - 1) * repeats, repeats, chance))


def stationarity_limit(windows: Windows, columns: int) -> float:
    """Noise gives 1 / (pilots + 2). The first factor on that is its simulated quantile of 99.5%.

    Overlapping windows see the same noise twice, which makes it look more stationary. So does the
    product of two slots' Gold sequences, by up to a factor of 2 in a whole window.
    """
    pilots = windows.model.pilots
    quantile = min(5.2, 2.6 + 9 / pilots**0.5)
    gold = 1 + (windows.size / WINDOW) ** 2
    return float(quantile * windows.repetition(columns) * gold / (pilots + 2))


def has_structure(model: PathModel, sample: Array, peak: float, stationarity: float) -> Array:
    """(slot, observation): whether the pilots hold paths, by two tests that count no antennas.

    Either one delay has much of the energy; or the correlation between pilots depends on their
    distance alone, so that it shows in the periodogram. The last two arguments are their limits.
    """
    xp = module_of(sample)
    pilots = model.pilots
    found = periodogram(sample, model.paths(xp.zeros((1, 1))))
    diagonal = xp.diagonal(sample, axis1=-2, axis2=-1)
    peaked = found.max(axis=-1) > peak * diagonal.sum(axis=-1)

    ripple = pilots * ((found - found.mean(axis=-1, keepdims=True)) ** 2).mean(axis=-1)
    own_powers = diagonal[..., : pilots // 2] + diagonal[..., pilots // 2 :]
    correlations = (sample**2).sum(axis=(-2, -1)) - (own_powers**2).sum(axis=-1) / 2
    return peaked | (ripple > stationarity * correlations)


def independent_antennas(purity: Array, samples: Array, antennas: int) -> Array:
    """(slot,): 1 over the interference's share in its strongest direction, from its mean purity."""
    xp = module_of(purity)
    unbiased = (purity * samples - 1) / xp.maximum(samples - purity, 1e-3)
    white = (1 + CHANCE_PURITY / samples) / antennas
    strongest = 1 / antennas + xp.sqrt(xp.maximum(unbiased - white, 0))
    return 1 / xp.minimum(strongest, 1)


def is_present(snr: Array, trials: Array, vouched: Array, leakage: Array) -> Array:
    """Whether a layer's estimate holds more than noise and its partner port would put there.

    Noise alone gives an ``snr`` that is roughly chi-squared over so many independent ``trials``. A
    layer is ``vouched`` for if its pilots have a structure that is not just its partner's.
    """
    chance = TAIL_DEVIATIONS / trials**0.5 + TAIL_SKEW / trials
    overfit = OVERFIT / trials**OVERFIT_DECAY * ~vouched
    return snr > chance + overfit + module_of(snr).minimum(leakage, MOST_LEAKAGE)
