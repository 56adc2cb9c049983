"""Finds a slot in a recording by its DMRS.

At each possible start, the *share* is the part of the energy in the allocation's band that matched
filters find to be DMRS, as a mean over the antennas and the DMRS symbols. It needs no channel, and
no knowledge of the noise or of the antennas' gains.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core import shrinkage
from .._core.arrays import fft_of, module_of, move, power
from .._core.types import Array
from ._allocation import BLOCK, Allocation
from ._samples import Timing, excerpt, transform

FALSE_ALARMS = 1e-3
"""The chance that a recording without the slot seems to have it."""
_STRETCH = 8
"""FFT sizes that are filtered at a time. All but one of them give starts."""
_LOOK = 4
"""The same for a closer look at one start."""
_MOST_EVIDENCE = 1024
"""Blocks times antennas. So many find a user who is 20 dB under the noise; more only cost time."""
_OVERSAMPLING = 2
_QUIET = 1e-6
"""Of a stretch's energy: less in a window is the ringing of the band filter, not a signal."""
_BETTER_FIT = 1.15
"""A start that is wrong by a cover code's period has at most 0.7 of the right one's share."""
_SURE_DEVIATIONS = 4.0
_RIVAL = 0.25
"""Of the strongest path's share: an earlier one that sets the start. Side lobes have 0.05."""


class Reference(NamedTuple):
    """The DMRS that is looked for, in the middle of the allocation."""

    symbols: Array
    """In the slot."""
    bins: Array
    pilots: Array
    """(symbol, sequence, bin), at unit energy: both partners of each CDM group that has a user."""
    declared: Array
    """(sequence,): True if a user sends it."""


class Sighting(NamedTuple):
    start: int
    """At which the slot begins, on the first of the strong paths."""
    found: bool
    """False if noise, or other signals, would fit as well somewhere."""
    antennas: float
    """How many independent ones the band shows there."""


def reference_of(allocation: Allocation, first_bin: int, slot: int, antennas: int) -> Reference:
    """For an allocation whose lowest subcarrier is in ``first_bin``."""
    blocks = min(len(allocation.blocks), max(_MOST_EVIDENCE // antennas, 1))
    first = BLOCK * ((len(allocation.blocks) - blocks) // 2)
    groups = sorted({port.group for port in allocation.ports})
    sequences = allocation.sequences(slot).reshape(-1, *allocation.subcarriers.shape)
    pilots: Array = np.zeros((len(sequences), len(groups), 2, allocation.is_data.shape[1]), complex)
    for n, group in enumerate(groups):
        pilots[:, n][..., allocation.subcarriers[group]] = sequences[:, group, None]
        pilots[:, n, 1, allocation.subcarriers[group, 1::2]] *= -1
    pilots = pilots[..., first : first + BLOCK * blocks].reshape(len(sequences), -1, BLOCK * blocks)
    sent = {(port.group, port.frequency_cover) for port in allocation.ports}
    return Reference(
        symbols=allocation.symbols.start + allocation.occasions.ravel(),
        bins=first_bin + first + np.arange(BLOCK * blocks),
        pilots=pilots / math.sqrt(blocks * len(allocation.pattern)),
        declared=np.array([(group, cover) in sent for group in groups for cover in (0, 1)]),
    )


def tamed_excerpt(samples: Array, first: int, count: int) -> Array:
    """An ``excerpt`` with 0 for what is not finite, and each antenna's peak near 1."""
    xp = module_of(samples)
    cut = excerpt(samples, first, count)
    parts = cut.view(cut.real.dtype)

    def peaks() -> Array:
        return xp.maximum(parts.max(axis=-1), -parts.min(axis=-1))

    peak = peaks()
    if not xp.isfinite(peak).all():
        cut[~xp.isfinite(cut)] = 0
        peak = peaks()
    parts *= 1 / xp.maximum(peak[:, None], float(np.finfo(peak.dtype).tiny))
    return cut


class _MatchedFilters:
    """Filters ``stretch`` FFT sizes of samples at a time, at the rate that the band needs."""

    def __init__(self, timing: Timing, bins: Array, pilots: Array, stretch: int) -> None:
        self._length = stretch * timing.size
        band = stretch * bins[0] - stretch // 2 + np.arange(stretch * len(bins))
        self._band = band % self._length
        self._points = 1 << (_OVERSAMPLING * len(band) - 1).bit_length()
        self._window = self._points // stretch
        self.step = self._length / self._points
        """Samples from one start to the next."""
        self.count = self._points - self._window
        """The starts that one stretch gives."""

        spectrum = np.zeros((*pilots.shape[:2], timing.size), complex)
        spectrum[..., bins % timing.size] = pilots
        responses = np.fft.fft(np.fft.ifft(spectrum), self._length)[..., self._band].conj()
        energy = power(responses).sum(axis=-1, keepdims=True) / self._points
        self._responses = responses / np.sqrt(energy)

    def shares(self, samples: Array, firsts: Array) -> Array:
        """(sequence, start), on the host. Each DMRS symbol's earliest window is at ``firsts``."""
        xp = module_of(samples)
        fft = fft_of(xp)
        total = 0
        for first, responses in zip(firsts.tolist(), self._responses, strict=True):
            spectrum = fft.fft(tamed_excerpt(samples, first, self._length), axis=-1)
            spectrum = xp.take(spectrum, xp.asarray(self._band), axis=-1)
            running = xp.cumsum(power(fft.ifft(spectrum, self._points)), axis=-1, dtype=np.float64)
            energy = running[:, self._window :] - running[:, : self.count]
            energy = xp.maximum(energy, _QUIET * running[:, -1:]) + 1e-300
            live = xp.maximum((running[:, -1] > 0).sum(), 1)
            by_sequence = []
            for response in responses.astype(spectrum.dtype):
                matched = fft.ifft(spectrum * xp.asarray(response), self._points)
                by_sequence.append((power(matched[:, : self.count]) / energy).sum(axis=0) / live)
            total = total + xp.stack(by_sequence)
        return move(total, np) / len(firsts)


def margin(timing: Timing) -> int:
    """Samples by which a slot may stick out of its recording. They are taken to be 0."""
    return timing.size // 2


def _likeliest_start(samples: Array, timing: Timing, reference: Reference) -> tuple[int, float]:
    """The start with the largest share, and how many independent starts there were to try."""
    pilots = reference.pilots[:, reference.declared]
    filters = _MatchedFilters(timing, reference.bins, pilots, _STRETCH)
    earliest = -margin(timing)
    latest = samples.shape[-1] - timing.length + margin(timing)
    best_share = -1.0
    best_start = 0
    for first in range(earliest, latest + 1, round(filters.step * filters.count)):
        shares = filters.shares(samples, first + timing.starts[reference.symbols]).sum(axis=0)
        shares = shares[: int((latest - first) / filters.step) + 1]
        if shares.max() > best_share:
            best_share = shares.max()
            best_start = first + round(int(shares.argmax()) * filters.step)
    return best_start, (latest - earliest) / filters.step


def _independent_antennas(
    samples: Array, timing: Timing, reference: Reference, start: int
) -> float:
    """What the antennas are worth as witnesses. A signal that all of them hear makes them one."""
    slot = tamed_excerpt(samples, start, timing.length)
    grid = transform(slot, timing, np.arange(len(timing.starts)), reference.bins)
    values = grid.reshape(-1, len(samples))
    values = values * (1 / module_of(values).sqrt(power(values).mean(axis=0) + 1e-30))
    trace, squares, _ = (float(each) for each in shrinkage.power_sums(values))
    unbiased = squares / max(trace**2, 1e-300) - 1 / len(values)
    return 1 / min(max(unbiased, 1 / len(samples)), 1)


def _peak(curve: Array, among: Array) -> tuple[float, float]:
    """Where ``curve`` is highest ``among`` its points, between them by a parabola; and how high."""
    index = int(np.where(among, curve, -1).argmax())
    before, top, after = curve[index - 1 : index + 2]
    bend = 2 * top - before - after
    fraction = (after - before) / (2 * bend) if bend > 0 else 0
    return index + min(max(fraction, -0.5), 0.5), float(top)


def _first_arrival(curve: Array, strongest: float, reach: float, floor: float) -> float:
    """The earliest peak that rivals the ``strongest``, at most ``reach`` points before it."""
    height = floor + _RIVAL * (curve[round(strongest)] - floor)
    for index in range(math.ceil(strongest - reach), round(strongest)):
        if curve[index] > max(height, curve[index - 1], curve[index + 1]):
            return _peak(curve, np.arange(len(curve)) == index)[0]
    return strongest


def sight(samples: Array, timing: Timing, reference: Reference, given: int | None) -> Sighting:
    """Search ``samples (antenna, time)``; or with a ``given`` start, only a prefix either way."""
    from scipy.special import betainc

    start, trials = _likeliest_start(samples, timing, reference) if given is None else (given, 0)
    filters = _MatchedFilters(timing, reference.bins, reference.pilots, _LOOK)
    first = start - timing.size
    shares = filters.shares(samples, first + timing.starts[reference.symbols])
    distance = abs(filters.step * np.arange(filters.count) - timing.size)
    near = distance <= timing.prefixes.min()
    sequences = int(reference.declared.sum())
    declared = shares[reference.declared].sum(axis=0)
    place, share = _peak(declared, near)

    antennas = _independent_antennas(samples, timing, reference, start)
    repeats = antennas * len(reference.symbols)
    others = len(reference.bins) - sequences
    by_chance = betainc(others * repeats, sequences * repeats, max(1 - share, 0))
    found = by_chance * max(trials, near.sum()) < FALSE_ALARMS

    # The FFT window has little room for a user who is earlier than the start, and more for later.
    reach = timing.prefixes.min() / 2 / filters.step
    arrival = _first_arrival(declared, place, reach, floor=sequences / len(reference.bins))

    # A port's DMRS is nearly its partner's, a fraction of a symbol later. So a strong partner who
    # was not declared draws the search to a wrong start, where both together fit less well.
    if given is None and not reference.declared.all():
        both = shares.sum(axis=0)
        other_place, other_share = _peak(both, distance <= timing.size / 2 + timing.prefixes.min())
        deviation = math.sqrt(2 * len(shares) / repeats) / len(reference.bins)
        here = both[round(place)]
        if other_share > max(_BETTER_FIT * here, here + _SURE_DEVIATIONS * deviation):
            arrival = other_place
    return Sighting(first + round(arrival * filters.step), bool(found), antennas)
