"""Time every back end on the same zero-forcing slot."""

from __future__ import annotations

import argparse
import json
from typing import Any

import numpy as np
from tqdm import tqdm

from .._core.checks import check_channel
from .._detector import placement_of
from .._files.atomic import replacing
from .._simulation import bench
from .._simulation.slots import Slot, rayleigh, transmit
from . import options, plots

_CHECKED_SUBCARRIERS = 256
_SECONDS = 1.0
_COLUMNS = (
    ("ms a slot", "milliseconds", ".4g"),
    ("subcarriers/s", "subcarriers_per_second", ",.0f"),
    ("Gbit/s", "gbit_per_second", ".3g"),
    ("useful GFLOP/s", "useful_gflop_per_second", ".1f"),
    ("error", "error", ".1e"),
    ("GPU over CPU", "speedup_over_cpu", ".2f"),
)

Row = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_slot(parser)
    options.add_modulation(parser, "64qam")
    options.add_hardware(parser, backend=False)
    parser.add_argument(
        "--json", type=options.destination, metavar="FILE", help="record results and hardware"
    )
    plots.add_plot(parser, "throughput against batch size")


def _row(contender: bench.Contender, slot: Slot, exact: Any, batches: list[int]) -> Row:
    row: Row = {"name": contender.name, "data": contender.data}
    if contender.detector is None:
        return {**row, "unavailable": contender.reason}
    count, m, k = slot.channel.shape
    parts = [(slot.channel[:n], slot.received[:, :n]) for n in batches]
    try:
        seconds, symbols = bench.measure(contender, slot.channel, slot.received, _SECONDS)
        rates = [len(h) / bench.measure(contender, h, y, _SECONDS / 5)[0] for h, y in parts]
    except Exception as error:  # compilers and drivers raise many kinds; the other rows still count
        return {**row, "unavailable": f"{type(error).__name__}: {error}", "failed": True}
    gap = np.linalg.norm(symbols[:, : exact.shape[1]] - exact, axis=-1)
    row.update(
        runs_on=placement_of(contender.detector).backend.describe(),
        milliseconds=seconds * 1e3,
        subcarriers_per_second=count / seconds,
        gbit_per_second=slot.bits.size / seconds / 1e9,
        gflop_per_second=count * bench.flops(m, k, len(slot.received)) / seconds / 1e9,
        useful_gflop_per_second=count * bench.least_flops(m, k, len(slot.received)) / seconds / 1e9,
        error=float(np.median(gap / np.linalg.norm(exact, axis=-1))),
    )
    row["sweep"] = {"subcarriers": [*batches, count], "per_second": [*rates, count / seconds]}
    return row


def _print_table(rows: list[Row]) -> None:
    print(f"{'':19}{'data':10}" + "".join(f"{title:>{len(title) + 4}}" for title, *_ in _COLUMNS))
    for row in rows:
        cells = (
            f"{format(row[key], style) if key in row else '':>{len(title) + 4}}"
            for title, key, style in _COLUMNS
        )
        missing = "not built" if row["data"] == "host" else "no GPU available"
        if "failed" in row:
            missing = f"FAILED: {' '.join(row['unavailable'].split())[:100]}"
        text = f"    {missing} (see gpu-mimo doctor)" if "unavailable" in row else "".join(cells)
        print(f"{row['name']:19}{row['data']:10}{text}".rstrip())
    for name, where in {row["name"]: row.get("runs_on") for row in rows}.items():
        if where and name in ("cuda", "native"):
            print(f"{name}: {where}")


def run(args: argparse.Namespace) -> int:
    check_channel((args.subcarriers, args.antennas, args.streams), mmse=False)
    rng = np.random.default_rng(args.seed)
    channel = rayleigh(rng, args.subcarriers, args.antennas, args.streams)
    slot = transmit(rng, channel, args.symbols, args.modulation, 20)
    checked = slice(_CHECKED_SUBCARRIERS)
    exact = bench.exact_symbols(channel[checked], slot.received[:, checked])
    batches = [n for n in (3 * 4**i for i in range(12)) if args.plot and n < 0.7 * len(channel)]
    contenders = list(bench.contenders(args.threads, args.device))
    bar = tqdm(contenders, "timing", leave=False, disable=None)
    rows = [_row(each, slot, exact, batches) for each in bar]
    timed = [row for row in rows if "milliseconds" in row]
    best_cpu = min((row["milliseconds"] for row in timed if row["data"] == "host"), default=0)
    for row in timed:
        if row["data"] != "host":
            row["speedup_over_cpu"] = best_cpu / row["milliseconds"]

    names = ("antennas", "streams", "subcarriers", "symbols", "modulation", "seed", "threads")
    record: Row = {"format_version": 1, **bench.describe_machine()}
    record.update(settings={name: getattr(args, name) for name in names}, rows=rows)
    title = f"ZF, complex64, {args.antennas}x{args.streams}, {args.symbols} symbols"
    print(f"{title}, {args.subcarriers} subcarriers, {args.modulation}")
    print(record["hardware"]["processor"])
    _print_table(rows)
    if args.json:
        with replacing(args.json) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")
        print(f"wrote {args.json}")
    if args.plot:
        with plots.figure(args.plot) as figure:
            axes = figure.add_subplot(
                xlabel="subcarriers a call", ylabel="subcarriers/s", title=title
            )
            for row in timed:
                axes.loglog(*row["sweep"].values(), "o-", label=f"{row['name']} ({row['data']})")
            axes.grid(alpha=0.3)
            axes.legend()
    return int(any("failed" in row for row in rows))
