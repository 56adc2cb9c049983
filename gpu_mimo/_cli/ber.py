"""Measure bit error rate against SNR."""

from __future__ import annotations

import argparse
import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._core.checks import check_channel
from .._detector import METHODS, Detector
from .._files.atomic import replacing
from .._simulation import ber
from . import options, plots

_SETTING_COLUMNS = ("antennas", "streams", "modulation", "correlation", "seed")

Row = dict[str, Any]


def _levels(text: str) -> list[float]:
    if ":" not in text:
        return [options.decibels(part) for part in text.split(",")]
    parts = [options.decibels(part) for part in text.split(":")]
    if len(parts) != 3 or parts[1] < 0.01 or parts[2] < parts[0]:
        raise argparse.ArgumentTypeError(f"{text!r} is not FIRST:STEP:LAST, rising")
    first, step, last = parts
    return [round(first + i * step, 9) for i in range(int((last - first) / step + 1e-9) + 1)]


def _methods(text: str) -> list[str]:
    names = text.lower().split(",")
    if not set(names) <= set(METHODS):
        raise argparse.ArgumentTypeError(f"{text!r}: choose from {', '.join(METHODS)}")
    return names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # so that -4:2:8 is not a flag
    options.add_counts(parser, antennas=16, streams=8)
    parser.add_argument(
        "--methods",
        "--method",
        type=_methods,
        nargs="+",
        default=[["zf", "mmse"]],
        metavar="METHOD",
        help=f"any of {', '.join(METHODS)}; default zf,mmse",
    )
    options.add_modulation(parser, "16qam")
    parser.add_argument(
        "--snr",
        type=_levels,
        nargs="+",
        default=[_levels("-4:2:12")],
        metavar="DB",
        help="per stream and antenna, as a list or FIRST:STEP:LAST; default -4:2:12",
    )
    parser.add_argument(
        "--correlation",
        type=float,
        default=0.0,
        metavar="RHO",
        help="antennas i and j correlate by RHO ** |i - j|; default 0, independent Rayleigh",
    )
    limits = {
        "target-errors": (500, "stop a point after this many bit errors"),
        "max-bits": (20_000_000, "or after this many bits"),
    }
    for name, (default, about) in limits.items():
        about = f"{about}; default {default}"
        parser.add_argument(
            f"--{name}", type=options.positive, default=default, metavar="N", help=about
        )
    options.add_seed(parser)
    options.add_iterations(parser)
    options.add_hardware(parser)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--csv", type=options.destination, metavar="FILE", help="save the table")
    plots.add_plot(parser, "the curves")


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'") from error
    with Client(address, timeout=10, set_as_default=False) as client:
        if not client.nthreads():
            tqdm.write(f"waiting for a worker to join {address}")
        try:
            yield client
        except KilledWorker as error:
            raise OSError(f"workers keep dying on the same block: {error}") from error


def _draw(path: Path, rows: list[Row], title: str) -> None:
    with plots.figure(path) as figure:
        axes = figure.add_subplot(yscale="log", title=title, ylabel="bit error rate")
        axes.set_xlabel("SNR per stream and antenna (dB)")
        for method in dict.fromkeys(row["method"] for row in rows):
            mine = [row for row in rows if row["method"] == method and row["errors"]]
            snr, rate, low, high = (
                [row[k] for row in mine] for k in ("snr_db", "ber", "low", "high")
            )
            (line,) = axes.plot(snr, rate, "o-", label=method)
            axes.fill_between(snr, low, high, color=line.get_color(), alpha=0.2)
        axes.grid(alpha=0.3, which="both")
        axes.legend(title="with 95% intervals")


def run(args: argparse.Namespace) -> None:
    if not 0 <= args.correlation < 1:
        raise ValueError(f"--correlation must be at least 0 and below 1, not {args.correlation}")
    methods = list(dict.fromkeys(name for names in args.methods for name in names))
    levels = sorted({level for levels in args.snr for level in levels})
    check_channel((args.antennas, args.streams), not any("zf" in method for method in methods))
    if args.iterations and "ep" not in methods:
        raise ValueError("--iterations is a setting of the method ep")
    link = ber.Link(*(getattr(args, name) for name in ber.Link._fields))
    if args.scheduler is None:
        Detector(backend=link.backend, device=link.device)  # fail before the table starts
    setting = {name: getattr(link, name) for name in _SETTING_COLUMNS}
    fading = f"correlation {link.correlation:g}" if link.correlation else "Rayleigh"
    title = f"{link.antennas}x{link.streams}, {link.modulation}, {fading}"
    rows: list[Row] = []
    style = "{l_bar}{bar}| {elapsed}"
    with (
        _client(args.scheduler) as client,
        tqdm(total=len(levels), bar_format=style, leave=False, disable=None) as bar,
    ):
        bar.write(f"{title}; SNR is per stream and antenna")
        bar.write(f"{'SNR dB':>6}  {'method':9}{'errors':>9}{'bits':>13}  {'BER':10}95% interval")
        for index, snr in enumerate(levels):
            bar.set_description(f"{snr:g} dB")

            def advance(share: float, index: int = index) -> None:
                bar.update(index + share - bar.n)

            limits = (args.target_errors, args.max_bits)
            for method, tally in ber.measure(link, methods, snr, *limits, client, advance).items():
                low, high = tally.interval()
                counts = {"errors": tally.errors, "bits": tally.bits, "ber": tally.rate}
                rows.append(
                    {"method": method, "snr_db": snr, **counts, "low": low, "high": high, **setting}
                )
                bar.write(
                    f"{snr:6g}  {method:9}{tally.errors:9}{tally.bits:13}  "
                    f"{tally.rate:.2e}  {low:.2e} to {high:.2e}"
                )
    if args.csv:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        with replacing(args.csv) as file:
            file.write(text.getvalue().encode())
        print(f"wrote {args.csv}")
    if args.plot:
        _draw(args.plot, rows, title)
