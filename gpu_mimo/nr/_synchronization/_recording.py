"""A recording, and the two passes over its samples, as array code. Back ends compile them."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import complex_dtype, fft_of, module_of, power
from ..._core.constants import constant
from ..._core.pairs import widened
from ..._core.types import Array, Module
from .._standard._allocation import BLOCK, pilot_pattern

CLIP_LEVEL = 2.5
"""Over the geometric mean of a row of pilots. It clips 3% of Gaussian ones, and any tone."""
_WINDOW_BYTES = 2 << 20  # transformed at a time, so that they stay in the cache


class Cut(NamedTuple):
    """Windows to transform, and the bins to keep of each. The FFT is unitary."""

    firsts: Array
    """(window,): each one's first sample. What lies outside the recording is 0."""
    size: int
    bins: Array
    factors: Array
    """(n, bin): the kept bins of window w are multiplied by row w mod n."""
    taper: Array | None = None
    """(size,): by which each window's samples are multiplied."""
    antenna_step: int = 1
    tamed: bool = False
    """Whether samples that are not finite count as 0."""


class Lags(NamedTuple):
    """Times by which a window may begin before its symbol does, evenly spaced, in symbols."""

    first: float
    step: float
    number: int

    @property
    def times(self) -> Array:
        return self.first + self.step * np.arange(self.number)


@lru_cache(maxsize=64)
def steering(dmrs_type: int, blocks: int, lags: Lags, dtype: np.dtype[Any]) -> Array:
    """(pilot, lag): what brings a CDM group's pilots into phase at each lag."""
    pilots = (BLOCK * np.arange(blocks)[:, None] + pilot_pattern(dmrs_type)).ravel()
    return np.exp(2j * np.pi * np.outer(pilots, lags.times)).astype(dtype)


def steering_for(
    cut: Cut, declared: Array, dmrs_type: int, lags: Lags, dtype: np.dtype[Any], xp: Module
) -> Array:
    """For a cut whose bins are the pilots of the ``declared`` groups."""
    blocks = len(cut.bins) // len(declared) // len(pilot_pattern(dmrs_type))
    return constant(xp, steering, dmrs_type, blocks, lags, dtype)


def roots(size: int, dtype: np.dtype[Any]) -> Array:
    """Of unity, for a kernel's transform."""
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(dtype)


def levelled(pilots: Array) -> Array:
    """Rows of ``pilots`` without their outliers, at the norm that makes a perfect match 1."""
    xp = module_of(pilots)
    tiny = float(np.finfo(pilots.dtype).tiny)
    sizes = xp.maximum(xp.abs(pilots), tiny)
    limit = CLIP_LEVEL * xp.exp(xp.log(sizes).mean(axis=-1, keepdims=True))
    clipped = pilots * (1 / xp.maximum(sizes, limit))
    energy = power(clipped).sum(axis=-1, keepdims=True)
    return clipped * (1 / xp.sqrt(xp.maximum(energy * pilots.shape[-1], tiny)))


def by_partner(pilots: Array, steering: Array) -> Array:
    """(..., partner, lag): the correlation of ``pilots (..., pilot)`` with each cover code."""
    xp = module_of(pilots)
    rows = pilots.reshape(-1, pilots.shape[-1])
    even = xp.ascontiguousarray(rows[:, 0::2]) @ xp.ascontiguousarray(steering[0::2])
    odd = xp.ascontiguousarray(rows[:, 1::2]) @ xp.ascontiguousarray(steering[1::2])
    return xp.stack([even + odd, even - odd], axis=1).reshape(*pilots.shape[:-1], 2, -1)


def shares(pilots: Array, declared: Array, steering: Array) -> Array:
    """The parts of the pilots' energy that the ports explain, as (hop, 2, lag).

    ``pilots`` is (hop, symbol, antenna, group, pilot), and ``declared`` (group, partner). The first
    share is that of the declared ports, and the second that of both partners in each group.
    """
    xp = module_of(pilots)
    by_port = power(by_partner(levelled(pilots), steering)).mean(axis=(1, 2))
    own = by_port * xp.asarray(declared[:, :, None].astype(by_port.dtype))
    return xp.stack([own.sum(axis=2).mean(axis=1), by_port.sum(axis=2).mean(axis=1)], axis=1)


class Recording:
    """``samples (antenna, time)``, which are worked on where they are."""

    hops_at_once = 256
    """Whose shares are read together. That bounds the memory that a long recording takes."""

    def __init__(self, samples: Array) -> None:
        self.samples = samples
        self.xp = module_of(samples)
        self.antennas, self.length = samples.shape
        self.dtype = complex_dtype(samples.dtype)

    def antennas_in(self, cut: Cut) -> int:
        return len(range(0, self.antennas, cut.antenna_step))

    def _excerpt(self, first: int, beyond: int, antenna_step: int) -> Array:
        """Those samples, with zeros where the recording has none."""
        start = min(max(first, 0), beyond)
        stop = max(min(beyond, self.length), start)
        inside = widened(self.samples[::antenna_step, start:stop])
        if inside.shape[1] == beyond - first:
            return inside
        padded = self.xp.zeros((len(inside), beyond - first), self.dtype)
        padded[:, start - first : stop - first] = inside
        return padded

    def _transformed(self, cut: Cut, firsts: list[int]) -> Array:
        xp = self.xp
        earliest = min(firsts)
        excerpt = self._excerpt(earliest, max(firsts) + cut.size, cut.antenna_step)
        windows = xp.stack([excerpt[:, first - earliest :][:, : cut.size] for first in firsts])
        windows = windows.astype(self.dtype, copy=False)
        if cut.tamed and not (xp is np and np.isfinite(excerpt.sum())):
            windows = xp.where(xp.isfinite(windows), windows, 0)
        if cut.taper is not None:
            windows *= xp.asarray(cut.taper.astype(self.dtype))
        in_place = {"overwrite_x": True} if xp is np else {}
        spectra = fft_of(xp).fft(windows, axis=-1, norm="ortho", **in_place)
        return xp.take(spectra, xp.asarray(cut.bins % cut.size), axis=-1)

    def _fill(self, cut: Cut, spectra: Array) -> None:
        """``spectra`` is (window, antenna, bin), in any memory order."""
        window_bytes = spectra.shape[1] * cut.size * self.dtype.itemsize
        step = max(_WINDOW_BYTES // window_bytes, 1) if self.xp is np else len(spectra)
        factors = cut.factors.astype(self.dtype)[:, None]
        with np.errstate(all="ignore"):
            for first in range(0, len(spectra), step):
                windows = np.arange(first, min(first + step, len(spectra)))
                found = self._transformed(cut, cut.firsts[windows].tolist())
                found *= self.xp.asarray(factors[windows % len(factors)])
                spectra[first : first + step] = found

    def spectra(self, cut: Cut) -> Array:
        """(window, antenna, bin)."""
        shape = (len(cut.firsts), self.antennas_in(cut), len(cut.bins))
        spectra = self.xp.empty(shape, self.dtype)
        self._fill(cut, spectra)
        return spectra

    def fill_grid(self, cut: Cut, grid: Array) -> None:
        """The same into a contiguous ``grid (window, bin, antenna)``."""
        self._fill(cut, grid.swapaxes(1, 2))

    def _hops_in_memory(self, hop_bytes: int, hop: int) -> int:
        """How many to take at a time, if each leaves so many bytes and is ``hop`` samples on."""
        return max(_WINDOW_BYTES // hop_bytes, 1)

    def _fill_shares(self, pilots: Array, declared: Array, table: Array, out: Array) -> None:
        with np.errstate(all="ignore"):
            out[...] = shares(pilots, declared, table)

    def shares(self, cut: Cut, declared: Array, dmrs_type: int, lags: Lags) -> Array:
        """See the function. The cut has a window for each DMRS symbol of each hop, in turn."""
        symbols = len(cut.factors)
        hops = len(cut.firsts) // symbols
        table = steering_for(cut, declared, dmrs_type, lags, self.dtype, self.xp)
        found = self.xp.empty((hops, 2, lags.number), np.finfo(self.dtype).dtype)
        antennas = self.antennas_in(cut)
        hop_bytes = symbols * antennas * len(cut.bins) * self.dtype.itemsize
        hop = max(int(cut.firsts[-symbols] - cut.firsts[0]) // hops, 1)
        step = self._hops_in_memory(hop_bytes, hop)
        for first in range(0, hops, step):
            firsts = cut.firsts[symbols * first : symbols * (first + step)]
            pilots = self.spectra(cut._replace(firsts=firsts))
            pilots = pilots.reshape(-1, symbols, antennas, len(declared), len(table))
            self._fill_shares(pilots, declared, table, found[first : first + step])
        return found
