"""Takes a batch of slots through a back end a few at a time, so that memory stays bounded."""

from __future__ import annotations

from .._core.arrays import complex_dtype, form_of, ready
from .._core.backend import Backend
from .._core.chunks import Operand, Work, run
from .._core.constants import constant
from .._core.types import Array, Module
from ._backends import kernels_for
from ._channel_estimation._least_squares import descramblers
from ._kernel_settings import GridForm
from ._setup._link import Corner, Link, Reception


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
    route = kernels_for(backend).route(
        link, GridForm(dtype, symbols, subcarriers, antennas, corner)
    )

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
