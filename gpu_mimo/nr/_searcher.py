"""Takes recordings through a back end's search, to the grids of the slots that they hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._backends.placement import Placement
from .._core.arrays import complex_dtype, module_of
from .._core.threads import fft_threads, serial_blas
from .._core.types import Array
from ._backends import kernels_for
from ._standard._allocation import Allocation
from ._synchronization._acquisition import Acquired, Wanted, acquire, occurrences
from ._synchronization._recording import Recording
from ._synchronization._tuner import Tuning


class Searcher(NamedTuple):
    placement: Placement
    allocation: Allocation
    tuning: Tuning

    @contextmanager
    def _opened(self, samples: Array, span: range | None = None) -> Iterator[Recording]:
        kernels = kernels_for(self.placement.backend)
        opened = kernels.opened(self.tuning.applied(samples), self.tuning.timing(0), span)
        threads = fft_threads(self.placement.request.threads)
        with np.errstate(all="ignore"), serial_blas(), threads, opened as recording:
            yield recording

    def occurrences(self, samples: Array, number: int) -> list[Wanted]:
        timing = self.tuning.timing(number)
        with self._opened(samples) as recording:
            return occurrences(recording, self.allocation, self.tuning.first_bin, number, timing)

    def cut(self, samples: Array, slots: Sequence[Wanted]) -> tuple[Array, list[Acquired]]:
        """The allocation's grids from ``samples (..., antenna, time)``, a recording at a time."""
        dtype = complex_dtype(samples.dtype)
        xp = np if self.tuning.is_needed else module_of(samples)
        xp = kernels_for(self.placement.backend).grid_module(xp, dtype, self.tuning.timing(0))
        shape = (len(slots), *self.allocation.is_data.shape, samples.shape[-2])
        grids = xp.empty(shape, dtype)
        acquired = []
        for index, wanted, grid in zip(np.ndindex(samples.shape[:-2]), slots, grids, strict=True):
            with self._opened(samples[index], wanted.span) as recording:
                acquired.append(
                    acquire(recording, self.allocation, self.tuning.first_bin, wanted, grid)
                )
        return grids, acquired
