"""The estimator's steps on the ``native`` back end's kernels."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..._backends.native.backend import NativeBackend
from ..._core import shrinkage
from ..._core.arrays import ready
from ..._core.types import Array
from .. import _kernel_settings
from .._array_stages import ArrayStages
from .._channel_estimation import _least_squares
from .._channel_estimation._least_squares import PilotEstimates
from .._channel_estimation._pdp import Profile
from .._channel_estimation._pdp_fit import Paths
from .._channel_estimation._smoothing import Smoothed
from .._channel_estimation._time_interpolation import Estimate
from .._setup._link import Corner, Link
from .._standard._allocation import BLOCK
from .kernel_module import kernels_of


def indices(values: Array) -> Array:
    return np.ascontiguousarray(values, np.int32)


@lru_cache(maxsize=256)
def _bound(kind: Any, machine: tuple[str, int], link: Link, antennas: int) -> Any:
    """The native rules are in double precision, and read no grid."""
    form = _kernel_settings.GridForm(np.dtype(np.complex128), 0, 0, antennas, Corner())
    return kind(*machine, _kernel_settings.packed(link, form).view(np.uint8))


class NativeEstimation(ArrayStages):
    """Pilots that suppressors act on are left to the array code, which is then mostly BLAS."""

    backend: NativeBackend

    def __init__(
        self, backend: NativeBackend, link: Link, grid: Array, descramblers: Array
    ) -> None:
        super().__init__(backend, link, grid, descramblers)
        self._kernels = kernels = kernels_of(backend.module)
        self._machine = (backend.isa, backend.threads)
        kind = kernels.EstimatorSingle if grid.dtype == np.complex64 else kernels.EstimatorDouble
        self._estimator = _bound(kind, self._machine, link, self.antennas)

    def estimate_pilots(self) -> None:
        grid = self.grid
        allocation = self.link.allocation
        slots, _, _, antennas = grid.shape
        pilots = allocation.subcarriers.shape[1]
        shape = (slots, pilots, allocation.observations, len(allocation.occasions), antennas)
        values = np.empty(shape, grid.dtype)
        peaks = np.empty((slots, len(allocation.blocks)), grid.real.dtype)
        heard = np.zeros((*peaks.shape, antennas), bool)
        hopeless = np.zeros_like(heard)
        self._kernels.estimate_pilots(
            *self._machine,
            grid=grid,
            descramblers=ready(self.descramblers),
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
        self.pilots = PilotEstimates(values, peak, dead=~live, unknown=unknown)

    def _correlation(self) -> Array:
        if self.suppressors is not None:
            return super()._correlation()
        pilots = self.link.windows.model.pilots
        sample = np.empty(
            (len(self.pilots.peak), self.link.allocation.observations, pilots, pilots)
        )
        self._estimator.correlate(self.pilots.values, self.pilots.peak, sample)
        return sample

    def fit_pdp(self) -> None:
        sample = self._correlation()
        *batch, pilots, _ = sample.shape
        count = 2 * len(self.link.windows.model.delays)
        profile = Profile(
            powers=np.empty((*batch, count)),
            noise=np.empty(batch),
            shift=np.empty(batch),
            paths=np.empty((*batch, pilots, count)),
        )
        paths = Paths(profile, np.empty((*batch, count, pilots)), np.empty(batch, bool))
        self._estimator.fit_pdp(
            sample, **profile._asdict(), estimators=paths.estimators, structured=paths.structured
        )
        self.paths = paths

    def _left_by_paths(self) -> tuple[Array, Array]:
        paths = self.paths
        residuals = np.empty_like(self.pilots.values)
        independent = np.empty((len(self.pilots.peak), self.link.windows.size))
        self._estimator.leave_residuals(
            self.pilots.values,
            self.pilots.peak,
            paths.profile.paths,
            paths.estimators,
            residuals,
            independent,
        )
        return residuals, independent

    def _noise_weights(self, residuals: Array, independent: Array) -> tuple[Array, Array]:
        weights = np.empty((len(residuals), residuals.shape[-1]), residuals.real.dtype)
        unequal = np.empty(len(residuals), bool)
        self._estimator.noise_weights(residuals, independent, weights, unequal)
        return weights, unequal

    def power_sums(self, residuals: Array) -> shrinkage.PowerSums:
        shape = residuals.shape[:2]
        sums = shrinkage.PowerSums(np.empty(shape), np.empty(shape), np.empty(shape, np.int64))
        self._kernels.power_sums(*self._machine, residuals=residuals, **sums._asdict())
        return sums

    def smooth(self) -> None:
        paths = self.paths
        slots, _, _, *columns = self.pilots.values.shape
        subcarriers = BLOCK * len(self.link.allocation.blocks)
        by_row = (slots, self.link.layers, BLOCK * self.link.windows.size)
        smoothed = Smoothed(
            channel=np.empty(
                (slots, subcarriers, self.link.layers, *columns), self.pilots.values.dtype
            ),
            captured=np.empty(by_row),
            noise=np.empty(by_row),
        )
        self._estimator.smooth(
            self.pilots.values,
            **paths.profile._asdict(),
            estimators=paths.estimators,
            channel=smoothed.channel,
            captured=smoothed.captured,
            filtered_noise=smoothed.noise,
        )
        self.smoothed = smoothed

    def _dmrs_correlation(self) -> Array:
        smoothed = self.smoothed
        if self.suppressors is not None:
            return super()._dmrs_correlation()
        correlation = np.empty((len(self.pilots.peak), self.link.layers), np.complex128)
        self._estimator.dmrs_correlation(
            smoothed.channel, self.pilots.peak, smoothed.noise, correlation
        )
        return correlation

    def interpolate_in_time(self) -> None:
        smoothed = self.smoothed
        slots, _, layers, occasions, _ = smoothed.channel.shape
        symbols = len(self.link.allocation.symbols)
        by_row = (slots, symbols, smoothed.noise.shape[-1])
        fields = {
            "weights": np.empty((slots, symbols, occasions, layers), smoothed.channel.dtype),
            "interpolation_error": np.empty(by_row),
            "estimation_noise": np.empty(by_row),
            "delay": np.empty((slots, layers)),
            "delay_spread": np.empty((slots, layers)),
            "offset": np.empty((slots, layers)),
            "doppler": np.empty((slots, layers)),
        }
        profile = self.paths.profile
        self._estimator.interpolate_in_time(
            powers=profile.powers,
            noise=profile.noise,
            shift=profile.shift,
            structured=self.paths.structured,
            purity=self.residuals.moments.purity,
            independent=self.residuals.independent,
            captured=smoothed.captured,
            filtered_noise=smoothed.noise,
            correlation=ready(self._dmrs_correlation()),
            **fields,
        )
        self.estimate = Estimate(channel=smoothed.channel, **fields)
