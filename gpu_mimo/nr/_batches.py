"""Takes a batch of slots through a back end a few at a time, so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backends.cuda.backend import CudaBackend
from .._backends.native.backend import NativeBackend
from .._core.arrays import complex_dtype, form_of, ready
from .._core.backend import Backend
from .._core.blocks import Operand, Work, run
from .._core.constants import constant
from .._core.threads import serial_blas
from .._core.types import Array, Module
from . import _chain
from ._chain import Passes
from ._channel_estimation._least_squares import descramblers
from ._cuda.guard import has_kernels
from ._cuda.pipeline import pipeline_of
from ._kernel_settings import MOST_OCCASIONS, Frame
from ._native.passes import NativePasses
from ._setup._link import Corner, Link, Reception

_HOST_BYTES = 8 << 20  # of grids at a time, on the CPU
_DEVICE_BYTES = 32 << 20  # and in array code on a GPU, which needs ten times that
_KERNEL_BYTES = 4 << 30  # of working memory, if the GPU has it: a frame of the widest slots
_STATISTICS_BYTES = 1 << 18  # for a slot's filters, which outweigh a narrow slot's grid


class _Route(NamedTuple):
    """A way from some slots' grids and descramblers to their reception."""

    receive: Callable[[Array, Array], Reception]
    slot_bytes: int
    budget: int


def _route(backend: Backend, link: Link, frame: Frame) -> _Route:
    if isinstance(backend, CudaBackend) and has_kernels(backend, link, frame):
        pipeline = pipeline_of(link, frame)
        return _Route(partial(pipeline.receive, backend.xp), pipeline.slot_bytes, _KERNEL_BYTES)

    on_host = backend.xp is np
    passes = Passes(backend)
    if isinstance(backend, NativeBackend) and len(link.allocation.occasions) <= MOST_OCCASIONS:
        passes = NativePasses(backend)

    def by_passes(grids: Array, sequences: Array) -> Reception:
        with np.errstate(all="ignore"), serial_blas() if on_host else nullcontext():
            return _chain.receive(passes, link, link.region(grids, frame.corner), sequences)

    grid_bytes = link.allocation.is_data.size * frame.antennas * frame.dtype.itemsize
    budget = _HOST_BYTES if on_host else _DEVICE_BYTES
    return _Route(by_passes, grid_bytes + _STATISTICS_BYTES, budget)


def receive(
    backend: Backend,
    home: Module,
    link: Link,
    grids: Array,
    corner: Corner,
    numbers: tuple[int, ...],
) -> Reception:
    """From ``grids (slot, symbol, subcarrier, antenna)``. Results stay with the back end."""
    dtype = complex_dtype(grids.dtype)
    if not numbers:  # one silent slot shows what shapes the fields have
        silence = home.zeros((1, *grids.shape[1:]), dtype)
        found = receive(backend, home, link, silence, corner, (0,))
        return Reception(*(field[:0] for field in found))

    is_there = type(grids) is backend.xp.ndarray and form_of(grids).is_ready_as(dtype)
    if not is_there:
        grids = link.region(grids, corner)  # since it has to be copied
        corner = Corner()

    _, symbols, subcarriers, antennas = grids.shape
    route = _route(backend, link, Frame(dtype, symbols, subcarriers, antennas, corner))

    sequences = constant(backend.xp, descramblers, link.allocation, numbers, dtype)
    if is_there and len(numbers) == 1:
        return route.receive(grids, sequences)

    def compute(part: Array, sequences: Array) -> Reception:
        return route.receive(ready(part, dtype), ready(sequences))

    batch = (len(numbers),)
    work = Work(
        compute,
        operands=[Operand(grids, 3, dtype), Operand(sequences, 4, dtype)],
        results=[batch],
        loads=[(batch, route.slot_bytes)],
        resident=True,
        budget=route.budget,
    )
    return Reception(*run(backend, home, batch, work))
