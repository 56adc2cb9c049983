"""Reads SigMF: pairs of files, archives and collections.

SigMF's own library misplaces an archive's samples, and reads a capture's header as samples.
"""

from __future__ import annotations

import json
import math
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .raw import Segment, Source, likely_other_type, open_raw, sample_dtype, spooled
from .variable import FileError, reading

_META = ".sigmf-meta"
_DATA = ".sigmf-data"
_COLLECTION = ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((_META, _DATA, _COLLECTION, *_ARCHIVES))


def _number(path: Path, fields: dict[str, Any], field: str) -> float | None:
    """Some writers put it in quotes."""
    value = fields.get(field)
    if value is None:
        return None
    with suppress(TypeError, ValueError):
        if math.isfinite(float(value)):
            return float(value)
    raise FileError(f"{field} in {path} must be a number, not {value!r}")


def _count(path: Path, fields: dict[str, Any], field: str, least: int = 0) -> int:
    value = _number(path, fields, field)
    if value is not None and (value % 1 or value < least):
        raise FileError(f"{field} in {path} must be a whole number from {least}, not {value:g}")
    return least if value is None else int(value)


def _stream_names(collection: bytes) -> list[str]:
    streams = json.loads(collection)["collection"]["core:streams"]
    return [each["name"] if isinstance(each, dict) else each[0] for each in streams]


def _dataset(meta: Path, about: Any) -> Path:
    name = about["global"].get("core:dataset")
    return meta.with_name(PurePosixPath(name).name) if name else meta.with_suffix(_DATA)


def _pairs(path: Path) -> Iterator[tuple[Path, Any, Path]]:
    """The metadata's file, what it holds, and the samples' file: of each recording on the disk."""
    names = _stream_names(path.read_bytes()) if path.suffix == _COLLECTION else [path.stem]
    for name in names:
        meta = path.parent / f"{name}{_META}"
        if not meta.exists():
            raise FileError(f"{path} needs {meta.name} beside it")
        about = json.loads(meta.read_bytes())
        yield meta, about, _dataset(meta, about)


def files_of(path: Path) -> list[Path]:
    """All that are read for the recording that it names."""
    if not path.name.lower().endswith((_META, _DATA, _COLLECTION)):
        return [path]
    files = [path, path.with_suffix(_META), path.with_suffix(_DATA)]
    with suppress(FileError), reading(path):  # opening it will say what is wrong
        for meta, _, data in _pairs(path):
            files += [meta, data]
    return files


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            for name in zipped.namelist():
                with zipped.open(name) as member:
                    yield name, member
        return
    with tarfile.open(path) as archive:
        for entry in archive:
            if entry.isfile() and (file := archive.extractfile(entry)):
                yield entry.name, file


def _unpacked(path: Path, resources: ExitStack) -> Iterator[tuple[Path, Any, Path]]:
    """Members go to temporary files, under none of the archive's own names."""
    members = _members(path)
    files = {PurePosixPath(name).name: spooled(file, resources) for name, file in members}
    names = [name.removesuffix(_META) for name in files if name.endswith(_META)]
    names = [name for name in names if not name.startswith("._")]  # which macOS adds
    collections = [file for name, file in files.items() if name.endswith(_COLLECTION)]
    if collections:
        names = _stream_names(collections[-1].read_bytes())
    elif len(names) != 1:
        raise FileError(f"{path} holds {len(names)} recordings and no collection; unpack it")
    for name in names:
        about = json.loads(files[name + _META].read_bytes())
        yield path, about, files[_dataset(Path(name + _META), about).name]


def _recording(path: Path, about: Any, data: Path, sample_type: str | None) -> Source:
    fields = about["global"]
    captures = about.get("captures") or [{}]
    datatype = sample_type or str(fields.get("core:datatype"))
    if datatype.startswith("r"):
        raise FileError(f"{path} holds real samples, {datatype}, and not I and Q")
    dtype = sample_dtype(datatype)
    antennas = _count(path, fields, "core:num_channels", 1)
    frequencies = {_number(path, each, "core:frequency") for each in captures} - {None}
    if len(frequencies) > 1:
        raise FileError(f"the radio was retuned during {path}; cut out one of its captures")
    if not data.is_file():
        raise FileError(f"{path} has no samples; is its .sigmf-data file beside it?")

    segments = [Segment(first=0, offset=0)]
    headers = 0
    for capture in captures:
        if header := _count(path, capture, "core:header_bytes"):
            headers += header
            first = _count(path, capture, "core:sample_start")
            segments.append(Segment(first, headers + first * antennas * dtype.itemsize))
    trailer = _count(path, fields, "core:trailing_bytes")
    return open_raw(data, dtype, antennas, segments, trailer, path)._replace(
        sample_rate=_number(path, fields, "core:sample_rate"),
        tuned_to=next(iter(frequencies), None),
        likely_type=None if headers else likely_other_type(data, datatype),
    )


def open_sigmf(path: Path, sample_type: str | None, resources: ExitStack) -> list[Source]:
    """One for each recording. A ``sample_type`` overrules the metadata."""
    is_archive = path.name.lower().endswith(_ARCHIVES)
    with reading(path):
        found = _unpacked(path, resources) if is_archive else _pairs(path)
        return [_recording(meta, about, data, sample_type) for meta, about, data in found]
