"""The backward passes of the inverse vectors, and of the beams that are made from them."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._core.arrays import adjoint, module_of, power, ready
from .._core.backend import Backend
from .._core.chunks import Operand
from .._core.layout import layout_of
from .._core.types import Array, Module
from .batches import by_system, by_vector, over_systems
from .factors import Factors, factorise, finite


def _rows_of(factors: Factors) -> Array:
    """(..., K, M): R^-1 Q^H."""
    return factors.inverse.swapaxes(-1, -2) @ factors.basis.conj()


def _channel_gradient(factors: Factors, rows_gradient: Array) -> Array:
    """That of a detection with the identity for its vectors, which need not be written out."""
    basis = factors.basis.swapaxes(-1, -2)
    pulled = factors.inverse.conj() @ rows_gradient
    outward = adjoint(pulled) @ factors.inverse.conj()
    within = factors.basis.conj() @ outward + (pulled @ basis) @ factors.inverse.conj()
    return outward - basis @ within


def _rows_block(backend: Backend, channel: Array, rows_gradient: Array) -> list[Array]:
    factors = factorise(backend, ready(channel, rows_gradient.dtype), 0.0)
    return [_channel_gradient(factors, rows_gradient)]


def rows_backward(
    backend: Backend, home: Module, channel: Array, valid: Array, rows_gradient: Array
) -> Array:
    """The gradient of ``channel (..., M, K)`` from that of its inverse vectors."""
    dtype = rows_gradient.dtype
    rows_gradient = home.where(valid[..., None], rows_gradient, 0)
    operands = [Operand(channel, 2, dtype), Operand(rows_gradient, 2, dtype)]
    compute = partial(_rows_block, backend)
    (gradient,) = over_systems(backend, home, channel.shape[:-2], compute, operands)
    return gradient


def _beams_block(
    backend: Backend, level: float, channel: Array, valid: Array, symbols: Array, gradient: Array
) -> list[Array]:
    xp = module_of(channel)
    factors = factorise(backend, ready(channel.swapaxes(-1, -2), symbols.dtype), level)
    rows = _rows_of(factors)
    scale = finite(1 / xp.abs(rows).max(axis=-1, keepdims=True)) * valid[..., None]
    scale *= finite(1 / xp.sqrt(power(rows * scale).sum(axis=-1, keepdims=True)))
    beams = rows * scale

    gradient = xp.where(xp.isfinite(symbols).all(axis=-1, keepdims=True), gradient, 0)
    beams_gradient = adjoint(finite(symbols)) @ gradient
    along = (beams.conj() * beams_gradient).real.sum(axis=-1, keepdims=True)
    rows_gradient = (beams_gradient - beams * along) * scale
    channel_gradient = _channel_gradient(factors, rows_gradient)
    # A rise of the regularization takes R^-1 R^-H times themselves from the rows.
    back = factors.inverse.conj()
    of_regularization = -((back @ rows_gradient).conj() * (back @ rows)).real.sum(axis=(-2, -1))
    return [channel_gradient.swapaxes(-1, -2), gradient @ adjoint(beams), of_regularization]


def beams_backward(
    backend: Backend,
    home: Module,
    level: float,
    channel: Array,
    valid: Array,
    symbols: Array,
    signal_gradient: Array,
) -> tuple[Array, Array, Array]:
    """The gradients of ``precode``'s channel, symbols and regularization, which is ``level``^2."""
    dtype = signal_gradient.dtype
    layout = layout_of(channel.shape[:-2], signal_gradient.shape[:-1])
    operands = [
        Operand(channel, 2, dtype),
        Operand(valid, 1, np.dtype(bool)),
        by_system(layout, symbols, dtype),
        by_system(layout, signal_gradient, dtype),
    ]
    compute = partial(_beams_block, backend, level)
    of_channel, of_symbols, by_channel = over_systems(
        backend, home, layout.systems, compute, operands
    )
    return of_channel, by_vector(layout, of_symbols), by_channel
