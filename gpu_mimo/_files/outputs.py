"""Writes a result, tile by tile, as ``.npz``, ``.mat`` or HDF5."""

from __future__ import annotations

import errno
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._core.types import Shape
from .atomic import replacing
from .variable import size_text

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".hdf")
_MATLAB_LIMIT = 2**31
_HEADER_BYTES = 1 << 16

Fields = Mapping[str, tuple[Shape, np.dtype[Any]]]


def _bytes_each(fields: Fields) -> list[int]:
    return [math.prod(shape) * dtype.itemsize for shape, dtype in fields.values()]


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot tell the format of {path}; end it in {', '.join(SUFFIXES)}")


def check_room(path: Path, fields: Fields, memory: int) -> None:
    sizes = _bytes_each(fields)
    suffix = path.suffix.lower()
    needs = f"the result takes {size_text(sum(sizes))}"
    if suffix in (".npz", ".mat") and sum(sizes) > memory:
        raise ValueError(f"{needs}, more than --max-memory leaves; write to .h5, which streams")
    if suffix == ".mat" and max(sizes) >= _MATLAB_LIMIT:
        raise ValueError(f"{needs}, and a .mat variable holds 2 GB at most; write to .h5")
    free = shutil.disk_usage(path.resolve().parent).free
    if sum(sizes) > free:
        raise OSError(f"cannot write {path}: {needs}, but the disk has {size_text(free)} of space")


def _reserve(file: BinaryIO, fields: Fields) -> None:
    """Claim the disk space first: some releases of h5py crash when a write fails."""
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, sum(_bytes_each(fields)) + _HEADER_BYTES)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise


@contextmanager
def _hdf5(file: Any, fields: Fields, notes: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    import h5py

    file.truncate(0)  # HDF5 starts only in an empty file
    output = h5py.File(file, "w")
    try:
        _reserve(file, fields)
        output.update(notes)
        yield {name: output.create_dataset(name, *field) for name, field in fields.items()}
    except BaseException:
        with suppress(Exception):  # closing a file that could not be written fails again
            output.close()
        raise
    output.close()


@contextmanager
def writing(path: Path, fields: Fields, notes: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Yields an array to fill for each field. The file appears when the block ends."""
    suffix = path.suffix.lower()
    notes = {"format_version": FORMAT_VERSION, **notes}
    with replacing(path) as file:
        _reserve(file, fields)
        if suffix not in (".npz", ".mat"):
            with _hdf5(file, fields, notes) as datasets:
                yield datasets
            return
        arrays: dict[str, Any] = {name: np.empty(*field) for name, field in fields.items()}
        yield arrays
        if suffix == ".npz":
            np.savez(file, **arrays, **notes)
        else:
            from scipy.io import savemat

            savemat(file, {**arrays, **notes}, oned_as="column")
        file.truncate()
