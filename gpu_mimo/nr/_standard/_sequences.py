"""The pseudo-random sequences of TS 38.211."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._core.checks import whole_number
from ..._core.types import Array

_DEGREE = 31
_SKIPPED = 1600


def _m_sequence(seed: int, taps: tuple[int, ...], length: int) -> Array:
    """x(n + 31) is the sum of x(n + tap). Squaring the polynomial doubles each distance."""
    x = np.zeros(2 * length, np.uint8)
    x[:_DEGREE] = [seed >> i & 1 for i in range(_DEGREE)]
    known = _DEGREE
    while known < length:
        stretch = 1 << ((known // _DEGREE).bit_length() - 1)
        first = known - _DEGREE * stretch
        count = (_DEGREE - max(taps)) * stretch
        for tap in taps:
            x[known : known + count] ^= x[first + tap * stretch :][:count]
        known += count
    return x[:length]


def gold(seed: int, length: int) -> Array:
    """Section 5.2.1."""
    total = _SKIPPED + length
    return (_m_sequence(1, (0, 3), total) ^ _m_sequence(seed, (0, 1, 2, 3), total))[_SKIPPED:]


def gold_jumps(length: int) -> Array:
    """(word, 2): what gives 32 bits of the sequence from any seed, for a word past ``length``.

    The first is the word of the first m-sequence, with its first bit the lowest. The second has a
    bit for each of the second m-sequence's first 31 shifts that sums to it at that place.
    """
    words = length // 32 + 1
    total = _SKIPPED + 32 * words
    first = np.packbits(_m_sequence(1, (0, 3), total)[_SKIPPED:], bitorder="little").view("<u4")
    terms = np.zeros(words, np.uint32)
    for bit in range(_DEGREE):
        terms |= _m_sequence(1 << bit, (0, 1, 2, 3), total)[_SKIPPED::32].astype(np.uint32) << bit
    return np.column_stack([first, terms])


@lru_cache(maxsize=1024)
def dmrs_sequence(symbol: int, n_id: int, n_scid: int, first: int, count: int) -> Array:
    """r(first) onwards of section 6.4.1.1.1.1, for a symbol counted from the frame's start."""
    seed = (2**17 * (symbol + 1) * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31
    signs = 1.0 - 2 * gold(seed, 2 * (first + count))[2 * first :]
    return (signs * 0.5**0.5).view(np.complex128)


def scrambling_seed(rnti: int, n_id: int) -> int:
    return rnti * 2**15 + n_id


def scrambling_sequence(rnti: int, n_id: int, length: int) -> Array:
    """The bits that section 6.3.1.1 adds to a codeword. To descramble, negate the LLRs at its ones.

    Args:
        rnti: The user's radio network temporary identifier.
        n_id: The data scrambling identity, or the cell's if none is configured.
        length: The codeword's bits. The result is ``(length,)``, uint8.

    Raises:
        ValueError: If a number is negative or outside the standard's range.

    >>> scrambling_sequence(1, 1, 8).tolist()
    [0, 0, 0, 1, 0, 0, 1, 1]
    """
    seed = scrambling_seed(
        whole_number("rnti", rnti, 0, 65535), whole_number("n_id", n_id, 0, 1023)
    )
    return gold(seed, whole_number("length", length, 0))
