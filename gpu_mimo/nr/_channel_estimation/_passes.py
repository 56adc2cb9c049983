"""The estimator's steps, as array code. ``_native`` has them compiled."""

from __future__ import annotations

from ..._core import shrinkage
from ..._core.backend import Backend
from ..._core.types import Array
from .._noise_estimation import _antennas
from .._setup._link import Link
from . import _least_squares, _pdp_fit, _smoothing, _time_interpolation
from ._least_squares import Observations
from ._pdp_fit import Fit, Paths
from ._smoothing import Smoothed


class PilotPasses:
    backend: Backend

    def observe(self, link: Link, grid: Array, descramblers: Array) -> Observations:
        return _least_squares.observe(link.allocation, grid, descramblers)

    def correlate(self, link: Link, seen: Observations, suppressors: Array | None) -> Array:
        return _pdp_fit.correlate(link, seen, suppressors)

    def learn(self, link: Link, seen: Observations, sample: Array) -> Paths:
        return _pdp_fit.learn(self.backend, link, sample, antennas=seen.values.shape[-1])

    def leave_residuals(self, link: Link, seen: Observations, paths: Paths) -> tuple[Array, Array]:
        return _smoothing.leave_residuals(link, seen, paths)

    def noise_weights(
        self, link: Link, residuals: Array, independent: Array
    ) -> tuple[Array, Array]:
        return _antennas.noise_weights(residuals, independent)

    def power_sums(self, residuals: Array) -> shrinkage.PowerSums:
        return shrinkage.power_sums(residuals)

    def smooth(self, link: Link, seen: Observations, paths: Paths) -> Smoothed:
        return _smoothing.smooth(link, seen, paths)

    def dmrs_correlation(
        self, link: Link, seen: Observations, suppressors: Array | None, smoothed: Smoothed
    ) -> Array:
        return _time_interpolation.dmrs_correlation(link, seen, suppressors, smoothed)

    def chart(
        self, link: Link, found: Fit, smoothed: Smoothed, correlation: Array
    ) -> _time_interpolation.Estimate:
        return _time_interpolation.chart(self.backend, link, found, smoothed, correlation)
