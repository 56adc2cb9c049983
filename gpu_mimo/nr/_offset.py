"""Measures the frequency offset that a slot's users have in common, before the FFT.

Offsets are in subcarriers. Each measure is the turn of something that repeats: the halves of a DMRS
symbol, a cyclic prefix, and successive DMRS. The last is the finest, and the most ambiguous.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import module_of, move, power
from .._core.types import Array
from ._allocation import Allocation
from ._samples import Timing, transform
from ._search import Reference, Sighting, tamed_excerpt

_AGREEMENT = 3.0
"""Standard deviations within which the prefixes must agree with the DMRS. A tone can pull them."""
_SIGNIFICANCE = 2.5
"""Standard deviations under which a coarse offset counts as 0, as real ones mostly are."""


class _Measure(NamedTuple):
    offset: float
    variance: float


def _correlations(slot: Array, timing: Timing, reference: Reference) -> tuple[Array, Array]:
    """Of the samples with the DMRS, as (symbol, sequence, antenna); and the power in a bin."""
    grid = move(transform(slot, timing, reference.symbols, reference.bins), np)
    pilots = reference.pilots[:, reference.declared]
    return pilots.conj() @ grid, power(grid).mean(axis=(0, 1))


def _by_halves(slot: Array, timing: Timing, reference: Reference, antennas: float) -> _Measure:
    """Only the users' own signal turns between the halves of a DMRS symbol, by pi x the offset."""
    in_first_half = np.zeros(timing.length, np.float32)
    for first in timing.starts[reference.symbols] - timing.advance:
        in_first_half[first : first + timing.size // 2] = 1
    whole, level = _correlations(slot, timing, reference)
    early, _ = _correlations(slot * module_of(slot).asarray(in_first_half), timing, reference)
    late = whole - early
    weights = 1 / (level + 1e-30)
    turn = (late * early.conj() * weights).sum()
    spread = ((power(early) + power(late)) * weights).sum() * len(slot) / antennas
    return _Measure(np.angle(turn) / np.pi, spread / (4 * np.pi**2 * power(turn) + 1e-30))


def _by_prefixes(slot: Array, timing: Timing, symbols: range) -> _Measure:
    """Every signal in the samples turns by 2 pi x its offset between a prefix and its original."""
    xp = module_of(slot)
    times = np.concatenate([timing.starts[n] - 1 - np.arange(timing.prefixes[n]) for n in symbols])
    prefixes = xp.take(slot, xp.asarray(times), axis=-1)
    originals = xp.take(slot, xp.asarray(times + timing.size), axis=-1)
    level = (power(prefixes) + power(originals)).mean(axis=-1) / 2 + 1e-30
    turn = complex(move(((originals * prefixes.conj()).mean(axis=-1) / level).mean(), np))
    likeness = min(abs(turn) ** 2, 1 - 1e-6) + 1e-30
    variance = (1 - likeness) / (2 * likeness * len(times) * len(slot)) / (2 * np.pi) ** 2
    return _Measure(np.angle(turn) / (2 * np.pi), variance)


def _coarse(own: _Measure, everyone: _Measure) -> float:
    total = own.variance + everyone.variance
    best = own
    if abs(own.offset - everyone.offset) < _AGREEMENT * math.sqrt(total):
        offset = (own.offset * everyone.variance + everyone.offset * own.variance) / total
        best = _Measure(offset, own.variance * everyone.variance / total)
    return best.offset if abs(best.offset) > _SIGNIFICANCE * math.sqrt(best.variance) else 0.0


def _refined(
    coarse: float, slot: Array, timing: Timing, reference: Reference, dmrs_length: int
) -> float:
    """By the turn from each DMRS to the next, of which ``coarse`` settles the whole turns."""
    correlations, level = _correlations(slot, timing, reference)
    times = timing.starts[reference.symbols] / timing.size
    correlations *= np.exp(-2j * np.pi * coarse * times)[:, None, None]
    turn = (correlations[dmrs_length:] * correlations[:-dmrs_length].conj() / (level + 1e-30)).sum()
    gap = (times[dmrs_length:] - times[:-dmrs_length]).mean()
    return coarse + float(np.angle(turn) / (2 * np.pi * gap))


def common_offset(
    samples: Array, timing: Timing, allocation: Allocation, reference: Reference, seen: Sighting
) -> float:
    """Of the slot that was ``seen`` in ``samples (antenna, time)``; 0 if none was."""
    if not seen.found:
        return 0.0
    slot = tamed_excerpt(samples, seen.start, timing.length)
    coarse = _coarse(
        _by_halves(slot, timing, reference, seen.antennas),
        _by_prefixes(slot, timing, allocation.symbols),
    )
    if len(allocation.occasions) == 1:
        return float(coarse)
    return _refined(coarse, slot, timing, reference, allocation.dmrs.length)
