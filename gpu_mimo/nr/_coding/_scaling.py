"""Brings LLRs to the decoder's integers.

True LLRs are taken at their word, with a fixed step. LLRs of unknown scale get further attempts
while they fail, so that no guess can cost a block that true ones decode. The guess is the scale at
which the information that they claim is just what the code needs. That restores true LLRs where a
block in white noise is barely decodable, and elsewhere in white noise it does no harm.

- Even LLRs get the guess, and then their word if the guess made them smaller.
- In uneven ones the strong may claim all that is needed, and the weak would round to 0. They get
  their word, then the guess, and then a scale at which the weak ones count too.

An LLR's information, 1 - H(1 / (1 + e^|L|)), is nearly a straight *ramp* in log |L|. The logarithm
is read from the float's leading bits, so that every back end finds the very same scales.
"""

from __future__ import annotations

import math

import numpy as np

from ..._core.types import Array

STEPS_PER_LLR = 6.0
CHANNEL_LIMIT = 63
"""In steps. The checks must be able to overrule any bit."""
ATTEMPTS = 3

LEVEL_SHIFT = 20
"""A float32's bits without these count eighths of an octave."""
RAMP = 24
"""In those: the information rises from 0 at the ramp's foot to 1 at eight times that."""
TRUE_FOOT = 1011
"""The level of that foot for true LLRs, which is 0.7."""
FOOT_STEPS = 0.7 * STEPS_PER_LLR
LOWEST_LEVEL = 64
"""A smaller LLR, under 1e-36, counts as erased. Its reciprocal would not fit."""
SAME_SCALE = 2
"""In levels. A guess within a fifth of the LLRs' own scale is taken for that."""
UNEVEN = 16
"""In levels. LLRs that are weak only by their noise count within this factor of 4 of the guess."""
SAMPLE_RUN = 12
"""Neighbouring bits are sampled together, so that each of 1 to 4 layers counts alike."""
MOST_SAMPLES = 170 * SAMPLE_RUN
"""Of a block's LLRs that are looked at. At the highest rate they give the scale to a tenth."""

_GAP = 0.14
_SHORT_GAP = 1.5
"""A code of rate R on n bits needs about R + (_GAP + _SHORT_GAP / sqrt(n)) sqrt(R (1 - R))."""
_MOST_INFORMATION = 0.97
_WEAK_SHARE = 0.6
"""Of the information that the code does not need: what is claimed once the weak ones count."""


def stride(reach: int) -> int:
    """Of so many runs, one is sampled."""
    return math.ceil(reach / MOST_SAMPLES)


def targets(bits: int, reach: int) -> Array:
    """By the samples that are not erased: the sums of their ramps that are needed, and ample."""
    samples = np.arange(MOST_SAMPLES + 1)
    received = np.maximum(samples * stride(reach), 1)
    rate = np.minimum(bits / received, 1)
    needed = rate + (_GAP + _SHORT_GAP / np.sqrt(received)) * np.sqrt(rate * (1 - rate))
    shares = np.column_stack([needed, needed + _WEAK_SHARE * (1 - needed)])
    wanted = RAMP * samples[:, None] * np.minimum(shares, _MOST_INFORMATION)
    return np.maximum(wanted, 1).astype(np.int32)


def _information(levels: Array, foot: Array) -> Array:
    return np.clip(levels - foot[:, None], 0, RAMP).sum(axis=1)


def _foot_for(levels: Array, target: Array) -> Array:
    """The highest at which the LLRs claim that much."""
    foot = np.full(len(levels), LOWEST_LEVEL, np.int32)
    for bit in reversed(range(31 - LEVEL_SHIFT)):
        higher = foot + (1 << bit)
        foot = np.where(_information(levels, higher) >= target, higher, foot)
    return foot


def _steps_at(foot: Array) -> Array:
    return np.float32(FOOT_STEPS) / (foot << LEVEL_SHIFT).view(np.float32)


def guessed_steps(soft: Array, targets: Array) -> Array:
    """(attempt, block): the steps to a unit of ``soft (block, bit)``, or 0 to skip the attempt."""
    reach = soft.shape[1]
    is_sampled = np.arange(reach) // SAMPLE_RUN % stride(reach) == 0
    levels = np.abs(soft[:, is_sampled]).view(np.int32) >> LEVEL_SHIFT
    needed, ample = targets[(levels > LOWEST_LEVEL).sum(axis=1)].T
    foot = _foot_for(levels, needed)
    lower_foot = _foot_for(levels, ample)
    is_uneven = foot - lower_foot > UNEVEN
    is_same = abs(foot - TRUE_FOOT) <= SAME_SCALE
    is_shrunk = foot - TRUE_FOOT > SAME_SCALE
    steps = [
        np.where(is_uneven | is_same, STEPS_PER_LLR, 0),
        np.where(is_same, 0, _steps_at(foot)),
        np.where(is_uneven, _steps_at(lower_foot), is_shrunk * STEPS_PER_LLR),
    ]
    return np.array(steps, np.float32)


def quantized(soft: Array, steps: Array) -> Array:
    """int16 from ``soft (block, bit)``, with ``steps (block,)`` to its unit."""
    with np.errstate(all="ignore"):
        scaled = np.clip(soft * steps[:, None], -CHANNEL_LIMIT, CHANNEL_LIMIT)
    return np.rint(scaled).astype(np.int16)
