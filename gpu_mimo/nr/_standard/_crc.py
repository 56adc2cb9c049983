"""The cyclic redundancy checks of TS 38.212 section 5.1. The first bit is the highest power."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..._core.types import Array

CRC16 = 0x11021
CRC24A = 0x1864CFB
CRC24B = 0x1800063
NO_CRC = 1
"""As a polynomial, it divides every message."""


def width_of(polynomial: int) -> int:
    return polynomial.bit_length() - 1


def _times_x(values: Array, polynomial: int) -> Array:
    return (values << 1) ^ (values >> (width_of(polynomial) - 1)) * np.uint32(polynomial)


def _product(values: Array, factors: Array, bits: int, polynomial: int) -> Array:
    """Modulo the polynomial, for ``factors`` of so many bits."""
    product = np.zeros(np.broadcast_shapes(values.shape, factors.shape), np.uint32)
    for bit in reversed(range(bits)):
        product = _times_x(product, polynomial) ^ values * (factors >> bit & 1)
    return product


@lru_cache(maxsize=64)
def byte_weights(polynomial: int, count: int) -> Array:
    """For each of so many bytes: the power of x that its last bit stands for, reduced."""
    width = width_of(polynomial)
    weights = np.ones(1, np.uint32)
    leap = np.array([1 << 8], np.uint32)
    while len(weights) < count:
        weights = np.concatenate([weights, _product(weights, leap, width, polynomial)])
        leap = _product(leap, leap, width, polynomial)
    return weights[count - 1 :: -1].copy()


def remainder(message: Array, polynomial: int) -> Array:
    """Of ``message (..., byte)``. It is 0 for one that ends in its CRC."""
    if polynomial == NO_CRC:
        return np.zeros(message.shape[:-1], np.uint32)
    weights = byte_weights(polynomial, message.shape[-1])
    total = np.zeros(message.shape[:-1], np.uint32)
    for bit in reversed(range(8)):
        plane = np.bitwise_xor.reduce(weights * (message >> bit & 1), axis=-1)
        total = _times_x(total, polynomial) ^ plane
    return total


def crc_of(message: Array, polynomial: int) -> Array:
    """Of ``message (..., byte)``, as a number. It too is 0 for one that ends in its CRC."""
    found = remainder(message, polynomial)
    for _ in range(width_of(polynomial)):
        found = _times_x(found, polynomial)
    return found


def with_crc(
    message: Array, polynomial: int, crcs: Callable[[Array, int], Array] = crc_of
) -> Array:
    """``message (..., byte)`` and then its CRC, which ``crcs`` finds."""
    shifts = 8 * np.arange(width_of(polynomial) // 8)[::-1]
    crc = crcs(message, polynomial)[..., None] >> shifts
    return np.concatenate([message, crc.astype(np.uint8)], axis=-1)


@lru_cache(maxsize=4)
def byte_tables(polynomial: int) -> Array:
    """(n, byte): the CRC of that byte and n zeros, in a word's high bits, for slicing-by-8."""
    messages = np.zeros((8, 256, 8), np.uint8)
    for zeros in range(8):
        messages[zeros, :, -1 - zeros] = range(256)
    return crc_of(messages, polynomial) << np.uint32(32 - width_of(polynomial))
