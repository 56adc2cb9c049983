"""Runs a computation over a batch in chunks, so that working memory stays bounded."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from . import pinned, residence
from .arrays import module_of, move
from .backend import Backend
from .pairs import widened
from .transfer import current_lane, stream_chunks
from .types import Array, Module, Shape

Chunk = tuple[slice, ...]
Load = tuple[Shape, int]
"""A batch shape, and the bytes of working memory that each of its items takes."""

_LEAST_ITEMS = 4  # in a chunk, so that what the items share is not worked out anew for each
_SPARE_CHUNKS = 8  # of a GPU's memory for host arrays: three on their way, each with temporaries
_SURE_TO_FIT = 128 << 20  # beside arrays that are on the GPU, so that it need not be asked


class Operand(NamedTuple):
    value: Array | float | None
    core: int
    """How many of its last axes are not batch axes."""
    dtype: Any


class Work(NamedTuple):
    compute: Callable[..., Sequence[Array]]
    """Takes a chunk of each operand, on the back end's device but in any memory order."""
    operands: Sequence[Operand]
    results: Sequence[Shape]
    """The batch shape of each result. The last stands for all further ones too."""
    loads: Sequence[Load]
    in_place: bool = False
    """``compute`` runs the back end's kernels on the operands as they are, and nothing else."""
    resident: bool = False
    """The results stay with the back end instead of returning to the caller's memory."""
    budget: int | None = None
    """The bytes of a chunk, if not the back end's own, however few items that leaves it."""


def _bytes(loads: Sequence[Load], lengths: Sequence[int]) -> int:
    return sum(
        size * math.prod(map(min, reversed(shape), reversed(lengths))) for shape, size in loads
    )


def split(
    batch: Shape, loads: Sequence[Load], budget: int, least_items: int = _LEAST_ITEMS
) -> Iterator[Chunk]:
    """Chunks of about ``budget`` bytes. What shares a costly item stays together while it fits."""
    steps = [1] * len(batch)
    budget = max(budget, least_items * _bytes(loads, steps))

    def cost_of_a_step(axis: int) -> int:
        longer = steps.copy()
        longer[axis] = 2
        return _bytes(loads, longer) - _bytes(loads, steps)

    order = sorted(range(len(batch)), key=lambda axis: (cost_of_a_step(axis), -axis))
    for axis in order:
        more = (budget - _bytes(loads, steps)) // max(cost_of_a_step(axis), 1)
        steps[axis] = min(1 + more, batch[axis])
    order.reverse()
    for starts in itertools.product(*(range(0, batch[axis], steps[axis]) for axis in order)):
        placed = sorted(zip(order, starts, strict=True))
        yield tuple(slice(start, start + steps[axis]) for axis, start in placed)


def _part(array: Any, chunk: Chunk, core: int) -> Any:
    """The chunk of an array whose batch axes may be broadcast."""
    if not hasattr(array, "shape"):
        return array
    spans = zip(chunk[len(chunk) - array.ndim + core :], array.shape, strict=False)
    return array[(*(span if length > 1 else slice(None) for span, length in spans), ...)]


def _stage(operand: Operand, xp: Module) -> Any:
    value = operand.value
    if value is None or isinstance(value, float):
        return value
    value = widened(value)
    return value if module_of(value) is xp else move(value.astype(operand.dtype, copy=False), xp)


def _allocate(
    xp: Module, home: Module, resident: bool, kinds: list[tuple[Shape, Any]], spare: int
) -> list[Array]:
    """Resident results go to the host after all, unless half of the GPU and ``spare`` are left."""
    if xp is home or xp is np:
        return [(xp if resident else home).empty(*kind) for kind in kinds]
    size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in kinds)
    if resident and size + max(size, spare) <= residence.free_bytes(xp):
        with suppress(MemoryError):  # what is free may be in pieces
            return [xp.empty(*kind) for kind in kinds]
    return [pinned.result_array(*kind) for kind in kinds]


def _budget(backend: Backend, work: Work, total: int, streamed: bool) -> int:
    """The bytes of a chunk: as asked for, if the device has room for that."""
    budget = work.budget or (backend.streamed_bytes if streamed else backend.chunk_bytes)
    if streamed:
        free = residence.make_room(backend.xp, _SPARE_CHUNKS * min(budget, total))
        return min(budget, free // _SPARE_CHUNKS)
    if backend.xp is np or total <= _SURE_TO_FIT:
        return budget
    return min(budget, residence.free_bytes(backend.xp) // 2)


def _send_whole(cupy: Module, work: Work) -> Sequence[Array]:
    """Host arrays in one chunk. Its kernels take too little time to be worth overlapping."""
    with current_lane(cupy) as lane:
        results = work.compute(*[lane.upload(value, dtype) for value, _, dtype in work.operands])
        return results if work.resident else [pinned.download(result) for result in results]


def run(backend: Backend, home: Module, batch: Shape, work: Work) -> Sequence[Array]:
    """Do ``work`` on ``backend`` for a caller whose arrays belong to ``home``."""
    xp = backend.xp
    total = _bytes(work.loads, batch)
    streamed = home is np and xp is not np
    budget = _budget(backend, work, total, streamed)
    in_place = work.in_place and not streamed and total <= backend.in_place_bytes
    if total <= budget or in_place or math.prod(batch) == 1:
        if streamed:
            return _send_whole(xp, work)
        return work.compute(*[_stage(operand, xp) for operand in work.operands])

    outputs: list[Array] = []
    cores: list[int] = []

    def targets(chunk: Chunk, results: Sequence[Array]) -> list[Array]:
        if not outputs:
            shapes = itertools.chain(work.results, itertools.repeat(work.results[-1]))
            pairs = list(zip(shapes, results, strict=False))
            kinds = [(shape + x.shape[len(shape) :], x.dtype) for shape, x in pairs]
            cores.extend(x.ndim - len(shape) for shape, x in pairs)
            spare = _SPARE_CHUNKS * min(budget, total)
            outputs.extend(_allocate(xp, home, work.resident, kinds, spare))
        return [_part(output, chunk, core) for output, core in zip(outputs, cores, strict=True)]

    chunks = (
        (chunk, [Operand(_part(x, chunk, core), core, dtype) for x, core, dtype in work.operands])
        for chunk in split(batch, work.loads, budget, 1 if work.budget else _LEAST_ITEMS)
    )
    if streamed:
        stream_chunks(xp, chunks, work.compute, targets)
        return outputs
    for chunk, operands in chunks:
        results = work.compute(*[_stage(operand, xp) for operand in operands])
        for target, result in zip(targets(chunk, results), results, strict=True):
            target[...] = result
    return outputs
