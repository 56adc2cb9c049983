"""Holds the predicted variances against how well the symbols fit their constellation.

The distance to the nearest point saturates, but its first harmonic does not: for amplitudes a on
the odd integers, the mean of -cos(pi a) is exp(-pi^2 v / 2) for errors of variance v, and 0 for
symbols that are random. It is tested over tiles, symbols and the slot. docs/receiver-method.md has
the formulas.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._core.arrays import module_of
from ..._core.backend import Detected
from ..._core.types import Array
from .._equalization._equalizer import variance_of
from .._phase_tracking._cpe import upright_quartic
from .._setup._link import Link

TILE = 48
"""Subcarriers of one symbol that are judged together."""
LARGEST_PART = 100.0
"""A symbol's parts count as at most this, so that their fourth powers stay in range."""
SYMBOL_DEVIATIONS = 2.0
"""A symbol's variance is raised if it fits worse than predicted by so many standard deviations."""
SURE_DEVIATIONS = 4.0
"""Tiles are many, and some corrections are harsh. Those need so many."""
SHOULD_FIT = 0.25
"""The predicted harmonic under which the constellation is too blurred for the fit to be a guide."""
LEAST_ALIGNMENT = 0.5
"""Of the mean fourth power, over the constellation's. Less means that the phase is lost."""
OVERSHOOT = 16.0
"""A symbol whose squared distance outside the constellation is so many variances is an outlier."""
OVERFLOW_SHARE = 0.532
"""Errors of deviation s on each axis leave so many s^3 / rim as overflow: 2/3 sqrt(2 / pi)."""
QAM_POWER_VARIANCE = 0.4
"""Of the power of a large constellation's own points."""


class EvmSums(NamedTuple):
    """Sums over symbols whose predicted variance is below 1: (slot, data symbol, tile, layer)."""

    size: Array
    loss: Array
    """Of 1 less the harmonic, as a mean over both axes. That keeps the digits of a good fit."""
    expected_loss: Array
    loss_variance: Array
    """Of the mean and the variance that ``loss`` should have."""
    variance: Array
    power: Array
    quartic: Array
    """Of the real part of the fourth power, which is negative for upright QAM."""
    overflow: Array
    """Of the squared distance outside the square that the points' decision cells would fill."""

    def pooled(self, axes: tuple[int, ...]) -> EvmSums:
        return EvmSums(*(each.sum(axis=axes, keepdims=True) for each in self))


class VarianceCheck(NamedTuple):
    """A symbol's variance v becomes ``factor v + added``."""

    factor: Array
    added: Array
    """These two are (slot, data symbol, tile, layer)."""
    unturned: Array
    """(slot, layer): True where the data tells nothing of the layer's phase."""


def _turned_back(detected: Detected, phases: Array) -> Array:
    turns = module_of(phases).exp(-1j * phases).astype(detected.symbols.dtype)
    return detected.symbols * turns[:, :, None]


def _beyond(amplitude: Array, edge: Array) -> Array:
    xp = module_of(amplitude)
    return xp.maximum(xp.abs(amplitude) - edge, 0) ** 2


def measure_evm(link: Link, detected: Detected, phases: Array) -> EvmSums:
    """Of the symbols as they are once turned back by ``phases (slot, data symbol, layer)``."""
    xp = module_of(phases)
    symbols = _turned_back(detected, phases)
    slots, rows, subcarriers, layers = symbols.shape
    real = symbols.real.dtype
    variance = variance_of(link, detected)
    counted = variance < 1
    scale = xp.asarray((1 / link.units).astype(real))
    expected = -xp.expm1(variance * scale**2 * (-(np.pi**2) / 4))
    re = xp.clip(symbols.real, -LARGEST_PART, LARGEST_PART)
    im = xp.clip(symbols.imag, -LARGEST_PART, LARGEST_PART)
    energy = re**2 + im**2

    rim = xp.asarray(((link.tops + 1) * link.units).astype(real))

    def by_tile(values: Array) -> Array:
        padded = xp.zeros((slots, rows, math.ceil(subcarriers / TILE) * TILE, layers), real)
        padded[:, :, :subcarriers] = xp.where(counted, values, 0)
        return padded.reshape(slots, rows, -1, TILE, layers).sum(axis=3, dtype=np.float64)

    return EvmSums(
        size=by_tile(counted),
        loss=by_tile(xp.cos(np.pi / 2 * scale * re) ** 2 + xp.cos(np.pi / 2 * scale * im) ** 2),
        expected_loss=by_tile(expected),
        loss_variance=by_tile((expected * (2 - expected) / 2) ** 2),
        variance=by_tile(variance),
        power=by_tile(energy),
        quartic=by_tile(energy**2 - 8 * (re * im) ** 2),
        overflow=by_tile(_beyond(re, rim) + _beyond(im, rim)),
    )


class _Means:
    """What some ``EvmSums`` say of each symbol that they counted, and the tests on that."""

    def __init__(self, link: Link, sums: EvmSums) -> None:
        self._xp = xp = module_of(sums.size)
        self._units = xp.asarray(link.units)
        self._levels = xp.asarray(link.tops + 1)
        self._size = xp.maximum(sums.size, 1)
        self._counted = sums.size > 0
        self._fit = 1 - sums.loss / self._size
        self._expected = 1 - sums.expected_loss / self._size
        self._fit_deviation = xp.sqrt(sums.loss_variance) / self._size
        self._chance = 0.5 / xp.sqrt(self._size)  # the deviation of random symbols' fit
        self._quartic = sums.quartic / self._size
        self._overflow = sums.overflow / self._size
        self.variance = sums.variance / self._size
        self.power = sums.power / self._size
        self._is_sharp = self._expected > SHOULD_FIT
        self._fits = self._is_sharp & (self._fit > self._expected / 2)
        self._misfits = self._is_sharp & self._fits_worse(SURE_DEVIATIONS)
        self.is_gone = self._misfits & ~self._fits

    def _fits_worse(self, deviations: float) -> Array:
        return self._fit < self._expected - deviations * self._fit_deviation

    def misfit(self, deviations: float) -> Array:
        """The variance that the fit shows beyond the prediction, if chance does not explain it.

        A fit that is mostly gone shows only the least that it can be. It then counts double beyond
        16-QAM, where so few points lie on the rim that ``scattered`` may miss the rest.
        """
        xp = self._xp
        ratio = xp.maximum(self._expected / xp.maximum(self._fit, self._chance), 1)
        shown = (2 * self._units / np.pi) ** 2 * xp.log(ratio)
        return self._fits_worse(deviations) * (1 + (self.is_gone & (self._levels > 4))) * shown

    def scattered(self) -> Array:
        """The variance that a burst on some of the symbols shows by what it throws outside.

        The fit tells how many were hit, but not how hard.
        """
        xp = self._xp
        hit = xp.clip(1 - self._fit / xp.maximum(self._expected, SHOULD_FIT), 0, 1)
        cubed_deviations = self._overflow * self._levels * self._units / OVERFLOW_SHARE
        return self._misfits * 2 * (hit * cubed_deviations**2) ** (1 / 3)

    def wrong_power(self) -> Array:
        """The variance that a burst or a step in gain shows, where the fit is no guide.

        Control information may lie on the corner points, so more power proves nothing unless more
        overflows than the predicted errors could put there.
        """
        xp = self._xp
        signal = xp.maximum(self.power - self.variance, 0)
        deviation = xp.sqrt((QAM_POWER_VARIANCE + 3 * self.variance) / self._size)
        is_off = xp.abs(signal - 1) > SURE_DEVIATIONS * deviation
        excess = (signal - 1) * (self._overflow > self.variance / 2)
        shown = xp.where(signal > 1, excess, (1 - xp.sqrt(signal)) ** 2)
        return (self._counted & ~self._fits & is_off) * shown

    def _alignment(self, deviations: float | Array) -> Array:
        """The mean of cos(4 x) over the symbols' turns x, at most. Noise does not lessen it."""
        # The mean eighth power of QAM in noise is about 3 (1 + 2 variance)^4.
        deviation = self._xp.sqrt(1.5 / self._size) * (1 + 2 * self.variance) ** 2
        return (self._quartic - deviations * deviation) / upright_quartic(self._levels - 1)

    def turned(self) -> Array:
        """The squared angle by which symbols that should fit, and do not, are turned."""
        xp = self._xp
        angle = xp.arccos(xp.clip(self._alignment(1), -1, 1)) / 4
        return self.is_gone * angle**2

    def unforeseen(self, deviations: float) -> Array:
        """The largest variance that any test shows beyond the prediction."""
        shown = self.misfit(deviations), self.scattered(), self.wrong_power(), self.turned()
        return reduce(self._xp.maximum, shown)

    def has_lost_phase(self) -> Array:
        """Symbols that should fit and do not get no benefit of the doubt."""
        return ~self._fits & (self._alignment(3 * ~self._misfits) < LEAST_ALIGNMENT)


def judge(link: Link, evm_sums: EvmSums, phases: Array, swapped: Array) -> VarianceCheck:
    """``swapped (slot, layer)`` is True for layers that are lost however well they fit."""
    xp = module_of(swapped)
    tile = _Means(link, evm_sums)
    symbol = _Means(link, evm_sums.pooled((2,)))
    slot = _Means(link, evm_sums.pooled((1, 2)))

    lost = slot.has_lost_phase() | swapped[:, None, None]
    extra = xp.maximum(symbol.unforeseen(SYMBOL_DEVIATIONS), tile.unforeseen(SURE_DEVIATIONS))
    # An unforeseen error may grow where the channel is weak, as noise does, or not, as a turn does.
    factor = 1 + extra / (2 * xp.maximum(tile.variance, 1e-30)) * (tile.variance > 0)
    # Symbols that have nothing to do with those sent err by the power of both.
    added = xp.maximum(extra / 2, lost * (1 + slot.power))
    # Turns that led to no fit are dropped, but may have been right.
    unturned = lost | slot.is_gone
    return VarianceCheck(factor, added + unturned * phases[:, :, None] ** 2, unturned[:, 0, 0])


def _in_codeword_order(link: Link, values: Array) -> Array:
    """(slot, symbol of any codeword) from (slot, data symbol, subcarrier, layer)."""
    xp = module_of(values)
    elements = xp.asarray(np.flatnonzero(link.is_data))
    values = xp.take(values.reshape(len(values), -1, link.layers), elements, axis=1)
    ordered = xp.empty((len(values), len(elements) * link.layers), values.dtype)
    for codeword in link.codewords:
        ordered[:, codeword.symbols] = values[..., codeword.layers].reshape(len(values), -1)
    return ordered


def correct_variances(
    link: Link, detected: Detected, phases: Array, check: VarianceCheck
) -> tuple[Array, Array]:
    """``symbols`` and ``deviation`` of a ``Reception``, turned back by ``phases``."""
    xp = module_of(phases)
    symbols = _turned_back(detected, phases)
    real = symbols.real.dtype
    predicted = variance_of(link, detected)

    def by_subcarrier(values: Array) -> Array:
        return xp.repeat(values.astype(real), TILE, axis=2)[:, :, : symbols.shape[2]]

    variance = predicted * by_subcarrier(check.factor) + by_subcarrier(check.added)
    edge = xp.asarray((link.tops * link.units).astype(real))
    outside = _beyond(symbols.real, edge) + _beyond(symbols.imag, edge)
    variance = xp.where(outside > OVERSHOOT * variance, outside, variance)

    valid = variance < np.inf
    deviation = xp.where(valid, xp.sqrt(variance), np.inf)
    if detected.deviation.dtype.kind == "c":
        growth = xp.sqrt(variance / xp.maximum(predicted, float(np.finfo(real).tiny)))
        deviation = xp.where(valid, detected.deviation * growth, complex(np.inf, np.inf))
    return _in_codeword_order(link, xp.where(valid, symbols, 0)), _in_codeword_order(
        link, deviation
    )
