"""Detects a slot's data from its estimates, rejecting the interference that the residuals show."""

from __future__ import annotations

import numpy as np

from .._core.arrays import module_of, ready
from .._core.backend import Backend, Spec
from .._core.estimates import Estimates
from .._core.plan import Method
from .._core.problem import whitened
from .._core.types import Array
from ._allocation import BLOCK, Allocation
from ._estimator import Estimate

_HOST_BYTES = 16 << 20  # of channels at a time


def equalize(
    backend: Backend,
    method: Method,
    allocation: Allocation,
    grid: Array,
    estimate: Estimate,
    level: Array,
    whitener: Array | None,
) -> Estimates:
    """For (slot, data element, layer), in the order of the codewords."""
    xp, (slots, _, _, antennas) = module_of(grid), grid.shape
    rows, blocks, layers = (
        xp.asarray(allocation.data_symbols),
        len(allocation.blocks),
        len(allocation.ports),
    )
    weights = ready(xp.take(estimate.weights, rows, axis=1))
    share, error = (xp.take(x, rows, axis=1) for x in (estimate.noise_share, estimate.model_error))
    noise = xp.repeat(level, BLOCK, axis=1)[:, None] * (1 + share) + error
    spec = Spec(
        grid.dtype, antennas, layers, method.mmse, method.orders, method.iterations, noisy=True
    )
    sigma, serving = backend.noise_levels(noise[..., None], spec.real)[0], backend.serving(spec)

    block_bytes = slots * len(rows) * BLOCK * antennas * layers * grid.dtype.itemsize
    step, parts = max(_HOST_BYTES // block_bytes, 1) if xp is np else blocks, []
    for first in range(0, blocks, step):
        band = slice(BLOCK * first, BLOCK * (first + step))
        known, received = estimate.channel[:, band], grid[:, rows, band]
        if whitener is not None:
            mine = whitener[:, first : first + step, None]
            by_block = known.reshape(*mine.shape[:2], -1, antennas, layers)
            known = whitened(backend, mine, by_block, 2).reshape(known.shape)
            by_block = received.reshape(slots, len(rows), -1, BLOCK, antennas)
            received = whitened(backend, mine[:, None], by_block, 1).reshape(received.shape)
        parts.append(
            serving.detect_interpolated(
                spec, ready(known), weights, ready(sigma[:, :, band]), ready(received)
            )
        )

    elements = np.flatnonzero(allocation.is_data[allocation.data_symbols])

    def data_of(pieces: tuple[Array, ...]) -> Array:
        whole = pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=2)
        whole = whole.reshape(slots, -1, *whole.shape[3:])
        return (
            whole
            if len(elements) == whole.shape[1]
            else xp.take(whole, xp.asarray(elements), axis=1)
        )

    symbols, lost, deviation = zip(*parts, strict=True)
    return Estimates(data_of(symbols), data_of(lost), data_of(deviation), True)
