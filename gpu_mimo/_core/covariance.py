"""Whitening matrices from noise covariances, with a verdict on each."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import module_of
from .types import Array, Module

_HERMITIAN_TOLERANCE = 1e-4  # of the largest power; far above single-precision rounding
_HOST_BYTES = 1 << 20
_DEVICE_BYTES = 1 << 26
_WORTH_A_CALL = 10  # antennas from which a LAPACK call per matrix beats array code


def _parts(matrices: Array) -> Array:
    return module_of(matrices).ascontiguousarray(matrices).view(np.finfo(matrices.dtype).dtype)


def _invert_by_rows(xp: Module, matrices: Array) -> Array:
    """Inverse Cholesky factors, with NaN or Inf where there is none.

    The batched library routines give no verdict per matrix: one bad matrix fails them all.
    """
    inverse = xp.zeros_like(matrices)
    inverse[:, 0, 0] = 1 / xp.sqrt(matrices[:, 0, 0].real)
    for j in range(1, matrices.shape[1]):
        done = inverse[:, :j, :j]
        overlap = (done @ matrices[:, :j, j, None])[:, :, 0]
        root = 1 / xp.sqrt(matrices[:, j, j].real - (_parts(overlap) ** 2).sum(axis=1))
        inverse[:, j, :j] = (overlap.conj()[:, None, :] @ done)[:, 0] * -root[:, None]
        inverse[:, j, j] = root
    return inverse


def _invert_with_lapack(matrices: Array) -> Array:
    """The same, in place. LAPACK sees each matrix transposed, so it works on the upper triangle."""
    from scipy.linalg import get_lapack_funcs

    potrf, trtri = get_lapack_funcs(("potrf", "trtri"), dtype=matrices.dtype)
    for matrix in matrices:
        factor, failed = potrf(matrix.T, overwrite_a=True)
        matrix[...] = np.nan if failed else trtri(factor, overwrite_c=True)[0].T
    return matrices


def _is_hermitian(xp: Module, matrices: Array, power: Array) -> Array:
    """True for matrices that hold NaN too: those are bad data, not a bad call."""
    gap = xp.abs(_parts(matrices - matrices.conj().swapaxes(1, 2))).max(axis=(1, 2))
    return ~(gap > _HERMITIAN_TOLERANCE * xp.abs(power).max(axis=1))


def _whiten(xp: Module, matrices: Array, power: Array, eps: float) -> tuple[Array, Array]:
    scale = 1 / xp.sqrt(power)
    unit = matrices * (scale[:, :, None] * scale[:, None, :])
    finite = xp.isfinite(_parts(unit)).all(axis=(1, 2))
    lapack = xp is np and unit.shape[1] >= _WORTH_A_CALL
    inverse = _invert_with_lapack(unit) if lapack else _invert_by_rows(xp, unit)
    # A singular matrix whose pivot happened to round up leaves a row of about 1 / sqrt(eps).
    growth = (_parts(inverse) ** 2).sum(axis=2)
    good = finite & (growth * (2 * eps) < 1).all(axis=1)
    level = 1 / scale.max(axis=1)
    inverse *= (scale * level[:, None])[:, None, :]
    return xp.where(good[:, None, None], inverse, 0), xp.where(good, level, np.nan)


def whiteners(covariance: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """W (..., M, M) and sigma (...), such that W C W^H = sigma^2 I.

    Where C is not positive definite, W is 0 and sigma NaN. One that is not Hermitian raises on the
    host, and is treated the same on a GPU, where looking would stall the stream.
    """
    xp, shape = module_of(covariance), covariance.shape
    eps = float(np.finfo(covariance.dtype if covariance.dtype.kind in "fc" else float).eps)
    precise = np.dtype(np.complex128) if eps < 1e-10 else dtype
    flat = covariance.reshape(-1, *shape[-2:])
    whitener, sigma = xp.empty(flat.shape, dtype), xp.empty(len(flat), np.float64)
    step = max((_HOST_BYTES if xp is np else _DEVICE_BYTES) // (16 * shape[-1] ** 2), 16)
    for start in range(0, len(flat), step):
        span = slice(start, start + step)
        matrices = flat[span].astype(precise, order="C", copy=False)
        power = xp.diagonal(matrices, axis1=1, axis2=2).real
        hermitian = _is_hermitian(xp, matrices, power)
        if xp is np and not hermitian.all():
            where = np.unravel_index(start + hermitian.argmin(), shape[:-2])
            raise ValueError(f"noise_cov{list(map(int, where)) or ''} is not Hermitian")
        whitener[span], level = _whiten(xp, matrices, power, eps)
        sigma[span] = xp.where(hermitian, level, np.nan)
    return whitener.reshape(shape), sigma.reshape(shape[:-2])


def diagonal_of(covariance: Array) -> Array | None:
    """The powers of host covariances that are all diagonal and positive definite, else None."""
    if module_of(covariance) is not np:
        return None
    power = np.diagonal(covariance, axis1=-2, axis2=-1)
    first = covariance[(slice(1),) * (covariance.ndim - 2)]
    if np.count_nonzero(first) > first.shape[-1] or np.count_nonzero(covariance) != power.size:
        return None
    power = power.copy()
    real = np.abs(power.imag) <= _HERMITIAN_TOLERANCE * power.real
    return power.real if (real & (power.real > 0) & np.isfinite(power)).all() else None
