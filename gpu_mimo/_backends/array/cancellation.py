"""Soft successive cancellation, through the lower block of an eliminated stack."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import power
from ..._core.backend import Spec
from ..._core.constellation import BPSK_AXIS, LLR_LIMIT, grids, has_one_axis, posterior
from ..._core.types import Array, Module
from .scaling import Stack
from .variances import Errors, linear_bias

_MOST_DOUBT = 1e12  # which keeps the inherited errors finite in single precision


class Feedback(NamedTuple):
    """Each is (n, K), by stream."""

    gain: Array
    """From a lower entry to a biased symbol; 0 if erased."""
    from_symbol: Array
    """From a symbol to a multiple of its column; 0 if the stream is not to be cancelled."""
    noise: Array
    """The noise deviation over the diagonal entry; inf if erased."""
    own_error: Array
    own_bias: Array
    least_bias: Array


def tabulate(xp: Module, spec: Spec, stack: Stack, errors: Errors, valid: Array) -> Feedback:
    own_error, cross_error, own_bias, dependent = errors
    cancels = valid & ~dependent.any(axis=1, keepdims=True)
    least_bias = linear_bias(xp, own_bias, cross_error) if spec.mmse else own_bias
    noise = xp.minimum(stack.noise / stack.diagonal, float(np.finfo(spec.real).max))
    return Feedback(
        gain=xp.where(valid, -(stack.scale / stack.common_scale) / stack.diagonal, 0),
        from_symbol=xp.where(cancels, stack.common_scale / stack.scale, 0),
        noise=xp.where(valid, noise, np.inf),
        own_error=xp.where(valid, own_error, 1),
        own_bias=xp.where(valid, own_bias, 1),
        least_bias=xp.where(valid, least_bias, 1),
    )


def _decide(
    xp: Module, is_pam: bool, symbol: Array, weight: Array, top: Array, most: int
) -> tuple[Array, Array]:
    """The posterior mean and variance of symbols on the grid of odd integers."""
    if is_pam:
        mean, variance = posterior(xp, (symbol * BPSK_AXIS.conjugate()).real, weight, top, most)
        return mean.astype(symbol.dtype) * BPSK_AXIS, variance
    mean, variance = posterior(xp, xp.stack([symbol.real, symbol.imag]), weight, top, most)
    return mean[0] + mean[1].astype(symbol.dtype) * 1j, variance[0] + variance[1]


def cancel(
    xp: Module, spec: Spec, lower: Array, block: Array, inverse_energy: Array, *tables: Array
) -> tuple[Array, Array]:
    """From the last column back, put each estimate's posterior mean into the streams before it.

    Those inherit the share of its error that the decision leaves in doubt.
    """
    *feedback, streams = tables
    systems = xp.arange(len(lower))
    largest = float(np.finfo(spec.real).max)
    units, tops, most = grids(xp, spec.orders, spec.real)
    symbols = xp.zeros_like(lower)
    cross_error = xp.zeros(lower.shape, spec.real)
    deviations = xp.zeros(lower.shape, spec.real)
    for j in reversed(range(spec.columns)):
        stream = streams[:, j]
        own = Feedback(*(table[systems, stream][:, None] for table in feedback))
        place = (systems, slice(None), stream)
        unit = units[stream][:, None]
        top = tops[stream]
        cross = cross_error[place]
        biased = lower[place] * own.gain
        bias = xp.maximum(own.own_bias - cross, own.least_bias) if spec.mmse else own.own_bias
        symbol = biased * (1 / bias)
        deviation = xp.minimum(own.noise * xp.sqrt((own.own_error + cross) / bias), largest)
        symbols[place] = symbol
        deviations[place] = xp.where(own.gain != 0, deviation, np.inf)

        weight = xp.minimum((unit / deviation) ** 2, LLR_LIMIT)
        mean, variance = _decide(
            xp, has_one_axis(spec.orders[0]), symbol / unit, weight, top[:, None], most
        )
        doubt = xp.where(own.from_symbol > 0, xp.minimum(variance * weight / bias, _MOST_DOUBT), 1)
        lower -= ((mean * unit - biased) * own.from_symbol)[:, :, None] * block[:, j, None, :]
        cross_error += (doubt * inverse_energy[:, j, None])[:, :, None] * power(block[:, j, None])
    return symbols, deviations
