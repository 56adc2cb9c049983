"""Covariances from few samples. docs/method.md has the formulas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import adjoint, module_of, power
from .backend import Backend
from .covariance import inverse_of
from .types import Array

_LEAST_LOADING = 1e-4  # of the mean power, so that single precision can factor the result


class Moments(NamedTuple):
    level: Array
    """The mean power at the antennas that are not dead."""
    intensity: Array
    """How far to shrink the sample covariance towards white noise, from 0 to 1."""
    coloured: Array
    """True if it is further from white than chance would take it."""


def moments(residuals: Array, samples: Array) -> Moments:
    """Of (..., sample, antenna) values near 1, worth this many independent ``samples``."""
    xp, (count, antennas) = module_of(residuals), residuals.shape[-2:]
    outer = residuals @ adjoint(residuals) if count < antennas else adjoint(residuals) @ residuals
    by_antenna = power(residuals).sum(axis=-2)
    live, trace = (
        xp.maximum((by_antenna > 0).sum(axis=-1), 1),
        by_antenna.sum(axis=-1, dtype=np.float64),
    )
    # tr(S^2) / tr(S)^2, which is 1 / M for white noise and 1 for a single interferer.
    purity = power(outer).sum(axis=(-2, -1), dtype=np.float64) / (trace**2 + 1e-300)
    by_chance = (live + samples) / (live * samples + 1)
    coloured = (purity > by_chance * 1.05 + 7 / (live * samples)) & (purity * live > 1.01)
    intensity = (1 - purity / samples) / ((samples + 1) * xp.maximum(purity - 1 / live, 1e-30))
    return Moments(trace / (count * live), xp.clip(intensity, 0, 1), coloured)


def shrink(backend: Backend, residuals: Array, found: Moments) -> Array:
    """(..., M, M), over ``found.level``. It is the identity where the noise is not coloured."""
    xp, (count, antennas), real = module_of(residuals), residuals.shape[-2:], residuals.real.dtype
    unit = residuals * (1 / xp.sqrt(count * found.level + 1e-30)).astype(real)[..., None, None]
    sample, identity = unit.swapaxes(-1, -2) @ unit.conj(), xp.eye(antennas, dtype=real)
    # Shrinking towards the mean power would turn a strong interferer into noise. So the loading
    # stops at twice the noise floor: the mean eigenvalue, weighted to leave out those far above it.
    damped = inverse_of(backend, sample + 2 * identity)
    damped = damped @ damped
    floor = ((damped @ sample) * damped.conj()).real.sum(axis=(-2, -1)) / power(damped).sum(
        axis=(-2, -1)
    )
    loading = xp.maximum(xp.minimum(found.intensity, 2 * floor), _LEAST_LOADING)
    kept, loading = (
        xp.where(found.coloured, 1 - found.intensity, 0),
        xp.where(found.coloured, loading, 1),
    )
    return (
        sample * kept.astype(real)[..., None, None]
        + identity * loading.astype(real)[..., None, None]
    )
