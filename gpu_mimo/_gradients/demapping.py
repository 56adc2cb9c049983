"""The backward pass of max-log LLRs.

An LLR is (|x - p1|^2 - |x - p0|^2) / v for the nearest points p1 and p0 with that bit 1 and 0. So
its gradient is 2 (p0 - p1) / v for the symbol x, and -LLR / v for the variance v.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._backends.cuda import programs
from .._backends.cuda.backend import CudaBackend
from .._core.arrays import module_of, power, ready
from .._core.backend import Backend
from .._core.chunks import Operand
from .._core.constellation import BPSK_AXIS, LLR_LIMIT, Constellation, nearest_odd, spacing
from .._core.types import Array, Module
from .batches import over_systems
from .factors import finite


def _along_axes(bits: int, symbols: Array, gradient: Array) -> Array:
    """The sum of gradient x (p0 - p1) for square QAM, by the folding of ``demap``."""
    xp = module_of(symbols)
    amplitude = xp.stack([symbols.real, symbols.imag], axis=-1) / spacing(bits)
    direction = xp.ones_like(amplitude)
    total = xp.zeros_like(amplitude)
    for done, level in enumerate(reversed(range(bits // 2))):
        size = xp.abs(amplitude)
        gap = nearest_odd(xp, size, 2 ** (level + 1) - 1) + 1
        total += gradient[..., 2 * done : 2 * done + 2] * direction * gap
        direction = xp.where(amplitude < 0, direction, -direction)
        amplitude = 2**level - size
    return total.view(symbols.dtype)[..., 0] * spacing(bits)


def _among_points(constellation: Constellation, symbols: Array, gradient: Array) -> Array:
    """The same for any points."""
    xp = module_of(symbols)
    points = np.array(constellation.points, symbols.dtype)
    labels = np.arange(len(points))
    total = xp.zeros_like(symbols)
    for bit in range(constellation.bits):
        for value, sign in (0, 1), (1, -1):
            rivals = xp.asarray(points[labels >> (constellation.bits - 1 - bit) & 1 == value])
            nearest = power(symbols[..., None] - rivals).argmin(axis=-1)
            total += xp.take(rivals, nearest) * (sign * gradient[..., bit])
    return total


def _block(
    constellation: Constellation, symbols: Array, variance: Array, llrs: Array, gradient: Array
) -> list[Array]:
    xp = module_of(symbols)
    precision = finite(1 / variance)[..., None]
    is_free = (xp.abs(llrs) < LLR_LIMIT) & (precision > 0)  # neither saturated nor erased
    gradient = xp.where(is_free, gradient * precision, 0)
    if constellation.points:
        gaps = _among_points(constellation, symbols, gradient)
    elif constellation.bits == 1:
        gaps = gradient[..., 0].astype(symbols.dtype) * (2 * BPSK_AXIS)
    else:
        gaps = _along_axes(constellation.bits, symbols, gradient)
    return [2 * gaps, -(gradient * llrs).sum(axis=-1)]


def _cuda_block(backend: CudaBackend, bits: int, *arrays: Array) -> list[Array]:
    """Takes the arrays of ``_block``."""
    symbols, variance, llrs, gradient = map(ready, arrays)
    found = [backend.xp.empty(symbols.shape, each.dtype) for each in (symbols, variance)]
    program = programs.demapping_backward(variance.dtype, bits)
    inputs = (symbols, variance, llrs, gradient, np.int64(symbols.size))
    backend.launch(program, "demap_backward", symbols.size, *inputs, *found)
    return found


def backward(
    backend: Backend,
    home: Module,
    constellation: Constellation,
    symbols: Array,
    variance: Array,
    llrs: Array,
    llrs_gradient: Array,
) -> tuple[Array, Array]:
    """The gradients of ``symbols`` and ``variance``, which have one shape."""
    operands = [
        Operand(symbols, 0, symbols.dtype),
        Operand(variance, 0, variance.dtype),
        Operand(llrs, 1, llrs.dtype),
        Operand(llrs_gradient, 1, llrs.dtype),
    ]
    compute = partial(_block, constellation)
    if isinstance(backend, CudaBackend) and not constellation.points and constellation.bits > 1:
        compute = partial(_cuda_block, backend, constellation.bits)
    of_symbols, of_variance = over_systems(backend, home, symbols.shape, compute, operands)
    return of_symbols, of_variance
