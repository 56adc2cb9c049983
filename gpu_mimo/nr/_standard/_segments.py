"""How a transport block is cut into code blocks, and which of their bits are sent.

That is TS 38.212 sections 6.2.1 to 6.2.6. A code block's *buffer* holds its codeword without the
first two columns and without the filler bits, since neither are ever sent.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from typing import NamedTuple

from ._base_graphs import LARGEST_LIFTING, LIFTINGS, MESSAGE_COLUMNS, UNSENT_COLUMNS, columns_of
from ._crc import CRC16, CRC24A, CRC24B, NO_CRC, width_of

_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # table 5.4.2.1-2: by version, in columns
_LARGEST_WITH_CRC16 = 3824


class Segments(NamedTuple):
    """What stays the same from one transmission of a transport block to the next."""

    size: int
    """Of the payload, in bits."""
    crc: int
    """Its polynomial."""
    graph: int
    lifting: int
    blocks: int
    limit: int | None = None
    """N_ref, if the buffer is limited."""

    @property
    def block_crc(self) -> int:
        """That which a code block ends in."""
        return CRC24B if self.blocks > 1 else self.crc

    @property
    def bits(self) -> int:
        """K': of a code block's message, with its CRC."""
        own_crc = width_of(CRC24B) if self.blocks > 1 else 0
        return (self.size + width_of(self.crc)) // self.blocks + own_crc

    @property
    def payload_bytes(self) -> int:
        return math.ceil(self.size / 8)

    @property
    def bytes(self) -> int:
        return math.ceil(self.bits / 8)

    @property
    def padded_bits(self) -> int:
        """K: the same with the filler bits."""
        return MESSAGE_COLUMNS[self.graph] * self.lifting

    @property
    def circle(self) -> int:
        """N_cb: the circular buffer's length with the filler bits."""
        whole = (columns_of(self.graph) - UNSENT_COLUMNS) * self.lifting
        return min(whole, self.limit or whole)

    def in_buffer(self, place: int) -> int:
        """From a place in the circular buffer with the filler bits to one without."""
        first_filler = self.bits - UNSENT_COLUMNS * self.lifting
        return place - min(max(place - first_filler, 0), self.padded_bits - self.bits)

    @property
    def buffer(self) -> int:
        return self.in_buffer(self.circle)


class Transmission(NamedTuple):
    segments: Segments
    coded_bits: int
    order: int
    """Bits per symbol, over which each code block is interleaved."""
    layers: int = 1
    version: int = 0

    @property
    def start(self) -> int:
        """k_0, in the buffer."""
        segments = self.segments
        columns = columns_of(segments.graph) - UNSENT_COLUMNS
        share = _STARTS[segments.graph][self.version] * segments.circle
        column = share // (columns * segments.lifting)
        return segments.in_buffer(column * segments.lifting) % segments.buffer

    @property
    def element_bits(self) -> int:
        return self.order * self.layers

    @property
    def short_length(self) -> int:
        """E of the first ``short_blocks`` code blocks. The others have one element more."""
        return self.coded_bits // self.element_bits // self.segments.blocks * self.element_bits

    @property
    def short_blocks(self) -> int:
        blocks = self.segments.blocks
        return blocks - self.coded_bits // self.element_bits % blocks

    def checked(self) -> Transmission:
        if self.coded_bits % self.element_bits or self.short_length == 0:
            raise ValueError(
                f"{self.coded_bits} coded bits must fill whole elements of {self.element_bits} "
                f"bits, and at least one for each of {self.segments.blocks} code blocks"
            )
        return self

    def lengths(self) -> list[int]:
        longer = self.segments.blocks - self.short_blocks
        long_length = self.short_length + self.element_bits
        return [self.short_length] * self.short_blocks + [long_length] * longer


def _message_columns(graph: int, bits: int) -> int:
    """K_b: a short message in the second graph uses fewer than there are."""
    if graph == 1 or bits > 640:
        return MESSAGE_COLUMNS[graph]
    return 9 if bits > 560 else 8 if bits > 192 else 6


def segments_of(size: int, rate: float, limited_size: int | None = None) -> Segments:
    """``limited_size`` is TBS_LBRM."""
    is_second = size <= 292 or (size <= _LARGEST_WITH_CRC16 and rate <= 0.67) or rate <= 0.25
    graph = 2 if is_second else 1
    crc = CRC16 if size <= _LARGEST_WITH_CRC16 else CRC24A
    total = size + width_of(crc)
    most = MESSAGE_COLUMNS[graph] * LARGEST_LIFTING
    blocks = 1 if total <= most else math.ceil(total / (most - width_of(CRC24B)))
    if total % (8 * blocks):
        raise ValueError(
            f"size={size} is not a transport block's: with its CRC it must make {blocks} code "
            "blocks of whole bytes, as the sizes of TS 38.214 do"
        )
    limit = None if limited_size is None else 3 * limited_size // (2 * blocks)
    segments = Segments(size, crc, graph, LARGEST_LIFTING, blocks, limit)
    if limit is not None and limit < segments.bits:
        raise ValueError(f"limited_buffer={limited_size} is too small for a block of {size} bits")
    columns = _message_columns(graph, total)
    return segments._replace(lifting=LIFTINGS[bisect_left(LIFTINGS, segments.bits / columns)])


def bare_block(bits: int, graph: int, lifting: int) -> Segments:
    """One LDPC codeword, without a CRC."""
    return Segments(bits, NO_CRC, graph, lifting, blocks=1)
