"""Reads a radio's recording a stretch at a time: raw I and Q, or SigMF."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array
from .variable import FileError

SAMPLE_TYPES: dict[str, np.dtype[Any]] = {
    "cf32": np.dtype("<c8"),
    "cf64": np.dtype("<c16"),
    "ci16": np.dtype([("re", "<i2"), ("im", "<i2")]),
    "ci8": np.dtype([("re", "i1"), ("im", "i1")]),
}
_ENDINGS = {
    "cf32": (".cf32", ".fc32", ".cfile"),
    "cf64": (".cf64", ".fc64"),
    "ci16": (".ci16", ".sc16", ".cs16"),
    "ci8": (".ci8", ".sc8", ".cs8"),
}
_SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data")
_LOOKED_AT = 1 << 16  # bytes in each of a few places, by which a file's type is guessed
_PLACES = 8
_SANE_SIZES = (1e-15, 1e10)  # of a radio's floats. Other bytes read as floats of any size
_SPREAD_OF_BYTES = 74  # the deviation of the lower halves of numbers that fill them evenly


class Source(NamedTuple):
    antennas: int
    length: int
    read: Callable[[int, int], Array]
    """(antenna, time), from a first sample and a count."""
    sample_rate: float | None = None
    tuned_to: float | None = None
    likely_type: str | None = None
    """That of a raw file whose bytes look like another type than was given."""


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
    lower, upper = np.frombuffer(data, np.int8).reshape(-1, 2).std(axis=0)
    are_alike = abs(lower - upper) < 0.2 * lower and lower < 0.8 * _SPREAD_OF_BYTES
    return "ci8" if are_alike else "ci16"


def _raw(path: Path, sample_type: str | None, antennas: int) -> Source:
    by_ending = (name for name, endings in _ENDINGS.items() if path.suffix.lower() in endings)
    name = sample_type or next(by_ending, None)
    likely = _likely_type(path)
    if name is None:
        guess = f"; it looks like {likely}" if likely else ""
        raise FileError(f"{path} does not tell its type: give --sample-type{guess}")
    dtype = SAMPLE_TYPES[name]
    length, rest = divmod(path.stat().st_size, dtype.itemsize * antennas)
    if rest and likely not in (None, name):
        raise FileError(f"{path} is not whole samples of {name}; it looks like {likely}")

    def read(first: int, count: int) -> Array:
        values = np.fromfile(
            path, dtype, count * antennas, offset=first * antennas * dtype.itemsize
        )
        return values.reshape(-1, antennas).T

    return Source(antennas, length, read, likely_type=None if likely == name else likely)


def _hertz(path: Path, field: str, value: Any) -> float | None:
    """A number of the metadata, which some writers put in quotes."""
    if value is None:
        return None
    with suppress(TypeError, ValueError):
        if math.isfinite(float(value)):
            return float(value)
    raise FileError(f"{field} in {path} must be a number of hertz, not {value!r}")


def _sigmf(path: Path) -> Source:
    try:
        import sigmf
    except ImportError as error:
        raise ImportError(
            "SigMF needs its library: install gpu_mimo with its sigmf extra"
        ) from error
    try:
        recording: Any = sigmf.sigmffile.fromfile(str(path), skip_checksum=True)
        antennas = int(recording.get_global_field("core:num_channels", 1))
        datatype = recording.get_global_field("core:datatype")
        frequencies = {each.get("core:frequency") for each in recording.get_captures()} - {None}
    except (sigmf.error.SigMFError, ValueError, KeyError, TypeError) as error:
        raise FileError(f"{path} is not a SigMF recording: {error}") from error
    if not str(datatype).startswith("c"):
        raise FileError(f"{path} holds real samples, {datatype}, and not I and Q")
    if len(frequencies) > 1:
        raise FileError(f"the radio was retuned during {path}; cut out one of its captures")
    if not recording.sample_count:
        raise FileError(f"{path} has no samples; is its .sigmf-data file beside it?")

    def read(first: int, count: int) -> Array:
        return recording.read_samples(first, count).reshape(-1, antennas).T

    rate = _hertz(path, "core:sample_rate", recording.get_global_field("core:sample_rate"))
    frequency = _hertz(path, "core:frequency", next(iter(frequencies), None))
    return Source(antennas, recording.sample_count, read, rate, frequency)


def files_of(path: Path) -> list[Path]:
    """All that may be read for the recording that it names."""
    if path.suffix.lower() not in _SIGMF:
        return [path]
    return [path, *map(path.with_suffix, _SIGMF)]


def open_samples(paths: Sequence[Path], sample_type: str | None, antennas: int) -> Source:
    """Several files are further antennas of one recording. Each raw one interleaves so many."""
    sources = [
        _sigmf(path) if path.suffix.lower() in _SIGMF else _raw(path, sample_type, antennas)
        for path in paths
    ]
    first, *others = sources
    if not others:
        return first
    if any(
        (each.sample_rate, each.tuned_to) != (first.sample_rate, first.tuned_to) for each in others
    ):
        raise FileError(
            "the files differ in their sample rate or frequency, so are not one recording"
        )

    def read(start: int, count: int) -> Array:
        return np.concatenate([each.read(start, count) for each in sources])

    return first._replace(
        antennas=sum(each.antennas for each in sources),
        length=min(each.length for each in sources),
        read=read,
    )
