"""Launches the receiver's kernels for one allocation. Nothing waits for the device.

A kernel is given the buffers and the settings that its parameters are named after.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.backend import CudaBackend
from ..._backends.cuda.tiling import ceil_div
from ..._core.layout import layout_of
from ..._core.types import Array, Module
from .._kernel_settings import GridForm
from .._setup._link import Link, Reception
from .._workspace import result_buffers
from . import allocation, buffers
from .arena import Arena
from .launches import launch_of, run
from .recorder import Recorder

_ONE_FOR_ALL = np.int32(0)
_ONE_FOR_EACH = np.int32(1)
_KEPT_SCHEDULES = 16  # sizes of batch, times devices
_WORKING_BYTES = 600 << 20  # at a time: seven of the widest slots, which is enough to fill a GPU


class _Schedule:
    """The launches for a batch of slots on one device."""

    def __init__(self, backend: CudaBackend, link: Link, form: GridForm, slots: int) -> None:
        self._backend = backend
        self._spec = link.spec(form.dtype, form.antennas)
        self._arena = Arena(backend.xp, buffers.workings(link, form), slots)
        self._recorder = recorder = Recorder(backend, [link], form)

        words = allocation.packed(link, form, slots, link.allocation.subcarriers.shape[1])
        words = np.pad(words, (0, allocation.padded_length(len(words), form) - len(words)))
        struct = arguments.converted(backend.xp, arguments.by_value(words))
        self._settings = {"allocations": struct, "launch_row": np.int32(0)}

        counts = allocation.thread_blocks(backend, link, form, slots)
        launches = [
            launch_of(backend, program, kernel, getattr(counts, blocks), threads, **others)
            for program, kernel, blocks, threads, others, _ in recorder.steps
        ]
        self._before_propagation = launches[: recorder.before_propagation]
        self._launches = launches[recorder.before_propagation :]

    def _propagate(self, named: dict[str, Any]) -> None:
        """Expectation propagation is the detector's own, on what ``expand`` wrote out."""
        layout = layout_of(named["sigma"].shape, ())
        symbols, lost, deviation = self._backend.detect(
            self._spec, layout, named["matrices"], named["sigma"], None, named["vectors"]
        )
        named.update(symbols=symbols, lost=lost, deviation=deviation.view(self._spec.real))

    def receive(self, grids: Array, descramblers: Array, results: dict[str, Array]) -> None:
        memory, workings = self._arena.allocate()
        named = self._recorder.arguments(self._backend.xp, workings)
        named.update(results)
        named.update(self._settings)
        named.update(
            grid=grids,
            descramblers=descramblers,
            own_sequences=_ONE_FOR_EACH if descramblers.shape[0] > 1 else _ONE_FOR_ALL,
        )
        if self._spec.iterations:
            run(self._before_propagation, named)
            self._propagate(named)
        run(self._launches, named)
        del memory  # only now may the pool give it to later work on this stream


class Pipeline:
    """What is fixed for one receiver and one shape of grid."""

    def __init__(self, link: Link, form: GridForm) -> None:
        self._link = link
        self._form = form
        results = result_buffers(link, form.dtype, form.antennas)
        self._results = {buffers.RESULT_NAMES[name]: results[name] for name in Reception._fields}
        workings = buffers.workings(link, form)
        working_bytes = sum(buffer.bytes for buffer in workings.values())
        if link.method.iterations:  # which also writes out the factors of each symbol's channel
            working_bytes += workings["matrices"].bytes + workings["vectors"].bytes
        self._most_slots = max(_WORKING_BYTES // working_bytes, 1)
        self.slot_bytes = working_bytes + sum(each.bytes for each in self._results.values())
        """The most memory that one slot takes on its way."""
        self._schedule = lru_cache(maxsize=_KEPT_SCHEDULES)(self._new_schedule)

    def _new_schedule(self, cupy: Module, device: int, slots: int) -> _Schedule:
        return _Schedule(CudaBackend(device), self._link, self._form, slots)

    def receive(self, cupy: Module, grids: Array, descramblers: Array) -> Reception:
        """From whole, contiguous ``grids (slot, symbol, subcarrier, antenna)``."""
        slots = grids.shape[0]
        device = cupy.cuda.runtime.getDevice()
        results = {
            name: cupy.ndarray((slots, *shape), dtype)
            for name, (shape, dtype) in self._results.items()
        }
        if slots <= self._most_slots:
            self._schedule(cupy, device, slots).receive(grids, descramblers, results)
        else:
            step = ceil_div(slots, ceil_div(slots, self._most_slots))
            for first in range(0, slots, step):
                part = slice(first, first + step)
                self._schedule(cupy, device, len(grids[part])).receive(
                    grids[part],
                    descramblers[part] if len(descramblers) > 1 else descramblers,
                    {name: array[part] for name, array in results.items()},
                )
        deviation = results["out_deviation"]
        return Reception(
            symbols=results["out_symbols"],
            deviation=deviation.view(grids.dtype) if self._link.method.iterations else deviation,
            channel=results["channel"],
            weights=results["turned_weights"],
            noise_power=results["noise_power"],
            delay=results["delays"],
            delay_spread=results["delay_spreads"],
            offset=results["offsets"],
            doppler=results["dopplers"],
        )


pipeline_of = lru_cache(maxsize=256)(Pipeline)
