"""Learns each port's power-delay profile from its pilots, and smooths across frequency by it.

An observation is modelled as white noise plus independent paths on a grid of delays, for each of
its two ports. Antennas, DMRS and windows along the band are snapshots of that model, and its powers
are those under which the snapshots are most likely. Delays are in cycles per subcarrier.

A window's pilots lie symmetrically about its middle. Folded there into sums and differences, a path
is a cosine and a sine, so all the algebra is real.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import module_of
from .._core.backend import Backend
from .._core.covariance import inverse_of
from .._core.types import Array
from ._allocation import BLOCK, Allocation

_WINDOW, _HOP = 8, 6  # resource blocks
_PREFIX = 144 / 2048
_ITERATIONS = 4
_LEAST_NOISE = 1e-7  # of an observation's power: the rounding of its sample covariance


class Windows:
    """Overlapping stretches of an allocation, and the model of one of them."""

    def __init__(self, allocation: Allocation) -> None:
        blocks, per_block, dmrs = len(allocation.blocks), len(allocation.pattern), allocation.dmrs
        size = min(blocks, _WINDOW)
        count, half = math.ceil((blocks - size) / _HOP) + 1, per_block * size // 2
        starts = np.linspace(0, blocks - size, count).round().astype(int)
        self.size, self.per_block, self.independent = size, per_block, blocks / size
        self.members = starts[:, None] + np.arange(size)
        """(window, block)."""
        self.halves = (
            per_block * starts[:, None]
            + np.stack([np.arange(half), np.arange(2 * half - 1, half - 1, -1)])[:, None]
        )
        """(2, window, pilot): the lower half's pilots, and their mirror images."""
        nearest = abs(np.arange(blocks)[:, None] - starts - (size - 1) / 2).argmin(axis=1)
        self._blocks = nearest * size + np.arange(blocks) - starts[nearest]
        one, mirror = np.eye(half), np.eye(half)[::-1]
        self.unfolding = np.block([[one, -1j * one], [mirror, 1j * mirror]]) / 2
        """From folded values back to pilots."""

        middle = allocation.subcarriers[0, 2 * half - 1] / 2
        self.positions = allocation.subcarriers[0, :half] - middle
        shifts = dmrs.type * (np.array(allocation.used) // dmrs.length)
        self.subcarriers = np.arange(BLOCK * size) - middle - shifts[:, None]
        """(observation, subcarrier), from the middle of its pilots, as ``positions`` are."""

        # A port's delays end where they would pass for its partner's. Without one they go further.
        partnered = len(allocation.seats) > len(allocation.used)
        span = 1 / 6 if dmrs.type == 2 else 1 / 4 if partnered else 3 / 8
        points = max(round(2 * span * BLOCK * size), 16)
        self.delays = -_PREFIX + span * np.arange(points) / points
        self.oversampling = points / (span * BLOCK * size)
        self.responses = np.exp(-2j * np.pi * self.subcarriers[:, :, None] * self.delays)
        waves = 2**0.5 * np.exp(2j * np.pi * np.outer(self.positions, self.delays))
        cover = 1 - 2 * (np.arange(half) % 2)[:, None]
        self._waves = np.concatenate([waves, 1j * cover * waves], axis=1)
        taken = np.isin(np.arange(2 * len(shifts)), allocation.seats)[:, None]
        self.prior = (taken / (1 + 0.3 * (self.delays / _PREFIX + 0.3) ** 2)).reshape(
            len(shifts), -1
        )
        """(observation, 2 x delay): where paths are looked for first; 0 for a port not in use."""

    def fold(self, values: Array, used: list[int]) -> Array:
        """(slot, observation, pilot, n) to (slot, used observation, window, folded pilot, n)."""
        xp = module_of(values)
        observations = xp.asarray(used)[:, None, None]
        lower, upper = (values[:, observations, xp.asarray(half)] for half in self.halves)
        return xp.concatenate([lower + upper, (lower - upper) * 1j], axis=3)

    def paths(self, shift: Array) -> Array:
        """(..., folded pilot, 2 x delay), with ``shift`` added to the delays.

        Those of the second port, whose cover code is odd about the middle, are also divided by i.
        """
        xp = module_of(shift)
        turn = xp.exp(2j * np.pi * shift[..., None] * xp.asarray(self.positions))[..., None]
        waves = turn * xp.asarray(self._waves)
        return xp.concatenate([waves.real, waves.imag], axis=-2)

    def among_windows(self, rows: int) -> Array:
        """For so many rows to a block: where each lies among those of all windows, in its best."""
        return np.add.outer(rows * self._blocks, np.arange(rows)).ravel()


class Profile(NamedTuple):
    """For each slot and used observation."""

    powers: Array
    """(..., 2 x delay)."""
    noise: Array
    shift: Array
    paths: Array


def _inverse_covariance(backend: Backend, paths: Array, powers: Array, noise: Array) -> Array:
    white = noise[..., None, None] * module_of(paths).eye(paths.shape[-2])
    return inverse_of(backend, (paths * powers[..., None, :]) @ paths.swapaxes(-1, -2) + white)


def _forms(matrix: Array, vectors: Array) -> Array:
    """v^T A v for each column v."""
    return (vectors * (matrix @ vectors)).sum(axis=-2)


def _trace(matrix: Array) -> Array:
    return module_of(matrix).diagonal(matrix, axis1=-2, axis2=-1).sum(axis=-1)


def _periodogram(sample: Array, paths: Array, least: Array) -> tuple[Array, Array]:
    """The power found at each delay, and its harmonic mean, which peaks hardly raise."""
    found = module_of(sample).maximum(_forms(sample, paths) / sample.shape[-1], least[..., None])
    return found, 1 / (1 / found).mean(axis=-1)


def _shift(windows: Windows, periodogram: Array, floor: Array, chance: float) -> Array:
    """How much later the grid of delays may start. It then reaches further into a long channel."""
    xp, delays = module_of(floor), windows.delays[windows.delays <= _PREFIX]
    by_port = (periodogram * xp.asarray(windows.prior > 0)).reshape(*floor.shape, 2, -1)[
        ..., : len(delays)
    ]
    strong = by_port > 0.1 * by_port.max(axis=-1, keepdims=True)
    found = strong & (by_port > floor[..., None, None] * (1 + 4 * chance))
    first = xp.where(found, xp.asarray(delays), 0.01).min(axis=(-2, -1))
    return xp.maximum(first - (0.01 + 1 / (BLOCK * windows.size)) + _PREFIX, 0)


def learn(backend: Backend, windows: Windows, snapshots: Array) -> Profile:
    """From what ``Windows.fold`` gives."""
    xp, (_, _, count, pilots, each) = module_of(snapshots), snapshots.shape
    parts = snapshots.view(snapshots.real.dtype)
    sample = (parts @ parts.swapaxes(-1, -2)).sum(axis=2, dtype=np.float64) / (2 * count * each)
    chance, least = (
        (each * windows.independent) ** -0.5,
        _LEAST_NOISE * _trace(sample) / pilots + 1e-27,
    )
    shift = _shift(windows, *_periodogram(sample, windows.paths(xp.zeros((1, 1))), least), chance)
    paths = windows.paths(shift)
    # Where two ports fill all delays, noise would pass for paths. So it starts at the periodogram's
    # floor, and the paths at what stands out from that by more than chance.
    periodogram, noise = _periodogram(sample, paths, least)
    excess = xp.maximum(
        periodogram - noise[..., None] * (1 + 1.5 * chance), 0.01 * noise[..., None]
    )
    powers = xp.asarray(windows.prior) * excess / (pilots * windows.oversampling)
    for _ in range(_ITERATIONS):
        inverse = _inverse_covariance(backend, paths, powers, noise)
        matched = inverse @ paths
        # At the most likely powers, each path's matched filter finds the power that it expects.
        # Expecting a little more keeps few snapshots from inventing paths.
        found, expected = (
            _forms(sample, matched),
            (paths * matched).sum(axis=-2) * (1 + 0.3 * chance),
        )
        powers = powers * xp.maximum(found / expected, 1e-3)
        ratio = xp.maximum(_forms(sample, inverse).sum(axis=-1) / _trace(inverse), 0)
        noise = xp.maximum(noise * ratio**1.3, least)
    return Profile(powers, noise, shift, paths)


class Smoother(NamedTuple):
    """Wiener filters over a window. The first three are for each slot, observation and its port."""

    filters: Array
    """(..., subcarrier, folded pilot)."""
    captured: Array
    """(..., subcarrier): the estimate's correlation with the channel."""
    noise: Array
    """(..., subcarrier): the noise that one DMRS leaves in the estimate."""
    residual_filters: Array
    """(slot, observation, pilot, folded pilot): to what no port explains, at the noise's power."""


def _row_products(one: Array, other: Array) -> Array:
    """The real part of each pair of rows' inner product."""
    real = one.real.dtype
    return (one.view(real)[..., None, :] @ other.view(real)[..., None])[..., 0, 0].astype(
        np.float64
    )


def design(
    backend: Backend, windows: Windows, profile: Profile, occasions: int, dtype: Array
) -> Smoother:
    """For the noise that is left once all ``occasions`` of the DMRS are averaged."""
    xp, (powers, noise, shift, paths) = module_of(profile.powers), profile
    inverse = _inverse_covariance(backend, paths, powers, noise / occasions)
    weighted = powers[..., None] * paths.swapaxes(-1, -2)
    by_port = (*noise.shape, 2, -1, paths.shape[-2])
    turn = xp.exp(-2j * np.pi * shift[..., None] * xp.asarray(windows.subcarriers))[
        :, :, None, :, None
    ]
    turn = (turn * xp.asarray(np.array([1, -1j]).reshape(2, 1, 1) * 0.5**0.5)).astype(dtype)
    responses = turn * xp.asarray(windows.responses[:, None].astype(dtype))
    cross, filters = (
        responses @ x.reshape(by_port).astype(dtype) for x in (weighted, weighted @ inverse)
    )
    # The filters allow for the factor of two that folding puts on every power.
    captured, passed = (2 * _row_products(filters, x) for x in (cross, filters))
    left = xp.asarray(windows.unfolding) @ inverse.astype(np.complex128)
    left *= (2 * _row_products(left, left))[..., None] ** -0.5
    return Smoother(filters, captured, passed * noise[:, :, None, None], left.astype(dtype))
