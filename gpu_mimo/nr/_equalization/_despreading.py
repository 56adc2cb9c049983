"""Undoes transform precoding, the DFT of TS 38.211 section 6.3.1.4, after the detection.

Each subcarrier is weighted as MMSE would, by 1 / (1 + its variance). Otherwise the worst of them
would spoil every symbol.
"""

from __future__ import annotations

from ..._core.arrays import fft_of, module_of, ready
from ..._core.backend import Detected
from .._setup._link import Link
from ._equalizer import variance_of


def despread(link: Link, detected: Detected) -> Detected:
    """From subcarriers to the symbols that were sent, which then share their variance."""
    xp = module_of(detected.symbols)
    variance = variance_of(link, detected)
    weights = 1 / (1 + variance)
    gain = weights.mean(axis=2, keepdims=True)
    error = xp.where(weights > 0, variance * weights, 1).mean(axis=2, keepdims=True)
    unbiased = weights * xp.where(gain > 0, 1 / gain, 0)
    symbols = fft_of(xp).ifft(detected.symbols * unbiased, axis=2, norm="ortho")
    deviation = xp.broadcast_to(xp.sqrt(error / gain), symbols.shape)
    return Detected(ready(symbols), xp.zeros(detected.lost.shape, bool), ready(deviation))
