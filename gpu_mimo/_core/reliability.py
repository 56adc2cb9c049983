"""From the deviations that a detection leaves to ``valid`` and ``noise_var``, as array code."""

from __future__ import annotations

import numpy as np

from .arrays import module_of
from .noise import levels
from .types import Array


def add_noise(
    symbols: Array, lost: Array, deviation: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Turn zero forcing at unit noise into that at ``variance (..., 1)``."""
    xp = module_of(symbols)
    sigma = levels(variance, deviation.dtype).sigma[..., None]
    unusable = ~(sigma >= 0)
    with np.errstate(all="ignore"):
        scaled = xp.minimum(deviation * sigma, float(np.finfo(deviation.dtype).max))
    if xp is not np or unusable.any():
        symbols = xp.where(unusable, 0, symbols)
    return symbols, lost, xp.where(xp.isfinite(deviation) & ~unusable, scaled, np.inf)


def fields(lost: Array, deviation: Array) -> tuple[Array, Array]:
    """Which symbols are valid, and their error variances. Both broadcast against the symbols."""
    xp = module_of(deviation)
    limits = np.finfo(deviation.dtype)
    with np.errstate(all="ignore"):
        if deviation.dtype.kind == "c":
            deviation = xp.hypot(deviation.real * 0.5**0.5, deviation.imag * 0.5**0.5)
        if xp is not np or lost.any():
            deviation = xp.where(lost[..., None], np.inf, deviation)
        variance = xp.clip(deviation * deviation, float(limits.tiny), float(limits.max))
    valid = deviation < np.inf
    return valid, xp.where(valid & (deviation > 0), variance, deviation)
