"""The LDPC code on ``_coding/ldpc.hpp`` and ``_coding/ldpc_encoder.hpp``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..._backends.native.backend import NativeBackend
from ..._core.types import Array
from .._coding._codec import Codec
from .._coding._encoder import parity_rows
from .._coding._plan import Plan
from .._coding._schedule import KEPT_CODES, Graph, Progress, Row, Schedule, rows_in
from .._standard._crc import byte_tables, width_of
from .._standard._sequences import scrambling_seed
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


@lru_cache(maxsize=1024)
def _graph_table(graph: Graph) -> Array:
    return _table(rows_in(graph))


@lru_cache(maxsize=KEPT_CODES)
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

    def _job(self, schedule: Schedule, llrs: Array, progress: Progress) -> tuple[Any, ...]:
        """The job, and the tables that it needs to be kept."""
        is_small = llrs.dtype == np.int8
        numbers = _numbers(schedule)
        graph = _graph_table(schedule.graph)
        job = kernels_of(self.backend.module).ldpc_job(
            numbers=numbers,
            graph=graph,
            targets=None if schedule.steps else schedule.targets,
            crc_table=byte_tables(schedule.segments.block_crc),
            llrs=None if is_small else llrs,
            small_llrs=llrs if is_small else None,
            steps=schedule.steps,
            message=progress.message,
            passed=progress.passed,
            soft=progress.soft,
        )
        return job, numbers, graph

    def advance(self, *batches: tuple[Schedule, Array, Progress]) -> None:
        kept = [self._job(*batch) for batch in batches]
        jobs = [job for job, *_ in kept]
        kernels_of(self.backend.module).decode_ldpc(self.backend.isa, self.backend.threads, jobs)

    def descrambled_llrs(
        self, plans: Sequence[Plan], symbols: Sequence[Array], deviations: Sequence[Array]
    ) -> list[Array]:
        """Of each user's ``(slot, symbol)``, if those hold data alone and are not turned."""
        real = symbols[0].real.dtype
        llrs = [np.empty((len(symbols[0]), plan.coded_bits("data")), real) for plan in plans]
        seeds = [scrambling_seed(plan.grant.rnti, plan.grant.n_id) for plan in plans]
        parts = [each.view(real) if each.dtype.kind == "c" else each for each in deviations]
        kernels = kernels_of(self.backend.module)
        demap = kernels.descrambled_single if real == np.float32 else kernels.descrambled_double
        demap(self.backend.isa, self.backend.threads, symbols, parts, seeds, llrs)
        return llrs
