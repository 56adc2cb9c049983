"""The receiver's passes over the whole grid, as array code. ``_native`` has them compiled."""

from __future__ import annotations

from .._core import shrinkage
from .._core.arrays import ready
from .._core.backend import Backend, Detected, Spec
from .._core.types import Array
from . import _equalizer, _pilots, _tracking, _verdict
from ._allocation import BLOCK
from ._link import Link


class Passes:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def observe(self, link: Link, grid: Array, descramblers: Array) -> _pilots.Observations:
        return _pilots.observe(link.allocation, grid, descramblers)

    def _filter(self, link: Link, filters: Array, values: Array, per_block: int) -> Array:
        """(slot, filter, row, column): filter n of each window on ``values[:, :, n]``."""
        xp = self.backend.xp
        windows = link.windows
        columns = values.reshape(*values.shape[:3], -1).swapaxes(1, 2)
        snapshots = xp.take(columns, xp.asarray(windows.members(windows.per_block)), axis=2)
        filtered = filters[:, :, None] @ snapshots
        owners = xp.asarray(windows.owners.repeat(per_block))
        return filtered[:, :, owners, xp.asarray(windows.rows(per_block))]

    def filter_pilots(self, link: Link, filters: Array, values: Array) -> Array:
        """Apply ``filters (slot, observation, pilot, pilot)`` to observations, in their shape."""
        filtered = self._filter(link, filters, values, link.windows.per_block)
        return ready(filtered.swapaxes(1, 2)).reshape(values.shape)

    def smooth(self, link: Link, filters: Array, values: Array) -> Array:
        """(slot, subcarrier, DMRS x antenna, layer), by ``filters (slot, layer, row, pilot)``."""
        xp = self.backend.xp
        by_layer = xp.take(values, xp.asarray(link.allocation.sources), axis=2)
        return ready(self._filter(link, filters, by_layer, BLOCK).transpose(0, 2, 3, 1))

    def power_sums(self, residuals: Array) -> shrinkage.PowerSums:
        return shrinkage.power_sums(residuals)

    def equalize(self, link: Link, scene: _equalizer.Scene, spec: Spec, weights: Array) -> Detected:
        return _equalizer.equalize(self.backend, link, scene, spec, weights)

    def score(self, link: Link, detected: Detected) -> _tracking.Scores:
        return _tracking.score(link, detected)

    def tally(self, link: Link, detected: Detected, phases: Array) -> _verdict.Tallies:
        return _verdict.tally(link, detected, phases)

    def settle(
        self, link: Link, detected: Detected, phases: Array, verdict: _verdict.Verdict
    ) -> tuple[Array, Array]:
        return _verdict.settle(link, detected, phases, verdict)
