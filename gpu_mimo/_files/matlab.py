"""MATLAB v5 to v7 files, through SciPy."""

from __future__ import annotations

import multiprocessing
import signal
import struct
import sys
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._core.types import Array
from .variable import FileError, Variable, size_text

_HEADER_BYTES = 128


def _check_length(path: Path) -> None:
    """SciPy lists a truncated file's first variables as if they were all."""
    size, end = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
        while end + 8 <= size:
            file.seek(end)
            end += 8 + max(struct.unpack(f"{order}II", file.read(8))[1], 8)
    if end != size:
        raise FileError(f"{path} is truncated: a variable runs past the end of the file")


def _serve(connection: Any, path: Path, name: str | None, limit: int) -> None:
    import faulthandler

    from scipy import io

    faulthandler.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    if sys.platform == "linux":
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        wanted = used + 2 * limit + (64 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (wanted if hard < 0 else min(wanted, hard), hard))
    try:
        with path.open("rb") as file:
            found = io.loadmat(file, variable_names=[name])[name] if name else io.whosmat(file)
        connection.send(found)
    except MemoryError:
        connection.send(
            FileError(f"{path} claims more than the {size_text(limit)} of --max-memory")
        )
    except Exception as error:
        connection.send(ValueError(str(error)))


def _load(path: Path, name: str | None, limit: int) -> Any:
    """A variable, or the list of them, read in a process with limited memory.

    SciPy's compiled reader trusts the file: damage can crash it, or make it allocate without bound.
    """
    import scipy.io  # noqa: F401  (imported once here, not in every child)

    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, path, name, limit), daemon=True)
    process.start()
    theirs.close()
    try:
        found = ours.recv()
    except EOFError:
        raise ValueError("the MATLAB reader could not get through it") from None
    finally:
        process.kill()
        process.join()
        ours.close()
    if isinstance(found, Exception):
        raise found
    return found


def _fields(path: Path, name: str, value: Any) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(path, f"{name}/{field}", value[field].item())
        return
    problem = "a MATLAB cell or struct array, not numbers" if value.dtype.hasobject else None
    yield Variable(
        path, name, value.shape, value.dtype, value.__getitem__, True, False, None, problem
    )


def open_mat(path: Path, limit: int) -> Iterator[Variable]:
    _check_length(path)
    load = cache(partial(_load, path, limit=limit))

    def fetch(name: str, spans: tuple[slice, ...]) -> Array:
        return load(name)[spans]

    for name, shape, kind in _load(path, None, limit):
        if kind == "struct" and shape == (1, 1):
            yield from _fields(path, name, load(name))
        elif not name.startswith("__"):
            numeric = kind in ("single", "double") or "int" in kind
            problem = None if numeric else f"a MATLAB {kind}, not numbers"
            dtype = np.dtype(np.complex64 if kind == "single" else np.complex128)
            yield Variable(
                path, name, shape, dtype, partial(fetch, name), True, False, None, problem
            )
