"""Checks ``noise_var`` and ``noise_cov``, and turns variances into levels and weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .arrays import as_array, compact, module_of
from .covariance import diagonal_of
from .types import Array, Module, Shape

_LARGEST_IMAGINARY = 1e-4  # of a variance; far above single-precision rounding
_MOST_CORRELATION = 0.9999  # at 1, a matrix is as likely to be one variance repeated


class Form(NamedTuple):
    """What a plan needs to know of the noise."""

    kind: str
    """``none``; ``white`` or ``unequal`` across the antennas; or ``covariance``."""
    batch: Shape = ()
    """The batch shape that the caller's argument had."""
    distinct: Shape = ()
    """The same without its repeats."""


class Noise(NamedTuple):
    form: Form
    value: Array | float | None
    """A variance, as a number or (..., 1 or M); or (..., M, M) covariances."""


class Levels(NamedTuple):
    """After the weights, the noise is white of deviation sigma."""

    sigma: Array
    """(...); NaN where the noise is of no use."""
    weights: Array | None
    """(..., M), or None if the noise was white."""


NO_NOISE = Noise(Form("none"), None)
_NUMBER = Form("white")


def _widened(xp: Module, variance: Array) -> Array:
    if xp is np or variance.dtype != np.float32:
        return variance.astype(np.float64)
    # CuPy's kernels read subnormal numbers as 0, which would turn MMSE into ZF.
    bits = xp.ascontiguousarray(variance).view(np.int32)
    size = (bits & 0x7FFFFFFF).astype(np.float64) * 2.0**-149
    return xp.where(size < 2.0**-126, xp.where(bits < 0, -size, size), variance.astype(np.float64))


def _level(xp: Module, variance: Array, real: Any) -> Array:
    """The square root, in the working precision, where 1e-50 and 1e50 do fit."""
    sigma = xp.sqrt(variance)
    limits = np.finfo(real)
    clipped = xp.clip(sigma, float(limits.tiny), float(limits.max))
    return xp.where(xp.isfinite(sigma), xp.where(sigma > 0, clipped, 0), np.nan).astype(real)


def noiseless_share(real: Any) -> float:
    """The share of the least other variance that a noiseless antenna is given.

    It balances the error of making its weight finite against the rounding that a large one brings.
    """
    return float(float(np.finfo(real).eps) ** (2 / 3))


def levels(variance: Array, real: Any) -> Levels:
    """From ``variance (..., 1 or M)``."""
    xp = module_of(variance)
    with np.errstate(all="ignore"):
        variance = _widened(xp, variance)
        if variance.shape[-1] == 1:
            return Levels(_level(xp, variance[..., 0], real), None)
        positive = xp.where(variance > 0, variance, np.inf).min(axis=-1, keepdims=True)
        floor = xp.where(xp.isfinite(positive), positive * noiseless_share(real), 0)
        variance = xp.where(variance == 0, floor, variance)
        least = variance.min(axis=-1, keepdims=True)
        weights = xp.where(variance == least, 1, xp.sqrt(least / variance))
        return Levels(_level(xp, least[..., 0], real), weights.astype(real))


def _from_variances(variance: Array, batch: Shape) -> Noise:
    on_host = module_of(variance) is np
    if on_host and (variance == variance[..., :1]).all():
        variance = variance[..., :1]
    form = Form("white" if variance.shape[-1] == 1 else "unequal", batch, variance.shape[:-1])
    if on_host and variance.size == 1 and 1e-60 < (number := float(variance.item())) < 1e60:
        return Noise(form._replace(distinct=()), number)
    return Noise(form, variance)


def _looks_like_covariance(variance: Array, antennas: int) -> bool:
    """Hermitian and stronger on its diagonal, which variances by subcarrier are not by chance."""
    if antennas < 2 or variance.shape[-2:] != (antennas, antennas) or not variance.size:
        return False
    first = variance[(0,) * (variance.ndim - 2)].astype(complex)
    roots = np.sqrt(abs(first.diagonal()))
    beside = np.where(np.eye(antennas, dtype=bool), 0, abs(first))
    with np.errstate(invalid="ignore"):
        is_dominant = (beside < _MOST_CORRELATION * np.outer(roots, roots)).all()
    return bool(is_dominant and np.allclose(first, first.conj().T, rtol=1e-4, atol=0))


def from_variance(value: Array, antennas: int) -> Noise:
    if isinstance(value, float) and 1e-60 < value < 1e60:  # its root is normal in either precision
        return Noise(_NUMBER, float(value))
    variance = as_array(value, "noise_var")
    on_host = module_of(variance) is np  # reading device values back would stall the stream
    if on_host and _looks_like_covariance(variance, antennas):
        raise ValueError(
            f"noise_var of shape {variance.shape} holds covariance matrices: pass it as noise_cov"
        )
    if variance.dtype.kind == "c":
        if on_host and (abs(variance.imag) > _LARGEST_IMAGINARY * abs(variance.real)).any():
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
    return _from_variances(compact(variance, 0), variance.shape[:-1])


def from_covariance(backend: Any, value: Array, antennas: int) -> Noise:
    covariance = as_array(value, "noise_cov")
    if covariance.shape[-2:] != (antennas, antennas):
        raise ValueError(
            f"noise_cov must have shape (..., {antennas}, {antennas}), not {covariance.shape}"
        )
    batch = covariance.shape[:-2]
    covariance = compact(covariance, 2)
    power = diagonal_of(backend, covariance)
    if power is not None:
        return _from_variances(power, batch)
    return Noise(Form("covariance", batch, covariance.shape[:-2]), covariance)


def parse(backend: Any, variance: Array | None, covariance: Array | None, antennas: int) -> Noise:
    if covariance is None:
        return NO_NOISE if variance is None else from_variance(variance, antennas)
    if variance is not None:
        raise ValueError("give noise_var or noise_cov, not both; add the two if both apply")
    return from_covariance(backend, covariance, antennas)
