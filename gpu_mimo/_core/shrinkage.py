"""Covariances from few samples. docs/method.md has the formulas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import adjoint, module_of, power, ready
from .backend import Backend
from .covariance import inverse_of
from .types import Array

LEAST_LOADING = 1e-4
"""Of the mean power, so that single precision can factor the result."""
CHANCE_MARGIN = 1.05
CHANCE_TAIL = 7.0
"""White noise's purity stays under its mean times the first, plus the second over antennas times
samples, which is five standard deviations."""
LEAST_COLOUR = 1.01
"""Of white noise's purity. Whitening less would gain nothing."""
DAMPING = 2.0
"""Of the mean power. Eigenvalues far above this have no say in the noise floor."""


class PowerSums(NamedTuple):
    """Of the sum S of the samples' outer products, in float64."""

    trace: Array
    squares: Array
    """The trace of S^2."""
    live: Array
    """The antennas that are not 0 throughout; at least 1."""


class Moments(NamedTuple):
    level: Array
    """The mean power at the antennas that are not dead."""
    purity: Array
    """tr(S^2) / tr(S)^2: 1 / M for white noise, and 1 for a single interferer."""
    intensity: Array
    """How far to shrink the sample covariance towards white noise, from 0 to 1."""
    coloured: Array
    """True if it is further from white than chance would take it."""


class Shrunk(NamedTuple):
    """Both are over the level of the ``Moments``."""

    covariance: Array
    """(..., M, M). It is the identity where the noise is not coloured."""
    floor: Array
    """The noise at an antenna, without the interferers."""


def power_sums(residuals: Array) -> PowerSums:
    """Of (..., sample, antenna) values near 1."""
    count, antennas = residuals.shape[-2:]
    outer = residuals @ adjoint(residuals) if count < antennas else adjoint(residuals) @ residuals
    by_antenna = power(residuals).sum(axis=-2)
    return PowerSums(
        trace=by_antenna.sum(axis=-1, dtype=np.float64),
        squares=_inner_products(outer, outer),
        live=module_of(residuals).maximum((by_antenna > 0).sum(axis=-1), 1),
    )


def judge(sums: PowerSums, count: int, samples: Array) -> Moments:
    """For ``count`` samples that are worth so many independent ``samples``."""
    xp = module_of(sums.trace)
    live = sums.live
    purity = sums.squares / (sums.trace**2 + 1e-300)
    by_chance = (live + samples) / (live * samples + 1)
    unlikely = purity > by_chance * CHANCE_MARGIN + CHANCE_TAIL / (live * samples)
    intensity = (1 - purity / samples) / ((samples + 1) * xp.maximum(purity - 1 / live, 1e-30))
    return Moments(
        level=sums.trace / (count * live),
        purity=purity,
        intensity=xp.clip(intensity, 0, 1),
        coloured=unlikely & (purity * live > LEAST_COLOUR),
    )


def moments(residuals: Array, samples: Array) -> Moments:
    """Of (..., sample, antenna) values near 1, worth this many independent ``samples``."""
    return judge(power_sums(residuals), residuals.shape[-2], samples)


def _inner_products(one: Array, other: Array) -> Array:
    """The real part of tr(one^H other), in float64."""
    real = one.real.dtype
    rows = ready(one).view(real)[..., None, :] @ ready(other).view(real)[..., None]
    return rows.sum(axis=(-3, -2, -1), dtype=np.float64)


def _noise_floor(backend: Backend, sample: Array) -> Array:
    """The mean eigenvalue, weighted to leave out those far above the mean power, which is 1."""
    identity = backend.xp.eye(sample.shape[-1], dtype=sample.real.dtype)
    damped = inverse_of(backend, sample + DAMPING * identity)
    squared = damped @ damped
    # The weights are (eigenvalue + DAMPING)^-4, so the weighted mean follows from two traces.
    third = _inner_products(squared, damped)
    return backend.xp.maximum(third / _inner_products(squared, squared) - DAMPING, 0)


def shrink(
    backend: Backend, residuals: Array, found: Moments, least_floors: Array | float = 0.0
) -> Shrunk:
    """The covariance of ``residuals``, loaded by at least so many times its noise floor."""
    xp = module_of(residuals)
    count, antennas = residuals.shape[-2:]
    real = residuals.real.dtype
    unit = residuals * (1 / xp.sqrt(count * found.level + 1e-30)).astype(real)[..., None, None]
    sample = unit.swapaxes(-1, -2) @ unit.conj()
    # Shrinking towards the mean power would turn a strong interferer into noise. So the loading
    # stops at twice the noise floor.
    floor = _noise_floor(backend, sample)
    loading = xp.maximum(xp.minimum(found.intensity, 2 * floor), least_floors * floor)
    loading = xp.where(found.coloured, xp.maximum(loading, LEAST_LOADING), 1).astype(real)
    kept = xp.where(found.coloured, 1 - found.intensity, 0).astype(real)
    white = xp.eye(antennas, dtype=real) * loading[..., None, None]
    return Shrunk(sample * kept[..., None, None] + white, floor)
