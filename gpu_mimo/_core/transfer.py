"""Moves host arrays to a GPU and back with as little work for the host as their memory allows."""

from __future__ import annotations

import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from . import pinned
from .arrays import module_of, ready
from .pairs import joined, pair_of, widened
from .threads import default_threads
from .types import Array, Module, Shape

_LANES = 3  # one uploading, one computing, one downloading
_SHARE_BYTES = 4 << 20  # of a stage for each thread: within the cache, and worth the calls
_STAGES = 2  # one is filled while the other is on the bus
_COPY_THREADS = 4  # one copies about 8 GB/s, so more would only wait for the bus
_LEAST_SHARE = 1 << 20  # bytes that are worth waking a thread for
_local = threading.local()

Index = tuple[int | slice, ...]


def _pieces(shape: Shape, most: int) -> Iterator[Index]:
    """An array's consecutive parts in C order, of at most ``most`` items each."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= most)
    step = most // math.prod(shape[axis + 1 :])
    for outer in itertools.product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], step):
            yield (*outer, slice(start, start + step))


def _pinned_runs(cupy: Module, array: Array) -> list[Array] | None:
    """The array as contiguous runs, if it is pinned and those are long enough to copy singly."""
    length = 1
    for count, stride in zip(reversed(array.shape), reversed(array.strides), strict=True):
        if count > 1 and stride != length * array.itemsize:
            break
        length *= count
    if length * array.itemsize < pinned.LEAST_BYTES or not pinned.is_pinned(cupy, array):
        return None
    return [array[index].reshape(-1) for index in _pieces(array.shape, length)]


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """For each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_COPY_THREADS - 1, "gpu_mimo-copy")


def _copy_threads() -> int:
    """Half of them, since on two cores a second one costs more to wake than it copies."""
    return min(max(default_threads() // 2, 1), _COPY_THREADS)


def _copy(target: Array, source: Array, most_threads: int) -> None:
    threads = min(most_threads, target.nbytes // _LEAST_SHARE)
    if threads < 2:
        target[...] = source
        return
    axis = int(np.argmax(target.shape)) if len(target) < 4 * threads else 0
    targets = np.array_split(target, threads, axis)
    sources = np.array_split(source, threads, axis)
    submit = _helpers(os.getpid()).submit
    shares = zip(targets[1:], sources[1:], strict=True)
    copies = [submit(np.copyto, *share, casting="unsafe") for share in shares]
    targets[0][...] = sources[0]
    for copy in copies:
        copy.result()


class _Stage(NamedTuple):
    memory: Array
    sent: Any
    """An event that follows its copy to the device."""


class Lane:
    """Copies on one stream, and the host memory that must stay as it is until ``finish``."""

    def __init__(self, cupy: Module, stream: Any) -> None:
        self._cupy = cupy
        self.stream = stream
        self._in_use: list[Array] = []
        self._threads = _copy_threads()
        self._stage_bytes = _SHARE_BYTES * self._threads
        self._stages: deque[_Stage] = deque()
        self._downloads: list[tuple[Array, Array]] = []

    def _send_through_stages(self, array: Array, flat: Array) -> None:
        """Ordinary memory is copied to pinned memory first, a piece at a time."""
        start = 0
        for index in _pieces(array.shape, self._stage_bytes // flat.dtype.itemsize):
            piece = array[index]
            if len(self._stages) < _STAGES:
                memory = pinned.empty_pinned((self._stage_bytes,), np.uint8)
                stage = _Stage(memory, self._cupy.cuda.Event(disable_timing=True))
            else:
                stage = self._stages.popleft()
                stage.sent.synchronize()
            self._stages.append(stage)
            staged = stage.memory.view(flat.dtype)[: piece.size]
            _copy(staged.reshape(piece.shape), piece, self._threads)
            flat[start : start + piece.size].set(staged, stream=self.stream)
            stage.sent.record(self.stream)
            start += piece.size

    def _send(self, array: Array, dtype: np.dtype[Any]) -> Array:
        on_device = self._cupy.empty(array.shape, dtype)
        if array.size * dtype.itemsize < pinned.LEAST_BYTES:
            staged = pinned.empty_pinned(array.shape, dtype)
            staged[...] = array
            self._in_use.append(staged)
            on_device.set(staged, stream=self.stream)
            return on_device
        flat = on_device.reshape(-1)
        runs = _pinned_runs(self._cupy, array) if array.dtype == dtype else None
        if runs is None:
            self._send_through_stages(array, flat)
            return on_device
        self._in_use.extend(runs)
        for run, part in zip(runs, flat.reshape(len(runs), -1), strict=True):
            part.set(run, stream=self.stream)
        return on_device

    def upload(self, array: Any, dtype: Any) -> Any:
        """As ``dtype`` on the device. Narrower numbers cross the bus as they are."""
        if isinstance(array, float) or not isinstance(array, np.ndarray | np.generic):
            return array
        array = np.asarray(array)
        dtype = np.dtype(dtype)
        pair = pair_of(array.dtype)
        if pair is not None and pair.part.isnative:
            words = np.dtype(f"u{array.itemsize}")
            return ready(joined(self._send(array.view(words), words), pair), dtype)
        if pair is None and array.itemsize < dtype.itemsize:
            return ready(self._send(array, array.dtype.newbyteorder("=")), dtype)
        return self._send(widened(array), dtype)

    def download(self, result: Array, target: Array) -> None:
        if module_of(target) is not np:
            target[...] = result
            return
        result = ready(result)
        runs = _pinned_runs(self._cupy, target)
        if runs is None:
            staged = pinned.empty_pinned(result.shape, result.dtype)
            result.get(stream=self.stream, out=staged, blocking=False)
            self._downloads.append((target, staged))
            return
        for run, part in zip(runs, result.reshape(len(runs), -1), strict=True):
            part.get(stream=self.stream, out=run, blocking=False)

    def finish(self) -> None:
        self.stream.synchronize()
        for target, staged in self._downloads:
            _copy(target, staged, self._threads)
        self._in_use.clear()
        self._downloads.clear()

    def __enter__(self) -> Lane:
        return self

    def __exit__(self, *error: object) -> None:
        self.finish()


def current_lane(cupy: Module) -> Lane:
    return Lane(cupy, cupy.cuda.get_current_stream())


def _streams(cupy: Module) -> list[Any]:
    # CuPy pools memory per stream, so new streams on every call would never reuse any.
    known = vars(_local).setdefault("streams", {})
    key = (cupy, cupy.cuda.Device().id)
    if key not in known:
        known[key] = [cupy.cuda.Stream(non_blocking=True) for _ in range(_LANES)]
    streams: list[Any] = known[key]
    return streams


def stream_chunks(
    cupy: Module,
    chunks: Iterable[tuple[Any, Sequence[tuple[Any, int, Any]]]],
    compute: Callable[..., Sequence[Array]],
    targets: Callable[[Any, Sequence[Array]], Sequence[Array]],
) -> None:
    """Upload each chunk's operands, ``compute``, and copy the results to ``targets``."""
    cupy.cuda.get_current_stream().synchronize()  # operands already on the device are complete
    lanes = [Lane(cupy, stream) for stream in _streams(cupy)]
    try:
        for lane, (chunk, operands) in zip(itertools.cycle(lanes), chunks):
            lane.finish()
            with lane.stream:
                results = compute(*[lane.upload(array, dtype) for array, _, dtype in operands])
            # Whole outputs are allocated on the caller's stream, where no lane's pending work
            # can still be using the memory.
            places = targets(chunk, results)
            with lane.stream:
                for result, target in zip(results, places, strict=True):
                    lane.download(result, target)
    finally:
        for lane in lanes:
            lane.finish()
