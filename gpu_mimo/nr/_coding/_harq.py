"""Whether a retransmission bears out a code block that did not decode from it alone.

Such a block's CRC says nothing about this slot, which may hold new data or nothing. So the block is
encoded again, and the LLRs' signs vote for it. Unrelated votes sum to the root of their number.
"""

from __future__ import annotations

import numpy as np

from ..._core.types import Array
from .._standard._base_graphs import UNSENT_COLUMNS
from ._encoder import buffer_places
from ._schedule import Progress, Schedule

COMBINED_DEVIATIONS = 2.5
"""For a code block that passes only now. An unrelated slot seldom helps one pass at all."""
DELIVERED_DEVIATIONS = 4.0
"""For one of a transport block that was ok before. Chance reaches it as seldom as it fools a CRC of
16 bits. Only parity bits vote, since the next payload may be much like the last."""


def is_confirmed(schedule: Schedule, coded: Array, llrs: Array, earlier: Progress) -> Array:
    """(transport block, code block), from the ``coded`` bits of what was decoded."""
    sent = schedule.sent
    segments = schedule.segments
    votes = (llrs > 0).view(np.int8) - (llrs < 0).view(np.int8)
    votes *= 1 - 2 * coded.view(np.int8)
    was_delivered = earlier.passed.all(axis=1)
    if was_delivered.any():
        message_bits = segments.bits - UNSENT_COLUMNS * segments.lifting
        is_parity = [buffer_places(sent, length) >= message_bits for length in sent.lengths()]
        votes[was_delivered] *= np.concatenate(is_parity)

    firsts = np.cumsum([0, *sent.lengths()[:-1]])
    lead = np.add.reduceat(votes, firsts, axis=1, dtype=np.int32)
    voters = np.add.reduceat(votes != 0, firsts, axis=1, dtype=np.int32)
    deviations = np.where(was_delivered, DELIVERED_DEVIATIONS, COMBINED_DEVIATIONS)[:, None]
    is_clear = lead > deviations * np.sqrt(voters)
    # Of a block that is still incomplete, the CRC of the whole ties the old parts to the new.
    return is_clear | (earlier.passed & ~was_delivered[:, None])
