"""From recordings to the grids of the slots that they hold: the search, the offset and the FFT."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import move
from ..._core.types import Array
from .._setup._windows import PREFIX
from .._standard._allocation import Allocation
from . import _burst, _search
from ._cfo import Offsets, clarity, estimate_cfo, prefix_cut
from ._recording import Cut, Recording
from ._search import Reference, TimingEstimate
from ._timing import Timing, grid_cut

_ENOUGH_VALUES = 512  # at each antenna, to find the beams that hear the band
_NEARBY = 2 * PREFIX  # of a symbol: the starts that are tried about one that is given
_FALSE_BURSTS = 1e-2
"""The chance that another's burst, as long and on the same blocks, passes for the slot. It is that
of a port in a grid."""
_CLEAR_PREFIX = 4.0  # standard deviations, which noise reaches once in 3,000 tries


class Wanted(NamedTuple):
    """The slot to look for in one recording."""

    number: int
    timing: Timing
    start: int | None
    guess: int | None = None
    """In place of a search: what one has found already, among so many ``tried``."""
    tried: float = 0

    @property
    def span(self) -> range | None:
        """The samples that will be looked at, unless that may be all."""
        near = self.guess if self.start is None else self.start
        if near is None:
            return None
        return range(near - self.timing.size, near + self.timing.length + self.timing.size)


class Acquired(NamedTuple):
    found: bool
    start: int
    offset: float
    step: float
    """What was taken out; see ``_offset.Offsets``."""


def _check_start(wanted: Wanted, available: int) -> None:
    latest = available - wanted.timing.length
    slack = _search.margin(wanted.timing)
    if wanted.start is not None and not -slack <= wanted.start <= latest + slack:
        raise ValueError(
            f"too few samples: a slot of {wanted.timing.length} cannot begin at start="
            f"{wanted.start} in a recording of {available}"
        )


def _band_cut(timing: Timing, allocation: Allocation, reference: Reference, start: int) -> Cut:
    """The reference's band in its DMRS symbols; and then in others, if those hold few values."""
    with_dmrs = reference.symbols.tolist()
    others = [symbol for symbol in allocation.symbols if symbol not in with_dmrs]
    wanted = max(math.ceil(_ENOUGH_VALUES / len(reference.bins)), len(with_dmrs))
    symbols = np.array([*with_dmrs, *others][:wanted])
    return Cut(
        firsts=start + timing.starts[symbols] - timing.advance,
        size=timing.size,
        bins=reference.bins,
        factors=np.outer(timing.corrections[symbols], np.ones(len(reference.bins))),
        antenna_step=reference.antenna_step,
        tamed=True,
    )


def _on_host(recording: Recording, cuts: Sequence[Cut]) -> list[Array]:
    """The cuts' spectra, after one wait, with each antenna's peak at 1 so that powers fit."""
    found = [recording.spectra(cut) for cut in cuts]
    if recording.xp is not np:
        joined = move(recording.xp.concatenate([each.reshape(-1) for each in found]), np)
        parts = np.split(joined, np.cumsum([each.size for each in found])[:-1])
        found = [part.reshape(each.shape) for part, each in zip(parts, found, strict=True)]
    peaks = np.max([abs(each).max(axis=(0, 2), keepdims=True) for each in found], axis=0)
    scales = 1 / np.maximum(peaks, np.finfo(peaks.dtype).tiny)
    return [each * scales for each in found]


def _by_prefixes(
    recording: Recording, allocation: Allocation, timing: Timing, reference: Reference, start: int
) -> int:
    """A start that is a cover code's period away, if the cyclic prefixes are clear there.

    Two partners together fit the pilots nearly as well there, so in noise the search can slip.
    """
    period = round(timing.size / (4 if reference.dmrs_type == 1 else 6))
    starts = [start, start - period, start + period]
    cuts = [prefix_cut(timing, reference, allocation.symbols, each) for each in starts]
    clarities = [clarity(prefixes, timing) for prefixes in _on_host(recording, cuts)]
    return starts[int(np.argmax(clarities))] if max(clarities) > _CLEAR_PREFIX else start


def _is_found(
    recording: Recording,
    allocation: Allocation,
    timing: Timing,
    reference: Reference,
    seen: TimingEstimate,
    tried: float,
) -> bool:
    """Whether what was ``seen`` is more than the best of so many starts would show by chance."""
    nearby = reference.trials_in_a_symbol * _NEARBY
    if seen.chance * max(tried, nearby) < _search.FALSE_ALARMS:
        return True
    symbols = allocation.symbols
    around = _burst.surroundings(timing, symbols, seen.start, recording.length)
    # Other bursts could lie beyond those symbols, and each would be another chance.
    chance = seen.chance * max(tried / len(around), reference.trials_in_a_symbol)
    if not tried or chance > _FALSE_BURSTS:
        return False
    (spectra,) = _on_host(recording, [_burst.burst_cut(timing, reference, around, seen.start)])
    return chance < _FALSE_BURSTS * _burst.burst_probability(spectra, around, symbols)


def occurrences(
    recording: Recording, allocation: Allocation, first_bin: int, number: int, timing: Timing
) -> list[Wanted]:
    """Each place in the recording that may hold a slot of this number, in order."""
    reference = _search.reference_of(allocation, first_bin, number, recording.antennas)
    tried = _search.trials(recording, timing, reference)
    guesses = _search.likely_starts(recording, timing, reference)
    return [Wanted(number, timing, None, guess, tried) for guess in guesses]


def acquire(
    recording: Recording, allocation: Allocation, first_bin: int, wanted: Wanted, grid: Array
) -> Acquired:
    """Find the slot, and fill the allocation's ``grid (symbol, subcarrier, antenna)`` with it."""
    _check_start(wanted, recording.length)
    timing = wanted.timing
    place = (allocation, first_bin, wanted.number, recording.antennas)
    reference = _search.reference_of(*place)
    guess = wanted.guess if wanted.start is None else wanted.start
    tried = wanted.tried
    if guess is None:
        coarse = _search.coarse_reference(*place)
        guess = _search.coarse_start(recording, timing, coarse)
        if guess is None:
            guess = _search.likeliest_start(recording, timing, reference)
        elif len(allocation.occasions) > 1:
            reference = _search.thinned(reference, coarse, recording.antennas)
        tried = _search.trials(recording, timing, reference)

    def look(start: int) -> list[Array]:
        band = _band_cut(timing, allocation, reference, start)
        return _on_host(recording, [band, prefix_cut(timing, reference, allocation.symbols, start)])

    band, prefixes = look(guess)
    is_ambiguous = wanted.start is None and reference.declared.all(axis=1).any()
    is_extended = 4 * timing.prefixes.min() >= timing.size  # then a slip still meets some prefix
    if is_ambiguous and (is_extended or clarity(prefixes, timing) < _CLEAR_PREFIX):
        better = _by_prefixes(recording, allocation, timing, reference, guess)
        if better != guess:
            guess = better
            band, prefixes = look(guess)
    seen = _search.estimate_timing(band, timing, reference, guess)
    found = _is_found(recording, allocation, timing, reference, seen, tried)
    offsets = Offsets(0.0)
    if found:
        offsets = estimate_cfo(band, prefixes, timing, allocation, reference, seen)

    start = seen.start if wanted.start is None else wanted.start
    bins = first_bin + np.arange(allocation.is_data.shape[1])
    recording.fill_grid(grid_cut(timing, np.array(allocation.symbols), bins, start, *offsets), grid)
    return Acquired(found or wanted.start is not None, start, *offsets)
