"""Codes and decodes uplink control information (UCI), and detects when it was not sent (DTX).

Up to 11 bits are found by trying them all: TS 38.212 section 5.3.3. Longer messages are polar
coded. Either way the likeliest message has two rivals: the next likeliest, and DTX, in which the
elements hold data or noise. Its *margin* is its log odds over the stronger of them, or 0.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from .._standard._polar import LEAST_BITS, code_blocks, polar_code, polar_encoded
from . import _polar_decoder

MOST_SHORT_BITS = LEAST_BITS - 1
SUREST_LLR = 4.0
"""Against DTX no LLR counts for more, so a message outlasts a sixth of its bits being jammed."""
RULED_OUT = math.log(100)
"""At these log odds DTX is no longer a short code's rival. TS 38.104 allows 1% of false ACKs."""

# Table 5.3.3.3-1: each message bit's 32 coded bits, the first of them the highest.
_BASIS = """
    FFFFFFFF CC95A5D2 5A7089BE 39CC64B6 07C3E38E 003FF07E
    2671B8CE 0DAF22D6 371843BE 62ED85B2 FFFF0F42
"""


class Field(NamedTuple):
    """One kind of control information, as it was sent."""

    bits: int
    padded_bits: int
    """With the zeros that were added before coding."""
    order: int
    """Bits per symbol."""

    @property
    def has_placeholders(self) -> bool:
        return self.padded_bits <= 2 and self.order > 1


@lru_cache(maxsize=64)
def generator(field: Field) -> Array:
    """(bit, coded bit) for one period of a short code. A placeholder for a 1 depends on no bit."""
    if field.padded_bits > 2:
        words = np.frombuffer(bytes.fromhex(_BASIS), np.uint8).reshape(MOST_SHORT_BITS, -1)
        return np.unpackbits(words[: field.bits], axis=1)
    simplex = np.array([[1]] if field.padded_bits == 1 else [[1, 0, 1], [0, 1, 1]], np.uint8)
    simplex = simplex[: field.bits]
    if field.order == 1:
        return simplex
    pairs = np.tile(simplex, 2).reshape(field.bits, -1, 2)
    return np.pad(pairs, [(0, 0), (0, 0), (0, field.order - 2)]).reshape(field.bits, -1)


def placeholders(field: Field) -> Array:
    """For one period: whether the coded bit is a 1 that only puts the symbol in a corner."""
    return field.has_placeholders & (np.arange(generator(field).shape[1]) % field.order >= 2)


@lru_cache(maxsize=64)
def _codebook(field: Field) -> tuple[Array, Array]:
    """Every message, and one period of its coded bits."""
    messages = (np.arange(1 << field.bits)[:, None] >> np.arange(field.bits) & 1).astype(np.uint8)
    return messages, messages @ generator(field) % 2 | placeholders(field)


def descrambling(signs: Array, field: Field) -> Array:
    """Placeholders are not scrambled like other bits; see TS 38.211 section 6.3.1.1."""
    if not field.has_placeholders:
        return signs
    by_symbol = signs.reshape(-1, field.order).copy()
    by_symbol[:, 2:] = abs(by_symbol[:, 2:])
    if field.padded_bits == 1:
        by_symbol[:, 1] = by_symbol[:, 0]
    return by_symbol.ravel()


def encode(message: Array, field: Field, length: int) -> Array:
    """So many coded bits, before scrambling."""
    if field.bits <= MOST_SHORT_BITS:
        return np.resize(message @ generator(field) % 2 | placeholders(field), length)
    blocks = code_blocks(field.bits, length)
    parts = np.pad(message, (field.bits % blocks, 0)).reshape(blocks, -1)
    code = polar_code(parts.shape[1], length // blocks)
    if code is None:
        raise ValueError(f"{field.bits} bits of control information do not fit {length} coded bits")
    coded = np.concatenate([polar_encoded(code, part) for part in parts])
    return np.pad(coded, (0, length % blocks))


def _odds_over_dtx(llrs: Array, coded: Array, bits: int) -> Array:
    """The log odds of one message of so many bits over random coded bits.

    Under DTX each bit's likelihood ratio has a mean of 1 whatever the LLRs' sizes. So odds of x
    come by chance at most once in x.
    """
    agreement = np.clip(np.where(coded, -llrs, llrs), -SUREST_LLR, SUREST_LLR)
    return np.log(2 / (1 + np.exp(-agreement))).sum(axis=-1) - bits * math.log(2)


def _short(llrs: Array, field: Field) -> tuple[Array, Array]:
    messages, codewords = _codebook(field)
    period = codewords.shape[1]
    periods = -(-llrs.shape[1] // period)
    padded = np.pad(llrs, [(0, 0), (0, periods * period - llrs.shape[1])])
    folded = padded.reshape(len(llrs), periods, period).sum(axis=1)
    scores = np.where(placeholders(field), 0, folded) @ (0.5 - codewords.T)
    ranked = np.sort(scores, axis=1)
    best = scores.argmax(axis=1)
    over_dtx = _odds_over_dtx(padded, np.tile(codewords[best], periods), field.bits)
    over_dtx[over_dtx > RULED_OUT] = np.inf
    return messages[best], np.minimum(ranked[:, -1] - ranked[:, -2], over_dtx)


def _polar(llrs: Array, field: Field) -> tuple[Array, Array]:
    count = len(llrs)
    blocks = code_blocks(field.bits, llrs.shape[1])
    bits = -(-field.bits // blocks)
    coded_bits = llrs.shape[1] // blocks
    code = polar_code(bits, coded_bits)
    if code is None:
        return np.zeros((count, field.bits), np.uint8), np.zeros(count)
    llrs = llrs[:, : blocks * coded_bits].reshape(count * blocks, coded_bits)
    found = _polar_decoder.candidates(code, bits, llrs)
    best = np.arange(len(llrs)), found.costs.argmin(axis=1)
    least, next_least = np.sort(found.costs, axis=1)[:, :2].T
    has_passed = np.isfinite(least)
    over_next = np.subtract(next_least, least, out=np.zeros(len(llrs)), where=has_passed)
    margins = np.minimum(over_next, _odds_over_dtx(llrs, found.coded[best], bits))
    messages = found.messages[best].reshape(count, blocks * bits)
    return messages[:, -field.bits :], margins.reshape(count, blocks).min(axis=1)


def decode(llrs: Array, field: Field) -> tuple[Array, Array]:
    """The likeliest message of ``llrs (slot, coded bit)``, and its margin."""
    find = _short if field.bits <= MOST_SHORT_BITS else _polar
    messages, margins = find(llrs.astype(np.float64), field)
    return np.ascontiguousarray(messages), np.maximum(margins, 0)
