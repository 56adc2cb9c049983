"""Finds a slot in a recording by its DMRS.

Windows are transformed a short *hop* apart, so that one of them begins within each symbol's prefix.
Of each, only the user's own pilots are looked at. The *share* is the part of their energy that a
single path explains, as a mean over the antennas and the DMRS symbols. It needs no channel, and no
knowledge of the noise, of the antennas' gains or of what else is in the band.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..._core.arrays import adjoint, move
from ..._core.types import Array
from .._setup._windows import PREFIX
from .._standard._allocation import BLOCK, Allocation
from ._recording import Cut, Lags, Recording, shares, steering
from ._timing import Timing

FALSE_ALARMS = 1e-3
"""The chance that a recording without the slot seems to have it."""
_BEYOND_DOUBT = 1e-9
"""The same for the coarse search, which may then spare the whole search."""
_MOST_EVIDENCE = 768
"""Blocks times antennas. So many find a user who is 20 dB under the noise; more only cost time."""
_MOST_BLOCKS = 48  # a wider band resolves the paths, and the strongest gains no more
_MOST_SYMBOLS = 4
_COARSE_PRBS = 16
_COARSE_ANTENNAS = 2
_COARSE_SYMBOLS = 2
_SURE_ANTENNAS = 16
"""If the coarse search is sure of a slot, so many do for its timing, and several DMRS' CFO."""
_KEPT_REFERENCES = 160  # a frame's slots at 120 kHz spacing, and a coarse one for each
_HOPS = 8
"""To a symbol. The best window then misses the prefix by at most 3% of a symbol."""
_NARROW_HOPS = 16
"""With so many it lies within the prefix, and a strong neighbour leaks nothing into the pilots."""
_NARROW_BLOCKS = 8  # in a wider band, that leakage reaches few of them
_LEAST_LAGS = 256
"""To a symbol. One block's share then falls under 0.2% between two, where six pilots need it."""
_OVERSAMPLING = 2
_NEIGHBOURS = 2  # stretches either way, which make a slot
_LEAST_TRIALS = 32  # to a symbol: windows that differ are new chances, however narrow the band
_BETTER_FIT = 1.05
"""A start that is wrong by a cover code's period has at most 0.9 of the right one's share."""
_SURE_DEVIATIONS = 4.0
_BEFORE_THE_ALIAS = 0.1
"""Of a symbol. Both ports of a cover code fit as well a quarter or a sixth of one away."""
_RIVAL = 0.25
"""Of the strongest path's share: another that counts. Side lobes have 0.05."""


class Reference(NamedTuple):
    """The DMRS that is looked for, in the middle of the allocation and on some of the antennas."""

    dmrs_type: int
    symbols: Array
    """In the slot."""
    bins: Array
    places: Array
    """(group, pilot): which of those bins, for each CDM group that has a user."""
    descramblers: Array
    """(symbol, group, pilot)."""
    declared: Array
    """(group, partner): True if a user sends it."""
    antenna_step: int

    @property
    def blocks(self) -> int:
        return len(self.bins) // BLOCK

    @property
    def lag_step(self) -> float:
        return 1 / max(_OVERSAMPLING * len(self.bins), _LEAST_LAGS)

    @property
    def trials_in_a_symbol(self) -> int:
        return max(_OVERSAMPLING * len(self.bins), _LEAST_TRIALS)

    @property
    def floor(self) -> float:
        """The declared ports' share of noise."""
        return float(self.declared.sum() / self.places.size)

    def chance(self, share: Array, repeats: Array, of_both: bool = False) -> Array:
        """That so many ``repeats`` of noise give the declared ports, or all, such a share."""
        from scipy.special import betainc

        ports = self.declared.size if of_both else self.declared.sum()
        others = self.places.size - ports
        return betainc(others * repeats, ports * repeats, np.clip(1 - share, 0, 1))


class TimingEstimate(NamedTuple):
    start: int
    """At which the slot begins, on the first of the strong paths."""
    chance: float
    """That noise, or another signal, would fit as well at any one start."""
    beams: Array
    """(beam, antenna): those that hear the slot."""
    paths: Array
    """(pilot, path): the steering of the strong paths."""


class _Peak(NamedTuple):
    share: float = -1.0
    start: int = 0
    both: float = 0.0
    """The share of both partners there."""


class _Stretch(NamedTuple):
    """Where the declared ports have their largest share; and where both partners have."""

    own: _Peak
    both: _Peak


@lru_cache(maxsize=_KEPT_REFERENCES)
def _reference(
    allocation: Allocation, first_bin: int, slot: int, blocks: int, symbols: int, antenna_step: int
) -> Reference:
    first = (len(allocation.blocks) - blocks) // 2
    per_block = len(allocation.pattern)
    pilots = slice(per_block * first, per_block * (first + blocks))
    groups = sorted({port.group for port in allocation.ports})
    sequences = allocation.sequences(slot).reshape(-1, *allocation.subcarriers.shape)
    sent = {(port.group, port.frequency_cover) for port in allocation.ports}
    return Reference(
        dmrs_type=allocation.dmrs.type,
        symbols=allocation.symbols.start + allocation.occasions.ravel()[:symbols],
        bins=first_bin + BLOCK * first + np.arange(BLOCK * blocks),
        places=allocation.subcarriers[groups, : per_block * blocks],
        descramblers=sequences[:symbols, groups, pilots].conj(),
        declared=np.array([[(group, cover) in sent for cover in (0, 1)] for group in groups]),
        antenna_step=antenna_step,
    )


def reference_of(allocation: Allocation, first_bin: int, slot: int, antennas: int) -> Reference:
    """For an allocation whose lowest subcarrier is in ``first_bin``."""
    blocks = min(len(allocation.blocks), _MOST_BLOCKS)
    antenna_step = math.ceil(antennas * blocks / _MOST_EVIDENCE)
    return _reference(allocation, first_bin, slot, blocks, _MOST_SYMBOLS, antenna_step)


def coarse_reference(allocation: Allocation, first_bin: int, slot: int, antennas: int) -> Reference:
    """Far less of the same, which is enough for a user who is over the noise."""
    blocks = min(len(allocation.blocks), _COARSE_PRBS)
    antenna_step = math.ceil(antennas / _COARSE_ANTENNAS)
    return _reference(allocation, first_bin, slot, blocks, _COARSE_SYMBOLS, antenna_step)


def margin(timing: Timing) -> int:
    """Samples by which a slot may stick out of its recording. They are taken to be 0."""
    return timing.size // 2


def _starts(recording: Recording, timing: Timing) -> range:
    return range(-margin(timing), recording.length - timing.length + margin(timing) + 1)


def trials(recording: Recording, timing: Timing, reference: Reference) -> float:
    """The independent starts that a search tries."""
    return len(_starts(recording, timing)) / timing.size * reference.trials_in_a_symbol


def _stretches(
    recording: Recording, timing: Timing, reference: Reference, hops_to_a_symbol: int
) -> Iterator[_Stretch]:
    """For each half of a slot in which one could begin."""
    hop = max(timing.size // hops_to_a_symbol, 1)
    count = math.ceil(1 / (hops_to_a_symbol * reference.lag_step))
    lags = Lags((PREFIX - count * reference.lag_step) / 2, reference.lag_step, count)
    advances = np.rint(lags.times * timing.size).astype(int)
    starts = _starts(recording, timing)
    hops = range(starts.start - hop, starts.stop, hop)
    in_stretch = timing.length // (2 * hop)
    at_once = max(recording.hops_at_once // in_stretch, 1) * in_stretch

    def among(firsts: Array) -> Iterator[_Stretch]:
        cut = Cut(
            firsts=np.add.outer(firsts, timing.starts[reference.symbols]).ravel(),
            size=timing.size,
            bins=reference.bins[reference.places.ravel()],
            factors=reference.descramblers.reshape(len(reference.symbols), -1),
            antenna_step=reference.antenna_step,
            tamed=True,
        )
        found = move(recording.shares(cut, reference.declared, reference.dmrs_type, lags), np)
        for first in range(0, len(firsts), in_stretch):
            part = slice(first, first + in_stretch)
            own, both = found[part].swapaxes(0, 1)
            times = np.add.outer(firsts[part], advances)
            yield _Stretch(_peak(own, times, both), _peak(both, times, both))

    for index in range(0, len(hops), at_once):
        batch = hops[index : index + at_once]
        yield from among(np.arange(batch.start, batch.stop, batch.step))


def _peak(curve: Array, starts: Array, both: Array) -> _Peak:
    index = np.unravel_index(curve.argmax(), curve.shape)
    return _Peak(float(curve[index]), int(starts[index]), float(both[index]))


def _strongest(stretches: Iterable[_Stretch]) -> _Stretch:
    return reduce(lambda one, other: _Stretch(*map(max, one, other)), stretches)


def _start_of(peaks: _Stretch, timing: Timing, reference: Reference, repeats: float) -> int:
    """A port's DMRS is nearly its partner's, a fraction of a symbol later. So a strong partner who
    was not declared draws the search to a wrong start, where both together fit less well."""
    own, both = peaks
    deviation = math.sqrt(2 * reference.declared.size / repeats) / reference.places.size
    is_better = both.share > max(_BETTER_FIT * own.both, own.both + _SURE_DEVIATIONS * deviation)
    is_near = abs(both.start - own.start) <= timing.size / 2 + timing.prefixes.min()
    return int(both.start if is_better and is_near else own.start)


def _thoroughly(recording: Recording, timing: Timing, reference: Reference) -> Iterator[_Stretch]:
    hops = _NARROW_HOPS if reference.blocks <= _NARROW_BLOCKS else _HOPS
    return _stretches(recording, timing, reference, hops)


def _most_repeats(recording: Recording, reference: Reference) -> int:
    return len(range(0, recording.antennas, reference.antenna_step)) * len(reference.symbols)


def coarse_start(recording: Recording, timing: Timing, coarse: Reference) -> int | None:
    """None unless it is sure. A GPU skips it, since it would have to wait to see that."""
    if recording.xp is not np:
        return None
    own, both = _strongest(_stretches(recording, timing, coarse, _HOPS))
    chance = coarse.chance(own.share, len(coarse.symbols))  # as if the antennas were one
    is_sure = chance * trials(recording, timing, coarse) < _BEYOND_DOUBT
    return int(own.start) if is_sure and both.share < _BETTER_FIT * own.both else None


def thinned(reference: Reference, coarse: Reference, antennas: int) -> Reference:
    """With fewer antennas, among which are those of a ``coarse`` that was sure."""
    least = max(math.ceil(antennas / _SURE_ANTENNAS), reference.antenna_step)
    steps = (step for step in range(least, 2 * least) if coarse.antenna_step % step == 0)
    return reference._replace(antenna_step=next(steps, reference.antenna_step))


def likeliest_start(recording: Recording, timing: Timing, reference: Reference) -> int:
    peaks = _strongest(_thoroughly(recording, timing, reference))
    return _start_of(peaks, timing, reference, _most_repeats(recording, reference))


def likely_starts(recording: Recording, timing: Timing, reference: Reference) -> Iterator[int]:
    """In order, each that stands out of the noise and is the best within nearly a slot of it.

    Nearer than that, some of a slot's DMRS fit the places of others.
    """
    repeats = _most_repeats(recording, reference)
    rarity = FALSE_ALARMS / trials(recording, timing, reference)
    reach = timing.length - timing.size / 2
    nothing = [_Stretch(_Peak(), _Peak())] * _NEIGHBOURS
    window = deque(nothing, maxlen=2 * _NEIGHBOURS + 1)
    for stretch in itertools.chain(_thoroughly(recording, timing, reference), nothing):
        window.append(stretch)
        own = window[-1 - _NEIGHBOURS].own
        peaks = _strongest(each for each in window if abs(each.own.start - own.start) < reach)
        if peaks.own is own and reference.chance(own.share, repeats) < rarity:
            yield _start_of(peaks, timing, reference, repeats)


def eigenbeams(band: Array) -> Array:
    """(beam, antenna), the strongest first. What they hear of the band is uncorrelated.

    A signal that all antennas hear makes them one witness, but each beam is a witness of its own.
    """
    values = band.swapaxes(0, 1).reshape(band.shape[1], -1)
    covariance = values @ adjoint(values)
    scales = 1 / np.sqrt(covariance.diagonal().real + 1e-30)
    _, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    return adjoint(vectors)[::-1] * scales


class _Evidence(NamedTuple):
    chance: float
    """That noise, or another signal, would fit the DMRS as well."""
    beams: int
    """How many of the strongest show it best."""


def _evidence(by_beam: Array, reference: Reference) -> _Evidence:
    """From shares (beam, 2, lag). A strong partner marks the slot as well as the user does."""
    counts = np.minimum(2 ** np.arange((len(by_beam) - 1).bit_length() + 1), len(by_beam))
    own, both = np.cumsum(by_beam, axis=0)[counts - 1].max(axis=-1).T / counts
    repeats = counts * len(reference.symbols)
    chances = np.array([reference.chance(own, repeats), reference.chance(both, repeats, True)])
    best = chances.min(axis=0).argmin()
    return _Evidence(float(chances.min()) * chances.size, int(counts[best]))


def _summit(curve: Array, index: int) -> float:
    """Where a parabola through the curve's points about ``index`` is highest."""
    before, top, after = curve[index - 1 : index + 2]
    bend = 2 * top - before - after
    fraction = (after - before) / (2 * bend) if bend > 0 else 0
    return index + float(min(max(fraction, -0.5), 0.5))


def _first_arrival(curve: Array, strongest: int, reach: int, height: float) -> float:
    """The earliest peak above ``height``, at most ``reach`` points before the ``strongest``."""
    for index in range(max(strongest - reach, 1), strongest):
        if curve[index] > max(height, curve[index - 1], curve[index + 1]):
            return _summit(curve, index)
    return _summit(curve, strongest)


def estimate_timing(
    band: Array, timing: Timing, reference: Reference, start: int
) -> TimingEstimate:
    """Look a prefix either way of ``start``.

    ``band`` is (symbol, antenna, bin) on the host, from windows that ``timing`` gives that start.
    Its first symbols are those of the DMRS.
    """
    either_way = timing.prefixes.min() / timing.size
    if reference.declared.all(axis=1).any():
        either_way = min(either_way, _BEFORE_THE_ALIAS)
    reach = math.ceil(either_way / reference.lag_step)
    earliest = timing.advance / timing.size - (reach + 1) * reference.lag_step
    lags = Lags(earliest, reference.lag_step, 2 * reach + 3)
    table = steering(reference.dmrs_type, reference.blocks, lags, band.dtype)
    beams = eigenbeams(band)
    pilots = (beams @ band[: len(reference.symbols)])[:, :, reference.places]
    pilots = pilots * reference.descramblers[:, None].astype(band.dtype)
    by_beam = shares(pilots.swapaxes(0, 1)[:, :, None], reference.declared, table)
    evidence = _evidence(by_beam, reference)
    curve = by_beam[: evidence.beams, 0].mean(axis=0)
    strongest = 1 + int(curve[1:-1].argmax())

    # The FFT window has little room for a user who is earlier than the start, and more for later.
    height = reference.floor + _RIVAL * (curve[strongest] - reference.floor)
    arrival = earliest + reference.lag_step * _first_arrival(curve, strongest, reach // 2, height)
    resolution = max(round(1 / (len(reference.bins) * reference.lag_step)), 1)
    resolved = np.arange(strongest % resolution, lags.number, resolution)
    paths = table[:, resolved[curve[resolved] >= min(height, curve[strongest])]]
    start += round(arrival * timing.size) - timing.advance
    return TimingEstimate(start, evidence.chance, beams[: evidence.beams], paths)
