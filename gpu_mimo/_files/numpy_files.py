"""``.npy`` and ``.npz``."""

from __future__ import annotations

import mmap
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .._core.types import Array, Shape
from .variable import FileError, Variable, guarded, size_text

_WINDOW_BYTES = 32 << 20


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if any(length < 0 for length in shape):
        raise ValueError(f"its header claims the shape {shape}")
    return shape, fortran, dtype


def _check_length(variable: Variable, present: int) -> Variable:
    if not variable.dtype.hasobject and variable.nbytes > present:
        raise FileError(
            f"{variable.path} is truncated: its header claims {size_text(variable.nbytes)} for "
            f"{variable}, but it holds {size_text(present)}"
        )
    return variable


def _copy_out(mapping: mmap.mmap, source: Array, target: Array) -> None:
    """Copy a window of the file at a time, since mapped pages count as this process's memory."""
    reaches = [(n - 1) * step for n, step in zip(source.shape, source.strides, strict=True)]
    if sum(reaches) > _WINDOW_BYTES:
        axis = int(np.argmax(reaches))
        for halves in zip(*(np.array_split(x, 2, axis) for x in (source, target)), strict=True):
            _copy_out(mapping, *halves)
        return
    target[...] = source
    if hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def open_npy(path: Path) -> Iterator[Variable]:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        start = file.tell()
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def fetch(spans: tuple[slice, ...]) -> Array:
        whole: Array = np.ndarray(shape, dtype, mapping, start, order="F" if fortran else "C")
        source = whole[(*spans, ...)]
        target = np.empty_like(source)
        _copy_out(mapping, source, target)
        return target

    yield _check_length(Variable(path, path.stem, shape, dtype, fetch), len(mapping) - start)


def open_npz(path: Path, resources: ExitStack) -> Iterator[Variable]:
    archive = resources.enter_context(zipfile.ZipFile(path))

    @cache
    def load(name: str) -> Array:
        with archive.open(name) as file:
            return npy.read_array(file, allow_pickle=False)

    def fetch(name: str, spans: tuple[slice, ...]) -> Array:
        return load(name)[spans]

    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members and any(name.endswith("/data.pkl") for name in archive.namelist()):
        raise FileError(
            f"{path} is PyTorch's, and pickles are never loaded: save it with numpy.savez"
        )
    if not members:
        raise FileError(f"{path} is a zip archive with no NumPy arrays in it")

    def one(member: zipfile.ZipInfo) -> Iterator[Variable]:
        with archive.open(member) as file:
            shape, _, dtype = _header(file)
            name = member.filename
            variable = Variable(path, name[:-4], shape, dtype, partial(fetch, name), streams=False)
            yield _check_length(variable, member.file_size - file.tell())

    for member in members:
        yield from guarded(path, member.filename[:-4], partial(one, member))
