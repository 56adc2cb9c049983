"""The one choice of kernels: for the search, the receiver's stages, and the code.

Where a back end has none for a size, it takes those of the class that it derives from.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backends import get_backend, has_native
from .._backends.cuda.backend import CudaBackend
from .._backends.native.backend import NativeBackend
from .._core.arrays import complex_dtype, module_of
from .._core.backend import Backend
from .._core.threads import serial_blas
from .._core.transfer import current_lane
from .._core.types import Array, Module
from ._array_stages import ArrayStages
from ._coding._codec import Codec
from ._cuda import guard
from ._cuda.ldpc import CudaCodec
from ._cuda.pipeline import pipeline_of
from ._cuda.synchronization import CudaRecording
from ._kernel_settings import MOST_OCCASIONS, GridForm
from ._native.ldpc import NativeCodec
from ._native.stages import NativeStages
from ._native.synchronization import NativeRecording
from ._setup._link import Link, Reception
from ._synchronization._recording import Recording
from ._synchronization._timing import Timing

_HOST_BYTES = 8 << 20  # of grids at a time, on the CPU
_DEVICE_BYTES = 32 << 20  # and in array code on a GPU, which needs ten times that
_KERNEL_BYTES = 4 << 30  # of working memory, if the GPU has it: a frame of the widest slots
_STATISTICS_BYTES = 1 << 18  # for a slot's filters, which outweigh a narrow slot's grid


class Route(NamedTuple):
    """A way from some slots' grids and descramblers to their reception."""

    receive: Callable[[Array, Array], Reception]
    slot_bytes: int
    budget: int


class Kernels:
    """None at all: array code, on the CPU or on a GPU."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def grid_module(self, xp: Module, dtype: np.dtype[Any], timing: Timing) -> Module:
        """Where samples of ``xp`` are demodulated."""
        return xp

    def opened(
        self, samples: Array, timing: Timing, span: range | None = None
    ) -> AbstractContextManager[Recording]:
        """``samples (antenna, time)``, of which only a ``span`` may be needed."""
        return nullcontext(Recording(samples))

    def stages(self, link: Link) -> type[ArrayStages]:
        return ArrayStages

    def route(self, link: Link, form: GridForm) -> Route:
        on_host = self.backend.xp is np
        stages = partial(self.stages(link), self.backend, link)

        def receive(grids: Array, sequences: Array) -> Reception:
            with np.errstate(all="ignore"), serial_blas() if on_host else nullcontext():
                return stages(link.region(grids, form.corner), sequences).receive()

        grid_bytes = link.allocation.is_data.size * form.antennas * form.dtype.itemsize
        budget = _HOST_BYTES if on_host else _DEVICE_BYTES
        return Route(receive, grid_bytes + _STATISTICS_BYTES, budget)

    def codec(self) -> Codec | CudaCodec:
        """A GPU leaves the work to the CPU, since array code takes 10,000 launches."""
        return Codec(self.backend) if self.backend.xp is np else kernels_for(on_cpu()).codec()


class _NativeKernels(Kernels):
    backend: NativeBackend

    def opened(
        self, samples: Array, timing: Timing, span: range | None = None
    ) -> AbstractContextManager[Recording]:
        if module_of(samples) is not np:
            return super().opened(samples, timing, span)
        return nullcontext(NativeRecording(self.backend, samples))

    def stages(self, link: Link) -> type[ArrayStages]:
        return NativeStages if len(link.allocation.occasions) <= MOST_OCCASIONS else ArrayStages

    def codec(self) -> Codec:
        return NativeCodec(self.backend)


class _CudaKernels(Kernels):
    backend: CudaBackend

    def grid_module(self, xp: Module, dtype: np.dtype[Any], timing: Timing) -> Module:
        return self.backend.xp if guard.has_search(self.backend, timing, dtype) else xp

    @contextmanager
    def _on_device(self, samples: Array, span: range | None) -> Iterator[Recording]:
        lane = current_lane(self.backend.xp)
        with lane if module_of(samples) is np else nullcontext():  # which waits for the uploads
            yield CudaRecording(self.backend, lane, samples, span)

    def opened(
        self, samples: Array, timing: Timing, span: range | None = None
    ) -> AbstractContextManager[Recording]:
        if not guard.has_search(self.backend, timing, complex_dtype(samples.dtype)):
            return super().opened(samples, timing, span)
        return self._on_device(samples, span)

    def route(self, link: Link, form: GridForm) -> Route:
        if not guard.has_kernels(self.backend, link, form):
            return super().route(link, form)
        pipeline = pipeline_of(link, form)
        return Route(partial(pipeline.receive, self.backend.xp), pipeline.slot_bytes, _KERNEL_BYTES)

    def codec(self) -> Codec | CudaCodec:
        return CudaCodec(self.backend) if guard.has_codec(self.backend) else super().codec()


def on_cpu() -> Backend:
    return get_backend("native" if has_native() else "numpy")


def kernels_for(backend: Backend) -> Kernels:
    if isinstance(backend, CudaBackend):
        return _CudaKernels(backend)
    return _NativeKernels(backend) if isinstance(backend, NativeBackend) else Kernels(backend)
