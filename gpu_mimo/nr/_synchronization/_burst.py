"""Tells whether a band's power rises and falls with a slot.

A narrow grant has too few pilots to stand out among all the starts of a recording. But if it is the
only burst on its blocks, few of those starts are in question.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import power
from ..._core.types import Array
from ._recording import Cut
from ._search import Reference, eigenbeams
from ._timing import Timing

_STEADY_ODDS = 1e3
"""The likelihood ratio that a burst needs over a steady band, to be believed by half."""


def surroundings(timing: Timing, symbols: range, start: int, length: int) -> range:
    """The allocation's symbols and as many on either side, as far as the recording has them."""
    first = start + timing.starts[0] - timing.advance
    earliest = int(np.ceil(-first / _pitch(timing)))
    latest = int((length - timing.size - first) // _pitch(timing))
    return range(
        max(symbols.start - len(symbols), min(earliest, symbols.start)),
        min(symbols.stop + len(symbols), max(latest + 1, symbols.stop)),
    )


def _pitch(timing: Timing) -> float:
    return timing.length / len(timing.starts)


def burst_cut(timing: Timing, reference: Reference, around: range, start: int) -> Cut:
    """The reference's band in the symbols ``around`` a slot."""
    firsts = start + timing.starts[0] - timing.advance + _pitch(timing) * np.array(around)
    return Cut(
        firsts=np.rint(firsts).astype(int),
        size=timing.size,
        bins=reference.bins,
        factors=np.ones((1, len(reference.bins))),
        antenna_step=reference.antenna_step,
        tamed=True,
    )


def burst_probability(spectra: Array, around: range, symbols: range) -> float:
    """That the ``spectra`` of a ``burst_cut`` hold a burst on just these ``symbols``.

    Its rivals are bursts as long on other symbols, and a band whose power is steady.
    """
    count = len(symbols)
    others = len(around) - count
    if not others:
        return 0.0
    levels = power(eigenbeams(spectra)[0] @ spectra).mean(axis=-1, dtype=np.float64) + 1e-30
    inside = np.convolve(levels, np.ones(count), "valid")
    quiet = np.maximum(levels.sum() - inside, 1e-30) / others
    gains = len(around) * np.log(levels.mean()) - count * np.log(inside / count)
    gains = spectra.shape[-1] * (gains - others * np.log(quiet)) * (inside / count > quiet)
    total = np.logaddexp.reduce(gains, initial=np.log(_STEADY_ODDS))
    return float(np.exp(gains[symbols.start - around.start] - total))
