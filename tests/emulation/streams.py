"""The stand-in's streams and events."""

import threading
from types import SimpleNamespace

from . import device_array
from .device_array import current, recorded
from .ordering import join

_RELAXED = 2
_thread = threading.local()


class Stream:
    @recorded("cuda.Stream")
    def __init__(self, non_blocking=False):
        self.pending = []
        self.is_replayed = False
        self.ptr = id(self)
        self.capturing = False
        """True, or "global" for the mode in which the thread may not allocate."""
        self.device = self.device_id = current.device
        self.is_blocking = not non_blocking

    @staticmethod
    @recorded("cuda.Stream.from_external")
    def from_external(foreign):
        return foreign.__cuda_stream__()[1]

    def __enter__(self):
        current.streams.append(self)
        return self

    def __exit__(self, *error):
        current.streams.pop()

    def waits_for(self, other):
        """The legacy default stream and the blocking ones wait for each other."""
        return NULL_STREAM in (self, other) and self.is_blocking and other.is_blocking

    def is_relaxed(self):
        return getattr(_thread, "mode", 0) == _RELAXED

    @recorded("cuda.Stream.is_capturing")
    def is_capturing(self):
        return bool(self.capturing)

    def begin_capture(self):
        """Here what is captured also runs at once, and only launches are replayed."""
        self.capturing = self.is_replayed = True
        self.captured = []

    def end_capture(self):
        self.capturing = self.is_replayed = False
        launches = self.captured
        return SimpleNamespace(launch=lambda: [launch() for launch in launches])

    @recorded("cuda.Stream.wait_event")
    def wait_event(self, event):
        if self.capturing:
            raise RuntimeError("a capturing stream cannot wait for work outside its graph")
        join(device_array.machine.order.clock(self), event.clock)

    def drain(self):
        order = device_array.machine.order
        join(order.host, order.clock(self))
        while self.pending:
            self.pending.pop(0)()

    @recorded("cuda.Stream.synchronize")
    def synchronize(self):
        device_array.machine.waits += 1
        device_array.machine.log.append(("wait", self))
        self.drain()


NULL_STREAM = Stream()


class Event:
    """Counts launches in place of time, so that no figure from here can pass for a GPU's."""

    @recorded("cuda.Event")
    def __init__(self, disable_timing=False):
        self.clock = {}
        self.is_awaited = False

    @recorded("cuda.Event.record")
    def record(self, stream=None):
        machine = device_array.machine
        self.tick = len(machine.launches) + machine.array_operations
        self.stream = stream or get_current_stream()
        self.earlier = list(self.stream.pending)
        self.order = machine.order
        self.clock = dict(self.order.clock(self.stream))
        self.is_awaited = False

    @property
    def done(self):
        """Only once the host has made sure of it, or its machine is gone."""
        if self.order is not device_array.machine.order:
            return True
        return all(self.order.host.get(stream, 0) >= tick for stream, tick in self.clock.items())

    @recorded("cuda.Event.synchronize")
    def synchronize(self):
        while self.stream.pending and self.stream.pending[0] in self.earlier:
            self.stream.pending.pop(0)()
        join(device_array.machine.order.host, self.clock)
        self.is_awaited = True


@recorded("cuda.get_elapsed_time")
def get_elapsed_time(start, end):
    if not end.is_awaited:
        raise RuntimeError("cudaErrorNotReady")
    return float(end.tick - start.tick)


def _current_stream():
    for stream in reversed(current.streams):
        if stream.device == current.device:
            return stream
    if not device_array.machine.per_thread_streams:
        return NULL_STREAM
    if not hasattr(_thread, "stream"):
        _thread.stream = Stream()
        _thread.stream.ptr = 2  # as every thread's has
    return _thread.stream


device_array.current_stream = _current_stream
get_current_stream = recorded("cuda.get_current_stream")(_current_stream)


def exchange_capture_mode(pointer):
    """cuThreadExchangeStreamCaptureMode."""
    pointer[0], _thread.mode = getattr(_thread, "mode", 0), pointer[0]
    return 0
