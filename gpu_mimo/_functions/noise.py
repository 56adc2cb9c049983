"""Measuring the noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._backends.placement import Placement
from .._core import shrinkage
from .._core.arrays import Origin, adjoint, compact, complex_dtype, module_of, take
from .._core.backend import Backend, Spec
from .._core.checks import check_channel, check_received
from .._core.chunks import Operand, Work, run
from .._core.types import Array
from .steps import basis, blockwise, energy


def estimate_noise(channel: Array, received: Array, *, backend: str = "auto") -> Array:
    """The noise variance of each received vector, from the part that no stream explains.

    Needs M > K. Each value has M - rank degrees of freedom, so average many; an antenna that is 0
    in both arrays does not count. The result is float64, where the square of any gain fits. It is
    inf where the data holds NaN or Inf, or no degree of freedom is left.

    Args:
        channel: ``(..., M, K)``.
        received: ``(..., M)``. The result has the batch shape that the two broadcast to.
        backend: As for ``Detector``.

    Raises:
        ValueError: If M <= K, the shapes do not broadcast, or an array requires gradients.

    >>> float(estimate_noise([[1], [0], [0]], [7, 3, 1]))
    5.0
    """
    return residual_noise(Placement.of(backend), channel, received)


def residual_noise(placement: Placement, channel: Array, received: Array) -> Array:
    """``estimate_noise`` on the back end, threads and device of ``placement``."""
    origin = Origin.of(channel, received)
    scope, home = placement.place(origin)
    with scope:
        channel = take(channel, "channel", home)
        received = take(received, "received", home)
        check_channel(channel.shape, mmse=True)
        m, k = channel.shape[-2:]
        if m <= k:
            raise ValueError(
                f"estimating noise needs more antennas than streams; channel is {channel.shape}"
            )
        batch = check_received(channel.shape, channel.shape[:-2], received.shape).batch
        channel = compact(channel, 2)
        spec = Spec(complex_dtype(channel.dtype, received.dtype), m, k)

        def compute(backend: Backend, block: Array, y: Array) -> Sequence[Array]:
            xp = backend.xp
            rows = basis(backend, spec, block)
            residual = y - (y @ adjoint(rows)) @ rows
            # An antenna that is switched off holds neither signal nor noise.
            live = ((block != 0).any(axis=-1)[:, None] | (y != 0)).sum(axis=-1)
            live = xp.where((y != 0).any(axis=-1), live, m)
            freedom = live - (rows != 0).any(axis=-1).sum(axis=-1)[:, None]
            variance = energy(residual) / freedom
            usable = xp.isfinite(block).all(axis=(-2, -1))[:, None] & (freedom > 0)
            return (xp.where(usable & xp.isfinite(variance), variance, np.inf),)

        received = module_of(received).broadcast_to(received, (*batch, m))
        tails = [((), np.float64)]
        (variance,) = blockwise(placement, home, spec, compute, channel, received, tails)
        return origin.give(variance)


def estimate_covariance(residuals: Array, *, backend: str = "auto") -> Array:
    """A ``noise_cov (..., M, M)`` from ``residuals (..., samples, M)`` of noise and interference.

    It is shrunk towards white noise, so it is positive definite with fewer samples than antennas,
    and it is white unless the samples show otherwise. Samples that are not finite are left out.
    With none left it is 0, which erases.

    Args:
        backend: As for ``Detector``.

    Raises:
        ValueError: If there are no samples or no antennas, or the residuals require gradients.

    >>> estimate_covariance([[1, 1], [1, -1]]).real.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    placement = Placement.of(backend)
    origin = Origin.of(residuals)
    scope, home = placement.place(origin)
    with scope:
        residuals = take(residuals, "residuals", home)
        if residuals.ndim < 2 or 0 in residuals.shape[-2:]:
            raise ValueError(f"residuals must be (..., samples, antennas), not {residuals.shape}")
        batch = residuals.shape[:-2]
        count, m = residuals.shape[-2:]
        dtype = complex_dtype(residuals.dtype)
        if 0 in batch:
            return origin.give(home.zeros((*batch, m, m), dtype))

        def compute(block: Array) -> Sequence[Array]:
            xp = module_of(block)
            values = block.astype(dtype).reshape(-1, count, m)
            finite = xp.isfinite(values).all(axis=2, keepdims=True)
            values = xp.where(finite, values, 0)
            samples = xp.maximum(finite.sum(axis=(1, 2)), 1)
            peak = xp.maximum(xp.abs(values).max(axis=(1, 2)), float(np.finfo(dtype).tiny))
            values *= (1 / peak)[:, None, None]
            found = shrinkage.moments(values, samples)
            level = (found.level * count / samples * peak * peak).astype(peak.dtype)
            covariance = shrinkage.shrink(placement.backend, values, found).covariance
            covariance = covariance * level[:, None, None]
            return [covariance.reshape(*block.shape[:-2], m, m)]

        loads = [(batch, 4 * (count + m) * m * dtype.itemsize)]
        work = Work(compute, [Operand(residuals, 2, dtype)], [batch], loads)
        with np.errstate(all="ignore"):
            (covariance,) = run(placement.backend, home, batch, work)
            return origin.give(covariance)
