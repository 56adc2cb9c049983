"""MATLAB files up to v7, through SciPy.

SciPy lists a file only if it understands every variable, and gives up at a string or a table. So
the short headers are read here, and SciPy is shown one variable at a time.
"""

from __future__ import annotations

import io
import multiprocessing
import signal
import struct
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._core.types import Array, Shape
from .variable import FileError, Variable, container, guarded, size_text, unreadable

_HEADER_BYTES = 128
_COMPRESSED = 15  # an element's type
_CLASSES = {
    1: "cell",
    2: "struct",
    3: "object",
    4: "char",
    5: "sparse",
    16: "function",
    17: "object",
}
# In a variable's flags: two classes, which fill the low byte, and two bits.
_SINGLE = 7
_OPAQUE = 17
_LOGICAL = 1 << 9
_COMPLEX = 1 << 11


def is_level_4(head: bytes) -> bool:
    """It has no signature, only a first header that makes sense."""
    for order in "<>" * (len(head) > 20):
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", head[:20])
        known = kind // 1000 == (order == ">") and kind % 1000 < 53 and kind % 10 < 3
        if known and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 100:
            return head[20:21].isalpha() and head[19 + length : 20 + length] == b"\0"
    return False


def _elements(path: Path) -> Iterator[tuple[str, slice, bytes]]:
    """The byte order, and where each variable lies with how it begins."""
    size = path.stat().st_size
    end = _HEADER_BYTES
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
        while end + 8 <= size:
            file.seek(start := end)
            head = file.read(4096)
            end += 8 + max(struct.unpack(f"{order}II", head[:8])[1], 8)
            yield order, slice(start, end), head[: end - start]
    if end != size:
        raise FileError(f"{path} is truncated: a variable runs past the end of the file")


def _describe(order: str, head: bytes) -> tuple[str, Shape, int]:
    """A variable's name, shape and flags."""
    if struct.unpack(f"{order}I", head[:4])[0] == _COMPRESSED:
        head = zlib.decompressobj().decompress(head[8:], 1024)
    fields = []
    at = 8
    for _ in range(3):
        kind, length = struct.unpack_from(f"{order}II", head, at)
        start, length = (at + 4, kind >> 16) if kind >> 16 else (at + 8, length)
        fields.append(head[start : start + length])
        at = (start + length + 7) // 8 * 8
    first, second, third = fields
    (flags,) = struct.unpack_from(f"{order}I", first)
    if flags & 0xFF == _OPAQUE:  # it has no shape, so its name comes sooner
        return second.decode(), (), flags
    shape = tuple(map(int, np.frombuffer(second, f"{order}u4")))
    return third.decode(), shape, flags


def _read_one(path: Path, name: str, place: slice | None) -> Any:
    from scipy.io import loadmat

    with path.open("rb") as file:
        if place is None:
            return loadmat(file, variable_names=[name])[name]
        header = file.read(_HEADER_BYTES)
        file.seek(place.start)
        return loadmat(io.BytesIO(header + file.read(place.stop - place.start)))[name]


def _list_level_4(path: Path) -> Any:
    from scipy.io import whosmat

    with path.open("rb") as file:
        return whosmat(file)


def _serve(connection: Any, path: Path, read: Callable[[], Any], limit: int) -> None:
    import faulthandler

    faulthandler.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    if sys.platform == "linux":
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        wanted = used + 3 * limit + (64 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (wanted if hard < 0 else min(wanted, hard), hard))
    try:
        connection.send(read())
    except MemoryError:
        connection.send(
            FileError(f"{path} claims more than the {size_text(limit)} of --max-memory")
        )
    except Exception as error:
        connection.send(ValueError(str(error)))


@cache
def _processes() -> Any:
    """A fork of this process could inherit a lock that one of its other threads holds."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "scipy.io"])  # so that no child imports them anew
    return context


def _load(path: Path, read: Callable[[], Any], limit: int) -> Any:
    """What ``read`` gives in a process with limited memory.

    SciPy's compiled reader trusts the file: damage can crash it, or make it allocate without bound.
    """
    context = _processes()
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, path, read, limit), daemon=True)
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


def _dense(load: Callable[[], Any]) -> Callable[[tuple[slice, ...]], Array]:
    @cache
    def whole() -> Array:
        value = load()
        if hasattr(value, "toarray"):
            value = value.tocsc()
            value.check_format(full_check=True)  # compiled code is about to trust its indices
            return value.toarray()
        return value

    return lambda spans: whole()[spans]


def _within(path: Path, name: str, value: Any) -> Iterator[Variable]:
    """The variables in a value that is loaded already."""

    def element(label: str, index: int) -> Iterator[Variable]:
        item = value.ravel(order="F")[index]
        if not value.dtype.names:
            yield from _within(path, label, item)
        for field in value.dtype.names or ():
            yield from _within(path, f"{label}/{field}", item[field])

    if type(value) is not np.ndarray and not hasattr(value, "toarray"):
        yield unreadable(path, name, "a MATLAB object, not numbers")
    elif value.dtype.names and value.size == 1:
        yield from element(name, 0)
    elif value.dtype.hasobject:
        yield container(path, name, value.shape, "struct" if value.dtype.names else "cell", element)
    else:
        yield Variable(path, name, value.shape, value.dtype, _dense(lambda: value), True, False)


def _variables(
    path: Path, limit: int, name: str, shape: Shape, flags: int, place: slice
) -> Iterator[Variable]:
    load = cache(partial(_load, path, partial(_read_one, path, name, place), limit))
    kind = "logical" if flags & _LOGICAL else _CLASSES.get(flags & 0xFF)

    def element(label: str, index: int) -> Iterator[Variable]:
        whole = next(_within(path, name, load()))
        assert whole.element is not None
        yield from whole.element(label, index)

    if kind == "struct" and shape == (1, 1):
        yield from _within(path, name, load())
    elif kind in ("cell", "struct"):
        yield container(path, name, shape, kind, element)
    elif kind in (None, "sparse"):
        real = np.float32 if flags & 0xFF == _SINGLE else np.float64
        dtype = np.result_type(real, 1j if flags & _COMPLEX else 1)
        yield Variable(path, name, shape, dtype, _dense(load), True, False)
    else:
        yield unreadable(path, name, f"a MATLAB {kind}, not numbers")


def open_mat(path: Path, limit: int) -> Iterator[Variable]:
    def one(order: str, place: slice, head: bytes) -> list[Variable]:
        name, shape, flags = _describe(order, head)
        # The variable without a name is MATLAB's store for the contents of objects.
        return (
            guarded(path, name, partial(_variables, path, limit, name, shape, flags, place))
            if name
            else []
        )

    for index, element in enumerate(list(_elements(path)), 1):
        yield from guarded(path, f"(unreadable variable {index})", partial(one, *element))


def open_level_4(path: Path, limit: int) -> Iterator[Variable]:
    def one(name: str) -> Iterator[Variable]:
        return _within(path, name, _load(path, partial(_read_one, path, name, None), limit))

    for name, _, _ in _load(path, partial(_list_level_4, path), limit):
        yield from guarded(path, name, partial(one, name))
