"""Who owns an array that crosses a stream, a thread or the bus, and until when.

1. The caller's host memory is theirs again when the call returns. ``upload`` sees to that, and a
   ``transfer.Lane`` waits for its copies before the call ends.
2. Device memory belongs to the stream that made it, whose pool gives it out again the moment that
   it is dropped. So whatever we keep beyond a call is ``Owned``: results, prepared channels, HARQ
   buffers and tables. Another stream waits for it, and it stays until that stream is done with it.
3. Arrays that users can see are theirs to order, as any of their library's are. So a tensor is in
   PyTorch's own memory, for which ``record_stream`` works; see ``Origin.give``.
4. A cuFFT plan has one work area, so a thread's streams take turns at it.
5. What a captured call touches stays until ``release_graph_memory``.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from . import pinned
from .capture import keep_for_graphs, note_warm_up
from .types import Array, Module

_PER_THREAD_STREAM = 2  # the handle of every thread's own default stream
_NOTHING_TO_DO = nullcontext()
_in_use: deque[tuple[Any, object]] = deque()
"""Each is an event on a borrowing stream, and what has to stay until then."""
_lock = threading.Lock()
_local = threading.local()


def upload(cupy: Module, array: Array) -> Array:
    """CuPy stages ordinary memory at once, but the GPU reads pinned memory when it gets to it."""
    array = np.asarray(array, array.dtype.newbyteorder("="), order="C")
    if not (array.size and pinned.is_pinned(cupy, array)):
        return cupy.asarray(array)
    if array.nbytes < pinned.LEAST_BYTES:
        return cupy.asarray(array.copy())
    return cupy.asarray(array, blocking=True)


def _name_of(stream: Any) -> Hashable:
    # A thread's number may be given again, and the thread's object may not.
    return threading.current_thread() if stream.ptr == _PER_THREAD_STREAM else stream.ptr


def _event_on(cupy: Module, stream: Any) -> Any:
    event = cupy.cuda.Event(disable_timing=True)
    event.record(stream)
    return event


def _keep_until(event: Any, arrays: object) -> None:
    with _lock:
        while _in_use and _in_use[0][0].done:
            _in_use.popleft()
        _in_use.append((event, arrays))


class Owned:
    """Device arrays whose work has just been queued on the current stream."""

    def __init__(self, cupy: Module, arrays: Sequence[Array]) -> None:
        self._cupy = cupy
        self._arrays = arrays
        self._stream = stream = cupy.cuda.get_current_stream()  # kept, so that its handle is too
        self._owner = _name_of(stream)
        self._ready = None  # what a graph writes is ordered by whoever launches it
        self.was_lent = False
        if not stream.is_capturing():
            self._ready = _event_on(cupy, stream)
            note_warm_up(stream)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._arrays,)

    def wait(self) -> bool:
        """Make them ready for the current stream. Returns whether that is a borrower."""
        stream = self._cupy.cuda.get_current_stream()
        is_other = _name_of(stream) != self._owner
        if stream.is_capturing():
            keep_for_graphs(self._arrays)
            if is_other:
                self.wait_on_host()  # a graph cannot wait for work outside it
            return False
        if is_other:
            self.was_lent = True
            if self._ready is not None:
                stream.wait_event(self._ready)
        return is_other

    def wait_on_host(self) -> None:
        ready = self._ready
        if ready is not None:
            ready.synchronize()
        self._ready = None

    def borrowed(self) -> AbstractContextManager[None]:
        """Within which the current stream may queue work on them."""
        return self._until_done() if self.wait() else _NOTHING_TO_DO

    @contextmanager
    def _until_done(self) -> Iterator[None]:
        try:
            yield
        finally:
            _keep_until(_event_on(self._cupy, self._cupy.cuda.get_current_stream()), self._arrays)

    def recall(self) -> None:
        """For arrays that were lent by ``wait`` alone, before they are dropped."""
        if self.was_lent:
            self._cupy.cuda.Device(self._arrays[0].device.id).synchronize()


class _OnHost(Owned):
    def __init__(self) -> None:
        self._arrays = ()

    def wait(self) -> bool:
        return False


ON_HOST = _OnHost()
"""For arrays that no stream has."""


def owned(xp: Module, arrays: Sequence[Array]) -> Owned:
    return ON_HOST if xp is np else Owned(xp, arrays)


def _unpickled(arrays: Sequence[Array]) -> Owned:
    if not arrays:
        return ON_HOST
    import cupy

    return Owned(cupy, arrays)


class Transforms:
    """``cupy.fft``, one stream at a time. CuPy keeps its plans for each thread and device."""

    def __init__(self, cupy: Module) -> None:
        self._cupy = cupy

    def _in_turn(self, transform: Callable[..., Array], values: Array, **options: Any) -> Array:
        last = vars(_local).setdefault("transforms", {})
        key = (self._cupy, values.device.id)
        if key in last:
            last[key].wait()
        found = transform(values, **options)
        last[key] = Owned(self._cupy, ())
        return found

    def fft(self, values: Array, **options: Any) -> Array:
        return self._in_turn(self._cupy.fft.fft, values, **options)

    def ifft(self, values: Array, **options: Any) -> Array:
        return self._in_turn(self._cupy.fft.ifft, values, **options)
