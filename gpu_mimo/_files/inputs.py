"""Opens input files by their content."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from . import iq
from .variable import FileError, Variable, reading

# Sound files that are not read: how each begins, what it is, and the cure.
_UNPACK = "unpack it first"
_CONVERT = "convert it to .npz or HDF5"
_FOREIGN = {
    rb"Octave-1-[LB]": ("in Octave's binary format", "save it with -v7 or -hdf5"),
    rb"\x80[\x02-\x05]": ("a file of pickled Python objects, which are never loaded", _CONVERT),
    rb"\x1f\x8b": ("compressed by gzip", _UNPACK),
    rb"BZh|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": ("a compressed archive", _UNPACK),
    rb"CDF[\x01\x02\x05]": ("a classic NetCDF file", "convert it with nccopy -k nc4"),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "convert it with h4toh5"),
    rb"PAR1|ARROW1": ("a Parquet or Arrow table", _CONVERT),
    rb'(?s).{4}\0{4}\{"': ("a safetensors file", _CONVERT),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the file with git lfs pull"),
}


def _open(path: Path, resources: ExitStack, limit: int) -> Iterable[Variable]:
    import h5py

    from . import hdf5, matlab, numpy_files, octave

    if path.exists() and not path.is_file():
        raise FileError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}")
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise FileError(f"{path} is empty")
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.open_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return numpy_files.open_npz(path, resources)
    if h5py.is_hdf5(path):
        return hdf5.open_hdf5(path, resources, matlab=head.startswith(b"MATLAB 7.3"))
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return matlab.open_mat(path, limit)
    if head.startswith((b"MATLAB", b"\x89HDF")):
        raise FileError(f"{path} is truncated or damaged: it ends within its header")
    if re.match(rb"(\xef\xbb\xbf)?# (Created by Octave|name: )", head):
        return octave.open_text(path, limit)
    for start, (what, cure) in _FOREIGN.items():
        if re.match(start, head):
            raise FileError(f"{path} is {what}: {cure}")
    if matlab.is_level_4(head):
        return matlab.open_level_4(path, limit)
    raise FileError(f"{path} is not in a known format: .npy, .npz, MATLAB, Octave or HDF5")


def open_all(paths: Sequence[Path], resources: ExitStack, limit: int) -> list[Variable]:
    variables: list[Variable] = []
    for path in paths:
        with reading(path):
            variables += _open(path, resources, limit)
    return [*variables, *iq.pairs(variables)]
