"""The backward pass of zero forcing and MMSE. Vectors are rows here, S of them to a system."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core.arrays import adjoint, module_of, ready
from .._core.backend import Backend
from .._core.chunks import Operand
from .._core.covariance import precision_of
from .._core.layout import batch_of, layout_of
from .._core.plan import Method
from .._core.problem import Problem
from .._core.stages import whitened
from .._core.types import Array, Module
from . import compiled
from .batches import by_system, by_vector, over_systems
from .factors import factorise, finite

NoiseGradient = Literal["variance", "variances", "covariance"]
"""One for all antennas, one for each, or a matrix."""


class Outputs(NamedTuple):
    """What the forward pass gave, and the gradients of those. All are (..., wanted stream)."""

    symbols: Array
    variance: Array
    valid: Array
    symbols_gradient: Array
    variance_gradient: Array


class Gradients(NamedTuple):
    channel: Array
    """For each system."""
    received: Array
    noise: Array | None
    """For each system."""


class _Setting(NamedTuple):
    method: Method
    dtype: np.dtype[Any]
    eps: float
    noise_gradient: NoiseGradient | None


class _Whitening(NamedTuple):
    """What leaves the noise white: a whitener, the antennas' weights, or neither."""

    backend: Backend
    whitener: Array | None
    weights: Array | None

    def of_channel(self, channel: Array) -> Array:
        if self.whitener is not None:
            return whitened(self.backend, self.whitener, channel, 2)
        return channel if self.weights is None else channel * self.weights[..., None]

    def of_rows(self, rows: Array) -> Array:
        if self.whitener is not None:
            return rows @ self.whitener
        return rows if self.weights is None else rows * self.weights[..., None, :]

    def pulled_back(self, rows: Array) -> Array:
        if self.whitener is not None:
            return (rows.conj() @ self.whitener.swapaxes(-1, -2)).conj()
        return self.of_rows(rows)


def _whitening(
    backend: Backend, setting: _Setting, covariance: Array | None, weights: Array | None
) -> _Whitening:
    whitener = None
    if covariance is not None:
        whitener = backend.whiteners(covariance, setting.dtype, setting.eps).whitener
        if backend.xp is not np or not np.isfinite(whitener.sum()):
            whitener = finite(whitener)
    return _Whitening(backend, whitener, weights)


def _of_biased(problem: Problem, outputs: Outputs) -> tuple[Array, Array]:
    """The gradients of all K biased estimates, and of their mean squared errors."""
    xp = module_of(outputs.symbols)
    symbols = xp.where(outputs.valid, outputs.symbols_gradient, 0)
    errors = xp.where(outputs.valid, outputs.variance_gradient, 0)
    if problem.method.mmse:
        energy = problem.method.amplitude**2
        boost = xp.where(outputs.valid, 1 + outputs.variance / energy, 0)  # 1 over the bias
        symbols = symbols * boost
        errors = errors * boost * boost + (symbols.conj() * outputs.symbols).real / energy
    if problem.streams is None:
        return symbols, errors
    picks = np.eye(problem.channel.shape[-1])[list(problem.streams)]
    return symbols @ xp.asarray(picks, symbols.dtype), errors @ xp.asarray(picks, errors.dtype)


def _block(
    backend: Backend,
    setting: _Setting,
    channel: Array,
    received: Array,
    estimates_gradient: Array,
    errors_gradient: Array,
    covariance: Array | None,
    sigma: Array,
    weights: Array | None,
) -> list[Array]:
    """The gradients of the channel and the vectors; and of the noise, if it wants one."""
    xp = backend.xp
    method = setting.method
    whitening = _whitening(backend, setting, covariance, weights)
    channel = whitening.of_channel(ready(channel, setting.dtype))
    channel = xp.broadcast_to(channel, (*received.shape[:-2], *channel.shape[-2:]))
    factors = factorise(backend, channel, sigma / method.amplitude if method.mmse else 0.0)

    received = whitening.of_rows(finite(received))
    coefficients = factors.coefficients(received)
    estimates = coefficients @ factors.inverse
    residuals = whitening.pulled_back(received - coefficients @ factors.basis)
    basis = whitening.pulled_back(factors.basis)
    pulled = factors.pulled_back(estimates_gradient)
    adjoints = pulled @ factors.inverse
    received_gradient = pulled @ basis

    # How the errors depend on the coefficients' covariance, and so on the channel and the noise.
    per_system = sigma if isinstance(sigma, float) else sigma[..., None, None]
    conjugate = factors.inverse.conj()
    weighted = conjugate * errors_gradient.sum(axis=-2, keepdims=True)
    sensitivity = weighted @ factors.inverse.swapaxes(-1, -2)
    within = pulled.swapaxes(-1, -2) @ estimates.conj()
    within += (sensitivity * (2 * per_system**2)) @ conjugate
    left = xp.concatenate([residuals, basis], axis=-2)
    right = xp.concatenate([adjoints.conj(), -within], axis=-2)
    gradients = [left.swapaxes(-1, -2) @ right, received_gradient]
    if setting.noise_gradient is None:
        return gradients

    spread = sensitivity.swapaxes(-1, -2) @ basis
    if setting.noise_gradient == "variance":
        shrinkage = (adjoints.conj() * estimates).real.sum(axis=(-2, -1))
        direct = (spread * basis.conj()).real.sum(axis=(-2, -1))
        return [*gradients, (direct - shrinkage * (method.mmse / method.amplitude**2))[..., None]]
    scaled = residuals * finite(1 / xp.asarray(per_system, sensitivity.real.dtype) ** 2)
    if setting.noise_gradient == "variances":
        direct = (spread * basis.conj()).real.sum(axis=-2)
        return [*gradients, direct - (received_gradient * scaled.conj()).real.sum(axis=-2)]
    matrix = spread.swapaxes(-1, -2) @ basis.conj()
    matrix -= received_gradient.swapaxes(-1, -2) @ scaled.conj()
    return [*gradients, (matrix + adjoint(matrix)) * 0.5]


def _compiled_block(
    backend: Backend,
    setting: _Setting,
    channel: Array,
    received: Array,
    estimates_gradient: Array,
    errors_gradient: Array,
    covariance: Array | None,
    sigma: Array,
    weights: Array | None,
) -> list[Array]:
    """As ``_block``, to which it leaves the systems that the kernel does not take."""
    whitening = _whitening(backend, setting, covariance, weights)
    channel = whitening.of_channel(ready(channel, setting.dtype))
    systems = received.shape[:-2]
    xp = backend.xp
    if isinstance(sigma, float):
        sigma = xp.full(systems, sigma, errors_gradient.dtype)

    def in_a_row(values: Array, core: int) -> Array:
        shape = values.shape[values.ndim - core :]
        if values.shape != systems + shape:
            values = xp.broadcast_to(values, systems + shape)
        return values.reshape(-1, *shape)

    white = compiled.WhiteSystems(
        channel=in_a_row(channel, 2),
        received=in_a_row(whitening.of_rows(received), 2),
        estimates_gradient=in_a_row(estimates_gradient, 2),
        errors_gradient=in_a_row(errors_gradient, 2),
        sigma=in_a_row(ready(sigma, errors_gradient.dtype), 0),
    )
    found = compiled.backward(backend, setting.method, white, setting.noise_gradient is not None)
    gradients = [found.channel, found.received]
    if found.variance is not None:
        gradients.append(found.variance)

    others = found.left_out
    if len(others):
        *matrices, level = (Operand(x[others], x.ndim - 1, x.dtype) for x in white)
        operands = [*matrices, Operand(None, 2, None), level, Operand(None, 1, None)]
        compute = partial(_block, backend, setting)
        mended = over_systems(backend, np, others.shape, compute, operands)
        for gradient, part in zip(gradients, mended, strict=True):
            gradient[others] = part

    of_channel, of_rows, *of_noise = (x.reshape(systems + x.shape[1:]) for x in gradients)
    of_channel = whitening.pulled_back(of_channel.swapaxes(-1, -2)).swapaxes(-1, -2)
    return [of_channel, whitening.pulled_back(of_rows), *of_noise]


def _noise_operands(
    backend: Backend, home: Module, problem: Problem, dtype: np.dtype[Any]
) -> tuple[float, list[Operand]]:
    """The rounding of a covariance; and the covariance, sigma and weights."""
    real = np.finfo(dtype).dtype
    noise = problem.noise_at(home)
    covariance = Operand(None, 2, None)
    eps = 0.0
    weights = None
    if problem.noise.form.kind == "covariance":
        given, eps = precision_of(noise.dtype, dtype)
        covariance = Operand(noise, 2, given)
        sigma = 1.0
    elif noise is None or isinstance(noise, float):
        sigma = math.sqrt(noise or 0)
    else:
        sigma, weights = backend.noise_levels(noise, real)
        sigma = finite(sigma)
        weights = None if weights is None else finite(weights)
    return eps, [covariance, Operand(sigma, 0, real), Operand(weights, 1, real)]


def backward(
    backend: Backend,
    home: Module,
    problem: Problem,
    received: Array,
    outputs: Outputs,
    noise_gradient: NoiseGradient | None,
) -> Gradients:
    """For a ``problem`` whose channel has no repeats that should share a gradient."""
    dtype = outputs.symbols.dtype
    form = problem.noise.form
    noise_batch = form.distinct if noise_gradient is None else form.batch
    systems = np.broadcast_shapes(batch_of(problem.channel, 2), noise_batch)
    layout = layout_of(systems, outputs.symbols.shape[:-1])
    with np.errstate(all="ignore"):
        estimates_gradient, errors_gradient = _of_biased(problem, outputs)
    eps, noise = _noise_operands(backend, home, problem, dtype)
    operands = [
        Operand(problem.channel, 2, dtype),
        by_system(layout, received, dtype),
        by_system(layout, estimates_gradient, dtype),
        by_system(layout, errors_gradient, np.finfo(dtype).dtype),
        *noise,
    ]
    setting = _Setting(problem.method, dtype, eps, noise_gradient)
    compute = partial(_block, backend, setting)
    in_place = False
    _, a, _, b = layout.grid
    if compiled.has_kernel(backend, a * b) and noise_gradient in (None, "variance"):
        compute = partial(_compiled_block, backend, setting)
        in_place = form.kind in ("none", "white")
    channel, vectors, *wanted = over_systems(backend, home, systems, compute, operands, in_place)
    return Gradients(channel, by_vector(layout, vectors), noise=next(iter(wanted), None))
