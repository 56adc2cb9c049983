"""Finds columns that depend on earlier ones, and the streams that take part in a dependence."""

from __future__ import annotations

from ..._core.arrays import power
from ..._core.backend import Spec
from ..._core.types import Array, Module
from .scaling import Stack, energy_of


class RankTest:
    """Its own tables are (K, n), since NumPy is slow along an axis as short as K."""

    def __init__(self, xp: Module, spec: Spec, stack: Stack) -> None:
        self._xp = xp
        self._spec = spec
        self._systems = xp.arange(len(stack.energy))
        norm = xp.sqrt(stack.energy)
        noiseless = stack.noise <= spec.limits.least_noise * norm if spec.mmse else norm >= 0
        self._noiseless = noiseless.T
        self._snr = ((norm / stack.diagonal) ** 2).T.copy()
        self._signal = xp.zeros_like(self._snr)
        self._dependence = xp.zeros_like(self._snr)

    @property
    def signal(self) -> Array:
        """(n, K), by stream: its pivot's energy without the diagonal entry."""
        return self._signal.T

    @property
    def dependence(self) -> Array:
        """(n, K), by stream: its entries in dependent columns, squared, over the rank tolerance."""
        return self._dependence.T

    def inverse_energy(self, a: Array, stream: Array) -> Array:
        """1 / (a^H a) for the pivots of ``stream``, or 0. Clears what is only rounding from a."""
        xp = self._xp
        spec = self._spec
        own = (stream, self._systems)
        upper = energy_of(a[:, : spec.antennas])
        lower = power(a[:, spec.antennas :].T.copy())
        tolerance = spec.limits.rank_tolerance * (lower * self._snr).sum(axis=0)
        negligible = upper <= tolerance
        dependent = negligible & self._noiseless[own]
        xp.copyto(a[:, : spec.antennas], 0, where=negligible[:, None])

        diagonal = lower[own]
        lower[own] = 0
        self._dependence += lower * xp.where(dependent & (tolerance > 0), 1 / tolerance, 0)
        signal = upper * ~negligible
        if spec.mmse:
            signal = signal + lower.sum(axis=0)
        self._signal[own] = signal
        return xp.where(dependent, 0, 1 / (signal + diagonal if spec.mmse else signal))
