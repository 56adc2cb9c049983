"""Finds columns that depend on earlier ones, and the streams that take part in a dependence."""

from __future__ import annotations

from ..._core.arrays import power
from ..._core.backend import Spec
from ..._core.types import Array, Module
from .scaling import Stack


class RankTest:
    def __init__(self, xp: Module, spec: Spec, stack: Stack) -> None:
        self._xp = xp
        self._spec = spec
        self._systems = xp.arange(len(stack.energy))
        norm = xp.sqrt(stack.energy)
        self._snr = (norm / stack.diagonal) ** 2
        self._noiseless = stack.noise <= spec.limits.least_noise * norm if spec.mmse else norm >= 0
        self.signal = xp.zeros_like(norm)
        """By stream: its pivot's energy without the diagonal entry."""
        self.dependence = xp.zeros_like(norm)
        """By stream: its entries in dependent columns, squared, over the rank tolerance."""

    def inverse_energy(self, a: Array, stream: Array) -> Array:
        """1 / (a^H a) for the pivots of ``stream``, or 0. Clears what is only rounding from a."""
        xp = self._xp
        spec = self._spec
        own = (self._systems, stream)
        upper = power(a[:, : spec.antennas]).sum(axis=1)
        lower = power(a[:, spec.antennas :])
        tolerance = spec.limits.rank_tolerance * (lower * self._snr).sum(axis=1)
        negligible = upper <= tolerance
        dependent = negligible & self._noiseless[own]
        a[:, : spec.antennas] *= ~negligible[:, None]

        diagonal = lower[own]
        lower[own] = 0
        self.dependence += lower * xp.where(dependent & (tolerance > 0), 1 / tolerance, 0)[:, None]
        signal = upper * ~negligible
        if spec.mmse:
            signal = signal + lower.sum(axis=1)
        self.signal[own] = signal
        return xp.where(dependent, 0, 1 / (signal + diagonal if spec.mmse else signal))
