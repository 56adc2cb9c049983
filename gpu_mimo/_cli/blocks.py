"""What ``receive`` prints, writes and draws of the transport blocks that it finds."""

from __future__ import annotations

import json
import math
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from tqdm import tqdm

from .. import nr
from .._core.types import Array
from .._files import pcap
from .._files.atomic import replacing
from . import plots

_PLOTTED_SYMBOLS = 20_000  # of each user
_HEADER = "slot      start  user   rnti  CRC  SINR dB  delay ns  offset Hz  payload"


class Found(NamedTuple):
    """One user's transport block in one slot."""

    slot: int
    start: int
    user: int
    rnti: int
    block: nr.TransportBlock
    sinr_db: Array
    delay: Array
    frequency_offset: Array
    frame: int | None = None
    harq: int | None = None
    symbols: Array | None = None

    @property
    def is_right(self) -> bool:
        return bool(self.block.ok) or (not self.block.size and bool(np.isfinite(self.sinr_db)))


def _number(value: Array) -> float | None:
    return float(value) if np.isfinite(value) else None


def _record(found: Found) -> dict[str, Any]:
    block = found.block
    record = {
        "format_version": 1,
        "slot": found.slot,
        "start": found.start,
        "user": found.user,
        "rnti": found.rnti,
        "ok": bool(block.ok),
        "sinr_db": _number(found.sinr_db),
        "delay": _number(found.delay),
        "frequency_offset": _number(found.frequency_offset),
        "payload": block.payload.tobytes().hex() if block.ok else None,
        "frame": found.frame,
        "harq": found.harq,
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


class Report:
    """The output appears whole when the ``resources`` close without an error."""

    def __init__(self, path: Path | None, sample_rate: float, resources: ExitStack) -> None:
        self.count = 0
        self.right = 0
        self.best_db = -math.inf
        self._sample_rate = sample_rate
        self._symbols: dict[tuple[int, int], list[Array]] = {}
        self._is_pcap = path is not None and path.suffix.lower() in (".pcap", ".pcapng")
        self._output: BinaryIO | None = None
        self.console = sys.stdout
        if str(path) == "-":
            self._output = sys.stdout.buffer
            self.console = sys.stderr
        elif path is not None:
            self._output = resources.enter_context(replacing(path))
        if self._output and self._is_pcap:
            self._output.write(pcap.FILE_HEADER)

    def _stored(self, found: Found, record: dict[str, Any]) -> bytes:
        if not self._is_pcap:
            return json.dumps(record).encode() + b"\n"
        if not found.block.ok:
            return b""
        return pcap.packet(
            found.block.payload.tobytes(),
            seconds=found.start / self._sample_rate,
            rnti=found.rnti,
            frame=found.frame or 0,
            slot=found.slot,
            harq=found.harq or 0,
        )

    def add(self, found: Found) -> None:
        record = _record(found)
        line = _line(record, has_data=found.block.size > 0)
        if not self.count:
            tqdm.write(("" if found.frame is None else "frame ") + _HEADER, self.console)
        tqdm.write(line if found.frame is None else f"{found.frame:5} {line}", self.console)
        if self._output:
            self._output.write(self._stored(found, record))
        self.count += 1
        self.right += found.is_right
        self.best_db = max(self.best_db, float(found.sinr_db))
        if found.symbols is not None:
            kept = self._symbols.setdefault((found.user, found.rnti), [])
            if sum(map(len, kept)) < _PLOTTED_SYMBOLS:
                kept.append(found.symbols)

    def draw(self, path: Path) -> None:
        columns = math.ceil(len(self._symbols) ** 0.5)
        rows = math.ceil(len(self._symbols) / columns)
        with plots.figure(path, (4 * columns, 4 * rows)) as figure:
            for (user, rnti), parts in self._symbols.items():
                shown = np.concatenate(parts)[:_PLOTTED_SYMBOLS]
                axes = figure.add_subplot(rows, columns, user + 1, aspect="equal")
                axes.plot(shown.real, shown.imag, ".", markersize=2, alpha=0.6)
                axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), title=f"user {user}, RNTI {rnti}")
