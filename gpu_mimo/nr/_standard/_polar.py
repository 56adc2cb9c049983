"""The polar code of uplink control information: TS 38.212 sections 5.3.1, 5.4.1 and 6.3.1."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.types import Array

LEAST_BITS = 12
CRC6 = 0b1100001
CRC11 = 0b111000100001
PARITY_PERIOD = 5
"""A parity-check bit is the sum of the message's earlier bits that lie multiples of this before."""
_MOST_WITH_CRC6 = 19
_PARITY_BITS = 3  # beside CRC6
_SUB_BLOCKS = """
    0 1 2 4 3 5 6 7 8 16 9 17 10 18 11 19 12 20 13 21 14 22 15 23 24 25 26 28 27 29 30 31
"""  # table 5.4.1.1-1


def crc_for(bits: int) -> int:
    return CRC6 if bits <= _MOST_WITH_CRC6 else CRC11


def code_blocks(bits: int, coded_bits: int) -> int:
    """Section 6.3.1.2.1. Each gets the same share, after a filler bit if the bits are odd."""
    return 2 if (bits >= 360 and coded_bits >= 1088) or bits >= 1013 else 1


class PolarCode(NamedTuple):
    """Of one code block. Its N input bits are transformed into as many of the codeword."""

    length: int
    message: Array
    """The inputs that hold the message and its CRC."""
    parity: Array
    """Those that hold parity checks. All others are frozen at 0."""
    sent: Array
    """For each coded bit: the codeword's bit that it is."""
    shortened: Array
    """The codeword's bits that are not sent because they are always 0."""


@cache
def _by_reliability() -> Array:
    _, *lines = (Path(__file__).parent / "polar_sequence.txt").read_text().splitlines()
    return np.array(" ".join(lines).split(), int)


def _length(bits: int, coded_bits: int) -> int:
    power = (coded_bits - 1).bit_length()
    if 16 * coded_bits <= 9 << power and 16 * bits < 9 * coded_bits:
        power -= 1
    return 1 << max(min(power, (8 * bits - 1).bit_length(), 10), 5)


def _channel_interleaver(count: int) -> Array:
    """Section 5.4.1.3: a triangle is written by rows, and read by columns."""
    side = math.ceil((math.sqrt(8 * count + 1) - 1) / 2)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])[:count]
    return np.argsort(columns, kind="stable")


def _parity_inputs(used: Array, bits: int, coded_bits: int) -> Array:
    """Section 5.3.1.2, from the ``used`` inputs in the order of their reliability."""
    if len(used) == bits:
        return used[:0]
    if coded_bits - bits + 3 <= 192:
        return used[:_PARITY_BITS]
    lightest = min(reversed(used[_PARITY_BITS:].tolist()), key=int.bit_count)
    return np.append(used[: _PARITY_BITS - 1], lightest)


@lru_cache(maxsize=256)
def polar_code(message_bits: int, coded_bits: int) -> PolarCode | None:
    """None if so few coded bits cannot hold the message."""
    bits = message_bits + crc_for(message_bits).bit_length() - 1
    inputs = bits + (_PARITY_BITS if message_bits <= _MOST_WITH_CRC6 else 0)
    if coded_bits < inputs:
        return None
    length = _length(bits, coded_bits)
    interleaved = np.arange(length).reshape(32, -1)[np.array(_SUB_BLOCKS.split(), int)].ravel()
    shortened = frozen = interleaved[:0]
    if coded_bits >= length:
        selected = np.resize(interleaved, coded_bits)
    elif 16 * bits <= 7 * coded_bits:
        punctured, selected = np.split(interleaved, [length - coded_bits])
        if 4 * coded_bits >= 3 * length:
            first_useful = math.ceil(3 * length / 4 - coded_bits / 2)
        else:
            first_useful = math.ceil(9 * length / 16 - coded_bits / 4)
        frozen = np.union1d(punctured, np.arange(first_useful))
    else:
        selected, shortened = np.split(interleaved, [coded_bits])
        frozen = shortened

    order = _by_reliability()
    used = order[(order < length) & ~np.isin(order, frozen)][-inputs:]
    parity = _parity_inputs(used, bits, coded_bits)
    sent = selected[_channel_interleaver(coded_bits)]
    return PolarCode(length, np.setdiff1d(used, parity), parity, sent, shortened)


def transformed(bits: Array) -> Array:
    """The codeword of the inputs ``bits (..., N)``; and the inputs of a codeword."""
    bits = bits.copy()
    for stage in range(bits.shape[-1].bit_length() - 1):
        pairs = bits.reshape(-1, 2, 1 << stage)
        pairs[:, 0] ^= pairs[:, 1]
    return bits


@lru_cache(maxsize=64)
def crc_weights(polynomial: int, count: int) -> Array:
    """For each of so many bits: the power of x that it stands for, reduced."""
    weights = [1]
    while len(weights) < count:
        doubled = weights[-1] << 1
        weights.append(min(doubled, doubled ^ polynomial))
    return np.array(weights[::-1])


def polar_encoded(code: PolarCode, message: Array) -> Array:
    polynomial = crc_for(len(message))
    crc = np.bitwise_xor.reduce(
        crc_weights(polynomial, len(code.message))[: len(message)] * message
    )
    inputs = np.zeros(code.length, np.uint8)
    inputs[code.message] = [*message, *(crc >> np.arange(polynomial.bit_length() - 1)[::-1] & 1)]
    parities = [inputs[n % PARITY_PERIOD : n : PARITY_PERIOD].sum() % 2 for n in code.parity]
    inputs[code.parity] = parities
    return transformed(inputs)[code.sent]
