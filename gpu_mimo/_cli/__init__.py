"""The ``gpu-mimo`` command."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from .. import __version__
from .._core.backend import BackendUnavailableError
from . import bench, ber, decode, demo, doctor, receive


def _say(kind: str, message: object) -> None:
    print(f"gpu-mimo: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpu-mimo", description="Massive-MIMO OFDM detection on GPU and CPU.")
    parser.add_argument("--version", action="version", version=f"gpu-mimo {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in demo, receive, decode, ber, bench, doctor:
        name = module.__name__.rpartition(".")[2]
        about = module.__doc__
        command = commands.add_parser(name, help=about, description=about)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that unfinished output is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    _say("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(), _tidy_termination():
            warnings.showwarning = _show_warning
            status = int(options.run(options) or 0)
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:  # as under head. Python's own last flush must not meet the pipe again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except MemoryError as error:
        _say("error", f"out of memory: {error}")
    except (ValueError, OSError, ImportError, BackendUnavailableError) as error:
        _say("error", error)
    return 1
