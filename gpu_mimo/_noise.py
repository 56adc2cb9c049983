"""Turns ``noise_var`` or ``noise_cov`` into one level per system and a whitening."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._arrays import as_array, compact, module_of
from ._types import Array, Module, Shape

_HERMITIAN_TOLERANCE = 1e-4  # of the largest power; far above single-precision rounding
_HOST_BYTES = 1 << 20
_DEVICE_BYTES = 1 << 26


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


def _whiten(xp: Module, covariance: Array, eps: float) -> tuple[Array, Array]:
    """Inverse Cholesky factors, a row at a time, and whether each matrix is positive definite.

    The batched library routines fail the whole batch for one bad matrix, and accept a singular
    one whose last pivot happens to round up.
    """
    power = xp.diagonal(covariance, axis1=1, axis2=2).real
    scale = 1 / xp.sqrt(power)
    unit = covariance * (scale[:, :, None] * scale[:, None, :])
    good = xp.isfinite(unit).all(axis=(1, 2))
    whitener = xp.zeros_like(unit)
    for j in range(unit.shape[1]):
        done = whitener[:, :j, :j]
        overlap = (done @ unit[:, :j, j, None])[:, :, 0]
        pivot = 1 - (xp.abs(overlap) ** 2).sum(axis=1)
        row = -(overlap.conj()[:, None, :] @ done)[:, 0]
        good &= pivot > 2 * eps * (1 + (xp.abs(row) ** 2).sum(axis=1))
        root = 1 / xp.sqrt(pivot)
        whitener[:, j, :j] = row * root[:, None]
        whitener[:, j, j] = root
    return whitener * scale[:, None, :], good


def _is_hermitian(xp: Module, matrices: Array) -> Array:
    """True for matrices that hold NaN too: those are bad data, not a bad call."""
    gap = xp.abs(matrices - matrices.conj().transpose(0, 2, 1)).max(axis=(1, 2))
    return ~(gap > _HERMITIAN_TOLERANCE * xp.abs(matrices).max(axis=(1, 2)))


def diagonal_of(covariance: Array) -> Array | None:
    """The powers of host covariances that are all diagonal and positive definite, else None."""
    if module_of(covariance) is not np:
        return None
    power = np.diagonal(covariance, axis1=-2, axis2=-1)
    first = covariance[(slice(1),) * (covariance.ndim - 2)]
    if np.count_nonzero(first) > first.shape[-1] or np.count_nonzero(covariance) != power.size:
        return None
    real = np.abs(power.imag) <= _HERMITIAN_TOLERANCE * power.real
    return power.real if (real & (power.real > 0) & np.isfinite(power)).all() else None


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
        eps = float(np.finfo(covariance.dtype if covariance.dtype.kind in "fc" else float).eps)
        flat = covariance.reshape(-1, antennas, antennas)
        whitener, sigma = xp.empty(flat.shape, dtype), xp.empty(len(flat), real)
        step = max((_HOST_BYTES if xp is np else _DEVICE_BYTES) // (16 * antennas**2), 16)
        for start in range(0, len(flat), step):
            span = slice(start, start + step)
            matrices = flat[span].astype(np.complex128)
            hermitian = _is_hermitian(xp, matrices)
            if xp is np and not hermitian.all():
                where = np.unravel_index(start + hermitian.argmin(), covariance.shape[:-2])
                index = str([int(i) for i in where]) if where else ""
                raise ValueError(f"noise_cov{index} is not Hermitian")
            factor, good = _whiten(xp, matrices, eps)
            good &= hermitian
            level = 1 / xp.abs(factor).max(axis=(1, 2))
            whitener[span] = xp.where(good[:, None, None], factor * level[:, None, None], 0)
            sigma[span] = _level(xp, xp.where(good, level**2, np.nan), real)
    shape = covariance.shape
    return Noise(sigma.reshape(shape[:-2]), whitener=whitener.reshape(shape), batch=batch)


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
