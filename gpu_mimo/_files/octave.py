"""Octave's text format, which is what its ``save`` writes unless told otherwise."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.types import Array, Shape
from .variable import FileError, Variable, container, size_text, unreadable

NUMERIC = re.compile(r"(sparse |float |u?int\d+ )?(complex )?(diagonal )?(matrix|scalar)")
_RECORD = re.compile(rb"^# name: (.*)\n# type: (?:global )?(.*)\n", re.M)
_SETTING = re.compile(rb"# (\w+): (.*)\n")


class _Record(NamedTuple):
    name: str
    kind: str
    shape: Shape
    by_rows: bool
    body: slice
    children: list[_Record]


def _records(text: bytes, at: int, count: float) -> tuple[list[_Record], int]:
    """Up to ``count`` variables from ``at`` on, and where they end."""
    found: list[_Record] = []
    while len(found) < count and (head := _RECORD.search(text, at)):
        name, kind = (word.decode(errors="replace").strip() for word in head.groups())
        at = head.end()
        settings = {}
        shape: Shape = (1, 1)
        while (line := _SETTING.match(text, at)) and line[1] != b"name":
            settings[line[1].decode()] = line[2]
            at = line.end()
            if line[1] == b"ndims":
                end = text.index(b"\n", at)
                shape = tuple(map(int, text[at:end].split()))
                at = end + 1
            if line[1] == b"length" and "string" in kind:  # its text may look like anything
                at += int(line[2]) + 1
        if "rows" in settings:
            shape = int(settings["rows"]), int(settings["columns"])
        following = _RECORD.search(text, at)
        body = slice(at, following.start() if following else len(text))
        inside = 0
        if kind == "cell":
            inside = math.prod(shape)
        elif "string" not in kind:  # structs, objects and functions say how many values they hold
            held = re.search(
                rb"^# length: (\d+)", text[head.end() : min(body.stop, at + 4096)], re.M
            )
            inside = int(held[1]) if held else 0
        children, at = _records(text, at, inside)
        found.append(_Record(name, kind, shape, "rows" in settings, body, children))
    return found, at


def _values(text: bytes, record: _Record, dtype: np.dtype[np.generic]) -> Array:
    words = text[record.body].translate(bytes.maketrans(b"(,)", b"   ")).replace(b"NA", b"NaN")
    numbers = np.array(words.split(), float)
    parts = 1 + ("complex" in record.kind)
    if not text.endswith(b"\n") and record.body.stop == len(text):
        raise ValueError(f"it ends within {record.name}")
    table = numbers.reshape(-1, parts + 2 * ("sparse" in record.kind))
    values = np.ascontiguousarray(table[:, -parts:]).view(complex if parts == 2 else float)[:, 0]
    if "sparse" not in record.kind and "diagonal" not in record.kind:
        return values.reshape(record.shape, order="C" if record.by_rows else "F").astype(dtype)
    dense = np.zeros(record.shape, dtype)
    places = table[:, :2].T.astype(int) - 1 if "sparse" in record.kind else [range(len(values))] * 2
    dense[tuple(places)] = values
    return dense


def dtype_of(kind: str) -> np.dtype[np.generic]:
    is_single = "float" in kind
    if "complex" in kind:
        return np.dtype(np.complex64 if is_single else np.complex128)
    return np.dtype(np.float32 if is_single else np.float64)


def _variables(path: Path, text: bytes, name: str, record: _Record) -> Iterator[Variable]:
    def element(label: str, index: int) -> Iterator[Variable]:
        if record.kind == "cell":
            yield from _variables(path, text, label, record.children[index])
        for field in record.children if record.kind == "struct" else ():
            yield from _variables(path, text, f"{label}/{field.name}", field.children[index])

    if record.kind == "scalar struct":
        for field in record.children:
            yield from _variables(path, text, f"{name}/{field.name}", field)
    elif record.kind == "struct" and record.shape == (1, 1):
        yield from element(name, 0)
    elif record.kind in ("cell", "struct"):
        yield container(path, name, record.shape, record.kind, element)
    elif NUMERIC.fullmatch(record.kind):
        load = cache(partial(_values, text, record, dtype_of(record.kind)))
        yield Variable(
            path, name, record.shape, dtype_of(record.kind), lambda at: load()[at], True, False
        )
    else:
        yield unreadable(path, name, f"an Octave {record.kind}, not an array of numbers")


def open_text(path: Path, limit: int) -> Iterator[Variable]:
    if (size := path.stat().st_size) > limit:
        raise FileError(
            f"{path} has {size_text(size)} of text, over --max-memory; save it with -hdf5"
        )
    text = path.read_bytes().removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
    records, _ = _records(text, 0, math.inf)
    for record in records:
        yield from _variables(path, text, record.name, record)
