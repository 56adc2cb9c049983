"""Reads raw I and Q, and guesses their type from the bytes."""

from __future__ import annotations

import bisect
import shutil
import tempfile
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._core.types import Array
from .variable import FileError, reading

_PARTS = {"cf32": "f4", "cf64": "f8", "ci32": "i4", "ci16": "i2", "cu32": "u4", "cu16": "u2"}
_BYTES = {"ci8": "i1", "cu8": "u1"}
SAMPLE_TYPES = [*_BYTES, *(name + order for name in _PARTS for order in ("", "_le", "_be"))]
"""SigMF's names. Without an order, the low byte comes first."""
_ENDINGS = {
    "cf32": (".cf32", ".fc32", ".cfile"),
    "cf64": (".cf64", ".fc64"),
    "ci16": (".ci16", ".sc16", ".cs16"),
    "ci8": (".ci8", ".sc8", ".cs8"),
    "cu16": (".cu16",),
    "cu8": (".cu8",),
}
_LOOKED_AT = 1 << 16  # bytes in each of a few places, by which a file's type is guessed
_PLACES = 8
_SANE_SIZES = (1e-15, 1e10)  # of a radio's floats. Other bytes read as floats of any size
_SPREAD_OF_BYTES = 74  # the deviation of the lower halves of numbers that fill them evenly
_NEAR_THE_MIDDLE = 48  # unsigned bytes' mean distance from it. Bytes that are noise have 64
_CLEARLY_WIDER = 1.25  # the deviation of numbers' lower bytes, over that of their upper ones


class Source(NamedTuple):
    path: Path
    antennas: int
    length: int
    read: Callable[[int, int], Array]
    """Complex (antenna, time), from a first sample and a count."""
    sample_rate: float | None = None
    tuned_to: float | None = None
    likely_type: str | None = None
    """That of a file whose bytes look like another type than was given."""


class Segment(NamedTuple):
    """Samples that follow each other with no header between them."""

    first: int
    offset: int
    """Of the first, in bytes."""


def sample_dtype(name: str) -> np.dtype[Any]:
    kind, _, order = name.partition("_")
    if kind not in _PARTS | _BYTES or order not in ("", "le", "be"):
        raise FileError(f"{name} is not a type of I and Q: give --sample-type")
    part = (">" if order == "be" else "<") + (_PARTS | _BYTES)[kind]
    return np.dtype([("re", part), ("im", part)])


def spooled(stream: IO[bytes], resources: ExitStack) -> Path:
    """A temporary file with all that the stream holds."""
    path = Path(resources.enter_context(tempfile.TemporaryDirectory())) / "samples"
    with path.open("wb") as file:
        shutil.copyfileobj(stream, file)
    return path


def _are_floats(data: bytes, dtype: str) -> bool:
    values = np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize)
    with np.errstate(invalid="ignore"):
        sizes = abs(values[values != 0])
        is_sane = (sizes > _SANE_SIZES[0]) & (sizes < _SANE_SIZES[1])
    return bool(sizes.size and is_sane.mean() > 0.95)


def _likely_type(path: Path) -> str | None:
    """None if the file is silent where it was looked at."""
    size = path.stat().st_size
    with path.open("rb") as file:
        pieces = []
        for place in range(_PLACES):
            file.seek(size * place // _PLACES // 16 * 16)
            piece = file.read(_LOOKED_AT)
            pieces.append(piece[: len(piece) // 16 * 16])
    data = b"".join(pieces)
    if not any(data):
        return None
    words = np.frombuffer(data, "<u4")
    # The lower half of a double is all mantissa: noise, or mostly zeros if it was a single.
    is_double = not (words[0::2] << 3).any() or not _are_floats(words[0::2].tobytes(), "<f4")
    if is_double and _are_floats(data, "<f8") and _are_floats(words[1::2].tobytes(), "<f4"):
        return "cf64"
    if _are_floats(data, "<f4"):
        return "cf32"
    if _are_floats(data, ">f4"):
        return "cf32_be"
    unsigned = np.frombuffer(data, np.uint8).reshape(-1, 2)
    if (abs(unsigned - 127.5).mean(axis=0) < _NEAR_THE_MIDDLE).all():
        return "cu8"
    lower, upper = np.frombuffer(data, np.int8).reshape(-1, 2).std(axis=0)
    are_alike = abs(lower - upper) < 0.2 * lower and lower < 0.8 * _SPREAD_OF_BYTES
    if are_alike:
        return "ci8"
    return "ci16_be" if upper > _CLEARLY_WIDER * lower else "ci16"


def likely_other_type(path: Path, name: str) -> str | None:
    likely = _likely_type(path)
    return None if likely == name.removesuffix("_le") else likely


def _by_antenna(values: Array, antennas: int) -> Array:
    """Complex, from interleaved pairs. Unsigned ones lie about the middle of their range."""
    part = values.dtype[0]
    real = np.float64 if part.itemsize == 8 else np.float32
    with np.errstate(all="ignore"):
        parts = values.view(part).astype(real, copy=False)
    if part.kind == "u":
        parts -= np.iinfo(part).max / 2
    joined = parts.view(np.result_type(real, np.complex64))
    return np.ascontiguousarray(joined.reshape(-1, antennas).T)


def open_raw(
    path: Path,
    dtype: np.dtype[Any],
    antennas: int,
    segments: Sequence[Segment],
    trailer: int,
    shown_as: Path,
) -> Source:
    step = dtype.itemsize * antennas
    last = segments[-1]
    count, rest = divmod(path.stat().st_size - trailer - last.offset, step)
    if count < 0:
        raise FileError(f"{shown_as} is truncated: its last capture has no samples")
    if rest:
        warnings.warn(f"{shown_as} ends within a sample: {rest} bytes are left out", stacklevel=2)
    firsts = [*(segment.first for segment in segments), last.first + count]

    def read(first: int, count: int) -> Array:
        pieces = []
        stop = min(first + count, firsts[-1])
        while first < stop:
            index = bisect.bisect_right(firsts, first) - 1
            taken = min(stop, firsts[index + 1]) - first
            offset = segments[index].offset + (first - firsts[index]) * step
            with reading(shown_as):
                pieces.append(np.fromfile(path, dtype, taken * antennas, offset=offset))
            first += taken
        whole = pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, dtype), *pieces])
        return _by_antenna(whole, antennas)

    return Source(shown_as, antennas, firsts[-1], read)


def open_named(path: Path, shown_as: Path, sample_type: str | None, antennas: int) -> Source:
    """A file with nothing but samples, whose type may follow from the ending of its name."""
    ending = shown_as.suffix.lower()
    name = sample_type or next((name for name in _ENDINGS if ending in _ENDINGS[name]), None)
    likely = likely_other_type(path, name or "")
    if name is None:
        guess = f"; it looks like {likely}" if likely else ""
        raise FileError(f"{shown_as} does not tell its type: give --sample-type{guess}")
    dtype = sample_dtype(name)
    if likely and path.stat().st_size % (dtype.itemsize * antennas):
        raise FileError(f"{shown_as} is not whole samples of {name}; it looks like {likely}")
    source = open_raw(path, dtype, antennas, [Segment(0, 0)], 0, shown_as)
    return source._replace(likely_type=likely)
