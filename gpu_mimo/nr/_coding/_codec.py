"""From some transport blocks' payloads to their coded bits, and back. ``native`` replaces steps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.arrays import ready
from ..._core.backend import Backend
from ..._core.types import Array
from .._standard._crc import crc_of, width_of, with_crc
from . import _encoder, _harq, _ldpc
from ._schedule import Codewords, Decoded, Progress, Schedule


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

    def advance(self, *batches: tuple[Schedule, Array, Progress]) -> None:
        for batch in batches:
            _ldpc.advance(*batch)

    def encode(self, schedule: Schedule, payloads: Array) -> Array:
        """(transport block, coded bit) from contiguous ``payloads (transport block, byte)``."""
        segments = schedule.segments
        messages = with_crc(payloads, segments.crc, self.crcs)
        if segments.blocks > 1:
            messages = messages.reshape(len(payloads) * segments.blocks, -1)
            messages = with_crc(messages, segments.block_crc, self.crcs)
        return self.coded_bits(schedule, messages.reshape(len(payloads), segments.blocks, -1))

    def _retransmission(self, schedule: Schedule, llrs: Array, earlier: Progress) -> Progress:
        """What decodes alone stands. The rest leans on the earlier tries; see ``_harq``."""
        progress = _progress(schedule, len(llrs), earlier)
        stands = np.zeros_like(progress.passed)
        if schedule.alone.can_decode:
            alone = _progress(schedule.alone, len(llrs), None)
            self.advance((schedule.alone, llrs, alone))
            stands = alone.passed
            progress.message[stands] = alone.message[stands]
            progress.passed[stands] = True
        if not stands.all():
            self.advance((schedule, llrs, progress))
            coded = self.coded_bits(schedule, progress.message)
            progress.passed[...] &= stands | _harq.is_confirmed(schedule, coded, llrs, earlier)
        progress.soft[progress.passed] = 0
        return progress

    def _join(self, schedule: Schedule, progress: Progress) -> tuple[Array, Array]:
        """The payloads, and which are right.

        If all code blocks passed and their whole did not, nothing tells which one is wrong. Then
        none counts as passed, so that a retransmission can mend it.
        """
        segments = schedule.segments
        if segments.blocks == 1:
            return progress.message[:, 0, : segments.payload_bytes].copy(), progress.passed[
                :, 0
            ].copy()
        own_crc = width_of(segments.block_crc) // 8
        joined = progress.message[..., :-own_crc].reshape(len(progress.passed), -1)
        all_passed = progress.passed.all(axis=1)
        ok = all_passed & (self.crcs(ready(joined), segments.crc) == 0)
        progress.passed[all_passed ^ ok] = False
        return joined[:, : segments.payload_bytes].copy(), ok

    def decode_together(self, codewords: Sequence[Codewords]) -> list[Decoded]:
        """From LLRs of float32 or int8."""
        progresses = []
        first_tries = []
        for schedule, llrs, earlier in codewords:
            if earlier is None:
                progresses.append(_progress(schedule, len(llrs), None))
                first_tries.append((schedule, llrs, progresses[-1]))
            else:
                progresses.append(self._retransmission(schedule, llrs, earlier))
        self.advance(*first_tries)
        pairs = zip(codewords, progresses, strict=True)
        return [Decoded(*self._join(each.schedule, found), *found) for each, found in pairs]

    def decode(self, schedule: Schedule, llrs: Array, earlier: Progress | None) -> Decoded:
        (decoded,) = self.decode_together([Codewords(schedule, llrs, earlier)])
        return decoded
