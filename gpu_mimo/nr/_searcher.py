"""Takes recordings through a back end's search, to the grids of the slots that they hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np

from .._backends.cuda.backend import CudaBackend
from .._backends.native.backend import NativeBackend
from .._backends.placement import Placement
from .._core.arrays import complex_dtype, module_of
from .._core.threads import fft_threads, serial_blas
from .._core.transfer import current_lane
from .._core.types import Array
from ._cuda.guard import has_search
from ._cuda.synchronization import CudaRecording
from ._native.synchronization import NativeRecording
from ._standard._allocation import Allocation
from ._synchronization._acquisition import Acquired, Wanted, acquire, occurrences
from ._synchronization._recording import Recording
from ._synchronization._tuner import Tuning


class Searcher(NamedTuple):
    placement: Placement
    allocation: Allocation
    tuning: Tuning

    def _kernels(self, samples: Array) -> CudaBackend | None:
        backend = self.placement.backend
        if not isinstance(backend, CudaBackend):
            return None
        fits = has_search(backend, self.tuning.timing(0), complex_dtype(samples.dtype))
        return backend if fits else None

    def _without_cuda(self, samples: Array) -> Recording:
        backend = self.placement.backend
        if isinstance(backend, NativeBackend) and module_of(samples) is np:
            return NativeRecording(backend, samples)
        return Recording(samples)

    @contextmanager
    def _opened(self, samples: Array, span: range | None = None) -> Iterator[Recording]:
        """``samples (antenna, time)``, of which only a ``span`` may be needed."""
        samples = self.tuning.applied(samples)
        backend = self._kernels(samples)
        with np.errstate(all="ignore"), serial_blas(), fft_threads(self.placement.request.threads):
            if backend is None:
                yield self._without_cuda(samples)
                return
            lane = current_lane(backend.xp)
            with lane if module_of(samples) is np else nullcontext():  # which waits for the uploads
                yield CudaRecording(backend, lane, samples, span)

    def occurrences(self, samples: Array, number: int) -> list[Wanted]:
        timing = self.tuning.timing(number)
        with self._opened(samples) as recording:
            return occurrences(recording, self.allocation, self.tuning.first_bin, number, timing)

    def cut(self, samples: Array, slots: Sequence[Wanted]) -> tuple[Array, list[Acquired]]:
        """The allocation's grids from ``samples (..., antenna, time)``, a recording at a time."""
        backend = self._kernels(samples)
        xp = backend.xp if backend else np if self.tuning.is_needed else module_of(samples)
        shape = (len(slots), *self.allocation.is_data.shape, samples.shape[-2])
        grids = xp.empty(shape, complex_dtype(samples.dtype))
        acquired = []
        for index, wanted, grid in zip(np.ndindex(samples.shape[:-2]), slots, grids, strict=True):
            with self._opened(samples[index], wanted.span) as recording:
                acquired.append(
                    acquire(recording, self.allocation, self.tuning.first_bin, wanted, grid)
                )
        return grids, acquired
