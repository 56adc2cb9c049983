"""The passes over a recording on the ``native`` back end's kernels."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..._backends.native.backend import NativeBackend
from ..._core.arrays import ready
from ..._core.constants import constant
from ..._core.types import Array
from .._synchronization._recording import Cut, Lags, Recording, roots, steering_for
from .kernel_module import kernels_of

_RADICES = (4, 2, 3, 5)  # as Fft in _synchronization/fft.hpp tries them


@lru_cache(maxsize=64)
def places(size: int) -> Array | None:
    """Where the kernel's transform leaves each bin; None if it has none of this size."""
    if size == 1:
        return np.zeros(1, np.int32)
    radix = next((radix for radix in _RADICES if size % radix == 0), None)
    if radix is None or (within := places(size // radix)) is None:
        return None
    return np.add.outer(within, np.arange(radix, dtype=np.int32) * (size // radix)).ravel()


class NativeRecording(Recording):
    """Sizes with a prime factor above 5 are left to the array code."""

    def __init__(self, backend: NativeBackend, samples: Array) -> None:
        super().__init__(samples)
        kernels = kernels_of(backend.module)
        self._kind = kernels.CutSingle if self.dtype == np.complex64 else kernels.CutDouble
        self._machine = (backend.isa, backend.threads)
        self._is_readable = (
            isinstance(samples, np.ndarray)
            and samples.dtype == self.dtype
            and samples.flags.aligned
            and samples.strides[1] == samples.itemsize
            and samples.strides[0] % samples.itemsize == 0
        )

    def _run(self, cut: Cut, use: Callable[[Any], None]) -> bool:
        """Gives ``use`` the cut as the kernels take it, while this holds its arrays.

        Returns False if they have no transform for it, as for a single sample.
        """
        order = places(cut.size)
        if order is None or cut.size == 1:
            return False
        firsts = cut.firsts.astype(np.int64)
        if self._is_readable:
            samples = self.samples[:: cut.antenna_step]
        else:
            earliest = int(firsts.min())
            excerpt = self._excerpt(earliest, int(firsts.max()) + cut.size, cut.antenna_step)
            samples = ready(excerpt, self.dtype)
            firsts -= earliest
        arrays = {
            "samples": samples,
            "firsts": firsts,
            "roots": constant(np, roots, cut.size, self.dtype),
            "places": order.take(cut.bins, mode="wrap"),
            "factors": ready(cut.factors, self.dtype),
            "taper": None if cut.taper is None else ready(cut.taper, self.dtype),
        }
        use(self._kind(*self._machine, **arrays, tamed=cut.tamed))
        return True

    def spectra(self, cut: Cut) -> Array:
        found = np.empty((len(cut.firsts), self.antennas_in(cut), len(cut.bins)), self.dtype)
        is_done = self._run(cut, lambda bound: bound.transform(found, as_grid=False))
        return found if is_done else super().spectra(cut)

    def fill_grid(self, cut: Cut, grid: Array) -> None:
        if not self._run(cut, lambda bound: bound.transform(grid, as_grid=True)):
            super().fill_grid(cut, grid)

    def shares(self, cut: Cut, declared: Array, dmrs_type: int, lags: Lags) -> Array:
        table = steering_for(cut, declared, dmrs_type, lags, self.dtype, np)
        found = np.empty((len(cut.firsts) // len(cut.factors), 2, lags.number), table.real.dtype)
        is_done = self._run(cut, lambda bound: bound.match(declared, table, found))
        return found if is_done else super().shares(cut, declared, dmrs_type, lags)
