"""The one choice of kernels: for the search, the receiver's stages, and the code.

Where a back end has none for a size, it takes those of the class that it derives from.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backends import get_backend, has_native
from .._backends.cuda.backend import CudaBackend
from .._backends.native.backend import NativeBackend
from .._core import shrinkage
from .._core.arrays import complex_dtype, module_of, ready
from .._core.backend import Backend, Detected, Spec
from .._core.constants import constant
from .._core.threads import serial_blas
from .._core.transfer import current_lane
from .._core.types import Array, Module
from . import _chain
from ._array_stages import ArrayStages
from ._channel_estimation._least_squares import descramblers
from ._coding._codec import Codec
from ._cuda import guard
from ._cuda import table as cuda_table
from ._cuda.ldpc import CudaCodec
from ._cuda.pipeline import pipeline_of
from ._cuda.synchronization import CudaRecording
from ._equalization import _equalizer
from ._equalization._equalizer import EqualizerInput
from ._kernel_settings import MOST_LAYERS, MOST_OCCASIONS, GridForm
from ._native import joint
from ._native.ldpc import NativeCodec
from ._native.stages import NativeStages
from ._native.synchronization import NativeRecording
from ._setup._link import Link, Placed, Reception
from ._synchronization._recording import Recording
from ._synchronization._timing import Timing
from ._workspace import Found

_HOST_BYTES = 8 << 20  # of grids at a time, on the CPU
_DEVICE_BYTES = 32 << 20  # and in array code on a GPU, which needs ten times that
_KERNEL_BYTES = 4 << 30  # of working memory, if the GPU has it: a frame of the widest slots
_STATISTICS_BYTES = 1 << 18  # for a slot's filters, which outweigh a narrow slot's grid


@contextmanager
def _on_host() -> Iterator[None]:
    with np.errstate(all="ignore"), serial_blas():
        yield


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

    def array_code(self) -> AbstractContextManager[Any]:
        """In which the stages' array code runs."""
        return _on_host() if self.backend.xp is np else np.errstate(all="ignore")

    def stages(self, grid: Array, placed: Placed, sequences: Array) -> ArrayStages | NativeStages:
        """Of one allocation, given its band's descramblers."""
        region = placed.link.region(grid, placed.corner)
        return ArrayStages(self.backend, placed.link, region, placed.own_pilots(sequences))

    def sequences(self, placed: Placed, slot: int, dtype: np.dtype[Any]) -> Array:
        return constant(self.backend.xp, descramblers, placed.band, (slot,), dtype)

    def _reception(self, placed: Placed, grid: Array, sequences: Array) -> Reception:
        with self.array_code():
            return self.stages(grid, placed, sequences).receive()

    def table_kind(self, link: Link, grid: Array) -> Hashable | None:
        """Allocations of one kind can share a table. None if there are no kernels for it."""
        return None

    def _receive_table(self, grid: Array, table: Sequence[Placed], slot: int) -> list[Found]:
        raise NotImplementedError

    def receive_all(self, grid: Array, allocations: Sequence[Placed], slot: int) -> list[Found]:
        """Each by itself, from the contiguous ``grid (1, symbol, subcarrier, antenna)``."""
        by_kind: dict[Hashable, list[int]] = {}
        for index, placed in enumerate(allocations):
            by_kind.setdefault(self.table_kind(placed.link, grid), []).append(index)
        found = {}
        for index in by_kind.pop(None, ()):
            placed = allocations[index]
            reception = self._reception(placed, grid, self.sequences(placed, slot, grid.dtype))
            found[index] = Found.of(self.backend.xp, placed.link, reception)
        for indices in by_kind.values():
            table = [allocations[index] for index in indices]
            found.update(zip(indices, self._receive_table(grid, table, slot), strict=True))
        return [found[index] for index in range(len(allocations))]

    def power_sums(self, residuals: Array) -> shrinkage.PowerSums:
        return shrinkage.power_sums(residuals)

    def equalize(self, inputs: EqualizerInput, rows: Array, spec: Spec, weights: Array) -> Detected:
        return _equalizer.equalize(self.backend, inputs, rows, spec, weights)

    def route(self, link: Link, form: GridForm) -> Route:
        receive = partial(self._reception, Placed(link, form.corner, link.allocation))
        grid_bytes = link.allocation.is_data.size * form.antennas * form.dtype.itemsize
        budget = _HOST_BYTES if self.backend.xp is np else _DEVICE_BYTES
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

    def table_kind(self, link: Link, grid: Array) -> Hashable | None:
        allocation = link.allocation
        return allocation.dmrs.type if len(allocation.occasions) <= MOST_OCCASIONS else None

    def stages(self, grid: Array, placed: Placed, sequences: Array) -> ArrayStages | NativeStages:
        if self.table_kind(placed.link, grid) is None:
            return super().stages(grid, placed, sequences)
        return NativeStages(self.backend, grid, [placed], [sequences])

    def _reception(self, placed: Placed, grid: Array, sequences: Array) -> Reception:
        if self.table_kind(placed.link, grid) is None:
            return super()._reception(placed, grid, sequences)
        return self.stages(grid, placed, sequences).receive()

    def _receive_table(self, grid: Array, table: Sequence[Placed], slot: int) -> list[Found]:
        bands = {each.band: each for each in table}
        sequences = {band: self.sequences(each, slot, grid.dtype) for band, each in bands.items()}
        stages = NativeStages(self.backend, grid, table, [sequences[each.band] for each in table])
        _chain.run(stages, [each.link for each in table])
        stages.measure()
        return stages.results.found()

    def power_sums(self, residuals: Array) -> shrinkage.PowerSums:
        return joint.power_sums(self.backend, residuals)

    def equalize(self, inputs: EqualizerInput, rows: Array, spec: Spec, weights: Array) -> Detected:
        if spec.iterations or spec.columns > MOST_LAYERS or weights.shape[2] > MOST_OCCASIONS:
            return super().equalize(inputs, rows, spec, weights)
        return joint.equalize(self.backend, inputs, rows, spec, weights)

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

    def table_kind(self, link: Link, grid: Array) -> Hashable | None:
        form = GridForm.of(grid)
        if link.method.iterations or not guard.has_kernels(self.backend, link, form, in_table=True):
            return None
        return link.allocation.dmrs.type, link.method.mmse, bool(link.method.orders)

    def _receive_table(self, grid: Array, table: Sequence[Placed], slot: int) -> list[Found]:
        return cuda_table.receive(self.backend.xp, grid, table, slot)

    def _reception(self, placed: Placed, grid: Array, sequences: Array) -> Reception:
        form = GridForm.of(grid, placed.corner)
        if not guard.has_kernels(self.backend, placed.link, form):
            return super()._reception(placed, grid, sequences)
        own = ready(placed.own_pilots(sequences))
        return pipeline_of(placed.link, form).receive(self.backend.xp, grid, own)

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
