"""Fits each port's power delay profile (PDP) to its pilots, and designs filters by it.

An observation is modelled as white noise plus independent paths on a grid of delays, for both of
its ports, declared or not. Antennas, DMRS and windows are snapshots of that model, and its powers
are those under which the snapshots are most likely. docs/receiver-method.md has the formulas.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import adjoint, module_of, power
from ..._core.backend import Backend
from ..._core.covariance import inverse_of
from ..._core.types import Array
from .._setup._windows import PREFIX, PathModel, Windows
from .._standard._allocation import Allocation

ITERATIONS = 4
"""More would fit the noise of few snapshots, and gain nothing with many."""
LEAST_NOISE = 1e-6
"""Of an observation's power: a little above the rounding of its sample covariance."""
NOTHING = 1e-20
"""The noise of an observation that is all 0, over the square of the slot's peak."""
STRONG_PATH = 0.1
"""Of the strongest: a path that the grid of delays has to cover."""
CLEAR_PATH = 4.0
"""Standard deviations above the floor that such a path must stand, too."""
EARLY_MARGIN = 0.01
"""Of a symbol: the grid begins this much, and one resolution cell, before the first path."""
LIKELY_PATH = 1.5
"""Standard deviations above the floor from which the periodogram counts as a first guess."""
LEAST_GUESS = 0.01
"""Of the floor. A power that began at 0 could never grow."""
SCEPTICISM = 0.3
"""Standard deviations more than the model expects that a path must find in order to grow."""
FASTEST_DECAY = 1e-3
NOISE_STEP = 1.3
"""The exponent on the noise's update, which would settle more slowly than the paths at 1."""


class Profile(NamedTuple):
    """For each slot and observation. Powers are relative to the square of the slot's peak."""

    powers: Array
    """(..., 2 x delay): the first partner's paths, and then the second's."""
    noise: Array
    """In one pilot of one DMRS."""
    shift: Array
    """What was added to the model's delays."""
    paths: Array
    """(..., folded pilot, 2 x delay)."""


class Smoother(NamedTuple):
    """Wiener filters over a window, for each slot and layer."""

    filters: Array
    """(..., subcarrier, pilot)."""
    captured: Array
    """(..., subcarrier): the estimate's correlation with the channel."""
    noise: Array
    """(..., subcarrier): the noise that one DMRS leaves in the estimate."""


def sample_covariance(model: PathModel, snapshots: Array) -> Array:
    """(slot, observation, folded pilot, folded pilot), float64, of values that are near 1.

    ``snapshots`` is (slot, window, pilot, observation, column).
    """
    xp = module_of(snapshots)
    slots, windows, pilots, observations, columns = snapshots.shape
    lower = snapshots[:, :, : pilots // 2].transpose(0, 3, 2, 1, 4)
    upper = snapshots[:, :, : pilots // 2 - 1 : -1].transpose(0, 3, 2, 1, 4)
    folded = xp.empty((slots, observations, pilots, windows, columns), snapshots.dtype)
    folded[:, :, : pilots // 2] = lower + upper
    folded[:, :, pilots // 2 :] = (lower - upper) * 1j
    parts = folded.view(folded.real.dtype).reshape(slots, observations, pilots, -1)
    return (parts @ parts.swapaxes(-1, -2)).astype(np.float64) / (2 * windows * columns)


def _inverse_covariance(backend: Backend, paths: Array, powers: Array, noise: Array) -> Array:
    white = noise[..., None, None] * backend.xp.eye(paths.shape[-2])
    return inverse_of(backend, (paths * powers[..., None, :]) @ paths.swapaxes(-1, -2) + white)


def _forms(matrix: Array, vectors: Array) -> Array:
    """v^T A v for each column v."""
    return (vectors * (matrix @ vectors)).sum(axis=-2)


def _trace(matrix: Array) -> Array:
    return module_of(matrix).diagonal(matrix, axis1=-2, axis2=-1).sum(axis=-1)


def periodogram(sample: Array, paths: Array) -> Array:
    """The power that each path's matched filter finds."""
    return _forms(sample, paths) / sample.shape[-1]


def _with_floor(found: Array, least: Array) -> tuple[Array, Array]:
    """A periodogram and its floor: the harmonic mean, which peaks hardly raise."""
    found = module_of(found).maximum(found, least[..., None])
    return found, 1 / (1 / found).mean(axis=-1)


def _shift(model: PathModel, sample: Array, least: Array, chance: float) -> Array:
    """How much later the grid of delays may start. It then reaches further into a long channel."""
    xp = module_of(sample)
    found, floor = _with_floor(periodogram(sample, model.paths(xp.zeros((1, 1)))), least)
    early = model.delays[model.delays <= PREFIX]
    by_port = found.reshape(*floor.shape, 2, -1)[..., : len(early)]
    strong = by_port > STRONG_PATH * by_port.max(axis=-1, keepdims=True)
    clear = by_port > floor[..., None, None] * (1 + CLEAR_PATH * chance)
    first = xp.where(strong & clear, xp.asarray(early), EARLY_MARGIN).min(axis=(-2, -1))
    return xp.maximum(first - EARLY_MARGIN - model.resolution + PREFIX, 0)


def fit_pdp(backend: Backend, model: PathModel, sample: Array, snapshots: float) -> Profile:
    """From a ``sample_covariance`` that is worth so many independent ``snapshots``."""
    xp = backend.xp
    chance = snapshots**-0.5  # the relative deviation of a measured power
    least = LEAST_NOISE * _trace(sample) / model.pilots + NOTHING
    shift = _shift(model, sample, least, chance)
    paths = model.paths(shift)

    # Two ports fill all delays, so noise could pass for paths. It therefore starts at the
    # periodogram's floor, and the paths at what stands out from that by more than chance.
    found, noise = _with_floor(periodogram(sample, paths), least)
    floor = noise[..., None]
    excess = xp.maximum(found - floor * (1 + LIKELY_PATH * chance), LEAST_GUESS * floor)
    powers = xp.asarray(model.prior) * excess / (model.pilots * model.oversampling)

    # At the most likely powers, each path's matched filter finds the power that it expects.
    for _ in range(ITERATIONS):
        inverse = _inverse_covariance(backend, paths, powers, noise)
        matched = inverse @ paths
        found = _forms(sample, matched)
        expected = (paths * matched).sum(axis=-2)
        powers = powers * xp.maximum(found / (expected * (1 + SCEPTICISM * chance)), FASTEST_DECAY)
        # Equal powers on all paths would add up to white noise, so its ratio is that of their sums.
        noise_ratio = xp.maximum(found.sum(axis=-1) / expected.sum(axis=-1), 0)
        noise = xp.maximum(noise * noise_ratio**NOISE_STEP, least)
    return Profile(powers, noise, shift, paths)


def path_estimators(backend: Backend, profile: Profile, occasions: int) -> Array:
    """(slot, observation, 2 x delay, folded pilot): Wiener estimates of each path's gain.

    They are for the noise that is left once all ``occasions`` of the DMRS are averaged.
    """
    inverse = _inverse_covariance(backend, profile.paths, profile.powers, profile.noise / occasions)
    return (profile.powers[..., None] * profile.paths.swapaxes(-1, -2)) @ inverse


def residual_filters(
    allocation: Allocation, model: PathModel, profile: Profile, estimators: Array
) -> Array:
    """(slot, observation, pilot, pilot): to what the declared ports do not explain.

    An undeclared partner therefore stays in, as interference. White noise keeps its power.
    """
    xp = module_of(estimators)
    declared = xp.asarray(np.repeat(allocation.declared, len(model.delays), axis=1))
    explained = (profile.paths * declared[:, None, :]) @ estimators
    folding = xp.asarray(model.folding)
    filters = adjoint(folding) @ (xp.eye(model.pilots) - explained).astype(np.complex128) @ folding
    return filters * (1 / xp.sqrt(power(filters).sum(axis=-1, keepdims=True)))


def of_layers(allocation: Allocation, values: Array, partner: bool = False) -> Array:
    """(slot, layer, delay, ...) from (slot, observation, 2 x delay, ...); or for their partners."""
    xp = module_of(values)
    ports = 2 * allocation.sources + (allocation.covers ^ partner)
    by_port = values.reshape(len(values), 2 * allocation.observations, -1, *values.shape[3:])
    return xp.take(by_port, xp.asarray(ports), axis=1)


def _row_products(one: Array, other: Array) -> Array:
    """The real part of each pair of rows' inner product."""
    real = one.real.dtype
    products = one.view(real)[..., None, :] @ other.view(real)[..., None]
    return products[..., 0, 0].astype(np.float64)


def smoother(
    allocation: Allocation,
    windows: Windows,
    profile: Profile,
    estimators: Array,
    dtype: np.dtype[Any],
) -> Smoother:
    """Each layer's filters, from the pilots of a window to its channel on every subcarrier."""
    xp = module_of(estimators)
    model = windows.model
    sources = xp.asarray(allocation.sources)
    shift = xp.take(profile.shift, sources, axis=1)[..., None]

    # The paths have the phase 0 at the middle of their own CDM group's pilots.
    groups = allocation.sources // allocation.dmrs.length
    middles = model.middle + allocation.dmrs.type * groups[:, None]
    cover_phases = np.where(allocation.covers, -1j, 1)[:, None]
    path_phases = xp.asarray(cover_phases * np.exp(2j * np.pi * middles * model.delays))
    subcarriers = xp.asarray(np.arange(len(model.responses)) - middles)
    row_phases = xp.exp(-2j * np.pi * shift * subcarriers).astype(dtype)

    def across_frequency(by_path: Array) -> Array:
        gains = (of_layers(allocation, by_path) * path_phases[..., None]).astype(dtype)
        return xp.asarray(model.responses.astype(dtype)) @ gains

    cross = across_frequency(profile.powers[..., None] * profile.paths.swapaxes(-1, -2))
    folded = across_frequency(estimators)
    noise = xp.take(profile.noise, sources, axis=1)[..., None]
    return Smoother(
        filters=(folded @ xp.asarray(model.folding.astype(dtype))) * row_phases[..., None],
        captured=_row_products(folded, cross),
        noise=_row_products(folded, folded) * noise,
    )
