"""Streams blocks of host arrays through a GPU, with copies that overlap the kernels."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .arrays import module_of, ready
from .types import Array, Module

_LANES = 3  # one uploading, one computing, one downloading
_local = threading.local()


def _streams(cupy: Module) -> list[Any]:
    # CuPy pools memory per stream, so new streams on every call would never reuse any.
    cache = vars(_local).setdefault("streams", {})
    key = (cupy, cupy.cuda.Device().id)
    if key not in cache:
        cache[key] = [cupy.cuda.Stream(non_blocking=True) for _ in range(_LANES)]
    streams: list[Any] = cache[key]
    return streams


class _Lane:
    """One stream, and the buffers that must outlive the copies queued on it."""

    def __init__(self, cupy: Module, stream: Any) -> None:
        import cupyx

        self._cupy = cupy
        self._pinned = cupyx.empty_pinned
        self.stream = stream
        self._uploads: list[Array] = []
        self._downloads: list[tuple[Array, Array]] = []

    def upload(self, array: Any, dtype: Any) -> Any:
        if not isinstance(array, np.ndarray):
            return array
        pinned = self._pinned(array.shape, dtype)
        pinned[...] = array
        self._uploads.append(pinned)
        on_device = self._cupy.empty(array.shape, dtype)
        on_device.set(pinned, stream=self.stream)
        return on_device

    def download(self, result: Array, target: Array) -> None:
        if module_of(target) is not np:
            target[...] = result
            return
        pinned = self._pinned(result.shape, result.dtype)
        ready(result).get(stream=self.stream, out=pinned, blocking=False)
        self._downloads.append((pinned, target))

    def finish(self) -> None:
        self.stream.synchronize()
        for pinned, target in self._downloads:
            target[...] = pinned
        self._uploads.clear()
        self._downloads.clear()


def stream_blocks(
    cupy: Module,
    blocks: Iterable[tuple[Any, Sequence[tuple[Any, int, Any]]]],
    compute: Callable[..., Sequence[Array]],
    targets: Callable[[Any, Sequence[Array]], Sequence[Array]],
) -> None:
    """Upload each block's operands, ``compute``, and copy the results to ``targets``."""
    cupy.cuda.get_current_stream().synchronize()  # operands already on the device are complete
    lanes = [_Lane(cupy, stream) for stream in _streams(cupy)]
    try:
        for lane, (block, operands) in zip(itertools.cycle(lanes), blocks):
            lane.finish()
            with lane.stream:
                results = compute(*[lane.upload(array, dtype) for array, _, dtype in operands])
            # Whole outputs are allocated on the caller's stream, where no lane's pending work
            # can still be using the memory.
            places = targets(block, results)
            with lane.stream:
                for result, target in zip(results, places, strict=True):
                    lane.download(result, target)
    finally:
        for lane in lanes:
            lane.finish()
