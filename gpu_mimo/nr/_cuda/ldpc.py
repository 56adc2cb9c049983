"""The LDPC code on the kernels in ldpc_*.cu. Nothing waits for the device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..._backends.cuda.arguments import NULL, address_of, by_value
from ..._backends.cuda.backend import CudaBackend
from ..._backends.cuda.tiling import WARP, ceil_div
from ..._core.constants import constant
from ..._core.pinned import download
from ..._core.types import Array, Module, Shape
from .._coding._schedule import Codewords, Decoded, Progress, Schedule
from . import ldpc_arguments as arguments
from . import programs
from .launches import launch
from .ldpc_arguments import USER

_SCRATCH_BYTES = 256 << 20
"""For the changes of one launch. It is enough for 1,300 code blocks of the largest kind."""


def _parts(whole: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Views of these shapes, which fill the ``whole``."""
    spans = pairwise(accumulate(map(math.prod, shapes), initial=0))
    return [whole[slice(*span)].reshape(shape) for span, shape in zip(spans, shapes, strict=True)]


def _targets(schedule: Schedule) -> Array:
    return np.stack([schedule.alone.targets, schedule.targets])


def _threads_for(lifting: int) -> int:
    """A thread has two checks of each row, if their number is even."""
    return WARP * ceil_div(lifting if lifting % 2 else lifting // 2, WARP)


def _users(codewords: Sequence[Codewords], results: Sequence[Decoded]) -> Array:
    counts = [len(each.llrs) for each in codewords]
    columns = {
        "first_block": [0, *accumulate(each.passed.size for each in results[:-1])],
        "first_transport_block": [0, *accumulate(counts[:-1])],
        "llrs": [address_of(each.llrs) for each in codewords],
    }
    for name in "message", "soft", "payload":
        columns[name] = [address_of(getattr(each, name)) for each in results]
    if any(each.earlier for each in codewords):
        for name in Progress._fields:
            earlier = (each.earlier and getattr(each.earlier, name) for each in codewords)
            columns[f"earlier_{name}"] = [*map(address_of, earlier)]
    items = [arguments.packed_user(each.schedule) for each in codewords]
    return arguments.table_of(USER, items, **columns)


class CudaCodec:
    chunk_bytes = 1 << 30

    def __init__(self, backend: CudaBackend) -> None:
        self.backend = backend

    def _tables(self, schedules: Sequence[Schedule]) -> dict[str, Array]:
        cupy = self.backend.xp
        longest = max(schedule.segments.payload_bytes for schedule in schedules)
        return {
            "graphs": constant(cupy, arguments.graphs),
            "powers": constant(cupy, arguments.crc_powers, arguments.powers_needed(longest)),
        }

    def encode(self, schedule: Schedule, payloads: Array) -> Array:
        cupy = self.backend.xp
        segments = schedule.segments
        blocks = len(payloads) * segments.blocks
        named = {
            "code": by_value(np.array(arguments.code_of(schedule), arguments.CODE)),
            "columns": np.int32(schedule.columns),
            "payloads": payloads,
            "remainders": cupy.empty((blocks,), np.uint32),
            "coded": cupy.empty((len(payloads), schedule.sent.coded_bits), np.uint8),
            **self._tables([schedule]),
        }
        program = programs.encoding()
        threads = WARP * ceil_div(segments.lifting, WARP)
        for kernel in "divide_payloads", "encode_ldpc":
            launch(self.backend, program, kernel, blocks, threads, **named)
        return named["coded"]

    def decode_together(self, codewords: Sequence[Codewords], home: Module) -> list[Decoded]:
        """Up to ``MOST_USERS`` in the same launches. ``payload`` and ``ok`` come to ``home``.

        They have one dtype, scale and limit of iterations. An unknown scale takes a single user.
        """
        cupy = self.backend.xp
        by_user = [Decoded.shapes(each.schedule, len(each.llrs)) for each in codewords]
        shapes = Decoded(*zip(*by_user, strict=True))
        sizes = (sum(map(math.prod, each)) for each in shapes)
        whole = Decoded(*map(cupy.empty, sizes, Decoded.dtypes()))
        parts = Decoded(*map(_parts, whole, shapes))
        self._launch(codewords, whole, [*map(Decoded, *parts)])
        if home is np:
            payloads = _parts(download(whole.payload), shapes.payload)
            parts = parts._replace(payload=payloads, ok=_parts(download(whole.ok), shapes.ok))
        return [*map(Decoded, *parts)]

    def _launch(
        self, codewords: Sequence[Codewords], whole: Decoded, results: Sequence[Decoded]
    ) -> None:
        """Each user's ``results`` are views of the ``whole``."""
        cupy = self.backend.xp
        schedules = [each.schedule for each in codewords]
        first = schedules[0]
        dtype = codewords[0].llrs.dtype
        blocks = whole.passed.size
        threads = max(_threads_for(each.segments.lifting) for each in schedules)
        groups = max(len(each.row_numbers) for each in schedules) + 1 + 2 * arguments.WIDE_ROWS
        words = 4 * groups * arguments.DECODER_THREADS
        at_once = min(blocks, _SCRATCH_BYTES // (4 * words))
        named = {
            "users": _users(codewords, results),
            "iterations": np.int32(first.iterations),
            "unit_steps": np.float32(first.steps),
            "targets": NULL if first.steps else constant(cupy, _targets, first),
            "scratch": cupy.empty((at_once, words), np.uint32),
            "groups": np.int32(groups),
            "needs_confirming": cupy.empty((blocks,), bool),
            "remainders": cupy.empty((blocks,), np.uint32),
            "passed": whole.passed,
            "ok": whole.ok,
            **self._tables(schedules),
        }
        program = programs.decoding(dtype)
        for done in range(0, blocks, at_once):
            named["first_block"] = np.int32(done)
            count = min(at_once, blocks - done)
            launch(self.backend, program, "decode_ldpc", count, threads, **named)
        if any(each.earlier for each in codewords):
            launch(
                self.backend, programs.confirming(dtype), "confirm", blocks, 2 * threads, **named
            )
        launch(self.backend, program, "join", whole.ok.size, WARP, **named)

    def decode(self, schedule: Schedule, llrs: Array, earlier: Progress | None) -> Decoded:
        (result,) = self.decode_together([Codewords(schedule, llrs, earlier)], self.backend.xp)
        return result
