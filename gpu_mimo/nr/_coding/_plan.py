"""What follows from a user's grant and their share of an allocation."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

from ..._core.types import Array
from .._setup._link import Codeword
from .._standard._config import bits_of
from .._standard._grant import Grant
from .._standard._mcs import MOST_ELEMENTS, block_size, scheme_of
from .._standard._multiplexing import Layout, Payloads, layout_of, padded_ack_bits
from .._standard._segments import Transmission, segments_of
from ._control import Field
from ._schedule import KEPT_CODES, Decoded, Progress, Schedule

CONTROLS = ("ack", "csi1", "csi2")


class Pattern(NamedTuple):
    """What decoding needs to know of an allocation. The defaults are for older pickles."""

    elements_in_block: tuple[int, ...] | None = None
    """See ``Payloads``."""
    is_precoded: bool = False
    first_hop: int = 0
    """Its symbols; 0 without frequency hopping."""


class Share(NamedTuple):
    """What an allocation gives one user."""

    modulation: str
    layers: int
    blocks: int
    elements: int
    pattern: Pattern


def shares_of(codewords: Sequence[Codeword], blocks: int, pattern: Pattern) -> list[Share]:
    shares = []
    for modulation, layers, symbols in codewords:
        count = layers.stop - layers.start
        shares.append(
            Share(modulation, count, blocks, (symbols.stop - symbols.start) // count, pattern)
        )
    return shares


class Plan(NamedTuple):
    """How one user's codeword is made up."""

    grant: Grant
    share: Share
    rate: float
    """That which chose the base graph."""
    sent: Transmission | None
    """None if there is no data."""
    layout: Layout | None
    """None if there is no control information."""

    @property
    def for_anyone(self) -> Plan:
        """The same without what seeds the scrambling, as a key for what does not depend on that."""
        return Plan(_anyones_grant(_coding_of(self.grant)), *self[1:])

    @property
    def order(self) -> int:
        return bits_of(self.share.modulation)

    @property
    def element_bits(self) -> int:
        return self.order * self.share.layers

    @property
    def fields(self) -> dict[str, Field]:
        """Each kind of control information that it has."""
        uci = self.grant.uci
        if uci is None:
            return {}
        fields = {
            "ack": Field(uci.ack_bits, padded_ack_bits(uci, self.sent is not None), self.order),
            "csi1": Field(uci.csi1_bits, uci.csi1_bits, self.order),
            "csi2": Field(uci.csi2_bits, uci.csi2_bits, self.order),
        }
        return {kind: field for kind, field in fields.items() if field.bits}

    def coded_bits(self, kind: str) -> int:
        """Of the data, or of one kind of control information."""
        if kind == "data":
            return self.sent.coded_bits if self.sent else 0
        return self.layout.elements_of(kind) * self.element_bits if self.layout else 0


class FirstTry(NamedTuple):
    """What a retransmission keeps, whatever its MCS: TS 38.212 section 6.2.2."""

    size: int
    rate: float


class Assignment(NamedTuple):
    """What a decoder is to do for one user."""

    plan: Plan
    schedule: Schedule | None
    earlier: Progress | None


class Finding(NamedTuple):
    """What it found. Every array begins with the slot."""

    decoded: Decoded | None
    controls: dict[str, tuple[Array, Array, Array]]
    """By kind: the LLRs, the message and its margin."""


def rate_of(grant: Grant, share: Share) -> float | None:
    """None for an MCS that marks a retransmission."""
    if grant.mcs is None:
        return grant.rate
    bits = bits_of(share.modulation)
    scheme = scheme_of(
        str(grant.mcs_table), grant.mcs, share.pattern.is_precoded, has_bpsk=bits == 1
    )
    if scheme.bits != bits:
        raise ValueError(
            f"mcs={grant.mcs} of table {grant.mcs_table} has {scheme.bits} bits to a symbol, but "
            f"the user was received as {share.modulation}; check mcs_table and the modulation"
        )
    return scheme.rate


_coding_of = attrgetter(*(field.name for field in dataclasses.fields(Grant)[2:]))
"""All of a grant but the two numbers that seed its scrambling."""


@lru_cache(maxsize=1024)
def _anyones_grant(coding: tuple[Any, ...]) -> Grant:
    return Grant(0, 0, *coding)


def plan_of(grant: Grant, share: Share, first_try: FirstTry | None = None) -> Plan:
    known = _plan_for_anyone(_coding_of(grant), share, first_try)
    return Plan(grant, share, known.rate, known.sent, known.layout)


@lru_cache(maxsize=KEPT_CODES)
def _plan_for_anyone(coding: tuple[Any, ...], share: Share, first_try: FirstTry | None) -> Plan:
    grant = _anyones_grant(coding)
    order = bits_of(share.modulation)
    rate = rate_of(grant, share)
    size = grant.size
    if first_try is not None and (size != 0 or rate is None):
        size = first_try.size if size is None else size
        rate = first_try.rate
    if rate is None:
        raise ValueError(
            f"mcs={grant.mcs} marks a retransmission, and has no rate: pass previous=, or give "
            "the first transmission's rate and size"
        )
    if size is None:
        elements = share.blocks * min(
            share.elements // share.blocks - grant.overhead, MOST_ELEMENTS
        )
        size = block_size(elements * rate * order * share.layers, rate)
    segments = segments_of(size, rate, grant.limited_buffer) if size else None

    layout = None
    elements = share.elements
    if grant.uci is not None:
        elements_in_block = share.pattern.elements_in_block
        if elements_in_block is None:
            raise ValueError(
                "this slot was pickled before slots kept what uci needs; receive it anew"
            )
        data_bits = segments.blocks * segments.padded_bits if segments else 0
        pattern = share.pattern
        layout = layout_of(
            Payloads(
                grant.uci,
                elements_in_block,
                share.blocks,
                data_bits,
                rate * order,
                pattern.first_hop,
            )
        )
        elements = layout.elements_of("data")
    elif segments is None:
        raise ValueError("size=0 is for control information alone, so it needs uci")
    sent = None
    if segments is not None:
        sent = Transmission(
            segments, elements * order * share.layers, order, share.layers, grant.rv
        )
        sent.checked()
    return Plan(grant, share, rate, sent, layout)
