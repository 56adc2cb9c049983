"""Estimates from decoded data what a channel's estimate from the DMRS has missed.

That error is independent of the pilots, so the data alone are fitted. Each layer's error has a
constant and a slope in time, and paths at the delays of a DFT. A path is kept by the share of its
power, over the antennas, that stands out from the others'. docs/receiver-method.md has more.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import fft_of, module_of, power
from ..._core.types import Array

_CLEAR_DEVIATIONS = 5.0
"""By which a path's power must exceed the floor, if antennas were independent. Undecoded users make
them less so, and at 2 more of their signal is taken for paths than is gained."""


def _time_basis(symbols: int) -> Array:
    """(symbol, 2), each with a mean square of 1."""
    slope = np.arange(symbols) - (symbols - 1) / 2
    return np.column_stack([np.ones(symbols), slope / max(slope.std(), 1)])


def _denoised(errors: Array) -> Array:
    """Of (subcarrier, column, antenna) estimates in noise that is white along the band."""
    xp = module_of(errors)
    paths = fft_of(xp).ifft(errors, axis=0)
    peak = xp.abs(paths).max() + np.finfo(errors.dtype).tiny
    powers = power(paths * (1 / peak)).mean(axis=2, keepdims=True)
    floor = xp.sort(powers, axis=0)[len(powers) // 2]  # few of the delays hold a path
    is_clear = powers > floor * (1 + _CLEAR_DEVIATIONS / errors.shape[2] ** 0.5)
    return fft_of(xp).fft(paths * xp.where(is_clear, 1 - floor / powers, 0), axis=0)


def left_of(residual: Array, sent: Array, is_data: Array) -> Array:
    """What ``residual (symbol, subcarrier, antenna)`` still holds of ``sent``, by layer."""
    xp = module_of(residual)
    symbols, subcarriers, _ = sent.shape
    basis = xp.asarray(_time_basis(symbols).astype(sent.real.dtype))
    regressors = (sent[..., None] * basis[:, None, None]).reshape(symbols, subcarriers, -1)
    regressors = regressors.swapaxes(0, 1)
    known = regressors * is_data.swapaxes(0, 1)[..., None]
    usable = xp.where(xp.isfinite(residual), residual, 0).swapaxes(0, 1)
    energy = power(known).sum(axis=1).mean(axis=0) + np.finfo(sent.dtype).tiny
    errors = known.conj().swapaxes(1, 2) @ usable * (1 / energy)[:, None]
    return (regressors @ _denoised(errors).astype(sent.dtype)).swapaxes(0, 1)
