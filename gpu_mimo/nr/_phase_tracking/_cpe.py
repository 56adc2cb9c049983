"""Follows each layer's common phase from symbol to symbol, by how its data fits the constellation.

A quarter turn fits as well as none, so the phase is a path of small steps that is tied to the DMRS.
Amplitudes are in half spacings, so that the points lie on the odd integers.
docs/receiver-method.md has the formulas.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import module_of
from ..._core.backend import Detected
from ..._core.types import Array
from .._equalization._equalizer import variance_of
from .._setup._link import Link

ANGLES = 32
"""Tried over a quarter turn. Halfway between two, most points of 1024-QAM are still decided."""
STEP = math.pi / 2 / ANGLES
MOST_PROBES = 256
"""Subcarriers of a symbol that are looked at. The phase then errs 27 dB under the noise."""
LEAST_VARIANCE = 0.01
"""Along an axis. The best subcarriers must not drown the others, as their errors are not known."""
LARGEST_ERROR = 2.0
"""Along an axis. An outlier counts for no more."""
FINE_PRECISION = 3 / STEP**2
"""Of the prior on what is left of the phase between two angles."""
LEAST_MISFIT = 0.05
"""For each subcarrier. Without it, the scores of data that has no noise would be infinite."""
STEP_COST = 1.5
SQUARED_STEP_COST = 0.1
"""In log likelihood, for a step of one angle. The first keeps a steady phase from jittering."""
LARGEST_STEP = 12
"""In angles, 34 degrees. Beyond that a step one way could as well be one the other way."""
FALSE_FIT = math.radians(23)
"""Some symbol must lie nearer to the DMRS's phase. QPSK fits 16-QAM's middle ring at 27 degrees."""
STEEPEST_SLOPE = math.radians(14)
"""With one DMRS nothing checks the path. A steeper one is more likely an alias than an offset."""
DRIFTS = 32
DRIFT_STEP = 2 * STEEPEST_SLOPE / DRIFTS
"""The steady slopes that are tried if there is one DMRS, and so no other measure of an offset."""
DRIFT_COST = 2.5
USUAL_DRIFT = math.radians(4)
"""The log likelihood that any slope must gain, and its Cauchy prior's scale: 300 Hz at 30 kHz."""
LARGEST_ENERGY = 3.0
"""Over that of a symbol with twice its noise. In the fourth power an outlier counts for no more."""
FORBIDDEN = 1e9
"""The cost of a phase other than 0 at a DMRS."""


class Scores(NamedTuple):
    """Sums over a symbol's subcarriers, as (slot, data symbol, layer, angle)."""

    misfit: Array
    """Of the squared distance from the nearest point, over its variance."""
    torque: Array
    inertia: Array
    """The misfit falls by 2 x torque - x^2 inertia if the symbols turn back by a further x."""
    evidence: Array
    """(..., 1): how many of the subcarriers are clear enough to count."""
    quartic: Array
    """(slot, data symbol, layer): the log likelihood of an angle x is Re(quartic exp(-4ix))."""


class Track(NamedTuple):
    phases: Array
    """(slot, symbol, layer), in radians, over the allocation's symbols."""
    slope: Array
    """(slot, layer): the frequency offset that the DMRS could not see, in radians per symbol."""


def probe_stride(subcarriers: int) -> int:
    return math.ceil(subcarriers / MOST_PROBES)


def harmonic(axis_variance: Array) -> Array:
    """The mean of cos(pi e) for a Gaussian error e: 1 for a perfect fit, and 0 for chance."""
    return module_of(axis_variance).exp(-(np.pi**2) / 2 * axis_variance)


def upright_quartic(tops: Array) -> Array:
    """The mean fourth power of a square constellation, which Gaussian noise does not change."""
    points = (tops + 1) ** 2
    return -0.6 * (points + 1) / (points - 1)


def _quartic(link: Link, symbols: Array, variance: Array) -> Array:
    """A constellation's corners still show its phase when noise has blurred its points."""
    xp = module_of(symbols)
    # The mean eighth power of QAM in noise is about 3 blur^4.
    blur = 1 + 2 * variance
    tamed = symbols * (1 / xp.maximum(xp.sqrt(blur), xp.abs(symbols) / LARGEST_ENERGY**0.5))
    sums = ((tamed * tamed * (1 / blur)) ** 2).sum(axis=2)
    return sums * xp.asarray(2 / 3 * upright_quartic(link.tops))


def score(link: Link, detected: Detected) -> Scores:
    """Turn each symbol's subcarriers back by every angle, and see how near the points they come."""
    xp = module_of(detected.symbols)
    dtype = detected.symbols.dtype
    real = detected.symbols.real.dtype
    stride = probe_stride(detected.symbols.shape[2])
    scale = xp.asarray((1 / link.units).astype(real))
    variance = variance_of(link, detected, stride)
    axis_variance = variance * (scale**2 / 2)
    # Where noise blurs the points, the distance to the nearest overstates the likelihood by this.
    trust = xp.minimum(np.pi**2 / 3 * harmonic(axis_variance), 1)
    weight = (trust / (axis_variance + LEAST_VARIANCE))[..., None]

    turns = xp.asarray(np.exp(-1j * STEP * np.arange(ANGLES)).astype(dtype))
    turned = (detected.symbols[:, :, ::stride] * scale)[..., None] * turns
    top = xp.asarray(link.tops.astype(real))[:, None]

    def decide(amplitude: Array) -> tuple[Array, Array]:
        point = xp.clip(2 * xp.floor(amplitude / 2) + 1, -top, top)
        return point, xp.clip(amplitude - point, -LARGEST_ERROR, LARGEST_ERROR)

    point_re, error_re = decide(turned.real)
    point_im, error_im = decide(turned.imag)
    return Scores(
        misfit=(weight * (error_re**2 + error_im**2)).sum(axis=2),
        torque=(weight * (error_im * point_re - error_re * point_im)).sum(axis=2),
        inertia=(weight * (point_re**2 + point_im**2)).sum(axis=2),
        evidence=trust.sum(axis=2)[..., None],
        quartic=_quartic(link, detected.symbols[:, :, ::stride], variance),
    )


def _cheapest_path(costs: Array) -> tuple[Array, Array]:
    """Viterbi's algorithm on ``costs (slot, symbol, layer, angle)``, which are 0 at the angle 0.

    Returns each symbol's angle, and the signed step that led to it, as (slot, symbol, layer).
    """
    xp = module_of(costs)
    if xp is np and (costs.min(axis=-1).sum(axis=1) > -STEP_COST).all():
        steady = np.zeros(costs.shape[:-1], int)  # since no path could repay even one step
        return steady, steady
    angles = np.arange(ANGLES)
    steps = (angles[:, None] - angles + ANGLES // 2) % ANGLES - ANGLES // 2  # (to, from)
    step_costs = xp.asarray(STEP_COST * abs(steps) + SQUARED_STEP_COST * steps**2)
    totals = [costs[:, 0]]
    for symbol in range(1, costs.shape[1]):
        # With the angle of origin as the first axis, the least is taken over whole rows.
        arrivals = totals[-1].transpose(2, 0, 1)[..., None] + step_costs[:, None, None]
        totals.append(arrivals.min(axis=0) + costs[:, symbol])

    path = [totals[-1].argmin(axis=-1)]
    for total in reversed(totals[:-1]):
        path.insert(0, (total + step_costs[path[0]]).argmin(axis=-1))
    chosen = xp.stack(path, axis=1)
    before = xp.stack([path[0], *path[:-1]], axis=1)
    return chosen, xp.asarray(steps)[chosen, before]


def _drift(quartic: Array, lags: Array) -> Array:
    """(slot, layer): the likeliest slope, for data symbols at these ``lags`` from the DMRS."""
    xp = module_of(quartic)
    slopes = DRIFT_STEP * (np.arange(DRIFTS) - DRIFTS // 2)
    surprise = DRIFT_COST * (slopes != 0) + np.log1p((slopes / USUAL_DRIFT) ** 2)
    turns = xp.asarray(np.exp(-4j * np.outer(lags, slopes)))
    cost = xp.asarray(surprise) - (quartic[..., None] * turns[:, None]).real.sum(axis=1)
    return xp.take(xp.asarray(slopes), cost.argmin(axis=-1))


def _wrapped(angles: Array) -> Array:
    return angles & (ANGLES - 1)


def _pick(values: Array, index: Array) -> Array:
    return module_of(values).take_along_axis(values, index[..., None], axis=-1)[..., 0]


def track_cpe(link: Link, scores: Scores) -> Track:
    """The most likely phases that are 0 at each DMRS, where the channel's phase was measured.

    A path that cannot be right is dropped, which leaves it to the verdict.
    """
    xp = module_of(scores.misfit)
    allocation = link.allocation
    slots, _, layers, _ = scores.misfit.shape
    shape = (slots, len(allocation.symbols), layers, ANGLES)
    data_symbols = xp.asarray(allocation.data_symbols)
    anchors = allocation.occasions.ravel()

    # The errors' scale is unknown, so the log likelihood is that of their best-fitting variance.
    refinement = scores.torque / (scores.inertia + FINE_PRECISION)
    misfit = scores.misfit - scores.torque * refinement + LEAST_MISFIT * scores.evidence
    misfit = xp.maximum(misfit.astype(np.float64), 1e-30)
    costs = xp.zeros(shape)
    costs[:, data_symbols] = scores.evidence * xp.log(misfit / misfit[..., :1])
    fine = xp.zeros(shape)
    fine[:, data_symbols] = refinement

    # The path is counted from a line, so that a steady slope need not pay for each of its steps.
    lags = np.zeros(len(allocation.symbols))
    line = xp.zeros(shape[:-1], int)
    if len(allocation.occasions) == 1:
        lags = np.arange(len(allocation.symbols)) - anchors.mean()
        drift = _drift(scores.quartic, lags[allocation.data_symbols])
        line = xp.floor(drift[:, None] * xp.asarray(lags[:, None]) / STEP + 0.5).astype(int)
        costs = xp.take_along_axis(costs, _wrapped(line[..., None] + xp.arange(ANGLES)), axis=-1)
        costs -= costs[..., :1]
    costs[:, xp.asarray(anchors), :, 1:] = FORBIDDEN

    chosen, steps = _cheapest_path(costs)
    travelled = xp.cumsum(steps, axis=1)
    travelled = travelled - travelled[:, int(anchors[0]), None]
    phases = STEP * (line + travelled) + _pick(fine, _wrapped(line + chosen))
    slipped = (travelled[:, xp.asarray(anchors)] != 0).any(axis=1)
    jumped = (xp.abs(steps) > LARGEST_STEP).any(axis=1)

    slope = (phases * xp.asarray(lags[:, None])).sum(axis=1) / max((lags**2).sum(), 1)
    astray = xp.abs(phases[:, data_symbols]).min(axis=1) > FALSE_FIT
    broken = slipped | jumped | astray | (xp.abs(slope) > STEEPEST_SLOPE)
    return Track(phases * ~broken[:, None], slope * ~broken)
