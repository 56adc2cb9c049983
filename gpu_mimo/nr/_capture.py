"""Finds where a schedule fits a recording, and follows its timing and frequency from there."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backends.placement import Placement
from .._core.arrays import complex_dtype, move
from .._core.threads import serial_blas
from .._core.types import Array
from ._backends import kernels_for
from ._cell_layout import Carrier, arrange, settings_of, user_of
from ._receiver import known_link
from ._searcher import Searcher
from ._standard._allocation import BLOCK
from ._standard._config import Settings
from ._standard._scheduled import Scheduled, ScheduledSlot
from ._synchronization._timing import grid_cut
from ._synchronization._tuner import Tuning
from ._transport_block import TransportBlock

_PROBES = 3  # of the first slots, and as many of the widest: their DMRS are searched for
_WITNESSES = 8  # slots that must decode, for a fit to be taken without trying the other frames
_MOST_FITS = 256  # that are compared, once one has decoded something
_GAIN = 0.5  # of both loops. Users' own errors differ, so one slot is not believed in full
_LOST_SECONDS = 0.02  # without a right CRC, after which a slot is searched for again
_SEARCHED_SLOTS = 2  # either way then: 50 s of drift at 20 ppm and 30 kHz
_MOST_PROCESSES = 1024  # that are kept, so that memory is bounded as users come and go
_HALF_SYMBOLS = 28  # in a slot
_FRAME_SECONDS = 0.01

Decode = Callable[[Array, ScheduledSlot, Any], Sequence[TransportBlock]]


class Received(NamedTuple):
    """Of ``Cell.decode_recording``."""

    scheduled: Scheduled
    start: int
    """The sample at which its slot begins."""
    block: TransportBlock


class Radio(NamedTuple):
    sample_rate: float
    frequency: float
    tuned_to: float | None


class _Lock(NamedTuple):
    origin: float
    """The sample at which the schedule's first frame begins."""
    cfo: float
    """In subcarriers."""


class _Sighting(NamedTuple):
    start: int
    number: int
    cfo: float


class HarqProcesses:
    """The last transport block of each RNTI's processes."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, int], TransportBlock] = {}

    def previous(self, slot: ScheduledSlot) -> list[TransportBlock | None]:
        return [
            None if entry.new_data else self._blocks.get((entry.pusch.grant.rnti, entry.harq))
            for entry in slot.entries
        ]

    def keep(self, slot: ScheduledSlot, blocks: Sequence[TransportBlock]) -> None:
        for entry, block in zip(slot.entries, blocks, strict=True):
            if block.size:
                key = (entry.pusch.grant.rnti, entry.harq)
                self._blocks.pop(key, None)
                self._blocks[key] = block
        while len(self._blocks) > _MOST_PROCESSES:
            del self._blocks[next(iter(self._blocks))]


def _mean(blocks: Sequence[TransportBlock], field: str) -> float:
    return float(np.mean([float(getattr(block, field)) for block in blocks]))


class Capture:
    """``samples (antenna, time)`` are only ever sliced, a few slots at a time."""

    def __init__(
        self,
        carrier: Carrier,
        placement: Placement,
        decode: Decode,
        samples: Array,
        radio: Radio,
        slots: list[ScheduledSlot],
    ) -> None:
        self._carrier = carrier
        self._placement = placement
        self._decode = decode
        self._samples = samples
        self._radio = radio
        self._slots = slots
        self._spacing = 1e3 * carrier.spacing_khz
        self._in_subframe = carrier.spacing_khz // 15
        self._slot_length = radio.sample_rate * 1e-3 / self._in_subframe
        self._tuning = Tuning(self._used_band(), *radio)
        self._tuned = self._tuning.applied(samples, lazily=True)
        self._times = np.array([self._time_of(slot.elapsed) for slot in slots])

    def _used_band(self) -> Settings:
        """Checks each slot too, so that no long run ends at a clash."""
        used = set()
        for slot in self._slots:
            try:
                placings = arrange(self._carrier, slot.schedule).placings
            except ValueError as error:
                frame = slot.entries[0].frame
                raise ValueError(f"frame {frame}, slot {slot.number}: {error}") from None
            used |= {each.prbs for placing in placings for each in placing.rectangles}
        first = min(prbs.start for prbs in used)
        count = max(prbs.stop for prbs in used) - first
        return self._settings(self._slots[0])._replace(prb_start=first, prbs=count)

    def _settings(self, slot: ScheduledSlot) -> Settings:
        """Of the widest run of resource blocks that a user has in it."""
        placings = arrange(self._carrier, slot.schedule).placings
        choices = [
            (rectangle, pusch)
            for pusch, placing in zip(slot.schedule, placings, strict=True)
            for rectangle in placing.rectangles
        ]
        rectangle, pusch = max(choices, key=lambda choice: len(choice[0].prbs))
        return settings_of(self._carrier, rectangle, (user_of(pusch),))

    def _time_of(self, elapsed: int) -> float:
        """In the recording's samples. From 60 kHz on, slots differ in length."""
        subframes, within = divmod(elapsed, self._in_subframe)
        lengths = [self._tuning.timing(number).length for number in range(self._in_subframe)]
        return (subframes + sum(lengths[:within]) / sum(lengths)) * 1e-3 * self._radio.sample_rate

    def _search(self, slot: ScheduledSlot, first: float, stop: float) -> Iterator[_Sighting]:
        """For the DMRS of its widest user, among those samples."""
        first = max(round(first), 0)
        samples = self._samples[:, first : max(round(stop), first)]
        if samples.shape[1] <= self._slot_length:
            return
        settings = self._settings(slot)
        tuning = Tuning(settings, *self._radio)
        searcher = Searcher(self._placement, known_link(settings).allocation, tuning)
        for wanted in searcher.occurrences(samples, slot.number):
            _, (acquired,) = searcher.cut(samples, [wanted])
            if acquired.found:
                start = first + round(acquired.start / tuning.ratio)
                yield _Sighting(start, slot.number, acquired.offset)

    def _grid(self, number: int, start: float, cfo: float) -> Array:
        timing = self._tuning.timing(number)
        first = round(start * self._tuning.ratio)
        samples = self._tuned[:, max(first, 0) : first + timing.length]
        subcarriers = BLOCK * self._carrier.carrier_prbs
        symbols = np.arange(self._carrier.slot_length)
        bins = np.arange(subcarriers) - subcarriers // 2
        kernels = kernels_for(self._placement.backend)
        dtype = complex_dtype(samples.dtype)
        xp = kernels.grid_module(np, dtype, timing)
        grid = xp.empty((len(symbols), subcarriers, len(samples)), dtype)
        with np.errstate(all="ignore"), kernels.opened(samples, timing) as recording:
            recording.fill_grid(grid_cut(timing, symbols, bins, min(first, 0), cfo), grid)
        return move(grid, np)

    def _blocks(self, index: int, lock: _Lock, previous: Any = None) -> Sequence[TransportBlock]:
        slot = self._slots[index]
        with self._placement.backend.scope(), serial_blas():
            grid = self._grid(slot.number, lock.origin + self._times[index], lock.cfo)
        return self._decode(grid, slot, previous)

    def _inside(self, lock: _Lock) -> range:
        """The indices of the slots that the recording holds, to within half a symbol."""
        slack = self._slot_length / _HALF_SYMBOLS
        latest = self._samples.shape[1] - self._slot_length + slack
        return range(*np.searchsorted(self._times + lock.origin, [-slack, latest]))

    def _followed(self, lock: _Lock, blocks: Sequence[TransportBlock]) -> _Lock:
        """Only users whose CRC is right are believed."""
        right = [block for block in blocks if block.ok and math.isfinite(_mean([block], "delay"))]
        if not right:
            return lock
        late = _mean(right, "delay") * self._radio.sample_rate
        high = _mean(right, "frequency_offset") / self._spacing
        return _Lock(lock.origin + _GAIN * late, lock.cfo + _GAIN * high)

    def _sightings(self) -> Iterator[_Sighting]:
        """A frame at a time."""
        by_width = sorted(self._slots, key=lambda slot: -max(len(x.prbs) for x in slot.schedule))
        probes = {slot.elapsed: slot for slot in self._slots[:_PROBES] + by_width[:_PROBES]}
        frame = _FRAME_SECONDS * self._radio.sample_rate
        for begin in np.arange(0, self._samples.shape[1], frame):
            span = (begin - self._slot_length, begin + frame + 2 * self._slot_length)
            with self._placement.backend.scope():
                found = [each for slot in probes.values() for each in self._search(slot, *span)]
            yield from sorted(found)

    def _agreement(self, index: int, lock: _Lock) -> float:
        """The share of first tries that decode in the slots about this one; 0 if it has none."""
        inside = self._inside(lock)
        nearby = range(max(index - _WITNESSES, inside.start), min(index + _WITNESSES, inside.stop))
        verdicts: list[bool] = []
        for other in sorted(nearby, key=lambda other: abs(other - index))[:_WITNESSES]:
            pairs = zip(self._slots[other].entries, self._blocks(other, lock), strict=True)
            verdicts += [bool(block.ok) for entry, block in pairs if entry.new_data or block.ok]
            if not any(verdicts):
                return 0.0
        return float(np.mean(verdicts)) if verdicts else 0.0

    def _fit(self) -> _Lock:
        """The DMRS tell a slot's number, and only the CRCs its frame.

        Among equals, as under a schedule that repeats, the fit that holds most of it comes first.
        """
        is_seen = False
        for seen in self._sightings():
            is_seen = True
            fits = [
                (index, _Lock(seen.start - self._times[index], seen.cfo))
                for index, slot in enumerate(self._slots)
                if slot.number == seen.number
            ]
            fits.sort(key=lambda fit: -len(self._inside(fit[1])))
            best = None
            most = 0.0
            for tried, (index, lock) in enumerate(fits):
                agreement = self._agreement(index, lock)
                if agreement > most:
                    best = lock
                    most = agreement
                if most == 1 or (best and tried >= _MOST_FITS):
                    break
            if best:
                return best
        raise ScheduleNotFoundError(is_seen)

    def _found_again(self, index: int, lock: _Lock) -> _Lock | None:
        start = lock.origin + self._times[index]
        reach = _SEARCHED_SLOTS * self._slot_length
        stop = start + reach + self._slot_length
        with self._placement.backend.scope():
            found = [*self._search(self._slots[index], start - reach, stop)]
        nearest = min(found, key=lambda seen: abs(seen.start - start), default=None)
        return nearest and _Lock(nearest.start - self._times[index], nearest.cfo)

    def blocks(self) -> Iterator[Received]:
        lock = self._fit()
        inside = self._inside(lock)
        if len(inside) < len(self._slots):
            warnings.warn(
                f"of the schedule's {len(self._slots)} slots, {inside.start} lie before the "
                f"recording and {len(self._slots) - inside.stop} after it",
                stacklevel=2,
            )
        processes = HarqProcesses()
        checked = -math.inf
        for index in inside:
            slot = self._slots[index]
            previous = processes.previous(slot)
            blocks = self._blocks(index, lock, previous)
            seconds = self._times[index] / self._radio.sample_rate
            if not any(block.ok for block in blocks) and seconds > checked + _LOST_SECONDS:
                checked = seconds
                again = self._found_again(index, lock)
                retried = self._blocks(index, again, previous) if again else ()
                if again and any(block.ok for block in retried):
                    lock = again
                    blocks = retried
            if any(block.ok for block in blocks):
                checked = seconds
            start = round(lock.origin + self._times[index])
            followed = self._followed(lock, blocks)
            processes.keep(slot, blocks)
            for entry, block in zip(slot.entries, blocks, strict=True):
                residual = _mean([block], "frequency_offset")
                block.frequency_offset = np.float64(residual + lock.cfo * self._spacing)
                yield Received(entry, start, block)
            lock = followed


class ScheduleNotFoundError(ValueError):
    def __init__(self, has_dmrs: bool) -> None:
        super().__init__(has_dmrs)
        self.has_dmrs = has_dmrs

    def __str__(self) -> str:
        cause = "its DMRS are there, but no CRC is right" if self.has_dmrs else "no DMRS was found"
        return f"the schedule does not fit the recording: {cause}"
