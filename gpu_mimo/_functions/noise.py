"""Measuring the noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.arrays import Origin, compact, complex_dtype
from .._core.backend import Backend, Spec
from .._core.checks import check_channel, check_received
from .._core.layout import by_system, by_vector, layout_of
from .._core.types import Array
from .._detector import Detector, take
from .steps import basis, blockwise, energy


def estimate_noise(channel: Array, received: Array, *, backend: str = "auto") -> Array:
    """The noise variance of each received vector, from the part that no stream explains.

    Needs M > K. Each value has M - rank degrees of freedom, so average many. The result is
    float64, where the square of any gain fits, and inf where the data holds NaN or Inf.

    >>> float(estimate_noise([[1], [0], [0]], [7, 3, 1]))
    5.0
    """
    return residual_noise(Detector(backend=backend), channel, received)


def residual_noise(detector: Detector, channel: Array, received: Array) -> Array:
    """``estimate_noise`` on the back end, threads and device of ``detector``."""
    origin = Origin.of(channel, received)
    with detector._working(origin) as home:
        channel, received = take(channel, "channel", home), take(received, "received", home)
        check_channel(channel.shape, mmse=True)
        m, k = channel.shape[-2:]
        if m <= k:
            raise ValueError(
                f"estimating noise needs more antennas than streams; channel is {channel.shape}"
            )
        batch = check_received(channel.shape, channel.shape[:-2], received.shape).batch
        channel = compact(channel, 2)
        spec = Spec(complex_dtype(channel, received), m, k)

        def compute(backend: Backend, block: Array, vectors: Array) -> Sequence[Array]:
            xp, rows, y = backend.xp, basis(backend, spec, block), by_system(vectors)
            residual = y - (y @ rows.conj().swapaxes(-1, -2)) @ rows
            variance = energy(residual) / (m - (rows != 0).any(axis=-1).sum(axis=-1))[..., None]
            usable = xp.isfinite(block).all(axis=(-2, -1))[..., None] & xp.isfinite(variance)
            return (by_vector(xp.where(usable, variance, np.inf), vectors.shape)[..., 0],)

        layout, tails = layout_of(channel.shape[:-2], batch), [((), np.float64)]
        (variance,) = blockwise(detector, home, spec, layout, compute, channel, received, tails)
        return origin.give(variance)
