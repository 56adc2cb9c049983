"""Time every back end on the same slot: zero forcing, or the whole 5G receiver."""

from __future__ import annotations

import argparse
import itertools
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .. import nr
from .._core.checks import check_channel
from .._core.types import Array
from .._files.atomic import replacing
from .._simulation import bench, cell, uplink
from .._simulation.bench import Contender
from .._simulation.slots import Slot, rayleigh, transmit
from . import options, plots

_CHECKED_SUBCARRIERS = 256
_SECONDS = 1.0
_CELL_SLOTS = 2
_ZF_SNR_DB = 20
_BUS_BOUND = 0.5  # the share of a call's time from which its copies are what limits it
_UPLINK_SNR_DB = 8  # as in the demo, where a few bits are wrong and so show a faulty back end

Row = dict[str, Any]


class _Column(NamedTuple):
    title: str
    key: str
    style: str

    @property
    def width(self) -> int:
        return len(self.title) + 3


class _Table(NamedTuple):
    title: str
    columns: Sequence[_Column]
    rows: list[Row]


_TIME = _Column("ms a slot", "milliseconds", ".4g")
_BIT_RATE = _Column("Gbit/s", "gbit_per_second", ".3g")
_SPEEDUP = _Column("GPU over CPU", "speedup_over_cpu", ".2f")
_ZF_COLUMNS = (
    _TIME,
    _Column("subcarriers/s", "subcarriers_per_second", ",.0f"),
    _BIT_RATE,
    _Column("useful GFLOP/s", "useful_gflop_per_second", ".1f"),
    _Column("error", "error", ".1e"),
    _SPEEDUP,
    _Column("ms to LLRs", "llr_milliseconds", ".4g"),
    _Column("GPU over CPU", "llr_speedup_over_cpu", ".2f"),
)
_UPLINK_COLUMNS = (
    _TIME,
    _Column("share of the slot", "share_of_slot", ",.0%"),
    _BIT_RATE,
    _Column("bit error rate", "bit_error_rate", ".2e"),
    _SPEEDUP,
    _Column("ms for a cell", "cell_milliseconds", ".4g"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_slot(parser)
    options.add_uplink(
        parser, "time the 5G receiver, from a grid to LLRs, and a whole cell to bytes"
    )
    options.add_modulation(parser, "64qam")
    options.add_hardware(parser, backend=False)
    parser.add_argument(
        "--json", type=options.destination, metavar="FILE", help="record results and hardware"
    )
    plots.add_plot(parser, "throughput against batch size")


def _row(contender: Contender, figures: Callable[[Contender], Row]) -> Row:
    row: Row = {"name": contender.name, "data": contender.data}
    if contender.detector is None:
        return {**row, "unavailable": contender.reason}
    try:
        found = figures(contender)
    except Exception as error:  # compilers and drivers raise many kinds; the other rows still count
        return {**row, "unavailable": f"{type(error).__name__}: {error}", "failed": True}
    return {**row, "runs_on": contender.backend.describe(), **found}


def _rows(contenders: list[Contender], figures: Callable[[Contender], Row]) -> list[Row]:
    bar = tqdm(contenders, "timing", leave=False, disable=None)
    rows = [_row(contender, figures) for contender in bar]
    for prefix in "", "llr_":
        time = f"{prefix}milliseconds"
        timed = [row for row in rows if time in row]
        best_cpu = min((row[time] for row in timed if row["data"] == "host"), default=0)
        for row in timed:
            if row["data"] != "host":
                row[f"{prefix}speedup_over_cpu"] = best_cpu / row[time]
    return rows


def _bus_figures(contender: Contender, inputs: Sequence[Array], timing: bench.Timing) -> Row:
    """How much of the way from pinned memory to LLRs the copies alone would take."""
    if contender.data != "pinned":
        return {}
    up = sum(array.nbytes for array in inputs)
    down = timing.output.nbytes
    seconds = bench.bus_seconds(contender, up, down, _SECONDS / 5)
    return {
        "bus_megabytes": (up + down) / 1e6,
        "bus_milliseconds": seconds * 1e3,
        "bus_share": seconds / timing.seconds,
    }


def _llr_figures(slot: Slot, contender: Contender) -> Row:
    detector = contender.detector
    if contender.peer or detector is None:
        return {}

    def llrs(channel: Array, received: Array) -> list[Array]:
        return [detector.detect(channel, received, slot.noise_var).llrs]

    inputs = (slot.channel, slot.received)
    timing = bench.measure_llrs(contender, llrs, inputs, _SECONDS)
    return {"llr_milliseconds": timing.seconds * 1e3, **_bus_figures(contender, inputs, timing)}


def _smaller_batches(args: argparse.Namespace, least: int) -> list[int]:
    """The numbers of subcarriers that a plot has besides the slot's own."""
    sizes = (least * 4**power for power in range(12))
    return [size for size in sizes if args.plot and size < 0.7 * args.subcarriers]


def _zf_figures(slot: Slot, exact: Array, batches: list[int], contender: Contender) -> Row:
    count, antennas, streams = slot.channel.shape
    seconds, symbols = bench.measure(contender, slot.channel, slot.received, _SECONDS)
    rates = []
    for size in batches:
        part = bench.measure(contender, slot.channel[:size], slot.received[:, :size], _SECONDS / 5)
        rates.append(size / part.seconds)
    gap = np.linalg.norm(symbols[:, : exact.shape[1]] - exact, axis=-1)
    rate = count / seconds
    vectors = len(slot.received)
    return {
        "milliseconds": seconds * 1e3,
        "subcarriers_per_second": rate,
        "gbit_per_second": slot.bits.size / seconds / 1e9,
        "gflop_per_second": rate * bench.flops(antennas, streams, vectors) / 1e9,
        "useful_gflop_per_second": rate * bench.least_flops(antennas, streams, vectors) / 1e9,
        "error": float(np.median(gap / np.linalg.norm(exact, axis=-1))),
        "sweep": {"subcarriers": [*batches, count], "per_second": [*rates, rate]},
        **_llr_figures(slot, contender),
    }


def _zero_forcing(args: argparse.Namespace) -> _Table:
    check_channel((args.subcarriers, args.antennas, args.streams), mmse=False)
    rng = np.random.default_rng(args.seed)
    channel = rayleigh(rng, args.subcarriers, args.antennas, args.streams)
    slot = transmit(rng, channel, args.symbols, args.modulation, _ZF_SNR_DB)
    checked = slice(_CHECKED_SUBCARRIERS)
    exact = bench.exact_symbols(channel[checked], slot.received[:, checked])
    contenders = list(bench.contenders(args.modulation, args.threads, args.device))
    rows = _rows(contenders, partial(_zf_figures, slot, exact, _smaller_batches(args, 3)))
    title = f"ZF, complex64, {args.antennas}x{args.streams}, {args.symbols} symbols"
    return _Table(title, _ZF_COLUMNS, rows)


def _cell_figures(
    args: argparse.Namespace, slots: Sequence[cell.CellSlot], contender: Contender
) -> Row:
    """To bytes, with another schedule in each call."""
    prbs = options.uplink_blocks(args)
    receiver = nr.Cell(prbs, backend=contender.name, threads=args.threads, device=args.device)
    with contender.backend.scope():
        slots = [slot._replace(grid=contender.placed(slot.grid)) for slot in slots]
        turns = itertools.cycle(slots)

        def decode() -> list[Any]:
            slot = next(turns)
            return [*receiver.decode(slot.grid, slot.schedule)]

        right = [each for slot in slots for each in cell.delivered(slot, decode())]
        seconds = bench.median_seconds(contender.backend.xp, decode, _SECONDS / 2)
    return {"cell_milliseconds": seconds * 1e3, "cell_block_error_rate": 1 - float(np.mean(right))}


def _uplink(args: argparse.Namespace) -> _Table:
    blocks = options.uplink_blocks(args)
    users = [nr.User([port], args.modulation) for port in range(args.streams)]
    receiver = partial(
        nr.Receiver,
        users,
        dmrs=uplink.dmrs_for(args.streams),
        threads=args.threads,
        device=args.device,
    )
    rng = np.random.default_rng(args.seed)
    sent = uplink.send(rng, receiver(blocks, backend="numpy"), args.antennas, _UPLINK_SNR_DB)
    grid = sent.grid(blocks)
    batches = _smaller_batches(args, 12)
    cell_users = min(cell.USERS, blocks)
    slots = [cell.draw(rng, blocks, cell_users, 1, args.antennas) for _ in range(_CELL_SLOTS)]

    def figures(contender: Contender) -> Row:
        def measure(subcarriers: int, seconds: float) -> bench.Timing:
            own = receiver(subcarriers // 12, backend=contender.name)
            inputs = [grid[:, :subcarriers]]
            return bench.measure_llrs(contender, lambda x: own.receive(x).llrs, inputs, seconds)

        timing = measure(args.subcarriers, _SECONDS)
        seconds, llrs = timing
        rates = [size / measure(size, _SECONDS / 5).seconds for size in batches]
        rate = args.subcarriers / seconds
        return {
            "milliseconds": seconds * 1e3,
            "share_of_slot": seconds / uplink.SLOT_SECONDS,
            "subcarriers_per_second": rate,
            "gbit_per_second": llrs.size / seconds / 1e9,
            "bit_error_rate": float(np.mean((llrs < 0) != sent.bits)),
            "sweep": {"subcarriers": [*batches, args.subcarriers], "per_second": [*rates, rate]},
            **_bus_figures(contender, [grid], timing),
            **_cell_figures(args, slots, contender),
        }

    everyone = bench.contenders(args.modulation, args.threads, args.device)
    contenders = [each for each in everyone if not each.peer]
    duration = f"{uplink.SLOT_SECONDS * 1e3:g} ms"
    title = f"5G receiver, MMSE, {args.antennas}x{args.streams}, a slot of {duration}"
    return _Table(title, _UPLINK_COLUMNS, _rows(contenders, figures))


def _cells(row: Row, columns: Sequence[_Column]) -> str:
    if "unavailable" not in row:
        texts = [format(row[key], style) if key in row else "" for _, key, style in columns]
        return "".join(
            text.rjust(column.width) for text, column in zip(texts, columns, strict=True)
        )
    if "failed" in row:
        reason = f"FAILED: {' '.join(row['unavailable'].split())[:100]}"
    else:
        reason = "not built" if row["data"] == "host" else "no GPU available"
    return f"    {reason} (see gpu-mimo doctor)"


def _bus_verdict(row: Row) -> str:
    verdict = "the bus is not the limit"
    if row["bus_share"] >= _BUS_BOUND:
        verdict = "the bus is the limit: send 16-bit pairs, or keep the data on the GPU"
    return (
        f"bus: {row['bus_megabytes']:.3g} MB take {row['bus_milliseconds']:.3g} ms, "
        f"{row['bus_share']:.0%} of the way from pinned memory to LLRs; {verdict}"
    )


def _print_table(table: _Table) -> None:
    titles = "".join(column.title.rjust(column.width) for column in table.columns)
    print(f"{'':19}{'data':10}{titles}")
    for row in table.rows:
        if row["data"] in ("host", "resident") or "milliseconds" in row or "failed" in row:
            print(f"{row['name']:19}{row['data']:10}{_cells(row, table.columns)}".rstrip())
    for name, where in {row["name"]: row.get("runs_on") for row in table.rows}.items():
        if where and name in ("cuda", "native"):
            print(f"{name}: {where}")
    for row in table.rows:
        if row["name"] == "cuda" and "bus_share" in row:
            print(_bus_verdict(row))


def _draw(path: Path, table: _Table) -> None:
    with plots.figure(path) as figure:
        axes = figure.add_subplot(
            xlabel="subcarriers a call", ylabel="subcarriers/s", title=table.title
        )
        for row in table.rows:
            if "sweep" in row:
                axes.loglog(*row["sweep"].values(), "o-", label=f"{row['name']} ({row['data']})")
        axes.grid(alpha=0.3)
        axes.legend()


def run(args: argparse.Namespace) -> int:
    options.settle_streams(args)
    table = _uplink(args) if args.uplink else _zero_forcing(args)
    names = ("antennas", "streams", "subcarriers", "symbols", "modulation", "seed", "threads")
    settings = {name: getattr(args, name) for name in (*names, "uplink")}
    record: Row = {"format_version": 1, **bench.describe_machine()}
    record.update(settings=settings, rows=table.rows)
    print(f"{table.title}, {args.subcarriers} subcarriers, {args.modulation}")
    print(record["hardware"]["processor"])
    _print_table(table)
    if args.json:
        with replacing(args.json) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")
        print(f"wrote {args.json}")
    if args.plot:
        _draw(args.plot, table)
    return int(any("failed" in row for row in table.rows))
