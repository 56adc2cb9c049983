"""A transmission with its place in time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ..._core.checks import whole_number
from ._config import settle
from ._pusch import Pusch

FRAMES = 1024
"""After which the system frame number wraps."""
_DISORDER = 64  # frames by which an entry may come before the last, and not be taken for a wrap


@dataclass(frozen=True)
class Scheduled:
    """An entry of a recording's schedule.

    Args:
        frame, slot: The system frame number, which wraps at 1024, and the slot in it.
        pusch: What is sent.
        harq: Its HARQ process.
        new_data: False for a retransmission, which combines with its RNTI's ``harq`` process.

    Raises:
        ValueError: If a number is out of range.
    """

    frame: int
    slot: int
    pusch: Pusch
    harq: int = 0
    new_data: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.pusch, Pusch):
            raise ValueError(f"pusch must be an nr.Pusch, not {self.pusch!r}")
        settle(
            self,
            frame=whole_number("frame", self.frame, 0, FRAMES - 1),
            slot=whole_number("slot", self.slot, 0, 639),
            harq=whole_number("harq", self.harq, 0, 31),
            new_data=bool(self.new_data),
        )


class ScheduledSlot(NamedTuple):
    elapsed: int
    """Slots since the start of the first entry's frame."""
    entries: list[Scheduled]

    @property
    def number(self) -> int:
        return self.entries[0].slot

    @property
    def schedule(self) -> list[Pusch]:
        return [entry.pusch for entry in self.entries]


def slots_of(entries: Iterable[Scheduled], slots_in_frame: int) -> list[ScheduledSlot]:
    """In the order of time."""
    by_count: dict[int, list[Scheduled]] = {}
    frames = 0
    last = None
    for entry in entries:
        if not isinstance(entry, Scheduled):
            raise ValueError(f"schedule must list nr.Scheduled, not {entry!r}")
        whole_number(f"the slot in frame {entry.frame}", entry.slot, 0, slots_in_frame - 1)
        if last is not None:
            frames += (entry.frame - last + _DISORDER) % FRAMES - _DISORDER
        last = entry.frame
        by_count.setdefault(frames * slots_in_frame + entry.slot, []).append(entry)
    return [ScheduledSlot(count, by_count[count]) for count in sorted(by_count)]
