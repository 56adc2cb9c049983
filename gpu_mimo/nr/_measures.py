"""What a cell reports of each user: sums by layer, from which it follows when it is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import Origin, module_of, on_device, power
from .._core.ownership import Owned
from .._core.types import Array
from ._setup._link import Link, Reception
from ._standard._allocation import BLOCK


class LayerMeasures(NamedTuple):
    """The columns of a matrix of float64 with a row for each layer."""

    valid: Array
    """The number of its symbols that were not erased."""
    variance: Array
    """The sum of their variances."""
    power: Array
    """At an antenna, in the middle of the resource blocks."""
    delay: Array
    offset: Array
    """Those two are as in a ``Reception``."""


def real_deviation(deviation: Array) -> Array:
    """EP gives one for each axis."""
    if deviation.dtype.kind != "c":
        return deviation
    return module_of(deviation).sqrt((deviation.real**2 + deviation.imag**2) / 2)


def layer_measures(link: Link, reception: Reception) -> Array:
    """Of a single slot."""
    xp = module_of(reception.symbols)
    deviation = real_deviation(reception.deviation[0])
    by_user = [
        deviation[each.symbols].reshape(-1, each.layers.stop - each.layers.start)
        for each in link.codewords
    ]
    by_layer = xp.concatenate(by_user, axis=1)
    is_valid = by_layer < np.inf
    probed = reception.channel[0, BLOCK // 2 :: BLOCK].astype(np.complex128)
    measures = LayerMeasures(
        valid=is_valid.sum(axis=0, dtype=np.float64),
        variance=(xp.where(is_valid, by_layer, 0) ** 2).sum(axis=0, dtype=np.float64),
        power=power(probed).mean(axis=(0, 2, 3)),
        delay=reception.delay[0],
        offset=reception.offset[0],
    )
    return xp.stack([*measures], axis=1)


class Rows(NamedTuple):
    """Those of one user's layers in one run of resource blocks."""

    measures: Array
    layers: slice
    owned: Owned


class UserMeasures(NamedTuple):
    """From which a ``TransportBlock`` takes its measurements, as the caller's kind of array."""

    parts: Sequence[Rows]
    spacing: float
    symbol_rate: float
    origin: Origin

    def field(self, name: str) -> Array:
        first = self.parts[0].measures
        xp = module_of(first)
        with self.origin.scope(), on_device(None if xp is np else first.device.id):
            rows = []
            for measures, layers, owned in self.parts:
                with owned.borrowed():
                    rows.append(measures[layers].copy())
            with np.errstate(all="ignore"):
                columns = xp.concatenate(rows).swapaxes(0, 1)
                return self.origin.give(self._value(name, LayerMeasures(*columns)))

    def _value(self, name: str, layers: LayerMeasures) -> Array:
        xp = module_of(layers.valid)
        count = layers.valid.sum()
        if name == "sinr_db":
            return 10 * xp.log10(count / (layers.variance.sum() + 1e-300))
        if name == "power_db":
            return 10 * xp.log10(layers.power.sum() * (count > 0) / len(self.parts))
        if name == "delay":
            return xp.where(count > 0, layers.delay.mean() / self.spacing, np.nan)
        hertz = layers.offset.mean() * self.symbol_rate / (2 * math.pi)
        return xp.where(count > 0, hertz, np.nan)
