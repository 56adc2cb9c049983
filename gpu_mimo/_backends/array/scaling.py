"""Scales a channel's columns by powers of two, and stacks them on the diagonal block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.backend import Spec
from ..._core.types import Array, Module


class Stack(NamedTuple):
    """All but the first two fields are (n, K), by stream."""

    columns: Array
    """(n, K, M + K), a column to a row: M upper entries from the channel, then K lower ones."""
    inner_rows: int
    """How many entries inner products run over: MMSE counts the lower ones and ZF does not."""
    scale: Array
    energy: Array
    """Of the upper entries."""
    noise: Array
    """The noise deviation, scaled like the column."""
    diagonal: Array

    @property
    def common_scale(self) -> Array:
        """(n, 1): that of the strongest column, which received vectors get."""
        return self.scale.min(axis=1, keepdims=True)


def reciprocal_power(xp: Module, x: Array) -> Array:
    """The power of two that brings x near 1, as far as normal numbers go."""
    reach = -int(np.finfo(x.dtype).minexp)
    return xp.ldexp(xp.ones_like(x), xp.clip(-xp.frexp(x)[1], -reach, reach))


def energy_of(vectors: Array) -> Array:
    """Along the last axis, which is contiguous. A product is several times faster than a sum."""
    parts = vectors.view(vectors.real.dtype)
    return (parts[..., None, :] @ parts[..., None])[..., 0, 0]


def stack_channel(xp: Module, spec: Spec, channel: Array, weights: Array, sigma: Array) -> Stack:
    """From (n, M, K), (n, M) and (n,). A system that is not finite becomes a zero matrix."""
    n, m, k = channel.shape
    upper = channel.swapaxes(1, 2).copy().swapaxes(0, 1)
    upper *= weights.astype(spec.dtype)
    parts = upper.view(spec.real)
    peak = xp.abs(parts).max(axis=2).swapaxes(0, 1)
    usable = xp.isfinite(peak).all(axis=1) & (sigma >= 0)
    peak = xp.where(usable[:, None], xp.maximum(peak, sigma[:, None]) if spec.mmse else peak, 0)
    scale = reciprocal_power(xp, xp.where(peak > 0, peak, peak.max(axis=1, keepdims=True)))
    parts *= scale.swapaxes(0, 1)[:, :, None]
    xp.copyto(upper, 0, where=~usable[:, None])
    upper = upper.swapaxes(0, 1)

    energy = energy_of(upper)
    noise = xp.where(sigma >= 0, sigma, 0)[:, None] * scale
    norm = xp.sqrt(energy)
    diagonal = xp.maximum(noise, spec.limits.least_noise * norm) if spec.mmse else norm
    diagonal = xp.where(diagonal > 0, diagonal, 1)
    columns = xp.zeros((k, n, m + k), spec.dtype).swapaxes(0, 1)  # as ``remove`` likes them
    columns[:, :, :m] = upper
    columns[:, xp.arange(k), m + xp.arange(k)] = diagonal
    return Stack(columns, m + k if spec.mmse else m, scale, energy, noise, diagonal)
