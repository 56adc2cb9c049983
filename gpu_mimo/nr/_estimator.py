"""From observations to the channel, its error, and the noise and interference."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.arrays import adjoint, module_of, power, ready
from .._core.backend import Backend
from .._core.types import Array
from . import _delay, _doppler
from ._allocation import BLOCK, Allocation
from ._disturbance import Disturbance, Residuals, disturbance, suppressor
from ._pilots import Observations

_LEAKAGE = 3e-4


class Estimate(NamedTuple):
    """Each has a first axis of slots. Powers are float64, at the scale of the grid."""

    channel: Array
    """(subcarrier, DMRS, antenna, layer), smoothed across frequency."""
    weights: Array
    """(symbol, DMRS, layer): from those to the channel at each symbol."""
    model_error: Array
    """(symbol, subcarrier): the power at an antenna that smoothing and fading leave unexplained."""
    noise_share: Array
    """(symbol, subcarrier): the noise in all layers' estimates, over that in the data."""
    delay: Array
    delay_spread: Array
    offset: Array
    doppler: Array
    """These four are (layer,), in the units of ``_delay`` and ``_doppler``."""


def _residuals(
    backend: Backend,
    allocation: Allocation,
    windows: _delay.Windows,
    seen: Observations,
    snapshots: Array,
    filters: Array,
) -> Residuals:
    xp, (slots, observations, _, occasions, antennas) = module_of(snapshots), seen.values.shape
    blocks, per_block = len(allocation.blocks), windows.per_block
    one, other = (x.reshape(-1, 1, *x.shape[2:]) for x in (filters, snapshots))
    left = backend.smooth(one, other, np.zeros(1, int), windows.among_windows(per_block))
    left = left.reshape(slots, -1, *left.shape[1:3])
    if unused := [n for n in range(observations) if n not in allocation.used]:
        rest = xp.take(seen.values, xp.asarray(unused), axis=1)
        left = xp.concatenate([left, rest.reshape(slots, len(unused), *left.shape[2:])], axis=1)
    values = left.reshape(slots, observations, blocks, -1, antennas).swapaxes(1, 2)

    rows = filters.reshape(*filters.shape[:2], -1, per_block, filters.shape[-1])
    overlap = (
        power(2 * rows @ adjoint(rows)).sum(axis=(1, 3, 4)).mean(axis=1) + len(unused) * per_block
    )
    scale = seen.scale**2 * (allocation.boost**2 * allocation.dmrs.length)
    independent = occasions * (observations * per_block) ** 2 / overlap
    return Residuals(values.reshape(slots, blocks, -1, antennas), scale, independent)


def _delays(
    windows: _delay.Windows, powers: Array, noise: Array, trials: float
) -> tuple[Array, Array]:
    """The mean and the spread of the paths that chance does not explain."""
    xp = module_of(powers)
    delays, floor = xp.asarray(windows.delays), noise / (len(windows.positions) * trials**0.5)
    shares = xp.where(powers > floor[..., None], powers, 0)
    shares /= shares.sum(axis=-1, keepdims=True) + 1e-300
    mean = (shares * delays).sum(axis=-1)
    return mean, xp.sqrt((shares * (delays - mean[..., None]) ** 2).sum(axis=-1))


class _Fit(NamedTuple):
    profile: _delay.Profile
    smoother: _delay.Smoother
    disturbance: Disturbance
    suppressor: Array | None
    """(slot, window, antenna, antenna): what the statistics were taken through."""


def _fit(
    backend: Backend,
    allocation: Allocation,
    windows: _delay.Windows,
    seen: Observations,
    snapshots: Array,
    reject: bool,
) -> _Fit:
    """Smoothing treats all antennas alike, so the interference that it lets through is rejected
    later with the rest. Under a strong interferer it is therefore fitted again, to what is left.
    """
    occasions, antennas = seen.values.shape[3:]

    def to(values: Array) -> tuple[_delay.Profile, _delay.Smoother, Residuals]:
        profile = _delay.learn(backend, windows, values)
        smoother = _delay.design(backend, windows, profile, occasions, values.dtype)
        filters = smoother.residual_filters
        return profile, smoother, _residuals(backend, allocation, windows, seen, snapshots, filters)

    profile, smoother, residuals = to(snapshots)
    if not reject or module_of(snapshots) is np:  # a GPU would have to wait to see if this will do
        found = disturbance(backend, residuals, reject)
        if not reject or not (found.power > 2 * found.level).any():
            return _Fit(profile, smoother, found, None)
    through = suppressor(backend, residuals, windows.members)
    cleaned = snapshots.reshape(*snapshots.shape[:3], -1, antennas) @ through[:, None]
    profile, smoother, residuals = to(cleaned.reshape(snapshots.shape))
    return _Fit(profile, smoother, disturbance(backend, residuals, True), through)


def estimate(
    backend: Backend,
    allocation: Allocation,
    windows: _delay.Windows,
    seen: Observations,
    reject: bool,
) -> tuple[Estimate, Disturbance]:
    xp, (slots, count, pilots, occasions, antennas) = module_of(seen.values), seen.values.shape
    seats, dtype, real = xp.asarray(allocation.seats), seen.values.dtype, seen.values.real.dtype
    snapshots = ready(windows.fold(seen.values.reshape(slots, count, pilots, -1), allocation.used))
    profile, smoother, disturbed, through = _fit(
        backend, allocation, windows, seen, snapshots, reject
    )

    def by_layer(values: Array) -> Array:
        return xp.take(values.reshape(slots, 2 * len(allocation.used), -1), seats, axis=1)

    powers, captured, passed = map(by_layer, (profile.powers, smoother.captured, smoother.noise))
    noise, shift = (xp.take(x, seats // 2, axis=1) for x in (profile.noise, profile.shift))
    # A layer is silent unless its estimate holds more than chance would put there, and than leaks
    # from the port that shares its pilots.
    signal, trials = captured - passed / occasions, antennas * occasions * windows.independent
    left_noise = passed.mean(axis=-1) + 1e-60
    snr = signal.mean(axis=-1) / left_noise
    partner = xp.take(
        smoother.captured.mean(axis=-1).reshape(slots, -1),
        xp.asarray(np.array(allocation.seats) ^ 1),
        axis=1,
    )
    leak = xp.minimum(_LEAKAGE * partner / left_noise, 10)
    snr = xp.where(snr > 3.5 / trials**0.5 + 4 / trials + leak, snr, 0)

    filters = by_layer(smoother.filters).reshape(slots, len(seats), *smoother.filters.shape[3:])
    filters *= seen.scale.astype(real)[:, None, None, None]
    places = windows.among_windows(BLOCK)
    channel = backend.smooth(filters, snapshots, np.array(allocation.seats) // 2, places)
    channel = channel.reshape(slots, -1, occasions, antennas, len(seats))
    in_window = xp.asarray(places % (BLOCK * windows.size))
    enough = np.s_[2 :: 4 if windows.independent < 2 else 12]  # to measure the fading on
    some = channel[:, enough] * (1 / seen.scale).astype(real)[:, None, None, None, None]
    if through is not None:
        mine = xp.take(through, xp.asarray(places[enough] // (BLOCK * windows.size)), axis=1)
        some = mine.swapaxes(-1, -2)[:, :, None] @ some
    correlation = _doppler.correlation(
        some, xp.take(passed, in_window[enough], axis=2).mean(axis=2)
    )
    time = _doppler.interpolation(backend, allocation, correlation, snr)

    matched, signal_gain, noise_gain = (x.swapaxes(1, 2) for x in time[-3:])
    unexplained = (
        powers.sum(axis=(1, 2))[:, None, None] - 2 * matched @ captured + signal_gain @ signal
    )
    in_data = noise * (allocation.boost**2 * allocation.dmrs.length)
    delay, spread = _delays(windows, powers, noise, trials)
    found = Estimate(
        channel,
        ready(time.weights.transpose(0, 2, 3, 1), dtype),
        xp.take(xp.maximum(unexplained, 0) * seen.scale[:, None, None] ** 2, in_window, axis=2),
        xp.take(noise_gain @ (passed / in_data[..., None]), in_window, axis=2),
        delay + shift,
        spread,
        time.offset,
        time.spread,
    )
    return found, disturbed
