"""Measures the frequency offset that a slot's users have in common, on their own blocks alone.

Offsets are in subcarriers. Each measure is the turn of something that repeats: the halves of a DMRS
symbol, a cyclic prefix, and successive DMRS. The last is the finest, and the most ambiguous.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import fft_of, power
from ..._core.types import Array
from .._standard._allocation import Allocation
from ._recording import Cut, by_partner
from ._search import Reference, TimingEstimate
from ._timing import Timing

_AGREEMENT = 4.5
"""Standard deviations within which the prefixes must agree with the DMRS. A tone can pull them."""
_SIGNIFICANCE = 1.0
"""Standard deviations under which a coarse offset counts as 0. Larger ones are shrunk less."""
_STEPS = np.radians(np.arange(-180, 180, 0.25))
"""The phase steps from symbol to symbol that are tried."""
_LEAST_STEP = math.radians(10)
_SURE_STEP = 5.0
"""A step that is under this angle, or under so many deviations of the offset, is an offset."""
_WORST_MISFIT = 0.1
_CLEARLY_BETTER = 4.0
"""A step must explain the DMRS but for this share, and so many times better than any offset."""
_USUAL_OFFSET = 0.02
"""The scale of a Cauchy prior on offsets: 600 Hz at 30 kHz spacing, as real cells showed."""
_PREFIX_BIN = 8  # subcarriers. An FFT of an eighth of a symbol holds a prefix
_TAPER_WORTH = 2 / 3  # of its samples that a prefix is worth under a sine, as independent ones


class Offsets(NamedTuple):
    frequency: float
    step: float = 0.0
    """In radians from each symbol to the next, as a wrong carrier frequency leaves it."""


class _Measure(NamedTuple):
    offset: float
    variance: float


def prefix_size(timing: Timing) -> int:
    return max(timing.size // _PREFIX_BIN, 1)


def prefix_cut(timing: Timing, reference: Reference, symbols: range, start: int) -> Cut:
    """The symbols' prefixes and then their originals, within the reference's band."""
    size = prefix_size(timing)
    length = min(int(timing.prefixes.min()), size)
    taper = np.zeros(size)
    taper[:length] = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    prefixes = start + timing.starts[symbols] - length
    middles = reference.bins[_PREFIX_BIN // 2 + 1 :: _PREFIX_BIN]
    bins = np.unique(np.rint(middles * size / timing.size).astype(int))
    return Cut(
        firsts=np.concatenate([prefixes, prefixes + timing.size]),
        size=size,
        bins=bins,
        factors=np.ones((1, len(bins))),
        taper=taper,
        antenna_step=reference.antenna_step,
        tamed=True,
    )


def _correlations(band: Array, reference: Reference, seen: TimingEstimate) -> Array:
    """(symbol, antenna, port, path), with the variance of one bin's noise."""
    pilots = band[:, :, reference.places] * reference.descramblers[:, None].astype(band.dtype)
    return by_partner(pilots, seen.paths)[:, :, reference.declared] / math.sqrt(len(seen.paths))


def _by_halves(band: Array, whole: Array, reference: Reference, seen: TimingEstimate) -> _Measure:
    """Only the users' own signal turns between the halves of a DMRS symbol, by pi x the offset."""
    fft = fft_of(np)
    bins = band.shape[-1]
    # Half a sample on, the band's own samples lie evenly about the middle of the window.
    half_a_sample = np.exp(1j * np.pi * np.arange(bins) / bins).astype(band.dtype)
    first_half = fft.ifft(band * half_a_sample, workers=1)[..., : bins // 2]
    early = _correlations(
        fft.fft(first_half, bins, workers=1) * half_a_sample.conj(), reference, seen
    )
    late = whole - early
    turn = (late * early.conj()).sum()
    spread = (power(early) + power(late)).sum()
    return _Measure(np.angle(turn) / np.pi, float(spread) / (4 * np.pi**2 * power(turn) + 1e-30))


def _by_prefixes(spectra: Array, timing: Timing) -> _Measure:
    """A signal turns by 2 pi x its offset between a prefix and its original."""
    prefixes, originals = spectra.reshape(2, -1, *spectra.shape[1:])
    level = power(spectra).mean(axis=0) + 1e-30
    turn = complex(((originals * prefixes.conj()).mean(axis=0) / level).mean())
    likeness = min(abs(turn) ** 2, 1 - 1e-6) + 1e-30
    symbols, antennas, bins = prefixes.shape
    filled = min(_PREFIX_BIN * timing.prefixes.min() / timing.size, 1)
    samples = symbols * antennas * max(bins * filled * _TAPER_WORTH, 1)
    variance = (1 - likeness) / (2 * likeness * samples) / (2 * np.pi) ** 2
    return _Measure(np.angle(turn) / (2 * np.pi), variance)


def clarity(prefixes: Array, timing: Timing) -> float:
    """By how many standard deviations the spectra of a ``prefix_cut`` repeat more than noise."""
    return 1 / (2 * np.pi * math.sqrt(_by_prefixes(prefixes, timing).variance))


def _coarse(by_dmrs: _Measure, by_prefixes: _Measure) -> _Measure:
    total = by_dmrs.variance + by_prefixes.variance + 1e-30
    if abs(by_dmrs.offset - by_prefixes.offset) > _AGREEMENT * math.sqrt(total):
        return by_dmrs
    weight = by_dmrs.variance / total
    offset = by_dmrs.offset + weight * (by_prefixes.offset - by_dmrs.offset)
    return _Measure(offset, weight * by_prefixes.variance + 1e-30)


def _refined(guess: float, coarse: _Measure, whole: Array, times: Array, length: int) -> float:
    """By the turn from each DMRS to the next, with the whole turns that fit ``coarse`` best."""
    turns = (whole[length:] * whole[:-length].conj()).sum(axis=(1, 2, 3))
    gaps = times[length:] - times[:-length]

    def nearest_to(offset: float) -> float:
        turn = (turns * np.exp(-2j * np.pi * offset * gaps)).sum()
        return offset + float(np.angle(turn) / (2 * np.pi * gaps.mean()))

    def surprise(offset: float) -> float:
        misfit = (offset - coarse.offset) ** 2 / (2 * coarse.variance + 1e-30)
        return misfit + math.log1p((offset / _USUAL_OFFSET) ** 2)

    aliases = nearest_to(guess) + np.array([0, -1, 1]) / gaps.mean()
    return nearest_to(min(aliases, key=surprise))


def _phase_step(coarse: _Measure, whole: Array, symbols: Array, times: Array) -> float:
    """0 unless the DMRS turn as no offset would. Only unequal gaps between them can tell."""
    gaps = np.diff(symbols)
    if len(set(gaps.tolist())) < 2:
        return 0.0
    turns = (whole[1:] * whole[:-1].conj()).sum(axis=(1, 2, 3))
    turns = turns * np.exp(-2j * np.pi * coarse.offset * np.diff(times))
    energy = (power(whole[1:]).sum() + power(whole[:-1]).sum()) / 2
    misfits = 1 - (np.exp(-1j * np.outer(_STEPS, gaps)) @ turns).real / energy
    reach = max(_SURE_STEP * 2 * np.pi * math.sqrt(coarse.variance), _LEAST_STEP)
    as_offset = misfits[abs(_STEPS) < reach].min()
    best = misfits.argmin()
    enough = _CLEARLY_BETTER * misfits[best] + _WORST_MISFIT / 2
    return float(_STEPS[best]) if misfits[best] < _WORST_MISFIT and as_offset > enough else 0.0


def estimate_cfo(
    band: Array,
    prefixes: Array,
    timing: Timing,
    allocation: Allocation,
    reference: Reference,
    seen: TimingEstimate,
) -> Offsets:
    """Of the slot that was ``seen`` in ``band``. ``prefixes`` are the spectra of ``prefix_cut``."""
    band = seen.beams @ band[: len(reference.symbols)]
    prefixes = seen.beams @ prefixes
    band = band * (1 / np.sqrt(power(band).mean(axis=(0, 2), keepdims=True) + 1e-30))
    whole = _correlations(band, reference, seen)
    coarse = _coarse(_by_halves(band, whole, reference, seen), _by_prefixes(prefixes, timing))
    doubt = _SIGNIFICANCE**2 * coarse.variance / (coarse.offset**2 + 1e-30)
    guess = float(coarse.offset * max(1 - doubt, 0))
    if len(allocation.occasions) == 1:
        return Offsets(guess)
    times = timing.starts[reference.symbols] / timing.size
    length = allocation.dmrs.length
    if length == 1 and (step := _phase_step(coarse, whole, np.array(reference.symbols), times)):
        return Offsets(float(coarse.offset), step)
    return Offsets(_refined(guess, coarse, whole, times, length))
