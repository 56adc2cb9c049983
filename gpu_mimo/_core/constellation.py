"""The constellations of 3GPP TS 38.211 section 5.1, as array code for NumPy and CuPy.

A constellation is named by its bits per symbol. Square QAM is two Gray-coded amplitudes on the odd
integers, times ``spacing``: even bits on the real axis, odd bits on the imaginary. BPSK is one
amplitude along the diagonal.
"""

from __future__ import annotations

import math
import re

from .types import Array, Module

BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8, "1024qam": 10}
LLR_LIMIT = 1e30
"""LLRs saturate here: far beyond certainty, and a decoder can still add them in float32."""

_ROOT_HALF = math.sqrt(0.5)


def canonical_name(modulation: object) -> str:
    name = re.sub(r"[-_ ]", "", str(modulation).lower())
    name = re.sub(r"^qam(\d+)$", r"\1qam", name)
    name = "qpsk" if name == "4qam" else name
    if name not in BITS:
        raise ValueError(f"unknown modulation {modulation!r}; choose from {', '.join(BITS)}")
    return name


def spacing(bits: int) -> float:
    """Half the distance between neighbouring points, at unit mean energy."""
    return 1.0 if bits == 1 else math.sqrt(1.5 / (2**bits - 1))


def map_bits(xp: Module, bits: Array) -> Array:
    count = bits.shape[-1]
    signs = 1 - 2 * bits.astype(xp.float64)
    if count == 1:
        return (signs[..., 0] * complex(_ROOT_HALF, _ROOT_HALF)).astype(xp.complex64)
    amplitude = signs[..., -2:]
    for level in range(1, count // 2):
        first = count - 2 * level - 2
        amplitude = signs[..., first : first + 2] * (2**level - amplitude)
    return ((amplitude[..., 0] + 1j * amplitude[..., 1]) * spacing(count)).astype(xp.complex64)


def _nearest_odd(xp: Module, amplitude: Array, top: int) -> Array:
    return xp.clip(2 * xp.floor(amplitude * 0.5) + 1, -top, top)


def nearest(xp: Module, symbols: Array, bits: int) -> Array:
    """The constellation point closest to each symbol."""
    if bits == 1:
        sign = _nearest_odd(xp, symbols.real + symbols.imag, 1)
        return sign.astype(symbols.dtype) * complex(_ROOT_HALF, _ROOT_HALF)
    unit, top = spacing(bits), 2 ** (bits // 2) - 1
    real, imag = (_nearest_odd(xp, axis / unit, top) for axis in (symbols.real, symbols.imag))
    return (real + imag.astype(symbols.dtype) * 1j) * unit


def demap(xp: Module, symbols: Array, deviation: Array, bits: int, soft: bool) -> Array:
    """Max-log LLRs, or hard bits. Both are 0 where the error's deviation is infinite.

    Gray labels are mirror images about each decision boundary, so folding the amplitude at one
    bit's boundary makes the next bit a sign. For a sign the two nearest rivals are known, -1 and
    the nearest positive level, which gives the exact max-log value without a search.
    """
    unit = spacing(bits)
    if bits == 1:
        amplitude = ((symbols.real + symbols.imag) * _ROOT_HALF)[..., None]
    else:
        amplitude = xp.stack([symbols.real, symbols.imag], axis=-1) / unit
    amplitude = xp.clip(amplitude, -LLR_LIMIT, LLR_LIMIT)
    weight = xp.minimum((unit / deviation) ** 2, LLR_LIMIT)[..., None]
    known = xp.isfinite(deviation)[..., None]
    planes = []
    for level in reversed(range(max(bits // 2, 1))):
        size = xp.abs(amplitude)
        if soft:
            point = _nearest_odd(xp, size, 2 ** (level + 1) - 1)
            llr = xp.minimum((point + 1) * (2 * size + 1 - point) * weight, LLR_LIMIT)
            planes.append(xp.where(amplitude < 0, -llr, llr))
        else:
            planes.append(((amplitude < 0) & known).astype(xp.uint8))
        amplitude = 2**level - size
    return xp.concatenate(planes, axis=-1)
