"""Expectation propagation: the elimination again and again, on a triangle that is computed once.

Each real axis of each stream has its own Gaussian prior, whose precision is the diagonal block.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import power
from ..._core.backend import Spec
from ..._core.constellation import BPSK_AXIS, LLR_LIMIT, grids, has_one_axis, posterior
from ..._core.types import Array, Module
from .elimination import remove
from .scaling import reciprocal_power
from .variances import linear_bias

# The kernels have the same constants.
_NOISE_FLOOR = 64  # machine epsilons of the channel's largest entry
_LEAST_VARIANCE = 1e-6  # of a posterior, so that a sure decision has a finite precision
_LEAST_PRECISION = 1e-4  # of a new prior; a lower or negative one is no Gaussian, and is not taken
_FIRST_PRECISION = 1.0
"""Of an axis of QAM: half of the true one. Starting less sure, it settles on fewer wrong points."""


def triangularise(
    xp: Module, spec: Spec, channel: Array, sigma: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """Q (n, K, M) and R (n, K, K), a column to a row; weights (n, M) for y, and a gain for Q^H y.

    R and the gain are scaled so that the noise has unit variance on each real axis.
    """
    channel = channel * weights[:, :, None]
    usable = xp.isfinite(channel).all(axis=(1, 2)) & (sigma >= 0)
    peak = xp.maximum(xp.abs(channel.real), xp.abs(channel.imag)).max(axis=(1, 2))
    scale = reciprocal_power(xp, xp.where(usable, xp.maximum(peak, sigma), 1))
    noise = xp.maximum(
        xp.where(usable, sigma * scale, 1), _NOISE_FLOOR * float(np.finfo(spec.real).eps)
    )
    q = xp.where(usable[:, None, None], channel * scale[:, None, None], 0).transpose(0, 2, 1).copy()
    r = xp.zeros((len(q), spec.columns, spec.columns), spec.dtype)
    one = xp.ones_like(scale)
    for j in range(spec.columns):
        energy = power(q[:, j]).sum(axis=1)
        inverse_norm = xp.where(energy > spec.limits.least_sinr, 1 / xp.sqrt(energy), 0)
        q[:, j] *= inverse_norm[:, None]
        r[:, j, j] = energy * inverse_norm
        r[:, j + 1 :, j] = remove(xp, q[:, j + 1 :], q[:, j], one, spec.antennas)
    gain = 2**0.5 / noise
    return q, r * gain[:, None, None], weights * scale[:, None], gain


def _real_form(xp: Module, spec: Spec, r: Array) -> Array:
    """(n, 2K, 2K), a column to a row and still triangular. PAM leaves second axes empty."""
    second = r * 1j if not has_one_axis(spec.orders[0]) else r * 0
    columns = xp.ascontiguousarray(xp.stack([r, second], axis=2))
    return columns.view(spec.real).reshape(len(r), 2 * spec.columns, -1)


def _cavity(
    xp: Module, spec: Spec, r: Array, z: Array, precision: Array, prior: Array
) -> tuple[Array, Array]:
    """Each axis's mean and variance given the others' priors: unbiased MMSE around ``prior``."""
    n, size = z.shape
    stack = xp.zeros((size + 1, n, 2 * size), spec.real).swapaxes(0, 1)
    axes = xp.arange(size)
    stack[:, :size, :size] = r
    stack[:, size, :size] = z - (r * prior[:, :, None]).sum(axis=1)
    stack[:, axes, size + axes] = diagonal = xp.sqrt(precision)
    own_bias, own_error, cross_error = xp.zeros((3, n, size), spec.real)
    for j in range(size):
        a = stack[:, j, : size + j + 1]
        signal = (a[:, :-1] ** 2).sum(axis=1)
        inverse_energy = 1 / (signal + precision[:, j])
        remove(xp, stack[:, j + 1 :, : size + j + 1], a, inverse_energy, size + j + 1)
        own_bias[:, j] = signal * inverse_energy
        own_error[:, j] = precision[:, j] * inverse_energy
        cross_error[:, :j] += a[:, size:-1] ** 2 * inverse_energy[:, None]
    bias = linear_bias(xp, own_bias, cross_error)
    valid = bias > spec.limits.least_sinr
    mean = xp.where(valid, prior - stack[:, size, size:] / (diagonal * bias), 0)
    return mean, xp.where(valid, (own_error + cross_error) / (precision * bias), np.inf)


def propagate(
    xp: Module, spec: Spec, received: Array, q: Array, r: Array, weights: Array, gain: Array
) -> tuple[Array, Array]:
    """Symbols and deviations for (n, S, M) vectors. One that is not finite spreads NaN."""
    n, count, m = received.shape
    k = spec.columns
    is_pam = has_one_axis(spec.orders[0])
    step = 1 - spec.damping
    y = received * weights[:, None, :]
    one = xp.ones_like(gain)
    z = xp.stack([remove(xp, y, q[:, j], one, m) for j in range(k)], axis=2) * gain[:, None, None]
    z = xp.ascontiguousarray(z * BPSK_AXIS.conjugate() if is_pam else z)
    z = z.view(spec.real).reshape(n * count, 2 * k)
    r = xp.repeat(_real_form(xp, spec, r), count, axis=0)
    unit, top, most = grids(xp, tuple(bits for bits in spec.orders for _ in range(2)), spec.real)

    precision = xp.full(z.shape, _FIRST_PRECISION / (1 + is_pam), spec.real)
    shift = xp.zeros_like(z)
    mean, variance = _cavity(xp, spec, r, z, precision, shift)
    for _ in range(spec.iterations - 1):
        weight = xp.minimum(unit * unit / (2 * variance), LLR_LIMIT)
        level, spread = posterior(xp, mean / unit, weight, top, most)
        spread = xp.maximum(spread * unit * unit, _LEAST_VARIANCE)
        new_precision = 1 / spread - 1 / variance
        new_shift = level * unit / spread - mean / variance
        proper = new_precision > _LEAST_PRECISION
        precision = xp.where(proper, precision + step * (new_precision - precision), precision)
        shift = xp.where(proper, shift + step * (new_shift - shift), shift)
        mean, variance = _cavity(xp, spec, r, z, precision, shift / precision)

    deviation = xp.sqrt(2 * variance).reshape(-1, k, 2)
    if is_pam:
        deviation[:, :, 1] = 0
    erased = ~xp.isfinite(deviation).all(axis=2)
    symbols = xp.where(erased, 0, mean.view(spec.dtype)) + (z * 0).sum(axis=1, keepdims=True)
    deviation = xp.where(erased, complex(np.inf, np.inf), deviation.view(spec.dtype)[:, :, 0])
    symbols = symbols * BPSK_AXIS if is_pam else symbols
    return symbols.reshape(n, count, k), deviation.reshape(n, count, k)
