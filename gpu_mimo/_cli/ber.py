"""Measure bit, symbol and block error rates against SNR."""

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

from .._backends.placement import Request
from .._detector import METHODS, OWNERS, Detector, placed, settings_for
from .._files.atomic import replacing
from .._simulation import error_rates
from .._simulation.ber import Sweep
from .._simulation.error_rates import ErrorRate
from .._simulation.link import SNR_CONVENTIONS
from . import options, plots

_ANTENNAS = 16
_STREAMS = 8
_FIRST_COLUMNS = ("method", "snr_db", "errors", "bits", "ber", "low", "high")
_SETTING_COLUMNS = ("antennas", "streams", "modulation", "correlation", "seed")
_LAST_COLUMNS = ("snr_per", "csi_error", "payload_bits", "coded_bits")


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
    options.add_counts(parser, antennas=_ANTENNAS, streams=_STREAMS)
    parser.set_defaults(antennas=None, streams=None)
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
        help="a list or FIRST:STEP:LAST; default -4:2:12",
    )
    parser.add_argument(
        "--snr-per",
        choices=SNR_CONVENTIONS,
        default="stream",
        help="; ".join(f"{name}: {about}" for name, about in SNR_CONVENTIONS.items()),
    )
    parser.add_argument(
        "--correlation",
        type=float,
        default=0.0,
        metavar="RHO",
        help="antennas i and j correlate by RHO ** |i - j|; default 0, independent Rayleigh",
    )
    add = parser.add_argument
    add("--channels", type=Path, metavar="FILE", help="draw the channels from this file")
    add("--channel", metavar="NAME", help="their variable; default H or channel")
    add("--channel-axes", metavar="NAMES", help="such as antenna,stream,subcarrier")
    add(
        "--csi-error",
        type=float,
        default=0.0,
        metavar="VARIANCE",
        help="of the channel estimate, relative to the channel; default 0",
    )
    add("--code-rate", type=float, metavar="RATE", help="send 5G LDPC codewords")
    limits = {
        "coded-bits": (error_rates.CODED_BITS, "of a codeword"),
        "max-bits": (error_rates.MAX_BITS, "stop a point after this many bits"),
    }
    for name, (default, about) in limits.items():
        about = f"{about}; default {default}"
        add(f"--{name}", type=options.positive, default=default, metavar="N", help=about)
    about = f"{error_rates.BIT_ERRORS} bits, or under a code {error_rates.BLOCK_ERRORS} blocks"
    about = f"or after this many errors; default {about}"
    add("--target-errors", type=options.positive, metavar="N", help=about)
    add("--draw-on-host", action="store_true", help="give a GPU the draws that the CPU has")
    options.add_seed(parser)
    options.add_iterations(parser)
    options.add_detector_settings(parser)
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


def _draw(path: Path, rows: list[ErrorRate], title: str, snr_name: str) -> None:
    with plots.figure(path) as figure:
        axes = figure.add_subplot(yscale="log", title=title, ylabel="bit error rate")
        axes.set_xlabel(f"{snr_name} (dB)")
        for method in dict.fromkeys(row.method for row in rows):
            mine = [row for row in rows if row.method == method and row.errors]
            snr, rate, low, high = (
                [getattr(row, name) for row in mine] for name in ("snr_db", "ber", "low", "high")
            )
            (line,) = axes.plot(snr, rate, "o-", label=method)
            axes.fill_between(snr, low, high, color=line.get_color(), alpha=0.2)
            if mine and mine[0].blocks:
                blocks = [row.bler for row in mine]
                axes.plot(snr, blocks, "s--", color=line.get_color(), label=f"{method}, blocks")
                axes.set_ylabel("error rate")
        axes.grid(alpha=0.3, which="both")
        axes.legend(title="with 95% intervals")


def _detectors(args: argparse.Namespace) -> dict[str, Detector]:
    methods = list(dict.fromkeys(name for names in args.methods for name in names))
    for setting, owner in OWNERS.items():
        if getattr(args, setting) is not None and owner not in methods:
            raise ValueError(f"--{setting.replace('_', '-')} is a setting of the method {owner}")
    if args.scheduler is None:
        Detector(backend=args.backend, device=args.device)  # fail before the table starts
    request = Request(args.backend, args.threads, args.device)
    found = {}
    for method in methods:
        own = settings_for(method, **{name: getattr(args, name) for name in OWNERS})
        found[method] = placed(Detector(method, args.modulation, "numpy", **own), request)
    return found


def _sweep(args: argparse.Namespace) -> Sweep:
    given = {**vars(args), "client": args.scheduler, "channel": None}
    if args.channels:
        options.check_outputs([args.csv, args.plot], [args.channels])
        given["channel"] = error_rates.read_channels(args.channels, args.channel, args.channel_axes)
    elif args.channel or args.channel_axes:
        raise ValueError("--channel and --channel-axes describe the file of --channels")
    else:
        given.update(antennas=args.antennas or _ANTENNAS, streams=args.streams or _STREAMS)
    levels = sorted({level for levels in args.snr for level in levels})
    return error_rates.plan(_detectors(args), levels, given)


def _write_table(path: Path, rows: list[ErrorRate], sweep: Sweep) -> None:
    setting = {name: getattr(sweep.link, name) for name in _SETTING_COLUMNS + _LAST_COLUMNS}
    columns = dict.fromkeys([*_FIRST_COLUMNS, *_SETTING_COLUMNS, *vars(rows[0]), *_LAST_COLUMNS])
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows({**vars(row), **setting} for row in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())
    print(f"wrote {path}")


def run(args: argparse.Namespace) -> None:
    sweep = _sweep(args)
    link = sweep.link
    fading = f"correlation {link.correlation:g}" if link.correlation else "Rayleigh"
    title = f"{link.antennas}x{link.streams}, {link.modulation}, "
    title += "channels from a file" if args.channels else fading
    title += f", LDPC ({link.coded_bits}, {link.payload_bits})" if link.payload_bits else ""
    snr_name = SNR_CONVENTIONS[link.snr_per]
    rows = []
    style = "{l_bar}{bar}| {elapsed}"
    with (
        _client(args.scheduler) as client,
        tqdm(total=1, bar_format=style, leave=False, disable=None) as bar,
    ):
        bar.write(f"{title}; {snr_name}")
        heading = f"{'SNR dB':>6}  {'method':9}{'errors':>9}{'bits':>13}  {'BER':10}"
        bar.write(f"{heading}{'95% interval':22}SER{'       BLER' * bool(link.payload_bits)}")
        for row in error_rates.rates(sweep, client, lambda share: bar.update(share - bar.n)):
            rows.append(row)
            bar.write(
                f"{row.snr_db:6g}  {row.method:9}{row.errors:9}{row.bits:13}  {row.ber:.2e}  "
                f"{row.low:.2e} to {row.high:.2e}  {row.ser:.2e}"
                + (f"  {row.bler:.2e}" if row.blocks else "")
            )
    if args.csv:
        _write_table(args.csv, rows, sweep)
    if args.plot:
        _draw(args.plot, rows, title, snr_name)
