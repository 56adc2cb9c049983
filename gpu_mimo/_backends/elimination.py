"""Projection elimination as batched rank-one updates, for NumPy and CuPy alike.

Each channel is stacked on a diagonal block, and the stack is stored a column to a row:
``stack[system, k]`` is column k, M antenna entries and then K more. The lower entries record how
each column was combined from the original ones, so eliminating a received vector leaves its
solution there. MMSE counts the lower entries in its inner products; ZF does not.

Nothing here branches on data, so on a GPU nothing waits for the device.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._constellation import nearest
from .._types import Array, Module
from .base import Spec


class Factors(NamedTuple):
    stack: Array
    """(n, K, M + K): the eliminated columns, in the order they were taken."""
    inverse: Array
    """(n, K): 1 / (a^H a) for each, or 0 for a column that depends on those before it."""
    stream: Array
    """(n, K): the stream that each one belongs to."""
    weights: Array
    """(n, M): what to multiply a received vector by."""
    gain: Array
    """(n, K), by stream: from a lower entry to an unbiased symbol; 0 if erased."""
    feedback: Array
    """(n, K, 2), by stream: from a decision, and from a lower entry, to the stack's units."""


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _remove(vectors: Array, column: Array, inverse: Array, rows: int) -> Array:
    """``v -= a (a^H v) / (a^H a)`` for every v, with inner products over the first ``rows``."""
    coefficients = (vectors[:, :, :rows] @ column[:, :rows, None].conj()) * inverse[:, None, None]
    vectors -= coefficients * column[:, None, :]
    return coefficients[:, :, 0]


def _scaled(xp: Module, spec: Spec, channel: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Columns brought near 1 by exact powers of two, those powers, and the smallest of them."""
    peak = xp.maximum(xp.abs(channel.real), xp.abs(channel.imag)).max(axis=1)
    usable = xp.isfinite(channel).all(axis=(1, 2)) & (sigma >= 0)
    peak = xp.where(usable[:, None], xp.maximum(peak, sigma[:, None]) if spec.mmse else peak, 0)
    peak = xp.where(peak > 0, peak, peak.max(axis=1, keepdims=True))
    reach = -int(np.finfo(spec.real).minexp)
    scale = xp.ldexp(xp.ones_like(peak), xp.clip(-xp.frexp(peak)[1], -reach, reach))
    columns = xp.where(usable[:, None, None], channel * scale[:, None, :], 0).transpose(0, 2, 1)
    return columns, scale, scale.min(axis=1, keepdims=True)


def eliminate(
    xp: Module, spec: Spec, channel: Array, sigma: Array, weights: Array
) -> tuple[Array, Factors]:
    """Eliminate (n, M, K) channels. Returns each stream's error deviation, and the factors."""
    n, m, k = channel.shape
    rounding, quiet, faint = spec.limits
    rows = m + k if spec.mmse else m
    columns, scale, common = _scaled(xp, spec, channel * weights[:, :, None], sigma)
    energy = _power(columns).sum(axis=2)
    norm = xp.sqrt(energy)
    noise = xp.where(sigma >= 0, sigma, 0)[:, None] * scale
    if spec.mmse:
        exact, diagonal = noise <= quiet * norm, xp.maximum(noise, quiet * norm)
    else:
        exact, diagonal = norm >= 0, norm
    diagonal = xp.where(diagonal > 0, diagonal, 1)
    share = (norm / diagonal) ** 2

    system, stream = xp.arange(n), xp.tile(xp.arange(k, dtype=np.int32), (n, 1))
    stack = xp.zeros((n, k, m + k), spec.dtype)
    stack[:, :, :m] = columns
    stack[:, xp.arange(k), m + xp.arange(k)] = diagonal
    inverse, lead, own, spill, tangle = xp.zeros((5, n, k), spec.real)
    left = energy + diagonal**2 if spec.mmse else energy.copy()
    rank = (common / scale) ** 2

    for j in range(k):
        if spec.sic_bits:  # weakest first, so that the strongest is decided first
            pick = j + (left[:, j:] * rank[:, j:]).argmin(axis=1)
            for table in (stack, stream, left, rank):
                table[system, pick], table[:, j] = table[:, j].copy(), table[system, pick]
        me = (system, stream[:, j])
        column = stack[:, j]
        upper, lower = _power(column[:, :m]).sum(axis=1), _power(column[:, m:])
        floor = rounding * (lower * share).sum(axis=1)
        spent = upper <= floor  # all that is left of the channel's column is rounding
        column[:, :m] *= ~spent[:, None]
        upper, corner = upper * ~spent, lower[me]
        lower[me] = 0
        signal = upper + lower.sum(axis=1) if spec.mmse else upper
        total = signal + corner if spec.mmse else signal
        dependent = spent & exact[me]
        inverse[:, j] = xp.where(dependent, 0, 1 / total)
        lead[me], own[me] = signal * inverse[:, j], corner * inverse[:, j]
        spill += lower * inverse[:, j, None]
        tangle += lower * xp.where(dependent & (floor > 0), 1 / floor, 0)[:, None]
        if j + 1 < k:
            coefficients = _remove(stack[:, j + 1 :], column, inverse[:, j], rows)
            if spec.sic_bits:
                left[:, j + 1 :] -= _power(coefficients) * total[:, None]

    tangled = tangle > own + spill  # takes part in a dependence by more than rounding explains
    cancels = ~tangled.any(axis=1, keepdims=True) & bool(spec.sic_bits)
    spill *= ~cancels
    bias = xp.maximum(lead - spill, lead * float(np.finfo(spec.real).eps)) if spec.mmse else lead
    gain = -(scale / common) / (diagonal * bias)
    valid = ~tangled & (bias > faint) & xp.isfinite(gain)
    deviation = noise / diagonal * xp.sqrt((own + spill) / bias)
    deviation = xp.where(valid, xp.minimum(deviation, float(np.finfo(spec.real).max)), np.inf)
    feedback = xp.stack([common / scale, 1 / diagonal], axis=2) * (valid & cancels)[:, :, None]
    gain = xp.where(valid, gain, 0)
    return deviation, Factors(stack, inverse, stream, weights * common, gain, feedback)


def substitute(xp: Module, spec: Spec, factors: Factors, received: Array) -> Array:
    """Solve for (n, S, M) received vectors. A vector that is not finite spreads NaN."""
    stack, inverse, stream, weights, gain, feedback = factors
    n, count, m = received.shape
    k = spec.columns
    vectors = xp.zeros((n, count, m + k), spec.dtype)
    vectors[:, :, :m] = received * weights[:, None, :]
    for j in range(k):
        _remove(vectors, stack[:, j], inverse[:, j], m + k if spec.mmse else m)
    lower, system = vectors[:, :, m:], xp.arange(n)
    if spec.sic_bits:
        for j in range(k - 1, 0, -1):
            me = (system, stream[:, j])
            soft = lower[system, :, stream[:, j]]
            decision = nearest(xp, soft * gain[me][:, None], spec.sic_bits)
            change = decision * feedback[me][:, :1] + soft * feedback[me][:, 1:]
            column = stack[:, j, m:].copy()
            column[me] = 0
            lower -= change[:, :, None] * column[:, None, :]
    return lower * gain[:, None, :]
