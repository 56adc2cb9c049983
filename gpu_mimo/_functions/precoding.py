"""Downlink beams."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._backends.placement import Placement
from .._core.arrays import Origin, compact, complex_dtype, module_of, take
from .._core.backend import Backend, Spec
from .._core.types import Array
from .steps import blockwise, inverse, normalised, warn_erased


def precode(
    channel: Array, symbols: Array, regularization: float = 0.0, *, backend: str = "auto"
) -> Array:
    """Downlink antenna signals ``(..., M)`` for ``channel (..., K, M)`` and ``symbols (..., K)``.

    The beams are the columns of ``H^H (H H^H + regularization I)^-1``, each scaled to unit norm.
    A user who cannot be served gets no beam, and a vector that is not finite gives zeros; both
    warn.

    >>> precode([[2, 0], [0, 5]], [1, -1]).real.round(6).tolist()
    [1.0, -1.0]
    """
    regularization = (
        np.asarray(regularization).item() if np.size(regularization) == 1 else regularization
    )
    if np.ndim(regularization) or not 0 <= regularization < np.inf:
        raise ValueError(f"regularization must be one number, 0 or more, not {regularization!r}")
    placement = Placement.of(backend)
    origin = Origin.of(channel, symbols)
    scope, home = placement.place(origin)
    with scope:
        channel, symbols = take(channel, "channel", home), take(symbols, "symbols", home)
        shapes = f"channel {channel.shape} and symbols {symbols.shape}"
        try:
            *batch, k, m = channel.shape
            whole = np.broadcast_shapes(tuple(batch), symbols.shape[:-1])
            if symbols.shape[-1:] != (k,) or not k or not m:
                raise ValueError
        except ValueError:
            raise ValueError(f"{shapes} must broadcast as (..., K, M) and (..., K)") from None
        if k > m and not regularization:
            raise ValueError(
                f"zero forcing cannot serve {k} users from {m} antennas ({shapes}); give a "
                "regularization, or check whether the channel's last two axes are swapped"
            )
        channel = compact(channel, 2)
        spec = Spec(
            complex_dtype(channel.dtype, symbols.dtype), m, k, mmse=bool(regularization > 0)
        )
        level = float(regularization) ** 0.5

        def compute(backend: Backend, block: Array, vectors: Array) -> Sequence[Array]:
            # The uplink of a reciprocal channel is its transpose, and has these beams as rows.
            xp = backend.xp
            rows, valid = inverse(backend, spec, block.swapaxes(-1, -2), level)
            signal = vectors @ normalised(rows)
            return xp.where(xp.isfinite(signal).all(axis=-1, keepdims=True), signal, 0), valid

        vectors = module_of(symbols).broadcast_to(symbols, (*whole, k))
        tails = [((m,), spec.dtype), ((k,), bool)]
        signal, valid = blockwise(placement, home, spec, compute, channel, vectors, tails)
        warn_erased(valid, "beams were")
        warn_erased(module_of(symbols).isfinite(symbols).all(axis=-1), "symbol vectors were")
        return origin.give(signal)
