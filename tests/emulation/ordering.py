"""Finds work on two streams that nothing orders, by vector clocks, though all of it runs at once.

An array's first use counts as its writing, and every later one as a reading.
"""

import weakref
from dataclasses import dataclass, field


class StreamRace(RuntimeError):
    pass


def join(clock, other):
    for stream, tick in other.items():
        clock[stream] = max(clock.get(stream, 0), tick)


@dataclass
class _Allocation:
    owner: object
    written: tuple | None = None
    reads: dict = field(default_factory=dict)


class Order:
    """A clock gives, for each stream, how much of its work is sure to be done."""

    def __init__(self):
        self.host = {}
        self.streams = {}
        self.faults = []
        self._allocations = {}
        self._turns = {}

    def clock(self, stream):
        """That of work which is queued on the stream now."""
        clock = self.streams.setdefault(stream, {})
        join(clock, self.host)
        for other, theirs in self.streams.items():
            if stream.waits_for(other):
                join(clock, theirs)
        return clock

    def _step(self, stream):
        clock = self.clock(stream)
        clock[stream] = clock.get(stream, 0) + 1
        return clock

    def allocate(self, root, stream):
        if stream.capturing == "global" and not stream.is_relaxed():
            raise RuntimeError("cudaMalloc is not permitted when the stream is capturing")
        if root.flags.owndata:
            self._allocations[id(root)] = _Allocation(stream)
            weakref.finalize(root, self._free, id(root))

    def _free(self, key):
        allocation = self._allocations.pop(key)
        others = {s: tick for s, tick in allocation.reads.items() if s is not allocation.owner}
        if others:
            clock = self.clock(allocation.owner)
            if any(clock.get(stream, 0) < tick for stream, tick in others.items()):
                self.faults.append("memory went back to its pool before another stream had used it")

    def touch(self, root, stream, reads=True):
        """Streams may fill their own parts of an array side by side."""
        allocation = self._allocations.get(id(root))
        if allocation is None:
            return
        clock = self._step(stream)
        allocation.written = allocation.written or (stream, clock[stream])
        writer, tick = allocation.written
        if reads and clock.get(writer, 0) < tick:
            raise StreamRace("a stream reads an array that another may not have written yet")
        allocation.reads[stream] = clock[stream]

    def take_turn(self, resource, stream):
        """For what every use writes."""
        clock = self._step(stream)
        last, tick = self._turns.get(resource, (stream, 0))
        if clock.get(last, 0) < tick:
            raise StreamRace("two streams may use one work area at once")
        self._turns[resource] = (stream, clock[stream])

    def check(self):
        """Raises what could not be raised where it happened."""
        faults, self.faults = self.faults, []
        if faults:
            raise StreamRace(faults[0])
