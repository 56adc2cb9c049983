"""From bits to symbols."""

from __future__ import annotations

from .._core import constellation
from .._core.arrays import Origin, as_array, module_of
from .._core.types import Array


def modulate(bits: Array, modulation: str | Array) -> Array:
    """Map ``(..., bits per symbol)`` to ``(...)`` complex64 symbols, as in 3GPP TS 38.211.

    ``modulation`` may also be 2^b points. Point i has the bits of i, most significant first.

    Raises:
        ValueError: If the modulation is unknown, the last axis does not fit it, or a bit is neither
            0 nor 1.

    >>> f"{modulate([0, 1], 'qpsk'):.2f}"
    '0.71-0.71j'
    """
    width, name, points = constellation.Constellation.of(modulation)
    origin = Origin.of(bits)
    with origin.scope():
        bits = as_array(bits, "bits")
        if bits.shape[-1:] != (width,):
            name = name or f"a constellation of {len(points)} points"
            raise ValueError(f"{name} needs bits of shape (..., {width}), not {bits.shape}")
        if not ((bits == 0) | (bits == 1)).all():
            raise ValueError("bits must be 0 or 1")
        xp = module_of(bits)
        if not points:
            return origin.give(constellation.map_bits(xp, bits.real))
        index = ((bits != 0) * 2 ** xp.arange(width - 1, -1, -1)).sum(axis=-1)
        return origin.give(xp.asarray(points, xp.complex64)[index])
