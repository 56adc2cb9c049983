"""Notices when detected symbols are not at the scale of their constellation."""

from __future__ import annotations

import warnings

import numpy as np

from .._core.arrays import power
from .._core.constellation import Constellation
from .._result import Result

_SAMPLE = 1 << 16
_TOLERANCE = 1.3


class EnergyCheck:
    """Looks at a sample of each part of a recording."""

    def __init__(self, constellation: Constellation) -> None:
        self._name = constellation.name
        self._energy = constellation.energy
        self._sums = np.zeros(2)

    def add(self, result: Result) -> None:
        size = result.symbols.size
        expected = self._energy
        sample = np.linspace(0, size, min(size, _SAMPLE), endpoint=False).astype(int)
        found = power(result.symbols.flat[sample].astype(complex))
        noise = np.zeros(len(sample)) if result.noise_var is None else result.noise_var.flat[sample]
        found, noise = (x[(found > 0) & (noise < np.inf)] for x in (found, noise))  # no silence
        if result.noise_var is None and found.size:  # fades have no bound, and must not count
            found = np.minimum(found, 10 * np.median(found))
        weights = (expected / (expected + noise.astype(float))) ** 2
        self._sums += weights.sum(), weights @ (found - noise)

    def warn(self) -> None:
        count, total = self._sums
        if count < 1:
            return
        found = total / count
        expected = self._energy
        # One weighted symbol's energy deviates by about the mean; allow four deviations.
        chance = 4 / count**0.5
        if not expected * (1 / _TOLERANCE - chance) < found < expected * (_TOLERANCE + chance):
            warnings.warn(
                f"the symbols have mean energy {found:.3g}, but "
                f"{self._name or 'the constellation'} "
                f"has {expected:.3g}, so bits and LLRs are probably wrong; check the scale of the "
                "channel and the noise, or give the points that were sent with --constellation",
                UserWarning,
                stacklevel=2,
            )
