"""Noise and interference, from what the channel estimates leave of the pilots."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._core import shrinkage
from ..._core.arrays import adjoint, module_of, power
from ..._core.backend import Backend
from ..._core.types import Array
from .._setup._windows import Windows

LEAST_LEVEL = 1e-15
"""Of the square of the slot's peak: the noise of a slot that has none."""
STRONG_INTERFERER = 4.0
"""Interference that is this much, 6 dB, over its noise floor is worth a second fit."""
SUPPRESSOR_LOADING = 8.0
"""In noise floors, times antennas over samples. A whitener also lowers the very noise that it was
made from, which is not that of the paths in the first fit. With less loading, those would stand out
as a user in the second."""


class Residuals(NamedTuple):
    values: Array
    """(slot, block, sample, antenna), over the slot's peak and times ``weights``."""
    independent: Array
    """(slot,): how many independent samples a block's are worth, as a harmonic mean."""
    weights: Array
    """(slot, antenna): what makes the antennas' own noise equal."""
    unequal: Array
    """(slot,): whether those are other than 1."""
    power: Array
    """(slot, block): at an antenna, before the weights."""
    moments: shrinkage.Moments
    """(slot, block): of ``values``."""


class NoiseEstimate(NamedTuple):
    """For each slot and resource block, in a pilot and over the square of the slot's peak."""

    power: Array
    """Of noise and interference at an antenna."""
    level: Array
    """What is left of that after the antennas' weights and ``whitener``."""
    whitener: Array | None
    """(antenna, antenna), transposed. It keeps the power of white noise. None if all is white."""
    coloured: Array | None
    """False where that is the identity."""


def independent_samples(filters: Array, per_block: int, occasions: int) -> Array:
    """(slot, block of a window): what its residuals are worth, which ``filters`` have made alike.

    ``filters`` is (slot, observation, pilot, pilot), with rows of unit norm. A fit is freest at a
    window's ends, and leaves the least there.
    """
    slots, observations, pilots, _ = filters.shape
    rows = filters.reshape(slots, observations, -1, per_block, pilots)
    overlap = power(rows @ adjoint(rows)).sum(axis=(1, 3, 4))
    return occasions * (observations * per_block) ** 2 / overlap


def _steadied(level: Array, samples: Array) -> Array:
    """Draw the blocks' levels towards their mean, as far as chance explains their differences."""
    xp = module_of(level)
    blocks = level.shape[-1]
    mean = level.sum(axis=-1, keepdims=True) / blocks
    chance = blocks * mean**2 / samples
    seen = ((level - mean) ** 2).sum(axis=-1, keepdims=True)
    steadied = level + (mean - level) * xp.minimum(chance / (seen + 1e-300), 1)
    return xp.maximum(steadied, LEAST_LEVEL)


def _whiteners(backend: Backend, covariance: Array) -> tuple[Array, Array]:
    """Whiteners that keep the power of white noise, and the factor that they take off the rest."""
    dtype = covariance.dtype
    whitener, _ = backend.whiteners(covariance, dtype, float(np.finfo(dtype).eps))
    gain = power(whitener).sum(axis=(-2, -1)) / covariance.shape[-1]
    whitener *= (1 / backend.xp.sqrt(gain))[..., None, None]
    return whitener, gain


def _among(flags: Array) -> tuple[Any, ...]:
    """An index of the flagged items; on a GPU, which would have to wait to see which, of all."""
    return np.nonzero(flags) if module_of(flags) is np else (...,)


def _known_to_be_none(flags: Array) -> bool:
    return module_of(flags) is np and not flags.any()


def _identities(values: Array, count: int) -> Array:
    """(slot, count, antenna, antenna), for ``values (slot, ..., antenna)``."""
    xp = module_of(values)
    identity = xp.eye(values.shape[-1], dtype=values.dtype)
    return xp.tile(identity, (len(values), count, 1, 1))


def noise_estimate(backend: Backend, residuals: Residuals, reject: bool) -> NoiseEstimate:
    """Each block's, with a whitener if interference is to be rejected."""
    moments = residuals.moments
    samples = residuals.independent[:, None] * residuals.values.shape[-1]
    unweighted = _steadied(residuals.power, samples)
    level = _steadied(moments.level, samples)
    if not reject or _known_to_be_none(moments.coloured):
        return NoiseEstimate(unweighted, level, whitener=None, coloured=None)

    blocks = _among(moments.coloured)
    chosen = shrinkage.Moments(*(field[blocks] for field in moments))
    shrunk = shrinkage.shrink(backend, residuals.values[blocks], chosen)
    whitener = _identities(residuals.values, level.shape[1])
    whitener[blocks], gain = _whiteners(backend, shrunk.covariance)
    level[blocks] = backend.xp.where(chosen.coloured, chosen.level / gain, level[blocks])
    return NoiseEstimate(unweighted, level, whitener, moments.coloured)


def _strong_interferers(backend: Backend, windows: Windows, residuals: Residuals) -> Array | None:
    """(slot, window, antenna, antenna): whiteners against them; None if there surely are none."""
    if _known_to_be_none(residuals.moments.coloured):
        return None
    xp = backend.xp
    members = xp.asarray(windows.members(1))
    suspected = xp.take(residuals.moments.coloured, members, axis=1).any(axis=2)
    among = _among(suspected)
    slots = xp.broadcast_to(xp.arange(len(suspected))[:, None], suspected.shape)[among]
    blocks = xp.broadcast_to(members, (*suspected.shape, windows.size))[among]
    antennas = residuals.values.shape[-1]
    pooled = residuals.values[slots[..., None], blocks].reshape(*slots.shape, -1, antennas)
    samples = residuals.independent[slots] * windows.size

    moments = shrinkage.moments(pooled, samples)
    shrunk = shrinkage.shrink(backend, pooled, moments, SUPPRESSOR_LOADING * antennas / samples)
    strong = suspected[among] & moments.coloured & (shrunk.floor * STRONG_INTERFERER < 1)
    if _known_to_be_none(strong):
        return None
    candidates, _ = _whiteners(backend, shrunk.covariance)
    whitener = _identities(residuals.values, windows.count)
    whitener[among] = xp.where(strong[..., None, None], candidates, whitener[among])
    return whitener


def suppressors(backend: Backend, windows: Windows, residuals: Residuals) -> Array | None:
    """(slot, window, antenna, antenna): the antennas' weights, then a strong interferer's whitener.

    None if all are known to be the identity.
    """
    whitener = _strong_interferers(backend, windows, residuals)
    if whitener is None:
        if _known_to_be_none(residuals.unequal):
            return None
        whitener = _identities(residuals.values, windows.count)
    return residuals.weights[:, None, :, None] * whitener
