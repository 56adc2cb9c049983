"""Takes the DMRS out of a grid, mends what is missing, and undoes the shared codes."""

from __future__ import annotations

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import module_of
from ..._core.types import Array
from .._setup._windows import PREFIX
from .._standard._allocation import Allocation

NEIGHBOURS = np.array([-10, -8, -6, -4, -2, 2, 4, 6, 8, 10])
"""The pilots that stand in for a missing one. Those at odd distances have another cover."""
GOOD_FIT = 0.05
"""An interpolation that errs by less of the pilot's power beats a copy from another DMRS."""
POOR_FIT = 0.5
"""One that errs by more is no use."""
_WIDEST_DELAY = 1.05 * PREFIX  # half of the power is taken to lie anywhere within this of 0,
_USUAL_DELAY = 0.015  # and half within about this
_MENDING_NOISE = 1e-4  # keeps the interpolation from amplifying noise by much
_KEPT_DESCRAMBLERS = 240  # a frame's slots at 120 kHz spacing, for three kinds of DMRS


class PilotEstimates(NamedTuple):
    values: Array
    """(slot, pilot, observation, DMRS, antenna): the partners' channels, added or subtracted."""
    peak: Array
    """(slot,), float64: their largest part. Powers are kept relative to its square, in range."""
    dead: Array
    """(slot, antenna): no pilot was finite and other than 0."""
    unknown: Array
    """(slot, block): pilots are missing beyond repair."""


@lru_cache(maxsize=_KEPT_DESCRAMBLERS)
def _descrambler(allocation: Allocation, slot: int, dtype: np.dtype[Any]) -> Array:
    scale = 1 / (allocation.boost * allocation.dmrs.length)
    return allocation.sequences(slot).astype(dtype).conj()[None] * scale


def descramblers(allocation: Allocation, numbers: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """(slot, DMRS, its symbol, group, pilot), on the host; for one slot if all have one number."""
    if len(set(numbers)) == 1:
        return _descrambler(allocation, numbers[0], dtype)
    return np.concatenate([_descrambler(allocation, number, dtype) for number in numbers])


@cache
def mending_filters(dmrs_type: int) -> Array:
    """(pattern, neighbour + 1): Wiener weights, and in the last column their error.

    Bit i of the pattern is set if neighbour i is known.
    """

    def correlation(subcarriers: Array) -> Array:
        usual = np.exp(-2 * (np.pi * _USUAL_DELAY * subcarriers) ** 2)
        return (np.sinc(2 * _WIDEST_DELAY * subcarriers) + usual) / 2

    count = len(NEIGHBOURS)
    distances = NEIGHBOURS * (2 if dmrs_type == 1 else 3)
    known = np.arange(1 << count)[:, None] >> np.arange(count) & 1
    among = correlation(distances[:, None] - distances) * known[:, :, None] * known[:, None, :]
    towards = correlation(distances) * known
    weights = np.linalg.solve(among + _MENDING_NOISE * np.eye(count), towards[..., None])[..., 0]
    return np.column_stack([weights, 1 - (weights * towards).sum(axis=1)])


def _interpolate(values: Array, known: Array, wanted: Array, dmrs_type: int) -> tuple[Array, Array]:
    """The ``wanted`` pilots from their known neighbours, and the share of their power in error."""
    xp = module_of(values)
    filters = xp.asarray(mending_filters(dmrs_type).T.astype(values.real.dtype))
    places = wanted + NEIGHBOURS[:, None]
    inside = xp.asarray((places >= 0) & (places < values.shape[1]))[..., None, None, None, None]
    places = xp.asarray(places % values.shape[1])
    pattern = sum(
        (xp.take(known, places[n], axis=1) & inside[n]) * (1 << n) for n in range(len(NEIGHBOURS))
    )
    estimate = sum(
        xp.take(filters[n], pattern) * xp.take(values, places[n], axis=1)
        for n in range(len(NEIGHBOURS))
    )
    return estimate, xp.take(filters[-1], pattern)


def _mend(allocation: Allocation, values: Array) -> tuple[Array, Array, Array]:
    """Fill in (slot, pilot, group, symbol, DMRS, antenna). Also returns ``dead`` and ``unknown``.

    A pilot of exactly 0 was most likely erased, as at DC. But a simulation without noise has such
    pilots too, so one that cannot be mended is believed.
    """
    xp = module_of(values)
    finite = xp.isfinite(values)
    known = finite & (values != 0)
    dead = ~known.any(axis=(1, 2, 3, 4))
    live = ~dead[:, None, None, None, None]
    values = xp.where(known, values, 0)
    wanted = np.arange(values.shape[1])
    if xp is np:  # a GPU would have to wait to see which
        wanted = wanted[(~known & live).any(axis=(0, 2, 3, 4, 5))]
    interpolated, error = _interpolate(values, known, wanted, allocation.dmrs.type)

    rows = xp.asarray(wanted)
    own = values[:, rows]
    others = known[:, rows].sum(axis=4, keepdims=True).astype(error.dtype)
    copied = own.sum(axis=4, keepdims=True) * (1 / xp.maximum(others, 1))
    fits = error < xp.where(others > 0, GOOD_FIT, POOR_FIT)
    values[:, rows] = xp.where(known[:, rows], own, xp.where(fits, interpolated, copied))

    hopeless = xp.zeros(values.shape[:2], bool)
    hopeless[:, rows] = (~finite[:, rows] & ~fits & (others == 0) & live).any(axis=(2, 3, 4, 5))
    return values, dead, hopeless.reshape(len(values), len(allocation.blocks), -1).any(axis=2)


def estimate_pilots(allocation: Allocation, grid: Array, descramblers: Array) -> PilotEstimates:
    """From the allocation's ``grid (slot, symbol, subcarrier, antenna)``."""
    xp = module_of(grid)
    slots = len(grid)
    symbols = xp.asarray(allocation.occasions.T)
    subcarriers = xp.asarray(allocation.subcarriers.T[:, :, None, None])
    values = grid[:, symbols, subcarriers] * descramblers.transpose(0, 4, 3, 2, 1)[..., None]
    values, dead, unknown = _mend(allocation, values)
    if allocation.dmrs.length == 2:
        first = values[:, :, :, 0]
        second = values[:, :, :, 1]
        values = xp.stack([first + second, first - second], axis=3)
    values = xp.ascontiguousarray(values).reshape(slots, values.shape[1], -1, *values.shape[-2:])
    parts = values.view(values.real.dtype).reshape(slots, -1)
    peak = xp.maximum(xp.abs(parts).max(axis=1), float(np.finfo(parts.dtype).tiny))
    return PilotEstimates(values, peak.astype(np.float64), dead, unknown)
