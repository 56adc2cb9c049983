"""From bits to symbols."""

from __future__ import annotations

from .._core import constellation
from .._core.arrays import Origin, as_array, module_of
from .._core.types import Array


def modulate(bits: Array, modulation: str) -> Array:
    """Map ``(..., bits per symbol)`` to ``(...)`` complex64 symbols, as in 3GPP TS 38.211.

    >>> f"{modulate([0, 1], 'qpsk'):.2f}"
    '0.71-0.71j'
    """
    name = constellation.canonical_name(modulation)
    width, origin = constellation.BITS[name], Origin.of(bits)
    with origin.scope():
        bits = as_array(bits, "bits")
        if bits.shape[-1:] != (width,):
            raise ValueError(f"{name} needs bits of shape (..., {width}), not {bits.shape}")
        if not ((bits == 0) | (bits == 1)).all():
            raise ValueError("bits must be 0 or 1")
        return origin.give(constellation.map_bits(module_of(bits), bits.real))
