"""The ways in which ``receive`` comes to its transport blocks: by search, schedule or grid."""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .. import nr
from .._core.types import Array
from .._files.raw import Source
from .._files.samples import Samples
from .._files.variable import FileError, Variable
from ..nr._capture import HarqProcesses, Radio
from ..nr._standard._scheduled import slots_of
from . import cell
from .blocks import Found
from .schedule import cell_of

_CHUNK_SAMPLES = 1 << 22  # over all antennas: 32 MB at a time
_LEAST_CHUNK_SLOTS = 16  # so that the overlap of chunks costs little


class _Seen(NamedTuple):
    start: int
    number: int
    slot: nr.Slot


def slot_length(args: argparse.Namespace, radio: Radio) -> int:
    return round(radio.sample_rate * 15e-3 / int(args.spacing_khz))


def _numbers(args: argparse.Namespace) -> list[int]:
    return [*range(10 * args.spacing_khz // 15)] if args.slot == "all" else list(args.slot)


def _clearest_of_each(seen: list[_Seen], reach: float) -> Iterator[_Seen]:
    """Some DMRS are the same in every slot, and then each number finds the same one."""
    rivals: list[_Seen] = []
    for each in [*sorted(seen, key=lambda each: each.start), None]:
        if rivals and (each is None or each.start > rivals[0].start + reach):
            rivals.sort(key=seen.index)
            yield max(rivals, key=lambda rival: np.round(max(rival.slot.sinr_db)))
            rivals = []
        if each is not None:
            rivals.append(each)


def _slots(
    args: argparse.Namespace, source: Source, radio: Radio, receiver: nr.Receiver
) -> Iterator[_Seen]:
    """In order. Chunks overlap, so that each slot is searched with its neighbours in view."""
    length = slot_length(args, radio)
    step = max(_CHUNK_SAMPLES // source.antennas, _LEAST_CHUNK_SLOTS * length)
    overlap = 3 * length
    last_start = -math.inf
    bar = tqdm(total=source.length, unit="samples", unit_scale=True, leave=False, disable=None)
    with bar:
        for begin in range(0, source.length, step):
            first = max(begin - overlap, 0)
            samples = source.read(first, min(begin + step + overlap, source.length) - first)
            seen = [
                _Seen(first + int(slot.start or 0), number, slot)
                for number in dict.fromkeys(_numbers(args))
                for slot in receiver.receive_all(samples, **radio._asdict(), slot=number)
            ]
            for each in _clearest_of_each(seen, length // 2):
                # One on the border is found from both sides, maybe a sample apart.
                is_here = begin - length <= each.start < begin + step + length // 2
                if is_here and each.start > last_start + length // 2:
                    last_start = each.start
                    yield each
            bar.update(min(step, source.length - begin))


def _of_slot(args: argparse.Namespace, seen: _Seen, grants: list[nr.Grant]) -> Iterator[Found]:
    slot = seen.slot
    for user, (grant, block) in enumerate(zip(grants, slot.decode(grants), strict=True)):
        assert block is not None
        measured = slot.sinr_db[user], slot.delay[user], slot.frequency_offset[user]
        symbols = slot.symbols[user][slot.valid[user]] if args.plot else None
        yield Found(seen.number, seen.start, user, grant.rnti, block, *measured, symbols=symbols)


def by_search(args: argparse.Namespace, source: Source, radio: Radio) -> Iterator[Found]:
    receiver, grants = cell.receiver_and_grants(args)
    for seen in _slots(args, source, radio, receiver):
        yield from _of_slot(args, seen, grants)


def _of_entry(entry: nr.Scheduled, start: int, user: int, block: nr.TransportBlock) -> Found:
    measured = block.sinr_db, block.delay, block.frequency_offset
    rnti = entry.pusch.grant.rnti
    return Found(entry.slot, start, user, rnti, block, *measured, entry.frame, entry.harq)


def by_schedule(
    args: argparse.Namespace, entries: list[nr.Scheduled], source: Source, radio: Radio
) -> Iterator[Found]:
    received = cell_of(args).decode_recording(Samples(source), schedule=entries, **radio._asdict())
    for start, in_slot in itertools.groupby(received, lambda each: each.start):
        for user, each in enumerate(in_slot):
            yield _of_entry(each.scheduled, start, user, each.block)


def _grids(variable: Variable, count: int) -> Iterator[Array]:
    """``(symbol, subcarrier, antenna)``. MATLAB's 5G Toolbox has the subcarriers first."""
    shape = variable.shape
    if not 2 <= len(shape) <= 4:
        raise FileError(f"{variable} is not ([slot,] symbol, subcarrier[, antenna])")
    held = shape[0] if len(shape) == 4 else 1
    if held != count:
        raise FileError(f"{variable} holds {held} slots, and {count} are listed for it")
    whole = tuple(slice(0, size) for size in shape)
    for index in range(held):
        spans = (slice(index, index + 1), *whole[1:]) if len(shape) == 4 else whole
        grid = np.atleast_3d(variable.read(spans).reshape(shape[-3:]))
        yield grid.swapaxes(0, 1) if grid.shape[1] == 14 or grid.shape[0] > 14 else grid


def in_grids(
    args: argparse.Namespace, entries: list[nr.Scheduled] | None, variable: Variable
) -> Iterator[Found]:
    """Each listed or scheduled slot has a grid, whose index stands for its start."""
    if entries is None:
        receiver, grants = cell.receiver_and_grants(args)
        numbers = _numbers(args)
        for index, grid in enumerate(_grids(variable, len(numbers))):
            slot = receiver.receive(grid, numbers[index])
            yield from _of_slot(args, _Seen(index, numbers[index], slot), grants)
        return
    carrier = cell_of(args)
    slots = slots_of(entries, 10 * args.spacing_khz // 15)
    processes = HarqProcesses()
    for index, grid in enumerate(_grids(variable, len(slots))):
        own = slots[index]
        blocks = carrier.decode(grid, own.schedule, own.number, processes.previous(own))
        processes.keep(own, blocks)
        for user, (entry, block) in enumerate(zip(own.entries, blocks, strict=True)):
            yield _of_entry(entry, index, user, block)
