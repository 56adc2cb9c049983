"""Takes a batch of slots through a back end a few at a time, so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._backends.native.backend import NativeBackend
from .._core.arrays import complex_dtype, is_ready, ready
from .._core.backend import Backend
from .._core.blocks import Operand, Work, run
from .._core.threads import serial_blas
from .._core.types import Array, Module
from . import _chain
from ._link import Corner, Link, Reception
from ._native import NativePasses
from ._passes import Passes
from ._pilots import descramblers

_HOST_BYTES = 8 << 20  # of grids at a time, on the CPU
_DEVICE_BYTES = 32 << 20  # and on a GPU, which then has enough work for every multiprocessor
_STATISTICS_BYTES = 1 << 18  # for a slot's filters, which outweigh a narrow slot's grid


def _receive_some(
    backend: Backend, link: Link, grids: Array, corner: Corner, sequences: Array
) -> Reception:
    grids = link.region(grids, corner)
    with np.errstate(all="ignore"):
        if backend.xp is not np:
            return _chain.receive(Passes(backend), link, grids, sequences)
        passes = NativePasses(backend) if isinstance(backend, NativeBackend) else Passes(backend)
        with serial_blas():
            return _chain.receive(passes, link, grids, sequences)


def receive(
    backend: Backend, home: Module, link: Link, grids: Array, corner: Corner, numbers: Array
) -> Reception:
    """From ``grids (slot, symbol, subcarrier, antenna)``. Results stay with the back end."""
    dtype = complex_dtype(grids.dtype)
    if not len(grids):  # one silent slot shows what shapes the fields have
        silence = home.zeros((1, *grids.shape[1:]), dtype)
        found = receive(backend, home, link, silence, corner, np.zeros(1, int))
        return Reception(*(field[:0] for field in found))

    if not (type(grids) is backend.xp.ndarray and grids.dtype == dtype and is_ready(grids)):
        grids = link.region(grids, corner)  # since it has to be copied
        corner = Corner()

    def compute(part: Array, sequences: Array) -> Sequence[Array]:
        return _receive_some(backend, link, ready(part, dtype), corner, sequences)

    slot_bytes = link.allocation.is_data.size * grids.shape[-1] * dtype.itemsize
    budget = _HOST_BYTES if backend.xp is np else _DEVICE_BYTES
    batch = (len(grids),)
    sequences = descramblers(link.allocation, numbers, dtype)
    work = Work(
        compute,
        operands=[Operand(grids, 3, dtype), Operand(sequences, 4, dtype)],
        results=[batch],
        loads=[(batch, slot_bytes + _STATISTICS_BYTES)],
        resident=True,
        budget=budget,
    )
    return Reception(*run(backend, home, batch, work))
