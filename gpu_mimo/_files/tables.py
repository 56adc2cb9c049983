"""Reads a table as people type it or a spreadsheet saves it: CSV, or lines of JSON."""

from __future__ import annotations

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .variable import FileError, reading

_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|##+$)")  # but no spreadsheet's error, as #VALUE!


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    """By column, without the empty ones."""


class _Header(NamedTuple):
    line: int
    delimiter: str
    titles: list[str]


def _text(path: Path) -> str:
    with reading(path):
        data = path.read_bytes()
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise FileError(f"{path} is a workbook: save its sheet as CSV")
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16")
        if b"\0" in data[:2]:
            return data.decode("utf-16-le" if data[0] else "utf-16-be")
    # Only titles and comments hold more than ASCII, so another encoding does no harm.
    return data.decode("utf-8-sig", errors="replace").rstrip("\x1a")


def _column(title: str) -> str:
    return re.sub(r"[\s-]+", "_", title.strip().lower())


def _cell(value: Any) -> str:
    return "+".join(map(str, value)) if isinstance(value, list) else str(value).strip()


def _json_rows(path: Path, text: str) -> Iterator[Row]:
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip():
            continue
        try:
            cells = json.loads(line).items()
        except (ValueError, AttributeError):
            raise FileError(f"{path}, row {number}: not one JSON object") from None
        yield Row(number, {_column(k): _cell(v) for k, v in cells if v not in (None, "")})


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cell.strip() for cell in cells) and not _COMMENT.match(cells[0]):
            yield reader.line_num, [cell.strip() for cell in cells]


def _header(text: str, needed: Sequence[str]) -> _Header:
    """Of each delimiter's first line that names a ``needed`` column, the one that names most."""
    candidates = []
    for delimiter in _DELIMITERS:
        for line, cells in _records(text, delimiter):
            titles = [*map(_column, cells)]
            if {*needed} & {*titles}:
                candidates.append(_Header(line, delimiter, titles))
                break
    none = _Header(line=0, delimiter=",", titles=[])
    return max(candidates, key=lambda each: len({*needed} & {*each.titles}), default=none)


def _csv_rows(path: Path, text: str, needed: Sequence[str]) -> Iterator[Row]:
    header = _header(text, needed)
    titles = header.titles
    if missing := [name for name in needed if name not in titles]:
        raise FileError(f"{path} has no column called {' or '.join(missing)}")
    if twice := [title for title in titles if title and titles.count(title) > 1]:
        raise FileError(f"{path}, row {header.line}: two columns are called {twice[0]}")
    for line, cells in _records(text, header.delimiter):
        if line <= header.line or [*map(_column, cells)] == titles:
            continue
        if any(cells[len(titles) :]):
            raise FileError(f"{path}, row {line}: more cells than columns; write a list as 2+11")
        pairs = zip(titles, cells, strict=False)
        yield Row(line, {title: cell for title, cell in pairs if title and cell})


def read_table(path: Path, needed: Sequence[str]) -> list[Row]:
    text = _text(path)
    is_json = text.lstrip().startswith("{")
    with reading(path):
        rows = [*(_json_rows(path, text) if is_json else _csv_rows(path, text, needed))]
    if not rows:
        raise FileError(f"{path} has no rows")
    for row in rows:
        if missing := [name for name in needed if name not in row.cells]:
            raise FileError(f"{path}, row {row.line}, column {missing[0]}: a value is needed")
    return rows
