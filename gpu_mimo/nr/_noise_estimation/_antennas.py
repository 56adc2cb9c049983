"""Finds antennas that differ in gain or in noise, and the weights that make their noise equal.

An interferer also reaches the antennas unequally, but is no reason to weigh them. So an antenna's
noise is taken to be the part of its residuals that its neighbours cannot predict.
"""

from __future__ import annotations

import math

import numpy as np

from ..._core.arrays import adjoint, module_of
from ..._core.types import Array

PREDICTORS = 3
"""Neighbours that an antenna is predicted from: enough for one interferer with a few paths."""
ENOUGH_SAMPLES = 384
"""With so many, an antenna's noise is known to 0.3 dB."""
LEAST_SHARE = 1e-5
"""Of an antenna's power: what rounding leaves unpredicted."""
TOLERANCE = 0.02
"""The variance of the log powers, 0.6 dB r.m.s., below which weighing would gain under 0.1 dB."""
INTERFERER_TOLERANCE = 0.15
"""So much more of that variance comes from predicting an interferer through noisy neighbours."""
CHANCE_DEVIATIONS = 4.0


def sampled_blocks(blocks: int, samples: int) -> range:
    """Evenly spread blocks that together have enough, with so many ``samples`` in each."""
    stride = max(blocks // math.ceil(ENOUGH_SAMPLES / samples), 1)
    return range(stride // 2, blocks, stride)


def predictors(antennas: int, samples: int) -> int:
    """Each costs the estimate one of a block's ``samples``."""
    return min(PREDICTORS, antennas - 1, samples // 4)


def _own_powers(residuals: Array) -> tuple[Array, Array]:
    """Each antenna's power (slot, block, antenna), and the part of it that is its own noise."""
    xp = module_of(residuals)
    samples, antennas = residuals.shape[-2:]
    count = predictors(antennas, samples)
    group = xp.asarray((np.arange(antennas)[:, None] + np.arange(count, -1, -1)) % antennas)
    gram = (adjoint(residuals) @ residuals)[:, :, group[:, :, None], group[:, None, :]]
    gram = gram.astype(np.complex128)
    totals = xp.diagonal(gram, axis1=-2, axis2=-1).real
    for n in range(count):
        pivot = gram[..., :1, :1].real + LEAST_SHARE * totals[..., n, None, None] + 1e-300
        gram = gram[..., 1:, 1:] - gram[..., 1:, :1] * (gram[..., :1, 1:] / pivot)
    total = totals[..., -1]
    return total, xp.maximum(gram[..., 0, 0].real, LEAST_SHARE * total)


def noise_weights(residuals: Array, independent: Array) -> tuple[Array, Array]:
    """Weights (slot, antenna) of geometric mean 1; and (slot,) whether they are other than 1.

    ``residuals`` is (slot, block, sample, antenna), and a block's are worth ``independent (slot,)``
    samples.
    """
    xp = module_of(residuals)
    _, blocks, samples, antennas = residuals.shape
    chosen = sampled_blocks(blocks, samples)
    total, own = _own_powers(residuals[:, chosen.start :: chosen.step])
    heard = own > 0
    blocks_heard = xp.maximum(heard.sum(axis=1), 1)
    log_noise = xp.log(xp.where(heard, own, 1)).sum(axis=1) / blocks_heard
    live = heard.any(axis=1)
    count = xp.maximum(live.sum(axis=1), 1)
    excess = (log_noise - (log_noise.sum(axis=1) / count)[:, None]) * live
    freedom = xp.maximum(count - 1, 1)
    seen = (excess**2).sum(axis=1) / freedom

    spent = predictors(antennas, samples)
    chance = 1 / (len(chosen) * xp.maximum(independent - spent - 0.5, 0.5))
    unpredicted = xp.where(heard, own / (total + 1e-300), 0).sum(axis=1) / blocks_heard
    predictable = 1 - unpredicted.sum(axis=1) / count
    tail = 1 + CHANCE_DEVIATIONS * (xp.sqrt(2 / freedom) + 1 / freedom)
    unequal = seen > chance * tail + TOLERANCE + INTERFERER_TOLERANCE * predictable
    believed = xp.where(unequal, 1 - chance / (seen + 1e-300), 0)
    return xp.exp(-0.5 * believed[:, None] * excess).astype(residuals.real.dtype), unequal
