"""Each stream's bias and error variance, read from the lower block of an eliminated stack."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import power
from ..._core.backend import Spec
from ..._core.types import Array, Module
from .dependence import RankTest
from .scaling import Stack


class Errors(NamedTuple):
    """Each is (n, K), by stream."""

    own_error: Array
    """The error that remains if every later stream is known."""
    cross_error: Array
    """What the later streams add to it."""
    own_bias: Array
    dependent: Array
    """True if the stream takes part in a dependence by more than rounding explains."""


def split_errors(
    xp: Module, stack: Stack, stream: Array, inverse_energy: Array, rank: RankTest
) -> Errors:
    k = stream.shape[1]
    own = stream[:, :, None] == xp.arange(k)
    parts = power(stack.columns[:, :, -k:]) * inverse_energy[:, :, None]
    own_error = (parts * own).sum(axis=1)
    cross_error = (parts * ~own).sum(axis=1)
    own_bias = rank.signal * (inverse_energy[:, :, None] * own).sum(axis=1)
    return Errors(own_error, cross_error, own_bias, rank.dependence > own_error + cross_error)


def linear_bias(xp: Module, own_bias: Array, cross_error: Array) -> Array:
    """MMSE's bias factor, from the columns' energy: 1 minus the error would cancel at low SNR."""
    return xp.maximum(own_bias - cross_error, own_bias * float(np.finfo(own_bias.dtype).eps))


def gain_and_deviation(xp: Module, spec: Spec, stack: Stack, errors: Errors) -> tuple[Array, Array]:
    """From a lower entry to an unbiased symbol, and that symbol's error; 0 and inf if erased."""
    own_error, cross_error, bias, dependent = errors
    bias = linear_bias(xp, bias, cross_error) if spec.mmse else bias
    gain = -(stack.scale / stack.common_scale) / (stack.diagonal * bias)
    valid = ~dependent & (bias > spec.limits.least_sinr) & xp.isfinite(gain)
    deviation = stack.noise / stack.diagonal * xp.sqrt((own_error + cross_error) / bias)
    deviation = xp.minimum(deviation, float(np.finfo(spec.real).max))
    return xp.where(valid, gain, 0), xp.where(valid, deviation, np.inf)
