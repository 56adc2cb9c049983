"""Decode the 5G uplink slots in a radio's recording, through to bytes."""

from __future__ import annotations

import argparse
import heapq
import json
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .. import nr
from .._core.types import Array
from .._files.atomic import replacing
from .._files.samples import SAMPLE_TYPES, Source, files_of, open_samples
from . import cell, options, plots

_CHUNK_SAMPLES = 1 << 22  # over all antennas: 32 MB at a time
_LEAST_CHUNK_SLOTS = 16  # so that the overlap of chunks costs little
_CLEAR_DB = 10  # from this SINR on, a failed CRC is more likely the grant's fault than the noise's
_PLOTTED_SYMBOLS = 20_000  # of each user
_HEADER = "slot      start  user   rnti  CRC  SINR dB  delay ns  offset Hz  payload"


class _Radio(NamedTuple):
    sample_rate: float
    frequency: float
    tuned_to: float | None


class _Found(NamedTuple):
    start: int
    number: int
    slot: nr.Slot


def _hertz(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of hertz, such as 23.04e6")
    return value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="raw I and Q, or SigMF; several are antennas",
    )
    radio = parser.add_argument_group("the recording")
    radio.add_argument(
        "--sample-type", choices=SAMPLE_TYPES, help="by default from the file's ending"
    )
    radio.add_argument(
        "--antennas",
        type=options.positive,
        default=1,
        metavar="N",
        help="interleaved in a raw file",
    )
    for flag, about in [
        ("--sample-rate", "unless SigMF gives it"),
        ("--frequency", "the carrier's centre; by default that of the radio in SigMF"),
        ("--tuned-to", "the radio's centre, if it is not the carrier's and SigMF does not give it"),
    ]:
        radio.add_argument(flag, type=_hertz, metavar="HZ", help=about)
    radio.add_argument(
        "--slot", type=cell.numbers, required=True, metavar="N,...", help="the numbers to look for"
    )
    cell.add_arguments(parser)
    options.add_method(parser, "mmse")
    options.add_hardware(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=options.destination,
        metavar="FILE",
        help="a line of JSON for each block",
    )
    plots.add_plot(parser, "each user's constellation")


def _radio(args: argparse.Namespace, source: Source) -> _Radio:
    rate = args.sample_rate or source.sample_rate
    tuned_to = source.tuned_to if args.tuned_to is None else args.tuned_to
    frequency = tuned_to if args.frequency is None else args.frequency
    if not rate or frequency is None:
        raise ValueError(
            f"the recording does not tell its {'frequency' if rate else 'sample rate'}: "
            f"give --{'frequency' if rate else 'sample-rate'}"
        )
    return _Radio(rate, frequency, tuned_to)


def _slot_length(args: argparse.Namespace, radio: _Radio) -> int:
    return round(radio.sample_rate * 15e-3 / int(args.spacing_khz))


def _slots(
    args: argparse.Namespace, source: Source, radio: _Radio, receiver: nr.Receiver
) -> Iterator[_Found]:
    """In order. Chunks overlap, so that each slot is searched with its neighbours in view."""
    slot_length = _slot_length(args, radio)
    step = max(_CHUNK_SAMPLES // source.antennas, _LEAST_CHUNK_SLOTS * slot_length)
    overlap = 3 * slot_length
    last_starts = dict.fromkeys(args.slot, -math.inf)

    def of_number(samples: Array, first: int, number: int) -> Iterator[_Found]:
        for slot in receiver.receive_all(samples, **radio._asdict(), slot=number):
            yield _Found(first + int(slot.start or 0), number, slot)

    bar = tqdm(total=source.length, unit="samples", unit_scale=True, leave=False, disable=None)
    with bar:
        for begin in range(0, source.length, step):
            first = max(begin - overlap, 0)
            samples = source.read(first, min(begin + step + overlap, source.length) - first)
            by_number = [of_number(samples, first, number) for number in last_starts]
            for found in heapq.merge(*by_number, key=lambda each: each.start):
                # One on the border is found from both sides, maybe a sample apart.
                is_here = begin - slot_length <= found.start < begin + step + slot_length // 2
                if is_here and found.start > last_starts[found.number] + slot_length // 2:
                    last_starts[found.number] = found.start
                    yield found
            bar.update(min(step, source.length - begin))


def _number(value: Array) -> float | None:
    return float(value) if np.isfinite(value) else None


def _record(found: _Found, user: int, grant: nr.Grant, block: nr.TransportBlock) -> dict[str, Any]:
    slot = found.slot
    record = {
        "format_version": 1,
        "slot": found.number,
        "start": found.start,
        "user": user,
        "rnti": grant.rnti,
        "ok": bool(block.ok),
        "sinr_db": _number(slot.sinr_db[user]),
        "delay": _number(slot.delay[user]),
        "frequency_offset": _number(slot.frequency_offset[user]),
        "payload": block.payload.tobytes().hex() if block.ok else None,
    }
    for kind in "ack", "csi1", "csi2":
        control = getattr(block, kind)
        if control is not None:
            record[kind] = None if control.dtx else "".join(map(str, control.bits))
    return record


def _line(record: dict[str, Any], has_data: bool) -> str:
    head = f"{record['slot']:4}{record['start']:11}{record['user']:6}{record['rnti']:7}"
    if record["sinr_db"] is None:
        return f"{head}  absent"
    verdict = "ok" if record["ok"] else "BAD" if has_data else "-"
    controls = [f"{kind}={record[kind]}" for kind in ("ack", "csi1", "csi2") if kind in record]
    return (
        f"{head}{verdict:>5}{record['sinr_db']:9.1f}{record['delay'] * 1e9:10.0f}"
        f"{record['frequency_offset']:11.0f}  {' '.join([record['payload'] or '-', *controls])}"
    )


def _draw(path: Path, symbols: list[list[Array]], grants: list[nr.Grant]) -> None:
    columns = math.ceil(len(grants) ** 0.5)
    rows = math.ceil(len(grants) / columns)
    with plots.figure(path, (4 * columns, 4 * rows)) as figure:
        for user, (parts, grant) in enumerate(zip(symbols, grants, strict=True)):
            shown = np.concatenate(parts)[:_PLOTTED_SYMBOLS]
            axes = figure.add_subplot(rows, columns, user + 1, aspect="equal")
            axes.plot(shown.real, shown.imag, ".", markersize=2, alpha=0.6)
            axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), title=f"user {user}, RNTI {grant.rnti}")


def _cause(source: Source, slots: int, best_db: float) -> str:
    """Why nothing was decoded."""
    if source.likely_type:
        return f"nothing was decoded, and the bytes look like --sample-type {source.likely_type}"
    if not slots or best_db == -math.inf:
        return (
            "no slot was found. Its DMRS depends on --slot, --cell-id, the user's ports, the "
            "--dmrs options and --transform-precoding; and its place on --sample-rate, --antennas, "
            "--spacing-khz, --carrier-prbs, --prb-start and --tuned-to"
        )
    if best_db >= _CLEAR_DB:
        return (
            f"no CRC is right, though the SINR is {best_db:.0f} dB. Check the user's rnti, n_id, "
            "mcs, mcs_table, rv and ack_bits, and --prbs and the symbols"
        )
    return (
        f"no CRC is right, at an SINR of {best_db:.0f} dB. If the signal is stronger than that, "
        "check --frequency, which turns each symbol; the mcs; --prbs; and the symbols"
    )


def run(args: argparse.Namespace) -> None:
    inputs = [file for path in args.files for file in files_of(path)]
    options.check_outputs([args.output, args.plot], inputs)
    receiver, grants = cell.receiver_and_grants(args)
    source = open_samples(args.files, args.sample_type, args.antennas)
    radio = _radio(args, source)
    if source.length < _slot_length(args, radio):
        hint = f"; the bytes look like {source.likely_type}" if source.likely_type else ""
        raise ValueError(
            f"{source.length} samples are under a slot at {radio.sample_rate:g} Hz{hint}"
        )
    symbols: list[list[Array]] = [[] for _ in grants]
    slots = 0
    right = 0
    best_db = -math.inf
    with ExitStack() as stack:
        output = stack.enter_context(replacing(args.output)) if args.output else None
        for found in _slots(args, source, radio, receiver):
            blocks = found.slot.decode(grants)
            if not slots:
                tqdm.write(_HEADER)
            slots += 1
            for user, (grant, block) in enumerate(zip(grants, blocks, strict=True)):
                assert block is not None
                record = _record(found, user, grant, block)
                tqdm.write(_line(record, has_data=block.size > 0))
                if output:
                    output.write(json.dumps(record).encode() + b"\n")
                right += record["ok"] or (not block.size and record["sinr_db"] is not None)
                best_db = max(best_db, float(found.slot.sinr_db[user]))
                if args.plot and sum(map(len, symbols[user])) < _PLOTTED_SYMBOLS:
                    symbols[user].append(found.slot.symbols[user][found.slot.valid[user]])
        if not slots:
            raise ValueError(_cause(source, slots, best_db))
    if args.plot:
        _draw(args.plot, symbols, grants)
    if not right:
        raise ValueError(_cause(source, slots, best_db))
    print(f"{right} of {slots * len(grants)} blocks are right")
