"""Decides whether the kernels take a call. Under ``auto`` they must first pass a check."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import numpy as np

from ..._backends.array.backend import ArrayBackend
from ..._backends.cuda.backend import CudaBackend
from ..._core.arrays import move
from ..._core.constellation import BITS, map_bits
from ..._core.plan import Method
from ..._core.types import Array, Module
from .. import _chain
from .._allocation import Allocation
from .._config import Dmrs, User
from .._link import Corner, Link
from .._passes import Passes
from .._pilots import descramblers
from .pipeline import Pipeline
from .settings import MOST_OCCASIONS, Frame

_MOST_ANTENNAS = 512  # whose vectors fit shared memory, and whose indices fit 32 bits
_TOLERANCE = 1e-2  # far above rounding, and far below what any fault would leave
_NOISE = 0.1


def _trial_link(dmrs_type: int, layers: int, method: Method) -> Link:
    """Two blocks, with each layer as a user of its own."""
    names = {bits: name for name, bits in BITS.items()}
    orders = method.orders or (2,) * layers
    users = [User([port], names[bits]) for port, bits in enumerate(orders)]
    dmrs = Dmrs([2, 10], dmrs_type, length=2, cdm_groups=dmrs_type + 1)
    return Link(users, Allocation(users, dmrs, range(2), range(14), 14), method, reject=True)


def _trial_grid(link: Link, antennas: int) -> Array:
    """A seeded slot through a flat channel, with an interferer, so that every kernel has work."""
    rng = np.random.default_rng(0)

    def gaussian(*shape: int) -> Array:
        return rng.normal(size=(*shape, 2)).view(complex)[..., 0]

    allocation = link.allocation
    sent = allocation.dmrs_grid(0)
    for layer, user in enumerate(link.users):
        bits = rng.integers(0, 2, (allocation.data_elements, BITS[user.modulation]))
        sent[allocation.is_data, layer] = map_bits(np, bits)
    interferer = gaussian(*sent.shape[:2], 1) * gaussian(antennas)
    noise = gaussian(*sent.shape[:2], antennas)
    return (sent @ gaussian(link.layers, antennas) + _NOISE * (3 * interferer + noise))[None]


def _mismatch(backend: CudaBackend, link: Link, dtype: np.dtype[Any], antennas: int) -> str | None:
    grid = _trial_grid(link, antennas).astype(dtype)
    sequences = descramblers(link.allocation, np.zeros(1, int), dtype)
    with np.errstate(all="ignore"):
        expected = _chain.receive(Passes(ArrayBackend()), link, grid, sequences)
    pipeline = Pipeline(link, Frame(dtype, grid.shape[1], grid.shape[2], antennas, Corner()))
    found = pipeline.receive(backend, move(grid, backend.xp), move(sequences, backend.xp))
    for name in "channel", "symbols", "deviation":
        ours = move(getattr(found, name), np)
        right = np.isclose(ours, getattr(expected, name), _TOLERANCE, _TOLERANCE * _NOISE)
        if right.mean() < 0.9:  # rounding may tip a few of a nonlinear method's decisions
            return f"wrong {name}"
    return None


@cache
def _trusted(
    cupy: Module,
    device: int,
    dtype: Any,
    antennas: int,
    dmrs_type: int,
    layers: int,
    method: Method,
) -> bool:
    try:
        problem = _mismatch(
            CudaBackend(device), _trial_link(dmrs_type, layers, method), dtype, antennas
        )
    except Exception as error:  # compilers and drivers raise many kinds; all mean the same here
        problem = f"{type(error).__name__}: {error}"
    if problem:
        message = f"the receiver's CUDA kernels failed their check at {antennas}x{layers}"
        warnings.warn(f"{message}: {problem}; taking array code", RuntimeWarning, stacklevel=2)
    return not problem


def has_kernels(backend: CudaBackend, link: Link, frame: Frame) -> bool:
    if len(link.allocation.occasions) > MOST_OCCASIONS or frame.antennas > _MOST_ANTENNAS:
        return False
    if not all(backend.fits(link.spec(frame.dtype, frame.antennas, n)) for n in (False, True)):
        return False
    device = backend.xp.cuda.runtime.getDevice()
    size = (frame.dtype, frame.antennas, link.allocation.dmrs.type, link.layers)
    return not backend.guarded or _trusted(backend.xp, device, *size, link.method)
