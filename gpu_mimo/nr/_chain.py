"""The receiver's steps in order, as array code. The kernels of ``_cuda`` are tested against it."""

from __future__ import annotations

import numpy as np

from .._core.arrays import module_of
from .._core.backend import Backend
from .._core.types import Array
from ._channel_estimation import _estimator
from ._channel_estimation._least_squares import Observations
from ._channel_estimation._passes import PilotPasses
from ._equalization._despreading import despread
from ._equalization._equalizer import Scene
from ._noise_estimation import _irc
from ._phase_tracking import _gain
from ._setup._link import Link, Reception
from ._variance_check._passes import DataPasses


class Passes(PilotPasses, DataPasses):
    """The steps that a back end may replace with kernels."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend


def _antenna_weights(seen: Observations, residuals: _irc.Residuals) -> Array | None:
    """See ``Scene``."""
    if module_of(seen.dead) is np and not (seen.dead.any() or residuals.unequal.any()):
        return None
    return residuals.weights * ~seen.dead


def _turned(weights: Array, phases: Array) -> Array:
    """Interpolation weights that also follow ``phases (slot, symbol, layer)``."""
    return weights * module_of(phases).exp(1j * phases).astype(weights.dtype)[:, :, None]


def receive(passes: Passes, link: Link, grid: Array, descramblers: Array) -> Reception:
    """From the allocation's ``grid (slot, symbol, subcarrier, antenna)``."""
    xp = passes.backend.xp
    seen = passes.observe(link, grid, descramblers)
    fit = _estimator.fit(passes, link, seen)
    estimate = _estimator.estimate(passes, link, seen, fit)
    disturbance = _irc.disturbance(passes.backend, fit.residuals, link.reject)
    scene = Scene(
        grid=grid,
        channel=estimate.channel,
        sigma=_estimator.noise_deviation(link, seen, estimate, disturbance),
        antenna_weights=_antenna_weights(seen, fit.residuals),
        whitener=disturbance.whitener,
        coloured=disturbance.coloured,
    )

    antennas = grid.shape[-1]
    linear = link.spec(grid.dtype, antennas, linear=True)
    detected = passes.equalize(link, scene, linear, estimate.weights)
    if link.allocation.is_precoded:
        detected = despread(link, detected)
    weights = estimate.weights
    if (gains := passes.gains(link, detected)) is not None:
        detected = _gain.rescaled(detected, gains)
        weights = weights * gains[:, None, None]
    track = passes.track(link, detected)
    phases = xp.take(track.phases, xp.asarray(link.allocation.data_symbols), axis=1)
    to_undo = phases
    if link.method.orders:  # a nonlinear method needs the right phase before it decides anything
        spec = link.spec(grid.dtype, antennas)
        detected = passes.equalize(link, scene, spec, _turned(weights, track.phases))
        to_undo = xp.zeros_like(phases)

    swapped = _estimator.maybe_swapped(link, estimate)
    verdict = passes.judge(link, detected, to_undo, phases, swapped)
    followed = ~verdict.unturned
    kept_back = phases * verdict.unturned[:, None]
    symbols, deviation = passes.settle(link, detected, to_undo - kept_back, verdict)
    data_scale = seen.peak[:, None] ** 2 * link.allocation.despreading_gain
    return Reception(
        symbols=symbols,
        deviation=deviation,
        channel=estimate.channel,
        weights=_turned(weights, track.phases * followed[:, None]),
        noise_power=disturbance.power * data_scale,
        delay=estimate.delay,
        delay_spread=estimate.delay_spread,
        offset=estimate.offset + track.slope * followed,
        doppler=estimate.doppler,
    )
