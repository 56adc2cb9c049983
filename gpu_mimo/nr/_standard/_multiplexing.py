"""Which resource elements hold control information: TS 38.212 sections 6.3.2.4 and 6.2.7.

Elements are numbered as they carry the codeword: by symbol, and within one by subcarrier.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ._allocation import BLOCK
from ._grant import Uci

_PUNCTURING_BITS = 2  # so few of HARQ-ACK overwrite what else was to be sent


class Payloads(NamedTuple):
    """What shares an allocation."""

    uci: Uci
    elements_in_block: tuple[int, ...]
    """By symbol: a resource block's elements that are not DMRS."""
    blocks: int
    data_bits: int
    """Of all code blocks, with their CRCs and filler bits."""
    symbol_bits: float
    """The rate times the bits per symbol."""
    first_hop: int = 0
    """Its symbols; 0 without frequency hopping."""


class SymbolUse(NamedTuple):
    """Counts of one OFDM symbol's elements. Each kind lies evenly among those that it may take."""

    elements: int
    reserved: int
    """For HARQ-ACK, which takes its own among these. CSI part 1 keeps out of them."""
    ack: int
    csi1: int
    csi2: int


class Layout(NamedTuple):
    symbols: tuple[SymbolUse, ...]
    punctures: bool
    """Whether CSI part 2 and the data take the reserved elements too, and HARQ-ACK overwrites."""

    def elements_of(self, kind: str) -> int:
        if kind != "data":
            return sum(getattr(symbol, kind) for symbol in self.symbols)
        others = ("csi1", "csi2") if self.punctures else ("ack", "csi1", "csi2")
        return self.elements_of("elements") - sum(map(self.elements_of, others))


class Places(NamedTuple):
    """Each is a list of elements."""

    data: Array
    ack: Array
    csi1: Array
    csi2: Array
    """A short HARQ-ACK's may also be among these and the data's, which it then overwrites."""


class _Counts(NamedTuple):
    ack: int
    reserved: int
    csi1: int
    csi2: int


def padded_ack_bits(uci: Uci, has_data: bool) -> int:
    """Beside CSI part 1 alone, fewer than two are padded with zeros: section 6.3.2.1.1."""
    if uci.csi1_bits and not (has_data or uci.csi2_bits):
        return max(uci.ack_bits, _PUNCTURING_BITS)
    return uci.ack_bits


def _exact(value: float) -> Fraction:
    """The decimal that was meant, since the counts are rounded up."""
    return Fraction(str(value))


def _counts(payloads: Payloads, in_all: int, after_dmrs: int) -> _Counts:
    """From so many elements that may hold control information."""
    uci = payloads.uci
    alpha = _exact(uci.alpha)
    has_data = payloads.data_bits > 0
    per_bit = Fraction(in_all, payloads.data_bits) if has_data else 1 / _exact(payloads.symbol_bits)

    def wanted(bits: int, beta: float) -> int:
        crc = 11 if bits >= 20 else 6 if bits >= 12 else 0
        return math.ceil((bits + crc) * _exact(beta) * per_bit)

    most_ack = math.ceil(alpha * after_dmrs)
    ack = min(wanted(padded_ack_bits(uci, has_data), uci.ack_beta), most_ack)
    punctures = uci.ack_bits <= _PUNCTURING_BITS
    reserved = min(wanted(_PUNCTURING_BITS, uci.ack_beta), most_ack) if punctures else 0
    room = math.ceil(alpha * in_all) if has_data else in_all
    csi1 = room - (reserved if punctures else ack)
    if has_data or uci.csi2_bits or not uci.csi1_bits:
        csi1 = min(wanted(uci.csi1_bits, uci.csi1_beta), csi1)
    csi2 = room - (0 if punctures else ack) - csi1
    if has_data or not uci.csi2_bits:
        csi2 = min(wanted(uci.csi2_bits, uci.csi2_beta), csi2)
    return _Counts(ack, reserved, csi1, csi2)


def _shared_out(count: int, room: list[int]) -> list[int]:
    """By symbol: how many of so many elements it takes, if the earlier ones are filled first."""
    taken = []
    for free in room:
        taken.append(min(max(count, 0), free))
        count -= taken[-1]
    return taken


def _less(room: list[int], taken: list[int]) -> list[int]:
    return [free - count for free, count in zip(room, taken, strict=True)]


class _Hop:
    """By symbol: the elements that each kind may take."""

    def __init__(self, elements_in_block: tuple[int, ...], blocks: int) -> None:
        self.elements = [blocks * count for count in elements_in_block]
        self.usable = [count * (count == BLOCK * blocks) for count in self.elements]
        first_dmrs = self.usable.index(0)
        self.after_dmrs = [0] * first_dmrs + self.usable[first_dmrs:]

    def filled(self, counts: _Counts, punctures: bool) -> list[SymbolUse]:
        reserved = _shared_out(counts.reserved if punctures else counts.ack, self.after_dmrs)
        ack = _shared_out(counts.ack, reserved)
        unreserved = _less(self.usable, reserved)
        csi1 = _shared_out(counts.csi1, unreserved)
        csi2 = _shared_out(counts.csi2, _less(self.usable if punctures else unreserved, csi1))
        return [*map(SymbolUse, self.elements, reserved, ack, csi1, csi2)]


@lru_cache(maxsize=256)
def layout_of(payloads: Payloads) -> Layout:
    by_symbol = payloads.elements_in_block
    whole = _Hop(by_symbol, payloads.blocks)
    counts = _counts(payloads, sum(whole.usable), sum(whole.after_dmrs))
    punctures = payloads.uci.ack_bits <= _PUNCTURING_BITS
    if not payloads.first_hop:
        return Layout(tuple(whole.filled(counts, punctures)), punctures)
    if not payloads.data_bits:
        raise ValueError("control information without data is not supported with second_hop")
    # The first hop takes the smaller half of each kind.
    first = _Hop(by_symbol[: payloads.first_hop], payloads.blocks)
    second = _Hop(by_symbol[payloads.first_hop :], payloads.blocks)
    uses = first.filled(_Counts(*(count // 2 for count in counts)), punctures)
    uses += second.filled(_Counts(*(count - count // 2 for count in counts)), punctures)
    return Layout(tuple(uses), punctures)


def _evenly(free: Array, count: int) -> Array:
    return free[:: len(free) // count][:count] if count else free[:0]


@lru_cache(maxsize=64)
def places_of(layout: Layout) -> Places:
    by_symbol = []
    first = 0
    for use in layout.symbols:
        is_free = np.ones(use.elements, bool)
        reserved = _evenly(np.flatnonzero(is_free), use.reserved)
        is_free[reserved] = False
        csi1 = _evenly(np.flatnonzero(is_free), use.csi1)
        is_free[reserved] = layout.punctures
        is_free[csi1] = False
        csi2 = _evenly(np.flatnonzero(is_free), use.csi2)
        is_free[csi2] = False
        own = Places(np.flatnonzero(is_free), _evenly(reserved, use.ack), csi1, csi2)
        by_symbol.append([first + each for each in own])
        first += use.elements
    return Places(*map(np.concatenate, zip(*by_symbol, strict=True)))
