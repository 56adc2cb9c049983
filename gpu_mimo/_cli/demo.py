"""Decode a simulated 5G slot."""

from __future__ import annotations

import argparse
import itertools
import math
import statistics
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .. import nr
from .._backends.placement import Placement
from .._core.types import Array
from .._detector import Detector
from .._functions.modulation import modulate
from .._simulation import cell, uplink
from .._simulation.slots import frequency_selective, transmit
from . import options, plots

_SHOWN_BYTES = 6
_CELL_SLOTS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_slot(parser)
    options.add_uplink(parser, "receive a 5G uplink from its samples to bytes")
    parser.add_argument(
        "--snr",
        type=options.decibels,
        default=8.0,
        metavar="DB",
        help="per stream and antenna; default 8",
    )
    options.add_method(parser, "mmse")
    options.add_detector_settings(parser)
    options.add_modulation(parser, "64qam")
    options.add_hardware(parser)
    plots.add_plot(parser, "the constellations")


def _draw(path: Path, symbols: Array, sent: Array, title: str) -> None:
    streams = min(symbols.shape[-1], 16)
    columns = math.ceil(streams**0.5)
    rows = math.ceil(streams / columns)
    points = np.unique(sent[..., 0])
    with plots.figure(path, (max(2.2 * columns, 5), max(2.2 * rows + 0.4, 5))) as figure:
        figure.suptitle(title)
        for k in range(streams):
            axes = figure.add_subplot(rows, columns, k + 1, aspect="equal")
            shown = symbols[..., k].ravel()[:: max(sent[..., 0].size // 5000, 1)]
            axes.plot(shown.real, shown.imag, ".", markersize=1, alpha=0.5)
            axes.plot(points.real, points.imag, "k.", markersize=1.5)
            axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
            axes.set_title(f"stream {k}", fontsize=9)


def _median_seconds(call: Callable[[], object]) -> float:
    return statistics.median(timeit.repeat(call, number=1, repeat=5))


def _cell(args: argparse.Namespace, prbs: int) -> None:
    """Over the same band, in several slots that each have a schedule of their own."""
    rng = np.random.default_rng(args.seed)
    users = min(cell.USERS, prbs)
    slots = [cell.draw(rng, prbs, users, 1, args.antennas) for _ in range(_CELL_SLOTS)]
    receiver = nr.Cell(prbs, args.method, **options.settings(args))
    right = [
        each
        for slot in slots
        for each in cell.delivered(slot, receiver.decode(slot.grid, slot.schedule))
    ]
    turns = itertools.cycle(slots)

    def decode() -> None:
        slot = next(turns)
        receiver.decode(slot.grid, slot.schedule)

    print(
        f"cell            {users} users side by side, of new widths and rates in each slot: "
        f"{sum(right)} of {len(right)} blocks arrive, in {_median_seconds(decode) * 1e3:.1f} ms a "
        "slot from grid to bytes"
    )


def _uplink(args: argparse.Namespace) -> None:
    blocks = options.uplink_blocks(args)
    dmrs = uplink.dmrs_for(args.streams)
    users = [nr.User([n], args.modulation) for n in range(args.streams)]
    receiver = nr.Receiver(users, blocks, dmrs, args.method, **options.settings(args))
    sent = uplink.send(np.random.default_rng(args.seed), receiver, args.antennas, args.snr)

    def from_samples() -> nr.Slot:
        return receiver.receive_samples(sent.samples, sent.sample_rate, uplink.CARRIER_HZ)

    slot = from_samples()
    grid = sent.grid(blocks)
    blocks_found = slot.decode(sent.grants)
    to_llrs = _median_seconds(lambda: receiver.receive(grid).llrs)
    to_bytes = _median_seconds(lambda: receiver.receive(grid).decode(sent.grants))
    searching = _median_seconds(lambda: from_samples().decode(sent.grants))
    backend = Placement.of(receiver.backend, args.threads, args.device).backend
    setting = f"{receiver.method}, {args.modulation}"
    print(
        f"slot            {blocks} resource blocks at {uplink.CARRIER_HZ / 1e9:g} GHz, "
        f"{args.antennas} antennas, DMRS type {dmrs.type} at symbols {list(dmrs.symbols)}\n"
        f"start           found at sample {slot.start}; the users are up to 1 us after "
        f"{sent.start}\n"
        f"detector        {setting}\n"
        f"back end        {receiver.backend} ({backend.describe()})\n"
        f"code            rate {uplink.CODE_RATE}, {sent.payloads.shape[1]:,} bytes a user\n"
        f"time            {to_llrs * 1e3:.1f} ms from grid to LLRs, {to_bytes * 1e3:.1f} to "
        f"bytes; {searching * 1e3:.1f} from samples to bytes"
    )
    _cell(args, blocks)
    print("user  SNR dB  SINR dB  delay ns  offset Hz  bit error rate  CRC  first bytes")
    for n, (bits, block) in enumerate(zip(sent.bits, blocks_found, strict=True)):
        assert block is not None
        print(
            f"{n:4}{sent.snr_db[n]:8.1f}{slot.sinr_db[n]:9.1f}{slot.delay[n] * 1e9:10.0f}"
            f"{slot.frequency_offset[n]:11.0f}{np.mean(slot.bits[n] != bits):16.2e}"
            f"{'ok' if block.ok else 'BAD':>5}  {block.payload[:_SHOWN_BYTES].tobytes().hex()}"
        )
    if args.plot:
        points = modulate(sent.bits.reshape(len(users), len(slot.symbols[0]), -1), args.modulation)
        _draw(args.plot, np.stack(slot.symbols, axis=-1), points.T, setting)


def run(args: argparse.Namespace) -> None:
    options.settle_streams(args)
    if args.uplink and (args.damping is not None or args.list_size):
        raise ValueError("--damping and --list-size are not settings of the uplink receiver")
    if args.uplink:
        return _uplink(args)
    detector = Detector(args.method, args.modulation, **options.detector_settings(args))
    rng = np.random.default_rng(args.seed)
    channel = frequency_selective(rng, args.subcarriers, args.antennas, args.streams)
    slot = transmit(rng, channel, args.symbols, args.modulation, args.snr)
    arrays = (slot.channel, slot.received, slot.noise_var)
    result = detector.detect(*arrays)
    errors = np.count_nonzero(result.bits != slot.bits)
    evm = np.linalg.norm(result.symbols - slot.sent) / np.linalg.norm(slot.sent)
    seconds = _median_seconds(lambda: detector.detect(*arrays).llrs)

    backend = Placement.of(result.backend, args.threads, args.device).backend
    setting = f"{detector.method}, {detector.modulation}, SNR {args.snr:g} dB"
    print(
        f"slot            {args.subcarriers} subcarriers x {args.symbols} symbols, "
        f"{args.antennas} antennas, {args.streams} users\n"
        f"detector        {setting}\n"
        f"back end        {result.backend} ({backend.describe()})\n"
        f"bit error rate  {errors / slot.bits.size:.2e} ({errors:,} of {slot.bits.size:,} bits)\n"
        f"EVM             {evm:.2%}\n"
        f"throughput      {slot.bits.size / seconds / 1e9:.3g} Gbit/s "
        f"({seconds * 1e3:.4g} ms a slot, host arrays to LLRs)"
    )
    if args.plot:
        _draw(args.plot, result.symbols, slot.sent, setting)
