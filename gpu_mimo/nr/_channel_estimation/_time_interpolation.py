"""DTX detection for each layer, and interpolation in time from the DMRS to every symbol.

docs/receiver-method.md has the formulas. Powers are relative to the square of the slot's peak.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import module_of, ready
from ..._core.backend import Backend
from ..._core.types import Array
from .._setup._link import Link
from .._standard._allocation import BLOCK
from . import _doppler, _dtx, _pdp
from ._least_squares import PilotEstimates
from ._pdp_fit import Fit, worth_of
from ._smoothing import Smoothed


class Estimate(NamedTuple):
    """Each has a first axis of slots."""

    channel: Array
    """(subcarrier, layer, DMRS, antenna), smoothed across frequency."""
    weights: Array
    """(symbol, DMRS, layer): from those to the channel at each symbol."""
    interpolation_error: Array
    """(symbol, subcarrier of a window): the power that smoothing and fading leave unexplained."""
    estimation_noise: Array
    """(symbol, subcarrier of a window): the noise in all layers' estimates, over the data's."""
    delay: Array
    delay_spread: Array
    offset: Array
    doppler: Array
    """These four are (layer,), in the units of ``_windows`` and ``_doppler``."""


def _layer_snr(link: Link, found: Fit, smoothed: Smoothed) -> Array:
    """(slot, layer): the SNR of one DMRS's smoothed estimate; 0 if the layer is absent."""
    xp = module_of(smoothed.channel)
    allocation = link.allocation
    occasions, antennas = smoothed.channel.shape[3:]
    noise = smoothed.noise.mean(axis=-1) + 1e-60
    snr = smoothed.captured.mean(axis=-1) / noise - 1 / occasions
    powers = found.paths.profile.powers
    own = _pdp.of_layers(allocation, powers).sum(axis=-1)
    partner = _pdp.of_layers(allocation, powers, partner=True).sum(axis=-1)

    repeats = worth_of(link, antennas).repeats
    structured = xp.take(found.paths.structured, xp.asarray(allocation.sources), axis=1)
    purity = found.residuals.moments.purity.mean(axis=1)
    witnesses = _dtx.independent_antennas(purity, found.residuals.independent, antennas)
    present = _dtx.is_present(
        snr,
        trials=repeats * xp.where(structured, antennas, witnesses[:, None]),
        vouched=structured & (own > _dtx.DOMINANT * partner),
        leakage=_dtx.LEAKAGE * partner / noise,
    )
    return xp.where(present, snr, 0)


def dmrs_correlation(
    link: Link, seen: PilotEstimates, suppressors: Array | None, smoothed: Smoothed
) -> Array:
    """See ``_doppler.correlation``. It is measured where the profile was: past the suppressors."""
    channel = smoothed.channel
    xp = module_of(channel)
    probes = slice(_doppler.FIRST_PROBE, None, _doppler.probe_stride(len(link.allocation.blocks)))
    scale = (1 / seen.peak).astype(channel.real.dtype)
    probed = channel[:, probes] * scale[:, None, None, None, None]
    if suppressors is not None:
        owners = np.repeat(link.windows.owners, BLOCK)[probes]
        vectors = probed.reshape(*probed.shape[:2], -1, probed.shape[-1])
        probed = (vectors @ xp.take(suppressors, xp.asarray(owners), axis=1)).reshape(probed.shape)
    rows = xp.asarray(link.windows.rows(BLOCK)[probes])
    return _doppler.correlation(probed, xp.take(smoothed.noise, rows, axis=2).mean(axis=2))


def _delays(link: Link, profile: _pdp.Profile, snapshots: float) -> tuple[Array, Array]:
    """(slot, layer): the mean and the spread of the paths that chance does not explain."""
    xp = module_of(profile.powers)
    model = link.windows.model
    sources = xp.asarray(link.allocation.sources)
    powers = _pdp.of_layers(link.allocation, profile.powers)
    floor = 2 * xp.take(profile.noise, sources, axis=1) / (model.pilots * snapshots**0.5)
    shares = xp.where(powers > floor[..., None], powers, 0)
    shares /= shares.sum(axis=-1, keepdims=True) + 1e-300
    delays = xp.asarray(model.delays)
    mean = (shares * delays).sum(axis=-1)
    spread = xp.sqrt((shares * (delays - mean[..., None]) ** 2).sum(axis=-1))
    return mean + xp.take(profile.shift, sources, axis=1), spread


def _errors(
    link: Link, profile: _pdp.Profile, smoothed: Smoothed, time: _doppler.Interpolation
) -> tuple[Array, Array]:
    """``interpolation_error`` and ``estimation_noise`` of an ``Estimate``: sums over the layers."""
    xp = module_of(profile.powers)
    allocation = link.allocation
    signal = smoothed.captured - smoothed.noise / len(allocation.occasions)
    whole = _pdp.of_layers(allocation, profile.powers).sum(axis=(1, 2))[:, None, None]
    matched = time.matched.swapaxes(1, 2) @ smoothed.captured
    kept = time.signal_gain.swapaxes(1, 2) @ signal
    data_noise = xp.take(profile.noise, xp.asarray(allocation.sources), axis=1)
    shares = smoothed.noise / (data_noise[..., None] * allocation.despreading_gain)
    return xp.maximum(whole - 2 * matched + kept, 0), time.noise_gain.swapaxes(1, 2) @ shares


def interpolate_in_time(
    backend: Backend, link: Link, found: Fit, smoothed: Smoothed, correlation: Array
) -> Estimate:
    channel = smoothed.channel
    profile = found.paths.profile
    snr = _layer_snr(link, found, smoothed)
    time = _doppler.interpolation(backend, link.allocation, correlation, snr)
    interpolation_error, estimation_noise = _errors(link, profile, smoothed, time)
    delay, delay_spread = _delays(link, profile, worth_of(link, channel.shape[-1]).snapshots)
    return Estimate(
        channel=channel,
        weights=ready(time.weights.transpose(0, 2, 3, 1), channel.dtype),
        interpolation_error=interpolation_error,
        estimation_noise=estimation_noise,
        delay=delay,
        delay_spread=delay_spread,
        offset=time.offset,
        doppler=time.spread,
    )
