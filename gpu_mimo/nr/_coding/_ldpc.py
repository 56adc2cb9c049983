"""The LDPC decoder as array code. The kernels of ``_native`` and ``_cuda`` give the same bits.

It is layered belief propagation in small integers. A check's message is the box-sum of its three
weakest inputs, or for the weakest of them that of the other two. docs/coding.md has the formulas.
"""

from __future__ import annotations

import numpy as np

from ..._core.constellation import LLR_LIMIT
from ..._core.types import Array
from .._standard._base_graphs import CORE_ROWS
from .._standard._crc import NO_CRC, remainder
from . import _scaling
from ._schedule import Progress, Row, Schedule

CERTAIN = 127
"""The largest belief, which int8 holds. Filler bits begin with it."""
MESSAGE_LIMIT = 47
"""In steps. With more, a saturated belief would soon be overturned by one wrong check."""
CORRECTION_REACH = 17
"""In steps: ln(1 + e^-x) is taken as a line of slope -1/4 that ends here."""


def _add_transmission(schedule: Schedule, llrs: Array, soft: Array) -> None:
    """Undo the interleaving and the rate matching of ``llrs (transport block, coded bit)``."""
    sent = schedule.sent
    llrs = np.clip(np.nan_to_num(llrs.astype(np.float32)), -LLR_LIMIT, LLR_LIMIT)
    buffer = schedule.segments.buffer
    parts = np.split(llrs, np.cumsum(sent.lengths())[:-1], axis=1)
    for block, part in enumerate(parts):
        in_order = part.reshape(len(part), -1, sent.order).swapaxes(1, 2).reshape(part.shape)
        for first in range(0, part.shape[1], buffer):
            lap = in_order[:, first : first + buffer]
            soft[:, block, (sent.start + np.arange(lap.shape[1])) % buffer] += lap


def _correction(x: Array) -> Array:
    return np.maximum(CORRECTION_REACH - x, 0) >> 2


def _box_sum(weaker: Array, stronger: Array) -> Array:
    """The size of the LLR of two bits' sum."""
    return weaker - _correction(stronger - weaker) + _correction(stronger + weaker)


def _saturated(values: Array) -> Array:
    return np.clip(values, -CERTAIN - 1, CERTAIN)


def _places(row: Row, lifting: int) -> Array:
    """(edge, check): the bit of the codeword that each edge brings to each check."""
    columns, shifts = np.array(row.edges).T[..., None]
    return columns * lifting + (np.arange(lifting) + shifts) % lifting


def _update(beliefs: Array, places: Array, own: Array | None, changes: Array) -> None:
    """One row. ``changes (edge, check, codeword)`` is what it last added to the beliefs."""
    inputs = _saturated(beliefs[places] - changes)
    heard = inputs if own is None else np.concatenate([inputs, own[None]])
    sizes = np.minimum(np.abs(heard), CERTAIN)
    padding = np.full_like(sizes[:1], CERTAIN)  # for a row of two
    first, second, third = np.sort(np.concatenate([sizes, padding]), axis=0)[:3]
    to_weakest = _box_sum(second, third)
    to_others = _box_sum(np.minimum(first, to_weakest), np.maximum(first, to_weakest))
    messages: Array = np.where(sizes[: len(inputs)] == first, to_weakest, to_others)
    messages = np.minimum(messages, MESSAGE_LIMIT)
    is_negative = np.logical_xor.reduce(heard < 0) ^ (inputs < 0)
    updated = _saturated(inputs + np.where(is_negative, -messages, messages))
    changes[...] = updated - inputs
    beliefs[places] = updated


def _decode(schedule: Schedule, channel: Array) -> tuple[Array, Array]:
    """The messages' bytes and whether each passed, from ``channel (codeword, buffer)``."""
    segments = schedule.segments
    lifting = segments.lifting
    beliefs = np.zeros((schedule.columns * lifting, len(channel)), np.int16)
    beliefs[schedule.in_codeword(np.arange(channel.shape[1]))] = channel.T
    beliefs[segments.bits : segments.padded_bits] = CERTAIN
    places = [_places(row, lifting) for row in schedule.rows]
    changes = [np.zeros((*each.shape, len(channel)), np.int16) for each in places]

    messages = np.zeros((len(channel), segments.bytes), np.uint8)
    passed = np.zeros(len(channel), bool)
    active = np.arange(len(channel))
    # Without a CRC to confirm it, the core has to hold twice running.
    has_crc = segments.block_crc != NO_CRC
    is_confirmed = np.full(len(channel), has_crc)
    for iteration in range(1, schedule.iterations + 1):
        for (_, own), where, change in zip(schedule.rows, places, changes, strict=True):
            own_bits = beliefs[own * lifting : (own + 1) * lifting] if own else None
            _update(beliefs, where, own_bits, change)

        parities = [np.logical_xor.reduce(beliefs[where] < 0) for where in places[:CORE_ROWS]]
        holds = ~np.any(parities, axis=(0, 1))
        is_due = (holds & is_confirmed) | (iteration == schedule.iterations)
        decided = beliefs[: segments.bits].T
        messages[active] = np.packbits(decided < 0, axis=1)
        # Erased bits would read as zeros, and zeros have the right CRC.
        passes = is_due & decided.all(axis=1)
        passes &= remainder(messages[active], segments.block_crc) == 0
        passed[active] = passes

        active = active[~passes]
        if not active.size:
            break
        is_confirmed = (holds | has_crc)[~passes]
        if passes.any():
            beliefs = beliefs[:, ~passes]
            changes = [change[..., ~passes] for change in changes]
    return messages, passed


def advance(schedule: Schedule, llrs: Array, progress: Progress) -> None:
    """Add ``llrs (transport block, coded bit)``, and decode the blocks that have not passed.

    A retransmission keeps the sums of those that pass too, since they may yet be refused.
    """
    _add_transmission(schedule, llrs, progress.soft)
    soft = progress.soft.reshape(progress.passed.size, -1)
    if schedule.steps:
        attempts = np.full((1, len(soft)), schedule.steps, np.float32)
    else:
        attempts = _scaling.guessed_steps(soft, schedule.targets)
    for steps in attempts.reshape(-1, *progress.passed.shape):
        is_due = ~progress.passed & (steps > 0)
        if is_due.any():
            channel = _scaling.quantized(progress.soft[is_due], steps[is_due])
            progress.message[is_due], progress.passed[is_due] = _decode(schedule, channel)
    if not schedule.earlier_reach:
        progress.soft[progress.passed] = 0
