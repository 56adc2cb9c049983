"""The structs of _coding/ldpc_code.cuh, and its tables. No table depends on a user's code."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..._backends.cuda.arguments import DIVISOR, by_value, divisor_words
from ..._core.types import Array
from .._coding._schedule import KEPT_CODES, Schedule
from .._standard._base_graphs import (
    CORE_ROWS,
    LARGEST_LIFTING,
    LIFTINGS,
    MESSAGE_COLUMNS,
    first_parity_shift,
    rows_of,
)
from .._standard._crc import CRC16, CRC24A, CRC24B, byte_weights

MOST_USERS = 12
"""In one launch, whose arguments may take 4 KB."""
BEYOND_ANY = 2**31 - 1
"""As the first thread block of a user who is not there."""
MOST_ROWS = 46
MOST_SHARED_EDGES = 274
DECODER_THREADS = LARGEST_LIFTING // 2
WIDE_ROWS = 9
"""No later row has over eight edges, whose changes make a group. These have up to three."""
SHORT_POWERS = 2048
"""Bytes that are more than any code block has."""
_LEAST_LONG_POWERS = 1 << 18  # bytes that are more than any transport block of TS 38.214 has


def struct(**fields: Any) -> np.dtype[Any]:
    return np.dtype([*fields.items()], align=True)


def numbers(names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), "i4")


_GRAPH = struct(
    **numbers("rows edges parity_shift"),
    columns=("u4", MOST_ROWS),
    first_edge=("i4", MOST_ROWS + 1),
    edge=(struct(row="u1", column="u1", shift="i2"), MOST_SHARED_EDGES),
)
CODE = struct(
    **numbers("graph blocks lifting bits padded_bits buffer shared_columns"),
    **numbers("coded_bits order start short_blocks block_crc crc payload_bytes"),
    by_lifting=DIVISOR,
    short_symbols=DIVISOR,
    long_symbols=DIVISOR,
)
_COVERAGE = struct(rows="u8", **numbers("reach stride columns can_decode"))
_POINTERS = "llrs earlier_message earlier_passed earlier_soft message soft payload"
USER = struct(
    code=CODE,
    alone=_COVERAGE,
    combined=_COVERAGE,
    **numbers("first_block first_transport_block earlier_reach"),
    **dict.fromkeys(_POINTERS.split(), "u8"),
)


def item_of(dtype: np.dtype[Any], **fields: Any) -> tuple[Any, ...]:
    """All of a struct's fields, in its order."""
    return tuple(map(fields.__getitem__, dtype.names or ()))


def packed_item(dtype: np.dtype[Any], **fields: Any) -> bytes:
    """Some of a struct's fields, with 0 in the others."""
    item = np.zeros(1, dtype)
    for name, value in fields.items():
        item[name] = value
    return item.tobytes()


def table_of(dtype: np.dtype[Any], items: Sequence[bytes], **columns: Sequence[Any]) -> Array:
    """``MOST_USERS`` structs, for a launch. The ``columns`` are what differs from call to call."""
    table = np.frombuffer(
        bytearray(b"".join(items).ljust(MOST_USERS * dtype.itemsize, b"\0")), dtype
    )
    for name, values in columns.items():
        if name.startswith("first_"):
            table[name] = BEYOND_ANY
        table[name][: len(items)] = values
    return by_value(table)


def _graph(graph: int, lifting: int) -> tuple[Any, ...]:
    shared = MESSAGE_COLUMNS[graph] + CORE_ROWS
    rows = [[edge for edge in row if edge.column < shared] for row in rows_of(graph, lifting)]
    edges = [(number, *edge) for number, row in enumerate(rows) for edge in row]
    padded = rows + [[]] * (MOST_ROWS - len(rows))
    return item_of(
        _GRAPH,
        rows=len(rows),
        edges=len(edges),
        parity_shift=first_parity_shift(graph, lifting),
        columns=[sum(1 << edge.column for edge in row) for row in padded],
        first_edge=np.cumsum([0, *map(len, padded)]),
        edge=edges + [(0, 0, 0)] * (MOST_SHARED_EDGES - len(edges)),
    )


@lru_cache(maxsize=1)
def graphs() -> Array:
    """Both base graphs at every lifting."""
    every = [_graph(graph, lifting) for graph in MESSAGE_COLUMNS for lifting in LIFTINGS]
    return np.array(every, _GRAPH).view(np.int32)


def powers_needed(payload_bytes: int) -> int:
    """For ``crc_powers``."""
    return max(_LEAST_LONG_POWERS, 1 << (payload_bytes + 3).bit_length())


def crc_powers(count: int) -> Array:
    """Those of x^8 modulo each polynomial, with ``count`` for that of long transport blocks."""
    counts = {CRC16: SHORT_POWERS, CRC24B: SHORT_POWERS, CRC24A: count}
    return np.concatenate([byte_weights(*each)[::-1] for each in counts.items()])


def code_of(schedule: Schedule) -> tuple[Any, ...]:
    sent = schedule.sent
    segments = schedule.segments
    symbols = sent.short_length // sent.order
    return item_of(
        CODE,
        graph=(segments.graph - 1) * len(LIFTINGS) + LIFTINGS.index(segments.lifting),
        blocks=segments.blocks,
        lifting=segments.lifting,
        bits=segments.bits,
        padded_bits=segments.padded_bits,
        buffer=segments.buffer,
        shared_columns=schedule.shared_columns,
        coded_bits=sent.coded_bits,
        order=sent.order,
        start=sent.start,
        short_blocks=sent.short_blocks,
        block_crc=segments.block_crc,
        crc=segments.crc,
        payload_bytes=segments.payload_bytes,
        by_lifting=divisor_words(segments.lifting),
        short_symbols=divisor_words(symbols),
        long_symbols=divisor_words(symbols + sent.layers),
    )


def _coverage(schedule: Schedule, can_decode: bool) -> tuple[Any, ...]:
    return item_of(
        _COVERAGE,
        rows=sum(1 << row for row in schedule.row_numbers),
        reach=schedule.coverage.reach,
        stride=schedule.stride,
        columns=schedule.columns,
        can_decode=can_decode,
    )


@lru_cache(maxsize=KEPT_CODES)
def packed_user(schedule: Schedule) -> bytes:
    """The fields of a ``USER`` that are the same in every call."""
    is_first = schedule.earlier_reach == 0
    return packed_item(
        USER,
        code=code_of(schedule),
        alone=_coverage(schedule.alone, is_first or schedule.alone.can_decode),
        combined=_coverage(schedule, can_decode=True),
        earlier_reach=schedule.earlier_reach,
    )
