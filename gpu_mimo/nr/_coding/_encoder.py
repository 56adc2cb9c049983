"""From code blocks to their coded bits: the LDPC encoder, rate matching and bit interleaving."""

from __future__ import annotations

import numpy as np

from ..._core.types import Array
from .._standard._base_graphs import (
    CORE_ROWS,
    MESSAGE_COLUMNS,
    UNSENT_COLUMNS,
    Edge,
    first_parity_shift,
    rows_of,
)
from .._standard._segments import Segments, Transmission
from ._schedule import Row


def parity_rows(graph: int, lifting: int) -> list[Row]:
    """In the columns' order: each parity column, as the sum of shifts of earlier columns."""
    rows = rows_of(graph, lifting)
    first = MESSAGE_COLUMNS[graph]
    core = [edge for row in rows[:CORE_ROWS] for edge in row]
    left = first_parity_shift(graph, lifting)
    message = (Edge(column, (shift - left) % lifting) for column, shift in core if column < first)
    # After that each row but the core's last has one new column, its last, which is not shifted.
    later = (Row(row[:-1], row[-1].column) for row in rows[: CORE_ROWS - 1] + rows[CORE_ROWS:])
    return [Row(tuple(message), first), *later]


def _add_parity(segments: Segments, word: Array) -> None:
    """``word`` is (column, z, codeword), with the message and zeros."""
    lifting = segments.lifting
    for edges, own in parity_rows(segments.graph, lifting):
        if own >= len(word):
            break
        for column, shift in edges:
            word[own, : lifting - shift] ^= word[column, shift:]
            word[own, lifting - shift :] ^= word[column, :shift]


def _buffers(segments: Segments, messages: Array, length: int) -> Array:
    """The first ``length`` bits of each one's buffer, from ``messages (codeword, bit)``."""
    lifting = segments.lifting
    unsent = UNSENT_COLUMNS * lifting
    fillers = segments.padded_bits - segments.bits
    columns = max(
        -(-(unsent + fillers + length) // lifting), MESSAGE_COLUMNS[segments.graph] + CORE_ROWS
    )
    word = np.zeros((columns * lifting, len(messages)), np.uint8)
    word[: segments.bits] = messages.T
    _add_parity(segments, word.reshape(columns, lifting, len(messages)))
    return np.concatenate([word[unsent : segments.bits], word[segments.padded_bits :]])[:length].T


def buffer_places(sent: Transmission, length: int) -> Array:
    """Where in its buffer each of a code block's ``length`` coded bits comes from."""
    places = (sent.start + np.arange(length)) % sent.segments.buffer
    return places.reshape(sent.order, -1).T.ravel()


def coded_bits(sent: Transmission, messages: Array) -> Array:
    """(transport block, coded bit) from ``messages (transport block, code block, byte)``."""
    segments = sent.segments
    lengths = sent.lengths()
    reach = min(sent.start + lengths[-1], segments.buffer)
    buffers = _buffers(segments, np.unpackbits(messages, axis=2).reshape(-1, segments.bits), reach)
    buffers = buffers.reshape(len(messages), segments.blocks, reach)
    places = {length: buffer_places(sent, length) for length in set(lengths)}
    parts = [buffers[:, block, places[length]] for block, length in enumerate(lengths)]
    return np.ascontiguousarray(np.concatenate(parts, axis=1))
