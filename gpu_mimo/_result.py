"""The result of a detection. Everything but the symbols is computed when first read."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from ._core.arrays import Origin, module_of
from ._core.backend import Backend
from ._core.estimates import Estimates, demap
from ._core.types import Array


def once(compute: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """Remember a field. Before Python 3.12, cached_property holds one lock for all results."""

    @wraps(compute)
    def field(result: Any) -> Array:
        known, key = vars(result), f"_known_{compute.__name__}"
        return known[key] if key in known else known.setdefault(key, compute(result))

    return field


class Result:
    """Detected symbols, with their reliability and their bits. Made by ``detect``.

    An erased stream has ``valid`` False, symbol 0, ``noise_var`` inf, and LLRs and bits 0.
    ``llrs`` and ``bits`` are derived from ``symbols`` when first read, so read them before
    changing ``symbols`` in place.
    """

    def __init__(
        self,
        estimates: Estimates,
        origin: Origin,
        bits: int,
        backend: Callable[[], Backend],
    ) -> None:
        self._estimates = estimates
        self._origin = origin
        self._bits = bits
        self._backend = backend
        self._symbols = origin.give(estimates.symbols)

    def __repr__(self) -> str:
        symbols = self._estimates.symbols
        return f"Result(symbols: {symbols.shape} {symbols.dtype})"

    @property
    def symbols(self) -> Array:
        """``(..., K)``: unbiased estimates of what was sent."""
        return self._symbols

    def __sizeof__(self) -> int:
        return int(self._estimates.symbols.size * self._estimates.symbols.dtype.itemsize)

    def _deviation(self) -> Array:
        deviation = self._estimates.deviation
        if self._estimates.late_sigma is None or deviation.size == 0:
            return deviation
        xp, sigma = module_of(deviation), self._estimates.late_sigma[..., None]
        with np.errstate(all="ignore"):
            scaled = xp.minimum(deviation * sigma, float(np.finfo(deviation.dtype).max))
        return xp.where(xp.isfinite(deviation) & (sigma >= 0), scaled, np.inf)

    def _per_symbol(self, values: Array, if_lost: float | bool) -> Array:
        symbols, lost = self._estimates[:2]
        xp = module_of(values)
        if xp is not np or lost.any():
            values = xp.where(lost[..., None], if_lost, values)
        return self._origin.give(values, symbols.shape)

    @property
    @once
    def valid(self) -> Array:
        """``(..., K)``, maybe a broadcast view: False where a stream could not be recovered."""
        with self._origin.scope():
            return self._per_symbol(self._deviation() < np.inf, False)

    @property
    @once
    def noise_var(self) -> Array | None:
        """``(..., K)``, maybe a broadcast view: each error's variance. None without noise."""
        if not self._estimates.has_noise:
            return None
        with self._origin.scope(), np.errstate(all="ignore"):
            deviation = self._deviation()
            xp, limits = module_of(deviation), np.finfo(deviation.dtype)
            variance = xp.clip(deviation * deviation, float(limits.tiny), float(limits.max))
            ordinary = (deviation > 0) & (deviation < np.inf)
            return self._per_symbol(xp.where(ordinary, variance, deviation), np.inf)

    def _demap(self, soft: bool) -> Array:
        if not self._bits:
            raise ValueError("bits and LLRs need a constellation: use Detector(modulation=...)")
        if soft and not self._estimates.has_noise:
            raise ValueError(
                "LLRs need the noise level: pass noise_var or noise_cov. "
                "With more antennas than streams, estimate_noise() measures it"
            )
        backend = self._backend()
        with self._origin.scope(), backend.scope():
            estimates = self._estimates._replace(deviation=self._deviation())
            return self._origin.give(demap(backend, estimates, self._bits, soft))

    @property
    @once
    def llrs(self) -> Array:
        """``(..., K, bits per symbol)``: max-log ln P(0)/P(1), always finite."""
        return self._demap(soft=True)

    @property
    @once
    def bits(self) -> Array:
        """``(..., K, bits per symbol)``, uint8: hard decisions."""
        return self._demap(soft=False)
