"""Runs a computation over a (G, A, F, B) grid in blocks, so working memory stays bounded."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .arrays import module_of, move
from .backend import Backend
from .types import Array, Module, Shape

Block = tuple[slice, ...]
Operand = tuple[Array | None, Any]
"""An array with four grid axes, each of full length or 1, and the dtype it is needed in."""


class Work(NamedTuple):
    compute: Callable[..., Sequence[Array]]
    """Takes one contiguous block of each operand; returns arrays with four grid axes."""
    operands: Sequence[Operand]
    grid: Shape
    system_bytes: int
    vector_bytes: int
    vector_outputs: int
    """This many of the results are per vector. The rest are per system."""
    scratch: bool = False
    """``compute`` makes temporaries as large as its operands, whatever the back end."""
    resident: bool = False
    """The results stay with the back end instead of returning to the caller's memory."""


def _spans(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


def _tiles(outer: int, inner: int, count: int) -> Iterator[tuple[slice, slice]]:
    """Cover an outer x inner table with runs of at most ``count`` consecutive cells."""
    return itertools.product(_spans(outer, max(count // inner, 1)), _spans(inner, count))


def split(grid: Shape, system_bytes: int, vector_bytes: int, budget: int) -> Iterator[Block]:
    """Blocks of about ``budget`` bytes. A system's vectors stay together while they fit."""
    g, a, f, b = grid
    vectors = max(max(budget, 4 * system_bytes) // max(vector_bytes, 1), 1)
    systems = max(budget // max(system_bytes + min(vectors, a * b) * vector_bytes, 1), 1)
    for gs, fs in _tiles(g, f, systems):
        for as_, bs in _tiles(a, b, vectors):
            yield gs, as_, fs, bs


def part(array: Array, block: Block) -> Array:
    """The block of an array whose grid axes may be broadcast."""
    spans = zip(block, array.shape, strict=False)
    return array[tuple(span if length > 1 else slice(None) for span, length in spans)]


def is_ready(array: Array, dtype: Any) -> bool:
    flags = array.flags
    return bool(array.dtype == dtype and flags.c_contiguous and getattr(flags, "aligned", True))


def _stage(array: Array | None, dtype: Any, xp: Module) -> Array | None:
    if array is None:
        return None
    if not is_ready(array, dtype):
        array = array.astype(dtype, order="C")
    return move(array, xp)


def _allocate(xp: Module, home: Module, kinds: list[tuple[Shape, Any]], spare: int) -> list[Array]:
    """On the GPU if that leaves it ``spare`` bytes to work in; else on the host, to be streamed."""
    if xp is not home:
        with suppress(MemoryError):
            return [xp.empty(*kind) for kind in [*kinds, ((spare,), np.uint8)]][:-1]
    return [home.empty(*kind) for kind in kinds]


def run(backend: Backend, home: Module, work: Work) -> Sequence[Array]:
    """Do ``work`` on ``backend`` for a caller whose arrays belong to ``home``."""
    xp = backend.xp
    streamed = home is np and xp is not np
    ready = not (streamed or work.scratch) and all(
        array is None or is_ready(array, dtype) for array, dtype in work.operands
    )
    budget = backend.streamed_bytes if streamed else backend.block_bytes
    g, a, f, b = work.grid
    fits = g * f * (work.system_bytes + a * b * work.vector_bytes) <= budget
    if not streamed and (fits or (ready and backend.bounded)):
        return work.compute(*[_stage(array, dtype, xp) for array, dtype in work.operands])

    outputs: list[Array] = []

    def targets(block: Block, results: Sequence[Array]) -> list[Array]:
        if not outputs:
            grids = [work.grid] * work.vector_outputs + [(g, 1, f, 1)] * len(results)
            kinds = [(grid + x.shape[4:], x.dtype) for grid, x in zip(grids, results, strict=False)]
            outputs.extend(_allocate(xp if work.resident else home, home, kinds, 8 * budget))
        return [part(output, block) for output in outputs]

    blocks = (
        (block, [(None if x is None else part(x, block), dtype) for x, dtype in work.operands])
        for block in split(work.grid, work.system_bytes, work.vector_bytes, budget)
    )
    if streamed:
        from .transfer import stream_blocks

        stream_blocks(xp, blocks, work.compute, targets)
        return outputs
    for block, operands in blocks:
        results = work.compute(*[_stage(array, dtype, xp) for array, dtype in operands])
        for target, result in zip(targets(block, results), results, strict=True):
            target[...] = move(result, module_of(target))
    return outputs


def is_empty(grid: Shape) -> bool:
    return math.prod(grid) == 0
