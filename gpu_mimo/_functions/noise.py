"""Measuring the noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.arrays import Origin, compact, complex_dtype, module_of, take
from .._core.backend import Backend, Spec
from .._core.checks import check_channel, check_received
from .._core.types import Array
from .._detector import Detector
from .steps import basis, blockwise, energy


def estimate_noise(channel: Array, received: Array, *, backend: str = "auto") -> Array:
    """The noise variance of each received vector, from the part that no stream explains.

    Needs M > K. Each value has M - rank degrees of freedom, so average many; an antenna that is 0
    in both arrays does not count. The result is float64, where the square of any gain fits. It is
    inf where the data holds NaN or Inf, or no degree of freedom is left.

    >>> float(estimate_noise([[1], [0], [0]], [7, 3, 1]))
    5.0
    """
    return residual_noise(Detector(backend=backend), channel, received)


def residual_noise(detector: Detector, channel: Array, received: Array) -> Array:
    """``estimate_noise`` on the back end, threads and device of ``detector``."""
    origin = Origin.of(channel, received)
    scope, home = detector._place(origin)
    with scope:
        channel, received = take(channel, "channel", home), take(received, "received", home)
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
            xp, rows = backend.xp, basis(backend, spec, block)
            residual = y - (y @ rows.conj().swapaxes(-1, -2)) @ rows
            # An antenna that is switched off holds neither signal nor noise.
            live = ((block != 0).any(axis=-1)[:, None] | (y != 0)).sum(axis=-1)
            live = xp.where((y != 0).any(axis=-1), live, m)
            freedom = live - (rows != 0).any(axis=-1).sum(axis=-1)[:, None]
            variance = energy(residual) / freedom
            usable = xp.isfinite(block).all(axis=(-2, -1))[:, None] & (freedom > 0)
            return (xp.where(usable & xp.isfinite(variance), variance, np.inf),)

        received = module_of(received).broadcast_to(received, (*batch, m))
        tails = [((), np.float64)]
        (variance,) = blockwise(detector, home, spec, compute, channel, received, tails)
        return origin.give(variance)
