"""HDF5, plain or as MATLAB v7.3 and Octave write it. Those two reverse the axes of every array."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._core.types import Array, Shape
from . import octave
from .variable import Variable, container, guarded, joined, unreadable

_CHUNK_CACHE_BYTES = 64 << 20
_NUMERIC = re.compile(r"single|double|u?int\d+|")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _missing_filter(dataset: Any) -> str | None:
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        number, _, _, name = settings.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401  (registers Zstandard, Blosc, LZ4 and more)
        if not h5py.h5z.filter_avail(number):
            return (
                f"data compressed by the HDF5 filter {number} {_text(name)[:20]}, which is not "
                "installed; run pip install hdf5plugin, or rewrite the file with h5repack -f GZIP=4"
            )
    return None


class _Reader:
    def __init__(self, path: Path, matlab: bool) -> None:
        self.path = path
        self.matlab = matlab

    def members(self, group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[Variable]:
        for name in group:
            # Other files were not named as input, and #refs# holds MATLAB's own bookkeeping.
            if name.startswith("#") or isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                continue
            read = partial(self.member, group, name, prefix, above)
            yield from guarded(self.path, prefix + name, read)

    def member(
        self, group: Any, name: str, prefix: str, above: tuple[Any, ...]
    ) -> Iterator[Variable]:
        return self.item(group.get(name), prefix + name, above)

    def item(self, item: Any, name: str, above: tuple[Any, ...] = ()) -> Iterator[Variable]:
        if not isinstance(item, h5py.Dataset | h5py.Group) or item in above:
            return
        kind = _text(item.attrs.get("MATLAB_class", ""))
        if isinstance(item, h5py.Dataset):
            yield self.dataset(item, name, kind, self.matlab or bool(kind))
        elif "OCTAVE_NEW_FORMAT" in item.attrs:
            yield from self.octave(item["value"], name, _text(item["type"][()]), (*above, item))
        elif "MATLAB_sparse" in item.attrs and kind == "double":
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            yield self.sparse(name, shape, item.get("data"), item.get("ir"), item["jc"])
        elif kind == "struct" and (
            fields := [x for x in item.values() if "MATLAB_class" not in x.attrs]
        ):

            def element(label: str, index: int) -> Iterator[Variable]:
                for field, references in item.items():
                    yield from self.referred(references, f"{label}/{field}", index)

            yield container(self.path, name, fields[0].shape[::-1], kind, element)
        else:
            yield from self.members(item, f"{name}/", (*above, item))

    def referred(self, references: Any, name: str, index: int) -> Iterator[Variable]:
        return self.item(
            references.file[references[np.unravel_index(index, references.shape)]], name
        )

    def dataset(self, dataset: Any, name: str, kind: str, reverse: bool) -> Variable:
        shape = dataset.shape or ()
        if dataset.shape is None or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(dataset.attrs):
            return unreadable(self.path, name, "no values")
        if kind == "cell":
            return container(
                self.path, name, shape[::-1], kind, lambda *at: self.referred(dataset, *at)
            )
        problem = _missing_filter(dataset)
        if not _NUMERIC.fullmatch(kind):
            problem = f"a MATLAB {kind}, not numbers"
        elif dataset.dtype.hasobject:
            problem = "text or references, not numbers"

        def fetch(spans: tuple[slice, ...]) -> Array:
            return dataset[spans[::-1]].T if reverse else dataset[spans]

        stored = None if dataset.is_virtual else dataset.id.get_storage_size()
        shape = shape[::-1] if reverse else shape
        return Variable(
            self.path, name, shape, dataset.dtype, fetch, reverse, True, stored, problem
        )

    def sparse(self, name: str, shape: Shape, values: Any, rows: Any, starts: Any) -> Variable:
        """By compressed columns."""

        @cache
        def dense() -> Array:
            found = np.zeros(shape, dtype)
            counts = np.diff(starts[()].ravel().astype(int))
            if counts.sum() > (0 if values is None else values.size):
                raise ValueError(f"{name} has fewer values than it claims")
            if counts.any():
                at = rows[()].ravel()[: counts.sum()], np.repeat(np.arange(shape[1]), counts)
                found[at] = joined(values[()], np.complex128).ravel()[: counts.sum()]
            return found

        dtype = np.dtype(complex if values is not None and values.dtype.kind != "f" else float)
        return Variable(self.path, name, shape, dtype, lambda at: dense()[at], True, False)

    def octave(
        self, value: Any, name: str, kind: str, above: tuple[Any, ...]
    ) -> Iterator[Variable]:
        def entries(cell: Any) -> Callable[[str, int], Iterator[Variable]]:
            keys = sorted(key for key in cell if key.startswith("_"))  # numbers of one width
            return lambda label, index: self.item(cell[keys[index]], label, above)

        def element(label: str, index: int) -> Iterator[Variable]:
            for field in value:
                yield from entries(value[field]["value"])(f"{label}/{field}", index)

        if kind == "scalar struct":
            yield from self.members(value, f"{name}/", above)
        elif kind in ("cell", "struct"):
            cell = value if kind == "cell" else next(iter(value.values()))["value"]
            shape = tuple(map(int, cell["dims"][()][::-1]))
            yield container(
                self.path, name, shape, kind, entries(value) if kind == "cell" else element
            )
        elif not octave.NUMERIC.fullmatch(kind):
            yield unreadable(self.path, name, f"an Octave {kind}, not an array of numbers")
        elif "sparse" in kind:
            shape = int(value["nr"][()]), int(value["nc"][()])
            yield self.sparse(name, shape, value["data"], value["ridx"], value["cidx"])
        else:
            yield self.dataset(value, name, "", reverse=True)


def open_hdf5(path: Path, resources: ExitStack, matlab: bool) -> Iterator[Variable]:
    file = resources.enter_context(
        h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES, locking="best-effort")
    )
    return _Reader(path, matlab).members(file, "", (file,))
