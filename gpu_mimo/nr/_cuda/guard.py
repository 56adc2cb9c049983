"""Decides whether the kernels take a call. Under ``auto`` they must first pass a check."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from ..._backends.array.backend import ArrayBackend
from ..._backends.cuda.backend import CudaBackend
from ..._backends.selftest import attempt
from ..._core.arrays import move
from ..._core.constellation import BITS, map_bits
from ..._core.plan import Method
from ..._core.transfer import current_lane
from ..._core.types import Array, Module
from .._array_stages import ArrayStages
from .._channel_estimation._least_squares import descramblers
from .._coding._codec import Codec
from .._coding._schedule import ITERATIONS, Coverage, schedule_of
from .._kernel_settings import MOST_OCCASIONS, GridForm
from .._setup._link import KEPT_LINKS, Corner, Link, Placed
from .._standard._allocation import BLOCK, Allocation
from .._standard._config import Dmrs, User
from .._standard._segments import Transmission, segments_of
from .._synchronization._cfo import prefix_size
from .._synchronization._recording import Cut, Lags, Recording
from .._synchronization._timing import Timing
from . import table
from .fft import has_transform
from .ldpc import CudaCodec
from .pipeline import Pipeline
from .synchronization import CudaRecording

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


def _mismatch(
    backend: CudaBackend, link: Link, dtype: np.dtype[Any], antennas: int, in_table: bool
) -> str | None:
    grid = _trial_grid(link, antennas).astype(dtype)
    sequences = descramblers(link.allocation, (0,), dtype)
    with np.errstate(all="ignore"):
        expected = ArrayStages(ArrayBackend(), link, grid, sequences).receive()
    on_device = move(grid, backend.xp)
    if in_table:
        twice = [Placed(link, Corner(), link.allocation)] * 2
        found = table.receive(backend.xp, on_device, twice, 0)[-1].reception()
    else:
        pipeline = Pipeline(link, GridForm.of(grid))
        found = pipeline.receive(backend.xp, on_device, move(sequences, backend.xp))
    for name in "channel", "symbols", "deviation":
        ours = move(getattr(found, name), np)
        right = np.isclose(ours, getattr(expected, name), _TOLERANCE, _TOLERANCE * _NOISE)
        if right.mean() < 0.9:  # rounding may tip a few of a nonlinear method's decisions
            return f"wrong {name}"
    return None


def _passes(backend: CudaBackend, what: str, trial: Callable[[], str | None]) -> bool:
    problem = attempt(backend, trial)
    if problem:
        message = f"the receiver's CUDA kernels failed their check {what}"
        warnings.warn(f"{message}: {problem}; taking array code", RuntimeWarning, stacklevel=2)
    return not problem


@cache
def _trusted(
    cupy: Module,
    device: int,
    dtype: Any,
    antennas: int,
    dmrs_type: int,
    layers: int,
    method: Method,
    in_table: bool,
) -> bool:
    backend = CudaBackend(device)
    link = _trial_link(dmrs_type, layers, method)
    trial = partial(_mismatch, backend, link, dtype, antennas, in_table)
    return _passes(backend, f"at {antennas}x{layers}", trial)


@lru_cache(maxsize=KEPT_LINKS)
def _has_kernels(
    cupy: Module, device: int, guarded: bool, link: Link, form: GridForm, in_table: bool
) -> bool:
    if len(link.allocation.occasions) > MOST_OCCASIONS or form.antennas > _MOST_ANTENNAS:
        return False
    subcarriers = BLOCK * len(link.allocation.blocks)
    if link.allocation.is_precoded and not has_transform(subcarriers, form.dtype):
        return False
    specs = (link.spec(form.dtype, form.antennas, linear) for linear in (False, True))
    if not all(map(CudaBackend(device).fits, specs)):
        return False
    size = (form.dtype, form.antennas, link.allocation.dmrs.type, link.layers)
    return not guarded or _trusted(cupy, device, *size, link.method, in_table)


def has_kernels(backend: CudaBackend, link: Link, form: GridForm, in_table: bool = False) -> bool:
    device = backend.xp.cuda.runtime.getDevice()
    return _has_kernels(backend.xp, device, backend.guarded, link, form, in_table)


def _search_mismatch(backend: CudaBackend, size: int, dtype: np.dtype[Any]) -> str | None:
    """On seeded noise, whose shares depend on every sample."""
    samples = np.random.default_rng(0).normal(size=(2, 2 * size, 2)).view(complex)[..., 0]
    samples = samples.astype(dtype)
    pilots = np.arange(0, BLOCK, 2)
    cut = Cut(np.array([-1, size // 3]), size, pilots, np.ones((1, len(pilots))), tamed=True)
    question = (cut, np.array([[True, False]]), 1, Lags(0.0, 0.05, 3))
    on_device = CudaRecording(backend, current_lane(backend.xp), move(samples, backend.xp))
    found = move(on_device.shares(*question), np)
    expected = Recording(samples).shares(*question)
    return None if np.allclose(found, expected, _TOLERANCE, _TOLERANCE**2) else "wrong shares"


@cache
def _search_trusted(cupy: Module, device: int, size: int, dtype: np.dtype[Any]) -> bool:
    backend = CudaBackend(device)
    return _passes(backend, f"at an FFT of {size}", partial(_search_mismatch, backend, size, dtype))


def has_search(backend: CudaBackend, timing: Timing, dtype: np.dtype[Any]) -> bool:
    sizes = (timing.size, prefix_size(timing))
    if not all(has_transform(size, dtype) for size in sizes):
        return False
    device = backend.xp.cuda.runtime.getDevice()
    return not backend.guarded or all(
        _search_trusted(backend.xp, device, size, dtype) for size in sizes
    )


def _codec_mismatch(backend: CudaBackend) -> str | None:
    """On two code blocks, with a tenth of the bits wrong."""
    sent = Transmission(segments_of(size=3848, rate=0.25), coded_bits=16000, order=2)
    schedule = schedule_of(sent, Coverage(), ITERATIONS, scale=None)
    rng = np.random.default_rng(0)
    payload = rng.integers(0, 256, (1, sent.segments.payload_bytes), np.uint8)
    coded = Codec(ArrayBackend()).encode(schedule, payload)
    codec = CudaCodec(backend)
    if not np.array_equal(move(codec.encode(schedule, move(payload, backend.xp)), np), coded):
        return "wrong codeword"
    llrs = 1 - 2.0 * coded + rng.normal(0, 0.8, sent.coded_bits)
    found = codec.decode(schedule, move(llrs.astype(np.float32), backend.xp), None)
    is_right = move(found.ok, np).all() and np.array_equal(move(found.payload, np), payload)
    return None if is_right else "wrong payload"


@cache
def _codec_trusted(cupy: Module, device: int) -> bool:
    backend = CudaBackend(device)
    return _passes(backend, "of the decoder", partial(_codec_mismatch, backend))


def has_codec(backend: CudaBackend) -> bool:
    return not backend.guarded or _codec_trusted(backend.xp, backend.xp.cuda.runtime.getDevice())
