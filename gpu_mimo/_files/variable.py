"""An array in a file, whose values are read only when asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._core.types import Array, Shape

_PAIRS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


class FileError(ValueError):
    """An input file cannot be used. The message names the file and the cause."""


def size_text(count: float) -> str:
    return str(tqdm.format_sizeof(count, "B"))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Readers raise all manner of exceptions on damaged files. Turn each into a FileError."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.strerror:
            raise FileError(f"cannot read {path}: {error.strerror}") from error
        raise FileError(f"{path} is truncated or damaged: {error}") from error


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    if len(dtype.names or ()) == 2:
        return next(((names[a], names[b]) for a, b in _PAIRS if {a, b} == set(names)), None)
    return None


@dataclass
class Variable:
    path: Path
    name: str
    """With ``/`` between the levels of structs and groups."""
    shape: Shape
    """As the program that wrote it shows it."""
    dtype: np.dtype[Any]
    fetch: Callable[[tuple[slice, ...]], Array]
    matlab: bool = False
    """Then it has at least two axes, and has lost any trailing ones of length 1 beyond those."""
    streams: bool = True
    """Whether parts can be read without loading the whole."""
    stored_bytes: int | None = None
    problem: str | None = None
    """Why it cannot be decoded, if so."""

    def __post_init__(self) -> None:
        if self.dtype.hasobject:
            self.problem = self.problem or "pickled Python objects, which are never loaded"
        elif self.dtype.kind not in "iufc" and not _complex_fields(self.dtype):
            self.problem = self.problem or f"values of type {self.dtype}, not numbers"

    def __str__(self) -> str:
        return f"{self.name} {self.shape}"

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def single(self) -> bool:
        """True for single-precision floating point. Integers are decoded in double precision."""
        part = self.dtype[0] if self.dtype.names else self.dtype
        return part.kind in "fc" and part.itemsize <= (8 if part.kind == "c" else 4)

    def read(self, spans: tuple[slice, ...]) -> Array:
        with reading(self.path):
            values = np.asarray(self.fetch(spans))
        fields = _complex_fields(values.dtype)
        if fields is None:
            return values
        joined = np.empty(values.shape, np.complex64 if self.single else np.complex128)
        joined.real, joined.imag = values[fields[0]], values[fields[1]]
        return joined
