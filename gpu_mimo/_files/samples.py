"""Opens a radio's recording in any of its forms, to be read a stretch at a time."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from . import inputs, names, raw, sigmf
from .raw import Source
from .variable import FileError, Variable, from_parts, reading

_ARRAY_HEADS = (b"\x93NUMPY", b"PK\x03\x04", b"MATLAB", b"\x89HDF", b"# Created by Octave")
_ARRAY_ENDINGS = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_MOST_BYTES = 4 << 30  # of an array that can only be read whole, as in MATLAB's older formats


class Flags(NamedTuple):
    """What the user said of the files. Each is obeyed or refused."""

    sample_type: str | None = None
    antennas: int | None = None
    variable: str | None = None


def _refuse(path: Path, kind: str, **flags: object) -> None:
    for name, value in flags.items():
        if value is not None:
            raise FileError(f"{path} is {kind}, so --{name.replace('_', '-')} does not apply")


def _wav(path: Path) -> Source:
    """Each antenna is two channels, I and Q."""
    from scipy.io import wavfile

    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)  # of radios' own chunks
        rate, values = wavfile.read(path, mmap=True)
    if values.ndim != 2 or values.shape[1] % 2:
        raise FileError(f"{path} must have two channels, I and Q, for each antenna")
    dtype = np.dtype([("re", values.dtype), ("im", values.dtype)])
    trailer = path.stat().st_size - values.offset - values.nbytes
    segments = [raw.Segment(0, values.offset)]
    source = raw.open_raw(path, dtype, values.shape[1] // 2, segments, trailer, path)
    return source._replace(sample_rate=float(rate))


def array_in(path: Path, name: str | None, resources: ExitStack) -> Variable:
    """The one of that name, or else the only complex one."""
    variables = inputs.open_all([path], resources, _MOST_BYTES)
    if name is not None:
        found = names.matches(variables, "received", name)
    else:
        found = [each for each in variables if not (each.problem or each.is_real)]
    if len(found) != 1 and len(variables) > 1:
        raise FileError(f"choose with --variable NAME from {path}: {names.listing(variables)}")
    if not found and name is not None:
        raise FileError(f"--variable {name} is not in {path}: {names.listing(variables)}")
    chosen = names.usable((found or variables)[0])
    if chosen.is_real:
        raise FileError(f"{chosen} in {path} is real, and not I and Q")
    return chosen


def _array(path: Path, name: str | None, resources: ExitStack) -> Source:
    """Time is its longer axis."""
    variable = array_in(path, name, resources)
    shape = variable.shape
    if len(shape) not in (1, 2):
        raise FileError(f"{variable} in {path} is not (antenna, time); for grids give --grid")
    time = int(np.argmax(shape))

    def read(first: int, count: int) -> Array:
        spans = [slice(0, size) for size in shape]
        spans[time] = slice(first, first + count)
        values = np.moveaxis(variable.read(tuple(spans)), time, -1).reshape(-1, count)
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    return Source(path, min(shape) if len(shape) == 2 else 1, shape[time], read)


def _on_disk(path: Path, resources: ExitStack) -> Path:
    """A pipe is kept in a temporary file, since the search goes back and forth."""
    if str(path) == "-":
        return raw.spooled(sys.stdin.buffer, resources)
    if path.is_file():
        return path
    with reading(path), path.open("rb") as pipe:
        return raw.spooled(pipe, resources)


def _open(path: Path, flags: Flags, resources: ExitStack) -> list[Source]:
    if sigmf.is_sigmf(path):
        _refuse(path, "SigMF", variable=flags.variable)
        return sigmf.open_sigmf(path, flags.sample_type, resources)
    stored = _on_disk(path, resources)
    with reading(path), stored.open("rb") as file:
        head = file.read(32)
    if head.startswith((b"RIFF", b"RIFX", b"RF64")) and head[8:12] == b"WAVE":
        _refuse(path, "WAV", variable=flags.variable, sample_type=flags.sample_type)
        return [_wav(stored)]
    if head.startswith(_ARRAY_HEADS) or path.suffix.lower() in _ARRAY_ENDINGS:
        _refuse(path, "an array with a type of its own", sample_type=flags.sample_type)
        return [_array(stored, flags.variable, resources)]
    _refuse(path, "raw", variable=flags.variable)
    return [raw.open_named(stored, path, flags.sample_type, flags.antennas or 1)]


def open_samples(paths: Sequence[Path], flags: Flags, resources: ExitStack) -> Source:
    """Several files are further antennas of one recording."""
    sources = []
    for path in paths:
        opened = _open(path, flags, resources)
        antennas = sum(each.antennas for each in opened)
        if flags.antennas not in (None, antennas):
            raise FileError(f"{path} holds {antennas} antennas, not --antennas {flags.antennas}")
        sources += opened
    if not sources:
        raise FileError(f"{paths[0]} names no recording")
    first = sources[0]
    if len({(each.sample_rate, each.tuned_to) for each in sources}) > 1:
        raise FileError(
            "the files differ in their sample rate or frequency, so are not one recording"
        )
    shortest = min(sources, key=lambda each: each.length)
    if left_out := max(each.length for each in sources) - shortest.length:
        warnings.warn(
            f"{shortest.path} ends after {shortest.length} samples, so up to {left_out} of the "
            "other files' are left out",
            stacklevel=2,
        )

    def read(start: int, count: int) -> Array:
        return np.concatenate([each.read(start, count) for each in sources])

    if len(sources) == 1:
        return first
    antennas = sum(each.antennas for each in sources)
    return first._replace(antennas=antennas, length=shortest.length, read=read)


def with_iq_swapped(source: Source) -> Source:
    def read(first: int, count: int) -> Array:
        values = source.read(first, count)
        return from_parts(values.imag, values.real, values.dtype)

    return source._replace(read=read)


class Samples:
    """A source as ``(antenna, time)``, which is read when it is sliced."""

    def __init__(self, source: Source) -> None:
        self._read = source.read
        self.shape = (source.antennas, source.length)
        self.ndim = 2
        self.dtype = source.read(0, 1).dtype

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        antennas, times = index
        start, stop, _ = times.indices(self.shape[1])
        if stop <= start:
            return np.empty((self.shape[0], 0), self.dtype)[antennas]
        return self._read(start, stop - start)[antennas]
