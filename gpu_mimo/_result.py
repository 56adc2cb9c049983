"""The result of a detection. Everything but the symbols is computed when first read."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np

from ._core.arrays import Origin
from ._core.backend import Backend
from ._core.constellation import Constellation
from ._core.estimates import Estimates, demap
from ._core.types import Array

BITS = np.dtype(np.uint8)
QUANTIZED = np.dtype(np.int8)
_LLRS = {8: np.dtype(np.float32), 16: np.dtype(np.float64)}


def once(compute: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """Remember a field. Before Python 3.12, cached_property holds one lock for all results."""

    key = f"_known_{compute.__name__}"

    @wraps(compute)
    def field(result: Any) -> Array:
        known = result.__dict__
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
        constellation: Constellation | None,
        backend: Callable[[], Backend],
    ) -> None:
        self._estimates = estimates
        self._origin = origin
        self._constellation = constellation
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

    @once
    def _reliability(self) -> Sequence[Array]:
        symbols, lost, deviation, _ = self._estimates
        with self._origin.scope():
            fields = self._backend().reliability(lost, deviation)
            return [self._origin.give(field, symbols.shape) for field in fields]

    @property
    def valid(self) -> Array:
        """``(..., K)``, maybe a broadcast view: False where a stream could not be recovered."""
        valid, _ = self._reliability()
        return valid

    @property
    def noise_var(self) -> Array | None:
        """``(..., K)``, maybe a broadcast view: each error's variance. None without noise."""
        if not self._estimates.has_noise:
            return None
        _, variance = self._reliability()
        return variance

    def _demap(self, dtype: np.dtype[Any] | None, scale: float = 1.0) -> Array:
        estimates = self._estimates
        origin = self._origin
        if self._constellation is None:
            raise ValueError("bits and LLRs need a constellation: use Detector(modulation=...)")
        if not estimates.has_noise and dtype is not BITS:
            raise ValueError(
                "LLRs need the noise level: pass noise_var or noise_cov. "
                "With more antennas than streams, estimate_noise() measures it"
            )
        backend = self._backend()
        kind: Any = _LLRS[estimates.symbols.dtype.itemsize] if dtype is None else dtype
        with backend.scope() if origin.device is None else origin.scope():
            return origin.give(demap(backend, estimates, self._constellation, kind, scale))

    @property
    @once
    def llrs(self) -> Array:
        """``(..., K, bits per symbol)``: max-log ln P(0)/P(1), always finite."""
        return self._demap(None)

    @property
    @once
    def bits(self) -> Array:
        """``(..., K, bits per symbol)``, uint8: hard decisions."""
        return self._demap(BITS)

    def quantized_llrs(self, scale: float) -> Array:
        """``llrs * scale`` as int8, rounded and saturated at 127, without making ``llrs``.

        Raises:
            ValueError: If ``scale`` is not one positive number.
        """
        return self._demap(QUANTIZED, check_scale(scale))


def estimates_of(result: Result) -> tuple[Estimates, Origin]:
    """For the rest of the package, which reads more of a result than its users can."""
    return result._estimates, result._origin


def check_scale(scale: Any) -> float:
    try:
        value = float(np.asarray(scale).item())
    except (TypeError, ValueError):
        value = math.nan
    if not 1e-30 <= value <= 1e30:
        raise ValueError(f"scale must be one positive number, from 1e-30 to 1e30, not {scale!r}")
    return value
