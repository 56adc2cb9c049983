"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .._backends import NAMES
from .._core.constellation import BITS, canonical_name
from .._detector import METHODS

_STREAMS = 16
_UPLINK_USERS = 8  # as many as DMRS type 1 has ports


def _integer(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (value.is_integer() and value >= least):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text) if text.isdecimal() else int(value)

    return parse


positive = _integer(1)
natural = _integer(0)


def decibels(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) <= 300:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of dB between -300 and 300")
    return value


def _modulation(text: str) -> str:
    try:
        return canonical_name(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def destination(text: str) -> Path:
    """A file to write, checked now so that a long run does not end in vain."""
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is a folder")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    """No output may be an input or another output, under any name or link."""
    taken = [("input", path) for path in inputs]
    for output in filter(None, outputs):
        for role, path in taken:
            both_exist = path.exists() and output.exists()
            if path.samefile(output) if both_exist else path.resolve() == output.resolve():
                raise ValueError(f"the output {output} would replace the {role} {path}")
        taken.append(("output", output))


def add_counts(parser: argparse.ArgumentParser, **defaults: int) -> None:
    for name, default in defaults.items():
        flags = [f"--{name}", "--users"] if name == "streams" else [f"--{name}"]
        about = f"default {default}"
        parser.add_argument(*flags, type=positive, default=default, metavar="N", help=about)


def add_slot(parser: argparse.ArgumentParser) -> None:
    add_counts(parser, antennas=64, streams=_STREAMS, subcarriers=3276, symbols=14)
    add_seed(parser)


def add_uplink(parser: argparse.ArgumentParser, about: str) -> None:
    """After ``add_slot``. The command then calls ``settle_streams``."""
    parser.set_defaults(streams=None)
    about = f"{about}; {_UPLINK_USERS} users by default"
    parser.add_argument("--uplink", action="store_true", help=about)


def settle_streams(args: argparse.Namespace) -> None:
    args.streams = args.streams or (_UPLINK_USERS if args.uplink else _STREAMS)


def uplink_blocks(args: argparse.Namespace) -> int:
    if args.subcarriers % 12 or args.symbols != 14:
        raise ValueError("--uplink needs 14 symbols, and subcarriers in resource blocks of 12")
    return int(args.subcarriers // 12)


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=natural, default=0, metavar="N", help="default 0")


def add_method(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, default=default, help=f"default {default}"
    )
    add_iterations(parser)


def add_iterations(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--iterations", type=positive, metavar="N", help="of ep; default 10")


def add_detector_settings(parser: argparse.ArgumentParser) -> None:
    """What ``Detector`` has beyond ``nr.Receiver``."""
    parser.add_argument("--damping", type=float, metavar="SHARE", help="of ep; default 0.9")
    parser.add_argument("--list-size", type=positive, metavar="N", help="of kbest; default 64")


def detector_settings(args: argparse.Namespace) -> dict[str, Any]:
    return {**settings(args), "damping": args.damping, "list_size": args.list_size}


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that ``Detector`` and ``nr.Receiver`` share."""
    return {name: getattr(args, name) for name in ("backend", "iterations", "threads", "device")}


def add_modulation(parser: argparse.ArgumentParser, default: str | None) -> None:
    about = f"{', '.join(BITS)}; default {default or 'none, which gives no bits or LLRs'}"
    parser.add_argument("--modulation", type=_modulation, default=default, help=about)


def add_hardware(parser: argparse.ArgumentParser, backend: bool = True) -> None:
    if backend:
        choices = ("auto", *NAMES)
        parser.add_argument("--backend", type=str.lower, choices=choices, default="auto")
    parser.add_argument("--threads", type=positive, metavar="N", help="default: all cores")
    parser.add_argument("--device", type=natural, metavar="N", help="the GPU to use")
