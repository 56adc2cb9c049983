"""From some transport blocks' payloads to their coded bits, and back. ``native`` replaces steps."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import ready
from ..._core.backend import Backend
from ..._core.types import Array
from .._standard._crc import crc_of, width_of, with_crc
from . import _encoder, _harq, _ldpc
from ._schedule import Decoded, Progress, Schedule


def _progress(schedule: Schedule, count: int, earlier: Progress | None) -> Progress:
    """Arrays to work in, which begin as copies of the ``earlier``."""
    blocks = (count, schedule.segments.blocks)
    soft = np.zeros((*blocks, schedule.coverage.reach), np.float32)
    if earlier is None:
        message = np.empty((*blocks, schedule.segments.bytes), np.uint8)
        return Progress(message, np.zeros(blocks, bool), soft)
    soft[..., : schedule.earlier_reach] = earlier.soft
    return Progress(earlier.message.copy(), earlier.passed.copy(), soft)


class Codec:
    chunk_bytes = 8 << 20
    """Of working memory at a time."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def crcs(self, messages: Array, polynomial: int) -> Array:
        return crc_of(messages, polynomial)

    def coded_bits(self, schedule: Schedule, messages: Array) -> Array:
        return _encoder.coded_bits(schedule.sent, messages)

    def advance(self, schedule: Schedule, llrs: Array, progress: Progress) -> None:
        _ldpc.advance(schedule, llrs, progress)

    def encode(self, schedule: Schedule, payloads: Array) -> Array:
        """(transport block, coded bit) from contiguous ``payloads (transport block, byte)``."""
        segments = schedule.segments
        messages = with_crc(payloads, segments.crc, self.crcs)
        if segments.blocks > 1:
            messages = messages.reshape(len(payloads) * segments.blocks, -1)
            messages = with_crc(messages, segments.block_crc, self.crcs)
        return self.coded_bits(schedule, messages.reshape(len(payloads), segments.blocks, -1))

    def _first_try(self, schedule: Schedule, llrs: Array) -> Progress:
        progress = _progress(schedule, len(llrs), None)
        self.advance(schedule, llrs, progress)
        return progress

    def _retransmission(self, schedule: Schedule, llrs: Array, earlier: Progress) -> Progress:
        """What decodes alone stands. The rest leans on the earlier tries; see ``_harq``."""
        progress = _progress(schedule, len(llrs), earlier)
        stands = np.zeros_like(progress.passed)
        if schedule.alone.can_decode:
            alone = self._first_try(schedule.alone, llrs)
            stands = alone.passed
            progress.message[stands] = alone.message[stands]
            progress.passed[stands] = True
        if not stands.all():
            self.advance(schedule, llrs, progress)
            coded = self.coded_bits(schedule, progress.message)
            progress.passed[...] &= stands | _harq.is_confirmed(schedule, coded, llrs, earlier)
        return progress

    def _join(self, schedule: Schedule, progress: Progress) -> tuple[Array, Array]:
        """The payloads, and which are right.

        If all code blocks passed and their whole did not, nothing tells which one is wrong. Then
        none counts as passed, so that a retransmission can mend it.
        """
        segments = schedule.segments
        ok = progress.passed.all(axis=1)
        joined = progress.message[:, 0]
        if segments.blocks > 1:
            own_crc = width_of(segments.block_crc) // 8
            joined = ready(progress.message[..., :-own_crc]).reshape(len(ok), -1)
            is_false = ok & (self.crcs(joined, segments.crc) != 0)
            progress.passed[is_false] = False
            ok &= ~is_false
        return joined[:, : segments.payload_bytes].copy(), ok

    def decode(self, schedule: Schedule, llrs: Array, earlier: Progress | None) -> Decoded:
        """From contiguous ``llrs (transport block, coded bit)`` of float32 or int8."""
        if earlier is None:
            progress = self._first_try(schedule, llrs)
        else:
            progress = self._retransmission(schedule, llrs, earlier)
            progress.soft[progress.passed] = 0
        return Decoded(*self._join(schedule, progress), *progress)
