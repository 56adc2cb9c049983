"""Turns ``noise_var`` or ``noise_cov`` into one level per system and a whitening."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .arrays import as_array, compact, module_of
from .covariance import diagonal_of, whiteners
from .types import Array, Module, Shape


class Noise(NamedTuple):
    """After ``weights`` or ``whitener``, the noise is white with standard deviation ``sigma``."""

    sigma: Array
    """(...). NaN erases the system."""
    weights: Array | None = None
    """(..., M)."""
    whitener: Array | None = None
    """(..., M, M), applied from the left."""
    batch: Shape = ()
    """The batch shape that the caller's argument had."""

    @property
    def is_white(self) -> bool:
        return self.weights is None and self.whitener is None


def _level(xp: Module, variance: Array, real: Any) -> Array:
    """The square root, in the working precision, where 1e-50 and 1e50 do fit."""
    sigma = xp.sqrt(variance)
    limits = np.finfo(real)
    clipped = xp.clip(sigma, float(limits.tiny), float(limits.max))
    return xp.where(xp.isfinite(sigma), xp.where(sigma > 0, clipped, 0), np.nan).astype(real)


def _from_variances(variance: Array, real: Any, batch: Shape) -> Noise:
    xp = module_of(variance)
    variance = variance.astype(np.float64)
    least = variance.min(axis=-1, keepdims=True)
    if variance.shape[-1] == 1 or (xp is np and (variance == least).all()):
        return Noise(_level(xp, least[..., 0], real), batch=batch)
    # A noiseless antenna would take an infinite weight. This one balances the error of making it
    # finite against the rounding error that a large weight brings.
    positive = xp.where(variance > 0, variance, np.inf).min(axis=-1, keepdims=True)
    floor = xp.where(xp.isfinite(positive), positive * float(np.finfo(real).eps) ** (2 / 3), 0)
    variance = xp.where(variance == 0, floor, variance)
    least = variance.min(axis=-1, keepdims=True)
    weights = xp.where(variance == least, 1, xp.sqrt(least / variance))
    return Noise(_level(xp, least[..., 0], real), weights.astype(real), batch=batch)


def is_ordinary(variance: object) -> bool:
    """A plain number whose square root is a normal number in either precision."""
    return isinstance(variance, float) and 1e-60 < variance < 1e60


def from_variance(value: Array, antennas: int, real: Any) -> Noise:
    if is_ordinary(value):
        return Noise(np.array(value**0.5, real))
    variance = as_array(value, "noise_var")
    on_host = module_of(variance) is np  # reading device values back would stall the stream
    if variance.dtype.kind == "c":
        if on_host and variance.imag.any():
            raise ValueError("noise_var must be real; pass a covariance matrix as noise_cov")
        variance = variance.real
    if on_host and not (variance >= 0).all():
        raise ValueError("noise_var must not be negative or NaN")
    if variance.ndim == 0:
        variance = variance.reshape(1)
    if variance.shape[-1] not in (1, antennas):
        raise ValueError(
            f"noise_var of shape {variance.shape} does not broadcast against (..., {antennas}): "
            "its last axis is the antenna; for one value per subcarrier use noise_var[..., None]"
        )
    with np.errstate(all="ignore"):
        return _from_variances(compact(variance, 0), real, variance.shape[:-1])


def from_covariance(value: Array, antennas: int, dtype: np.dtype[Any]) -> Noise:
    covariance = as_array(value, "noise_cov")
    if covariance.shape[-2:] != (antennas, antennas):
        raise ValueError(
            f"noise_cov must have shape (..., {antennas}, {antennas}), not {covariance.shape}"
        )
    xp, real, batch = module_of(covariance), np.finfo(dtype).dtype, covariance.shape[:-2]
    covariance = compact(covariance, 2)
    with np.errstate(all="ignore"):
        power = diagonal_of(covariance)
        if power is not None:
            return _from_variances(power, real, batch)
        whitener, sigma = whiteners(covariance, dtype)
        return Noise(_level(xp, sigma**2, real), whitener=whitener, batch=batch)


def parse(
    variance: Array | None, covariance: Array | None, antennas: int, dtype: np.dtype[Any]
) -> Noise | None:
    if covariance is None:
        if variance is None:
            return None
        return from_variance(variance, antennas, np.finfo(dtype).dtype)
    if variance is not None:
        raise ValueError("give noise_var or noise_cov, not both; add the two if both apply")
    return from_covariance(covariance, antennas, dtype)
