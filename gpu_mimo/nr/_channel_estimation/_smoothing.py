"""Applies each window's filters to its pilots."""

from __future__ import annotations

from typing import NamedTuple

from ..._core.arrays import module_of, ready
from ..._core.types import Array
from .._noise_estimation._irc import independent_samples
from .._setup._link import Link
from .._standard._allocation import BLOCK
from . import _pdp
from ._least_squares import PilotEstimates
from ._pdp_fit import Paths


class Smoothed(NamedTuple):
    channel: Array
    """(slot, subcarrier, layer, DMRS, antenna)."""
    captured: Array
    noise: Array
    """Those two are a ``_delay.Smoother``'s."""


def _filter(link: Link, filters: Array, values: Array, per_block: int) -> Array:
    """(slot, row, filter, DMRS, antenna): filter n of each window on ``values[:, :, n]``."""
    xp = module_of(values)
    windows = link.windows
    columns = values.reshape(*values.shape[:3], -1).swapaxes(1, 2)
    snapshots = xp.take(columns, xp.asarray(windows.members(windows.per_block)), axis=2)
    filtered = filters[:, :, None] @ snapshots
    owners = xp.asarray(windows.owners.repeat(per_block))
    filtered = filtered[:, :, owners, xp.asarray(windows.rows(per_block))]
    return ready(filtered.swapaxes(1, 2)).reshape(len(values), -1, *values.shape[2:])


def leave_residuals(link: Link, seen: PilotEstimates, paths: Paths) -> tuple[Array, Array]:
    """What the paths leave of the pilots, over the peak; and its ``independent_samples``."""
    allocation = link.allocation
    per_block = link.windows.per_block
    filters = _pdp.residual_filters(allocation, link.windows.model, paths.profile, paths.estimators)
    independent = independent_samples(filters, per_block, len(allocation.occasions))
    scaled = (filters * (1 / seen.peak)[:, None, None, None]).astype(seen.values.dtype)
    return _filter(link, scaled, seen.values, per_block), independent


def smooth(link: Link, seen: PilotEstimates, paths: Paths) -> Smoothed:
    xp = module_of(seen.values)
    smoother = _pdp.smoother(
        link.allocation, link.windows, paths.profile, paths.estimators, seen.values.dtype
    )
    by_layer = xp.take(seen.values, xp.asarray(link.allocation.sources), axis=2)
    channel = _filter(link, smoother.filters, by_layer, BLOCK)
    return Smoothed(channel, smoother.captured, smoother.noise)
