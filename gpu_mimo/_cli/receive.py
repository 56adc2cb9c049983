"""Decode the 5G uplink slots in a radio's recording, through to bytes."""

from __future__ import annotations

import argparse
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from .. import nr
from .._files.raw import SAMPLE_TYPES, Source
from .._files.samples import Flags, array_in, open_samples, with_iq_swapped
from .._files.sigmf import files_of
from .._files.variable import FileError
from ..nr._capture import Radio, ScheduleNotFoundError
from . import cell, finding, options, plots
from .blocks import Found, Report
from .schedule import read_schedule

_CLEAR_DB = 10  # from this SINR on, a failed CRC is more likely the grant's fault than the noise's
_WORST_CRYSTAL = 30e-6
_MOST_SHIFTS = 16  # of half a subcarrier, either way
_DIAGNOSED_SECONDS = 0.025  # of a recording's start, in which the radio's faults are looked for
_DIAGNOSED_BLOCKS = 64
_OF_RADIO = ("sample_type", "antennas", "sample_rate", "frequency", "tuned_to", "swap_iq")

_Finder = Callable[[Source, Radio], Iterator[Found]]


def _hertz(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of hertz, such as 23.04e6")
    return value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "raw I and Q, SigMF, WAV, .npy, .mat or HDF5; several are antennas, and - is a pipe"
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=about)
    add = parser.add_argument_group("the recording").add_argument
    about = "such as cf32, ci16, ci16_be or cu8; by default from the file"
    add("--sample-type", choices=SAMPLE_TYPES, metavar="TYPE", help=about)
    add("--antennas", type=options.positive, metavar="N", help="interleaved in a raw file")
    add("--variable", metavar="NAME", help="the array to read, in a file of several")
    add("--grid", action="store_true", help="the array is ([slot,] symbol, subcarrier, antenna)")
    add("--swap-iq", action="store_true", help="the file has Q before I")
    for flag, about in [
        ("--sample-rate", "unless the file gives it"),
        ("--frequency", "the carrier's centre; by default that of the radio in SigMF"),
        ("--tuned-to", "the radio's centre, if it is not the carrier's and SigMF does not give it"),
    ]:
        add(flag, type=_hertz, metavar="HZ", help=about)
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    about = "the numbers to look for, as in 4,8-9, or all"
    add("--slot", type=cell.slot_numbers, metavar="N,...", help=about)
    add("--schedule", type=Path, metavar="FILE", help="a grant in each row of CSV or line of JSON")
    cell.add_arguments(parser)
    options.add_method(parser, "mmse")
    options.add_hardware(parser)
    about = "a line of JSON for each block; .pcap is for Wireshark, and - is standard output"
    parser.add_argument("-o", "--output", type=options.destination, metavar="FILE", help=about)
    plots.add_plot(parser, "each user's constellation")


def _check_flags(args: argparse.Namespace) -> None:
    def refuse(names: tuple[str, ...], flag: str) -> None:
        for name in names:
            if getattr(args, name):
                raise ValueError(f"--{name.replace('_', '-')} does not apply with {flag}")

    if args.schedule:
        refuse(("prbs", "prb_start", "plot"), "--schedule")
    elif args.prbs is None or not args.user:
        raise ValueError("--slot needs --prbs and --user")
    if args.grid:
        refuse(_OF_RADIO, "--grid")
        if len(args.files) > 1:
            raise ValueError("--grid takes one file")
    inputs = [file for path in args.files if str(path) != "-" for file in files_of(path)]
    output = None if str(args.output) == "-" else args.output
    options.check_outputs([output, args.plot], filter(None, [*inputs, args.schedule]))


def _radio(args: argparse.Namespace, source: Source) -> Radio:
    rate = args.sample_rate or source.sample_rate
    tuned_to = source.tuned_to if args.tuned_to is None else args.tuned_to
    frequency = tuned_to if args.frequency is None else args.frequency
    if not rate or frequency is None:
        raise ValueError(
            f"the recording does not tell its {'frequency' if rate else 'sample rate'}: "
            f"give --{'frequency' if rate else 'sample-rate'}"
        )
    radio = Radio(rate, frequency, tuned_to)
    if source.length < finding.slot_length(args, radio):
        hint = f"; the bytes look like {source.likely_type}" if source.likely_type else ""
        raise ValueError(f"{source.length} samples are under a slot at {rate:g} Hz{hint}")
    return radio


def _fault_of_radio(
    args: argparse.Namespace, find: _Finder, source: Source, radio: Radio
) -> str | None:
    """One whose cure makes a CRC right, at the start of the recording."""
    length = min(source.length, round(_DIAGNOSED_SECONDS * radio.sample_rate))
    start = source._replace(length=length)

    def decodes(samples: Source, setting: Radio) -> Found | None:
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore")
            found = itertools.islice(find(samples, setting), _DIAGNOSED_BLOCKS)
            return next((each for each in found if each.block.ok), None)
        return None

    if decodes(with_iq_swapped(start), radio):
        return f"I and Q are swapped: {'leave out' if args.swap_iq else 'give'} --swap-iq"
    centre = radio.frequency if radio.tuned_to is None else radio.tuned_to
    step = 500.0 * args.spacing_khz
    shifts = min(math.ceil(_WORST_CRYSTAL * centre / step), _MOST_SHIFTS)
    for shift in (sign * step * n for n in range(1, shifts + 1) for sign in (1, -1)):
        if found := decodes(start, radio._replace(tuned_to=centre - shift)):
            offset = shift + float(found.frequency_offset)
            return (
                f"the signal has an offset of {offset:.0f} Hz, or {offset / centre * 1e6:.1f} ppm "
                f"of the radio's frequency: give --tuned-to {centre - offset:.0f}"
            )
    return None


def _likely_settings(best_db: float) -> str:
    if best_db == -math.inf:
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


def _in_flags(error: ValueError) -> ValueError:
    """The library's message, with this command's names for its arguments."""
    names = "sample_rate|tuned_to|carrier_prbs|carrier_start|spacing_khz|extended_prefix"
    text = re.sub(rf"(?<![\w:/.-])({names})\b=?", _as_flag, str(error))
    return ValueError(text.replace("previous=", "new_data 0 in a --schedule"))


def _as_flag(match: re.Match[str]) -> str:
    return "--" + match[0].replace("_", "-").replace("=", " ")


def _blocks(args: argparse.Namespace, resources: ExitStack) -> None:
    entries: list[nr.Scheduled] | None = read_schedule(args) if args.schedule else None
    find: _Finder = partial(finding.by_search, args)
    if entries is not None:
        find = partial(finding.by_schedule, args, entries)
    if args.grid:
        found = finding.in_grids(args, entries, array_in(args.files[0], args.variable, resources))
        rate = 1e3 * args.spacing_khz / 15
    else:
        flags = Flags(args.sample_type, args.antennas, args.variable)
        source = open_samples(args.files, flags, resources)
        source = with_iq_swapped(source) if args.swap_iq else source
        radio = _radio(args, source)
        found = find(source, radio)
        rate = radio.sample_rate

    def failure(settings: str) -> ValueError:
        if args.grid:
            return ValueError(settings)
        if source.likely_type:
            cause = f"the bytes look like --sample-type {source.likely_type}"
            return ValueError(f"nothing was decoded, and {cause}")
        fault = _fault_of_radio(args, find, source, radio)
        return ValueError(f"nothing was decoded, since {fault}" if fault else settings)

    with ExitStack() as output:
        report = Report(args.output, rate, output)
        try:
            for each in found:
                report.add(each)
        except ScheduleNotFoundError as error:
            grants = "check the grants, --frequency and the symbols"
            cell_flags = "check --cell-id, the --dmrs options, --carrier-prbs and --sample-rate"
            raise failure(f"{error}; {grants if error.has_dmrs else cell_flags}") from None
        if not report.count:
            raise failure(_likely_settings(report.best_db))
    if args.plot:
        report.draw(args.plot)
    if not report.right:
        raise failure(_likely_settings(report.best_db))
    print(f"{report.right} of {report.count} blocks are right", file=report.console)


def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    try:
        with ExitStack() as resources:
            _blocks(args, resources)
    except FileError:
        raise
    except ValueError as error:
        raise _in_flags(error) from None
