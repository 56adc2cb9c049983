"""Takes the DMRS out of a grid, mends what is not finite, and undoes the shared codes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.arrays import module_of
from .._core.types import Array
from ._allocation import Allocation


class Observations(NamedTuple):
    values: Array
    """(slot, observation, pilot, DMRS, antenna), scaled to a peak of 1."""
    scale: Array
    """(slot,), float64: what to multiply them by for the sum of their ports' channels."""
    dead: Array | None
    """(slot, antenna): no pilot was finite. None if all is known to be well."""
    unknown: Array | None
    """(slot, block): pilots are missing beyond repair."""


def _mend(values: Array, blocks: int) -> tuple[Array, Array, Array]:
    """Put the other DMRS's mean in the place of a missing pilot, or else a like pilot nearby."""
    xp = module_of(values)
    known = xp.isfinite(values)
    dead, values = ~known.any(axis=(1, 2, 3, 4)), xp.where(known, values, 0)
    count = known.sum(axis=1, keepdims=True).astype(values.real.dtype)
    spare, has_spare = values.sum(axis=1, keepdims=True) * (1 / xp.maximum(count, 1)), count > 0
    pilots = np.arange(values.shape[4])
    for step in 2, -2:  # the next pilot has another cover
        beside = xp.asarray(np.where(np.isin(pilots + step, pilots), pilots + step, pilots))
        spare = xp.where(has_spare, spare, xp.take(spare, beside, axis=4))
        has_spare = has_spare | xp.take(has_spare, beside, axis=4)
    missing = (~has_spare & ~dead[:, None, None, None, None]).any(axis=(1, 2, 3, 5))
    return (
        xp.where(known, values, spare),
        dead,
        missing.reshape(len(values), blocks, -1).any(axis=2),
    )


def observe(allocation: Allocation, grid: Array, slots: Array) -> Observations:
    """``grid`` is (slot, symbol, subcarrier, antenna), and ``slots`` has their numbers."""
    xp, (count, _, _, antennas) = module_of(grid), grid.shape
    places = allocation.occasions[:, :, None, None], allocation.subcarriers
    values = grid[(slice(None), *map(xp.asarray, places))]
    numbers = slots[:1] if (slots == slots[0]).all() else slots
    sequences = np.stack([allocation.sequences(int(slot)).conj() for slot in numbers])
    values = values * xp.asarray(sequences[..., None].astype(grid.dtype))
    dead = unknown = None
    if xp is not np or not np.isfinite(values.sum()):
        values, dead, unknown = _mend(values, len(allocation.blocks))

    length = allocation.dmrs.length
    if length == 2:
        first, second = values[:, :, 0], values[:, :, 1]
        values = xp.stack([first + second, first - second], axis=2)
    values = xp.ascontiguousarray(values.transpose(0, 3, 2, 4, 1, 5))
    parts = values.view(grid.real.dtype).reshape(count, -1)
    peak = xp.maximum(xp.abs(parts).max(axis=1), float(np.finfo(parts.dtype).tiny))
    parts *= (1 / peak)[:, None]
    values = values.reshape(count, -1, *values.shape[3:5], antennas)
    return Observations(
        values, peak.astype(np.float64) / (allocation.boost * length), dead, unknown
    )
