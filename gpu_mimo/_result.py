"""The result of a detection. Its fields are computed, or fetched from the GPU, when first read."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from typing import Any

import numpy as np

from ._core import residence
from ._core.arrays import ANYWHERE, Origin, is_torch, module_of, move, on_device
from ._core.backend import Backend
from ._core.constellation import Constellation
from ._core.estimates import Estimates, demap
from ._core.ownership import ON_HOST, Owned, owned
from ._core.reliability import fields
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


def scope_for(
    origin: Origin, backend: Backend, found: Array, owned: Owned
) -> AbstractContextManager[Any]:
    """In which to work on what was ``found``. That of host arrays may still be on a GPU."""
    if origin.device is None:
        return backend.scope() if module_of(found) is np else on_device(found.device.id)
    scope = origin.scope()
    return owned.borrowed() if scope is ANYWHERE else _borrowing_in(scope, owned)


@contextmanager
def _borrowing_in(scope: AbstractContextManager[Any], owned: Owned) -> Iterator[None]:
    with scope, owned.borrowed():
        yield


class Result:
    """Detected symbols, with their reliability and their bits. Made by ``detect``.

    An erased stream has ``valid`` False, symbol 0, ``noise_var`` inf, and LLRs and bits 0.
    ``llrs`` and ``bits`` are derived from ``symbols`` when first read, so read them before
    changing ``symbols`` in place.
    """

    _owned: Owned = ON_HOST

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
        self._symbols = None
        xp = module_of(estimates.symbols)
        if origin.device is None and xp is not np:
            residence.admit(xp, self, estimates.arrays)
        else:
            self._symbols = origin.give(estimates.symbols)
            self._owned = owned(xp, estimates.arrays)

    def _scope(self) -> AbstractContextManager[Any]:
        return scope_for(self._origin, self._backend(), self._estimates.symbols, self._owned)

    def _leave_device(self) -> None:
        self._estimates = self._estimates.on_host()

    def __getstate__(self) -> dict[str, Any]:
        """On the host, if the arrays were."""
        state = vars(self).copy()
        if "_estimates" in state and self._origin.device is None:
            state["_estimates"] = self._estimates.on_host()
        return state

    def __repr__(self) -> str:
        symbols = self._estimates.symbols
        return f"Result(symbols: {symbols.shape} {symbols.dtype})"

    @property
    def backend(self) -> str:
        """The name of the back end that ran."""
        return self._estimates.backend or self._backend().name

    @property
    def symbols(self) -> Array:
        """``(..., K)``: unbiased estimates of what was sent."""
        if self._symbols is None:
            symbols = self._estimates.symbols
            with self._scope():
                self._symbols = self._origin.give(symbols)
        return self._symbols

    def __sizeof__(self) -> int:
        return int(self._estimates.symbols.size * self._estimates.symbols.dtype.itemsize)

    @once
    def _reliability(self) -> Sequence[Array]:
        estimates = self._estimates
        origin = self._origin
        found: Sequence[Array]
        with self._scope():
            if origin.device is None:  # these two are far less to download than the fields
                found = fields(move(estimates.lost, np), move(estimates.deviation, np))
            else:
                found = self._backend().reliability(estimates.lost, estimates.deviation)
            return [origin.give(field, estimates.symbols.shape) for field in found]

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

    def _deviation(self) -> Array:
        deviation = self._estimates.deviation
        with self._scope():
            return self._origin.give(deviation)

    def _demap(self, dtype: np.dtype[Any] | None, scale: float = 1.0) -> Array:
        check_demapping(self._constellation, self._estimates.has_noise or dtype is BITS)
        return self._demapped(dtype, scale)

    def _demapped(self, dtype: np.dtype[Any] | None, scale: float) -> Array:
        estimates = self._estimates
        origin = self._origin
        assert self._constellation is not None
        backend = self._backend()
        kind: Any = _LLRS[estimates.symbols.dtype.itemsize] if dtype is None else dtype
        home = np if origin.device is None else backend.xp
        with self._scope():
            return origin.give(demap(backend, home, estimates, self._constellation, kind, scale))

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


class Extrinsic(Result):
    """Of K-best or of a detection with priors, whose LLRs came with the estimates."""

    def __init__(self, llrs: Array, *rest: Any) -> None:
        super().__init__(*rest)
        self._llrs = self._origin.give(llrs)
        if self._origin.device is not None:
            self._owned = owned(self._origin.xp, [*self._estimates.arrays, self._llrs])

    def _demapped(self, dtype: np.dtype[Any] | None, scale: float) -> Array:
        with self._origin.scope(), self._owned.borrowed():
            return from_extrinsic(self._llrs, None if dtype is None else dtype.name, scale)


def result_of(estimates: Estimates, *rest: Any) -> Result:
    """With the other arguments of a ``Result``."""
    if estimates.llrs is None:
        return Result(estimates, *rest)
    return Extrinsic(estimates.llrs, estimates._replace(llrs=None), *rest)


def from_extrinsic(llrs: Array, dtype: str | None, scale: float) -> Array:
    """The LLRs of any kind of array as they are, as bits, or quantized."""
    if dtype is None:
        return llrs
    limit = 127 / scale
    found = llrs < 0 if dtype == "uint8" else (llrs.clip(-limit, limit) * scale).round()
    return found.to(getattr(sys.modules["torch"], dtype)) if is_torch(llrs) else found.astype(dtype)


def check_demapping(constellation: Constellation | None, has_noise: bool) -> None:
    if constellation is None:
        raise ValueError("bits and LLRs need a constellation: use Detector(modulation=...)")
    if not has_noise:
        raise ValueError(
            "LLRs need the noise level: pass noise_var or noise_cov. "
            "With more antennas than streams, estimate_noise() measures it"
        )


def deviation_of(result: Result) -> Array:
    """Of the errors, as the caller's kind of array. For EP it is complex: one for each axis."""
    return result._deviation()


def estimates_of(result: Result) -> tuple[Estimates, Origin]:
    """For the rest of the package, which reads more of a result than its users can."""
    return result._estimates, result._origin


def check_scale(scale: Any) -> float:
    try:
        value = float(scale if isinstance(scale, int | float) else np.asarray(scale).item())
    except (TypeError, ValueError):
        value = math.nan
    if not 1e-30 <= value <= 1e30:
        raise ValueError(f"scale must be one positive number, from 1e-30 to 1e30, not {scale!r}")
    return value
