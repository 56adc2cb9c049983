"""The LDPC code on ``_coding/ldpc.hpp`` and ``_coding/ldpc_encoder.hpp``."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._backends.native.backend import NativeBackend
from ..._core.types import Array
from .._coding._codec import Codec
from .._coding._encoder import parity_rows
from .._coding._schedule import Progress, Row, Schedule
from .._standard._crc import byte_tables, width_of
from .kernel_module import kernels_of


def _table(rows: list[Row]) -> Array:
    """For each row: its edges' count, its own column, and then its edges."""
    words = [
        word
        for edges, own in rows
        for word in (len(edges), own, *(number for edge in edges for number in edge))
    ]
    return np.array(words, np.int32)


@lru_cache(maxsize=128)
def _parity_table(graph: int, lifting: int) -> Array:
    return _table(parity_rows(graph, lifting))


@lru_cache(maxsize=256)
def _graph_table(schedule: Schedule) -> Array:
    return _table(schedule.rows)


@lru_cache(maxsize=256)
def _numbers(schedule: Schedule) -> Array:
    """The kernels' ``Code``."""
    sent = schedule.sent
    segments = schedule.segments
    fields = {
        "blocks": segments.blocks,
        "lifting": segments.lifting,
        "bits": segments.bits,
        "padded_bits": segments.padded_bits,
        "buffer": segments.buffer,
        "coded_bits": sent.coded_bits,
        "order": sent.order,
        "start": sent.start,
        "short_length": sent.short_length,
        "short_blocks": sent.short_blocks,
        "element_bits": sent.element_bits,
        "reach": schedule.coverage.reach,
        "has_history": schedule.earlier_reach > 0,
        "stride": schedule.stride,
        "rows": len(schedule.rows),
        "edges": schedule.edges,
        "shared_columns": schedule.shared_columns,
        "columns": schedule.columns,
        "iterations": schedule.iterations,
        "polynomial": segments.block_crc,
    }
    return np.array([*fields.values()], np.int32)


class NativeCodec(Codec):
    chunk_bytes = 1 << 30  # nothing is copied on the way, so pieces would only cost a copy

    backend: NativeBackend

    def crcs(self, messages: Array, polynomial: int) -> Array:
        crcs = np.empty(len(messages), np.uint32)
        kernels_of(self.backend.module).find_crcs(byte_tables(polynomial), messages, crcs)
        return crcs >> (32 - width_of(polynomial))

    def coded_bits(self, schedule: Schedule, messages: Array) -> Array:
        segments = schedule.segments
        coded = np.empty((len(messages), schedule.sent.coded_bits), np.uint8)
        kernels_of(self.backend.module).encode_ldpc(
            self.backend.threads,
            numbers=_numbers(schedule),
            parities=_parity_table(segments.graph, segments.lifting),
            messages=messages,
            coded=coded,
        )
        return coded

    def advance(self, schedule: Schedule, llrs: Array, progress: Progress) -> None:
        is_small = llrs.dtype == np.int8
        kernels_of(self.backend.module).decode_ldpc(
            self.backend.isa,
            self.backend.threads,
            numbers=_numbers(schedule),
            graph=_graph_table(schedule),
            targets=None if schedule.steps else schedule.targets,
            crc_table=byte_tables(schedule.segments.block_crc),
            llrs=None if is_small else llrs,
            small_llrs=llrs if is_small else None,
            steps=schedule.steps,
            **progress._asdict(),
        )
