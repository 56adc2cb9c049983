"""The estimator's steps on the ``native`` back end's kernels, in the folder ``kernels``."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..._core import shrinkage
from ..._core.arrays import ready
from ..._core.types import Array
from .. import _kernel_settings
from .._channel_estimation import _least_squares
from .._channel_estimation._least_squares import Observations
from .._channel_estimation._passes import PilotPasses
from .._channel_estimation._pdp import Profile
from .._channel_estimation._pdp_fit import Fit, Paths
from .._channel_estimation._smoothing import Smoothed
from .._channel_estimation._time_interpolation import Estimate
from .._setup._link import Corner, Link
from .._standard._allocation import BLOCK


def indices(values: Array) -> Array:
    return np.ascontiguousarray(values, np.int32)


@lru_cache(maxsize=256)
def _bound(kind: Any, machine: tuple[str, int], link: Link, antennas: int) -> Any:
    """The native rules are in double precision, and read no grid."""
    frame = _kernel_settings.Frame(np.dtype(np.complex128), 0, 0, antennas, Corner())
    return kind(*machine, _kernel_settings.packed(link, frame).view(np.uint8))


class NativePilotPasses(PilotPasses):
    """Pilots that suppressors act on are left to the array code, which is then mostly BLAS."""

    _kernels: Any
    _machine: tuple[str, int]

    def _estimator(self, link: Link, values: Array) -> Any:
        """For the precision of ``values``, and the antennas of their last axis."""
        single = values.dtype == np.complex64
        kind = self._kernels.EstimatorSingle if single else self._kernels.EstimatorDouble
        return _bound(kind, self._machine, link, values.shape[-1])

    def observe(self, link: Link, grid: Array, descramblers: Array) -> Observations:
        allocation = link.allocation
        slots, _, _, antennas = grid.shape
        pilots = allocation.subcarriers.shape[1]
        shape = (slots, pilots, allocation.observations, len(allocation.occasions), antennas)
        values = np.empty(shape, grid.dtype)
        peaks = np.empty((slots, len(allocation.blocks)), grid.real.dtype)
        heard = np.zeros((*peaks.shape, antennas), bool)
        hopeless = np.zeros_like(heard)
        self._kernels.observe(
            *self._machine,
            grid=grid,
            descramblers=ready(descramblers),
            symbols=indices(allocation.occasions),
            subcarriers=indices(allocation.subcarriers),
            neighbours=indices(_least_squares.NEIGHBOURS),
            mending=_least_squares.mending_filters(allocation.dmrs.type),
            good_fit=_least_squares.GOOD_FIT,
            poor_fit=_least_squares.POOR_FIT,
            values=values,
            peaks=peaks,
            heard=heard,
            hopeless=hopeless,
        )
        live: Array = heard.any(axis=1)
        peak = np.maximum(peaks.max(axis=1), np.finfo(peaks.dtype).tiny).astype(np.float64)
        unknown = (hopeless & live[:, None]).any(axis=2)
        return Observations(values, peak, dead=~live, unknown=unknown)

    def correlate(self, link: Link, seen: Observations, suppressors: Array | None) -> Array:
        if suppressors is not None:
            return super().correlate(link, seen, suppressors)
        pilots = link.windows.model.pilots
        sample = np.empty((len(seen.peak), link.allocation.observations, pilots, pilots))
        self._estimator(link, seen.values).correlate(seen.values, seen.peak, sample)
        return sample

    def learn(self, link: Link, seen: Observations, sample: Array) -> Paths:
        *batch, pilots, _ = sample.shape
        count = 2 * len(link.windows.model.delays)
        profile = Profile(
            powers=np.empty((*batch, count)),
            noise=np.empty(batch),
            shift=np.empty(batch),
            paths=np.empty((*batch, pilots, count)),
        )
        paths = Paths(profile, np.empty((*batch, count, pilots)), np.empty(batch, bool))
        self._estimator(link, seen.values).learn(
            sample, **profile._asdict(), estimators=paths.estimators, structured=paths.structured
        )
        return paths

    def leave_residuals(self, link: Link, seen: Observations, paths: Paths) -> tuple[Array, Array]:
        residuals = np.empty_like(seen.values)
        independent = np.empty((len(seen.peak), link.windows.size))
        self._estimator(link, seen.values).leave_residuals(
            seen.values, seen.peak, paths.profile.paths, paths.estimators, residuals, independent
        )
        return residuals, independent

    def noise_weights(
        self, link: Link, residuals: Array, independent: Array
    ) -> tuple[Array, Array]:
        weights = np.empty((len(residuals), residuals.shape[-1]), residuals.real.dtype)
        unequal = np.empty(len(residuals), bool)
        self._estimator(link, residuals).noise_weights(residuals, independent, weights, unequal)
        return weights, unequal

    def power_sums(self, residuals: Array) -> shrinkage.PowerSums:
        shape = residuals.shape[:2]
        sums = shrinkage.PowerSums(np.empty(shape), np.empty(shape), np.empty(shape, np.int64))
        self._kernels.power_sums(*self._machine, residuals=residuals, **sums._asdict())
        return sums

    def smooth(self, link: Link, seen: Observations, paths: Paths) -> Smoothed:
        slots, _, _, *columns = seen.values.shape
        subcarriers = BLOCK * len(link.allocation.blocks)
        by_row = (slots, link.layers, BLOCK * link.windows.size)
        smoothed = Smoothed(
            channel=np.empty((slots, subcarriers, link.layers, *columns), seen.values.dtype),
            captured=np.empty(by_row),
            noise=np.empty(by_row),
        )
        self._estimator(link, seen.values).smooth(
            seen.values,
            **paths.profile._asdict(),
            estimators=paths.estimators,
            channel=smoothed.channel,
            captured=smoothed.captured,
            filtered_noise=smoothed.noise,
        )
        return smoothed

    def dmrs_correlation(
        self, link: Link, seen: Observations, suppressors: Array | None, smoothed: Smoothed
    ) -> Array:
        if suppressors is not None:
            return super().dmrs_correlation(link, seen, suppressors, smoothed)
        correlation = np.empty((len(seen.peak), link.layers), np.complex128)
        self._estimator(link, seen.values).dmrs_correlation(
            smoothed.channel, seen.peak, smoothed.noise, correlation
        )
        return correlation

    def chart(self, link: Link, found: Fit, smoothed: Smoothed, correlation: Array) -> Estimate:
        slots, _, layers, occasions, _ = smoothed.channel.shape
        symbols = len(link.allocation.symbols)
        by_row = (slots, symbols, smoothed.noise.shape[-1])
        fields = {
            "weights": np.empty((slots, symbols, occasions, layers), smoothed.channel.dtype),
            "model_error": np.empty(by_row),
            "noise_share": np.empty(by_row),
            "delay": np.empty((slots, layers)),
            "delay_spread": np.empty((slots, layers)),
            "offset": np.empty((slots, layers)),
            "doppler": np.empty((slots, layers)),
        }
        profile = found.paths.profile
        self._estimator(link, smoothed.channel).chart(
            powers=profile.powers,
            noise=profile.noise,
            shift=profile.shift,
            structured=found.paths.structured,
            purity=found.residuals.moments.purity,
            independent=found.residuals.independent,
            captured=smoothed.captured,
            filtered_noise=smoothed.noise,
            correlation=ready(correlation),
            **fields,
        )
        return Estimate(channel=smoothed.channel, **fields)
