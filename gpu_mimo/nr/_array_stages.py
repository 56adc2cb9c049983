"""The receiver's stages as array code, which the kernels are tested against."""

from __future__ import annotations

import numpy as np

from .._core import shrinkage
from .._core.arrays import module_of, power
from .._core.backend import Backend, Detected, Spec
from .._core.types import Array
from . import _chain
from ._channel_estimation import (
    _estimator,
    _least_squares,
    _pdp_fit,
    _smoothing,
    _time_interpolation,
)
from ._channel_estimation._estimator import Estimated
from ._channel_estimation._pdp_fit import Fit
from ._equalization import _despreading, _dropouts, _equalizer
from ._equalization._equalizer import EqualizerInput
from ._noise_estimation import _antennas, _irc
from ._phase_tracking import _cpe, _gain
from ._setup._link import Link, Reception
from ._variance_check import _evm


def _turned(weights: Array, phases: Array) -> Array:
    """Interpolation weights that also follow ``phases (slot, symbol, layer)``."""
    return weights * module_of(phases).exp(1j * phases).astype(weights.dtype)[:, :, None]


class ArrayStages:
    """For the allocation's ``grid (slot, symbol, subcarrier, antenna)``; see ``_chain.Stages``."""

    def __init__(self, backend: Backend, link: Link, grid: Array, descramblers: Array) -> None:
        self.backend = backend
        self.link = link
        self.grid = grid
        self.descramblers = descramblers
        self.antennas = grid.shape[-1]
        self.suppressors: Array | None = None

    def estimate_pilots(self) -> None:
        self.pilots = _least_squares.estimate_pilots(
            self.link.allocation, self.grid, self.descramblers
        )

    def fit_pdp(self) -> None:
        sample = _pdp_fit.correlate(self.link, self.pilots, self.suppressors)
        self.paths = _pdp_fit.fit_pdp(self.backend, self.link, sample, self.antennas)

    def estimate_noise(self) -> None:
        xp = self.backend.xp
        link = self.link
        slots = len(self.grid)
        values, in_window = _smoothing.leave_residuals(link, self.pilots, self.paths)
        independent = link.windows.size / (1 / in_window).sum(axis=1)
        values = values.reshape(slots, len(link.allocation.blocks), -1, self.antennas)

        weights = xp.ones((slots, self.antennas), values.real.dtype)
        unequal = xp.zeros(slots, bool)
        if link.reject:
            weights, unequal = _antennas.noise_weights(values, independent)
        unweighted = None
        if xp is not np or unequal.any():
            unweighted = power(values).sum(axis=(2, 3), dtype=np.float64)
            values *= weights[:, None, None]
        sums = shrinkage.power_sums(values)
        by_prb = xp.take(in_window, xp.asarray(link.windows.places), axis=1)
        moments = shrinkage.judge(sums, values.shape[2], by_prb)
        total = sums.trace if unweighted is None else unweighted
        mean_power = total / (values.shape[2] * sums.live)
        self.residuals = _irc.Residuals(values, independent, weights, unequal, mean_power, moments)

    def find_suppressors(self) -> bool:
        self.suppressors = _irc.suppressors(self.backend, self.link.windows, self.residuals)
        return self.suppressors is not None

    def smooth(self) -> None:
        self.smoothed = _smoothing.smooth(self.link, self.pilots, self.paths)

    def interpolate_in_time(self) -> None:
        correlation = _time_interpolation.dmrs_correlation(
            self.link, self.pilots, self.suppressors, self.smoothed
        )
        fit = Fit(self.paths, self.residuals)
        self.estimate = _time_interpolation.interpolate_in_time(
            self.backend, self.link, fit, self.smoothed, correlation
        )

    def _antenna_weights(self) -> Array | None:
        """See ``EqualizerInput``."""
        dead = self.pilots.dead
        if module_of(dead) is np and not (dead.any() or self.residuals.unequal.any()):
            return None
        return self.residuals.weights * ~dead

    def whiten(self) -> None:
        self.noise = _irc.noise_estimate(self.backend, self.residuals, self.link.reject)
        self.input = EqualizerInput(
            grid=self.grid,
            channel=self.estimate.channel,
            sigma=_estimator.noise_deviation(self.link, self.pilots, self.estimate, self.noise),
            antenna_weights=self._antenna_weights(),
            whitener=self.noise.whitener,
            coloured=self.noise.coloured,
        )

    def _detected(self, spec: Spec, weights: Array) -> Detected:
        arguments = (self.backend, self.input, self.link.allocation.data_symbols, spec, weights)
        detected = _equalizer.equalize(*arguments)
        _dropouts.detect_around(*arguments, detected)
        return detected

    def equalize(self) -> None:
        self.weights = self.estimate.weights
        spec = self.link.spec(self.grid.dtype, self.antennas, linear=True)
        self.detected = self._detected(spec, self.weights)

    def despread(self) -> None:
        self.detected = _despreading.despread(self.link, self.detected)

    def correct_gain(self) -> None:
        if (gains := _gain.gains(self.link, self.detected)) is not None:
            self.detected = _gain.rescaled(self.detected, gains)
            self.weights = self.weights * gains[:, None, None]

    def track_cpe(self) -> None:
        self.track = _cpe.track_cpe(self.link, _cpe.score(self.link, self.detected))

    def detect(self) -> None:
        spec = self.link.spec(self.grid.dtype, self.antennas)
        self.detected = self._detected(spec, _turned(self.weights, self.track.phases))

    def check_variances(self) -> None:
        xp = self.backend.xp
        link = self.link
        phases = xp.take(self.track.phases, xp.asarray(link.allocation.data_symbols), axis=1)
        to_undo = xp.zeros_like(phases) if link.method.orders else phases  # detection did the rest
        sums = _evm.measure_evm(link, self.detected, to_undo)
        check = _evm.judge(link, sums, phases, _estimator.maybe_swapped(link, self.estimate))
        self.is_tracked = ~check.unturned
        kept_back = phases * check.unturned[:, None]
        self.symbols, self.deviation = _evm.correct_variances(
            link, self.detected, to_undo - kept_back, check
        )

    def receive(self) -> Reception:
        _chain.run(self, [self.link])
        return self._reception(self.noise.power)

    def estimated(self) -> Estimated:
        """After ``_chain.estimate``."""
        estimate = self.estimate
        return Estimated(
            channel=estimate.channel,
            weights=estimate.weights,
            interpolation_error=estimate.interpolation_error,
            estimation_noise=estimate.estimation_noise,
            peak=self.pilots.peak,
            dead=self.pilots.dead,
            independent=self.residuals.independent,
        )

    def noise_level(self) -> Array:
        """After ``whiten``; see ``NoiseEstimate``."""
        return self.noise.level

    def resume(self, detected: Detected) -> Reception:
        """After ``_chain.estimate``, with what another equalizer ``detected``."""
        self.detected = detected
        self.weights = self.estimate.weights
        _chain.correct(self, [self.link])
        return self._reception(self.residuals.power)

    def _reception(self, noise_power: Array) -> Reception:
        estimate = self.estimate
        data_scale = self.pilots.peak[:, None] ** 2 * self.link.allocation.despreading_gain
        return Reception(
            symbols=self.symbols,
            deviation=self.deviation,
            channel=estimate.channel,
            weights=_turned(self.weights, self.track.phases * self.is_tracked[:, None]),
            noise_power=noise_power * data_scale,
            delay=estimate.delay,
            delay_spread=estimate.delay_spread,
            offset=estimate.offset + self.track.slope * self.is_tracked,
            doppler=estimate.doppler,
        )
