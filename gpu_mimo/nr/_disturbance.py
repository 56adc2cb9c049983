"""Noise and interference, from what the channel estimates leave of the pilots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core import shrinkage
from .._core.arrays import module_of, power
from .._core.backend import Backend
from .._core.types import Array


class Residuals(NamedTuple):
    values: Array
    """(slot, block, sample, antenna)."""
    scale: Array
    """(slot,): from their power to that of the noise in the data."""
    independent: Array
    """(slot,): how many independent samples a block's are worth."""


class Disturbance(NamedTuple):
    """For each slot and resource block."""

    power: Array
    """Of noise and interference at an antenna."""
    level: Array
    """What is left of that after ``whitener``."""
    whitener: Array | None
    """It keeps the power of white noise. None if all is known to be white."""


def _steadied(level: Array, samples: Array) -> Array:
    """Draw the blocks' levels towards their mean, as far as chance explains their differences."""
    xp, mean = module_of(level), level.mean(axis=1, keepdims=True)
    chance, seen = mean**2 / samples, ((level - mean) ** 2).mean(axis=1, keepdims=True)
    return level + (mean - level) * xp.minimum(chance / (seen + 1e-300), 1)


def disturbance(backend: Backend, residuals: Residuals, reject: bool) -> Disturbance:
    values, scale, independent = residuals
    xp, samples = module_of(values), independent[:, None]
    moments = shrinkage.moments(values, samples)
    level = xp.maximum(_steadied(moments.level, samples * values.shape[-1]), 1e-15)
    if not reject or (xp is np and not moments.coloured.any()):
        return Disturbance(level * scale[:, None], level * scale[:, None], None)
    covariance = shrinkage.shrink(backend, values, moments)
    whitener = backend.whiteners(covariance, values.dtype, float(np.finfo(values.dtype).eps))[0]
    gain = power(whitener).sum(axis=(-2, -1)) / values.shape[-1]
    whitener *= (1 / xp.sqrt(gain))[..., None, None]
    left = xp.where(moments.coloured, moments.level / gain, level)
    return Disturbance(level * scale[:, None], left * scale[:, None], whitener)


def suppressor(backend: Backend, residuals: Residuals, members: Array) -> Array:
    """A whitener for each slot and window, whose blocks are ``members``.

    It is the identity unless it takes 6 dB or more off the disturbance.
    """
    values, scale, independent = residuals
    xp, antennas = module_of(values), values.shape[-1]
    pooled = xp.take(values, xp.asarray(members), axis=1).reshape(
        len(values), len(members), -1, antennas
    )
    found = disturbance(backend, Residuals(pooled, scale, independent * members.shape[1]), True)
    identity, strong = xp.eye(antennas, dtype=values.dtype), found.power > 4 * found.level
    whitener = identity if found.whitener is None else found.whitener
    return xp.where(strong[..., None, None], whitener, identity)
