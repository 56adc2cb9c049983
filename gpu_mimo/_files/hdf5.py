"""HDF5, and MATLAB v7.3, which is HDF5 with the axes of every array reversed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from .._core.types import Array
from .variable import Variable

_CHUNK_CACHE_BYTES = 64 << 20


def _variable(path: Path, name: str, dataset: Any, matlab: bool) -> Variable:
    kind = dataset.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    matlab = matlab or bool(kind)
    shape, problem = dataset.shape or (), None
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        problem = "no values"
    elif kind and kind not in ("single", "double") and "int" not in kind:
        problem = f"a MATLAB {kind}, not numbers"
    elif dataset.dtype.hasobject:
        problem = "text or references, not numbers"

    def fetch(spans: tuple[slice, ...]) -> Array:
        return dataset[spans[::-1]].T if matlab else dataset[spans]

    stored = None if dataset.is_virtual else dataset.id.get_storage_size()
    shape = shape[::-1] if matlab else shape
    return Variable(path, name, shape, dataset.dtype, fetch, matlab, True, stored, problem)


def open_hdf5(path: Path, resources: ExitStack, matlab: bool) -> Iterator[Variable]:
    file = resources.enter_context(
        h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES, locking="best-effort")
    )

    def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[Variable]:
        for name in group:
            # Other files were not named as input, and #refs# holds MATLAB's own bookkeeping.
            if name.startswith("#") or isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                continue
            item = group.get(name)
            if isinstance(item, h5py.Dataset):
                yield _variable(path, prefix + name, item, matlab)
            elif isinstance(item, h5py.Group) and item not in above:
                yield from walk(item, f"{prefix}{name}/", (*above, item))

    yield from walk(file, "", (file,))
