"""Launches the receiver's kernels, in the order of ``_chain``. Nothing waits for the device.

A kernel is given the buffers and the settings that its parameters are named after.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.arguments import NULL
from ..._backends.cuda.backend import CudaBackend
from ..._backends.cuda.programs import Program
from ..._backends.cuda.tiling import WARP, ceil_div
from ..._core.backend import Spec
from ..._core.constants import constant
from ..._core.layout import layout_of
from ..._core.types import Array, Module
from .. import _chain, _kernel_settings
from .._channel_estimation._least_squares import mending_filters
from .._kernel_settings import GridForm
from .._setup._link import Link, Reception
from .._standard._allocation import BLOCK
from .._synchronization._recording import roots
from . import buffers, gram, programs
from .arena import Arena
from .launches import Launch, launch_of, run
from .programs import THREADS

_ONE_FOR_ALL = np.int32(0)
_ONE_FOR_EACH = np.int32(1)
_KEPT_SCHEDULES = 16  # sizes of batch, times devices
_WORKING_BYTES = 600 << 20  # at a time: seven of the widest slots, which is enough to fill a GPU


def _mending(dmrs_type: int, real: np.dtype[Any]) -> Array:
    return mending_filters(dmrs_type).astype(real)


class _Schedule:
    """The launches for a batch of slots on one device. As ``_chain.Stages``, it records them."""

    def __init__(self, backend: CudaBackend, link: Link, form: GridForm, slots: int) -> None:
        self._backend = backend
        self._link = link
        self._form = form
        self._slots = slots
        self._real = np.finfo(form.dtype).dtype
        self._dmrs_type = link.allocation.dmrs.type
        self._blocks = len(link.allocation.blocks)
        self._rows = len(link.allocation.data_symbols)
        self._elements = slots * self._rows * BLOCK * self._blocks
        self._estimation = programs.estimation(self._real, self._dmrs_type)
        self._rejection = programs.rejection(form.dtype, form.antennas)
        self._checking = programs.checking(self._real)
        self._spec = link.spec(form.dtype, form.antennas)
        self._linear_spec = link.spec(form.dtype, form.antennas, linear=True)

        self._arena = Arena(backend.xp, buffers.workings(link, form), slots)
        self._settings = self._fixed_arguments()
        self._suppressed = "null"
        self._launches: list[Launch] = []
        self._before_propagation: list[Launch] = []
        _chain.run(self, [link])

    def _fixed_arguments(self) -> dict[str, Any]:
        spec = self._spec
        struct = partial(arguments.converted, self._backend.xp)
        fixed = {
            "null": NULL,
            "link": struct(arguments.by_value(_kernel_settings.packed(self._link, self._form))),
            "rows": struct(arguments.divisor(self._rows)),
            "subcarriers": struct(arguments.divisor(BLOCK * self._blocks)),
            "count": np.int32(self._elements),
            "lines": np.int32(self._slots * BLOCK * self._blocks),
            "gram_lines": np.int32(gram.lines_in_block(self._link)),
            "smooth_parts": np.int32(self._smooth_parts()),
            "linear_rounding": spec.real.type(self._linear_spec.hidden_rounding),
            "own_rounding": spec.real.type(spec.hidden_rounding),
            "axes": np.int32(2 if spec.iterations else 1),
            "is_turned": np.int32(bool(spec.orders)),
        }
        if not self._link.reject:
            fixed["suppressed"] = NULL
        if self._real == np.float32:  # whose matrices fit shared memory
            fixed["spare_matrices"] = NULL
        return fixed

    def _add(self, program: Program, kernel: str, blocks: int, threads: int, **others: str) -> None:
        self._launches.append(launch_of(self._backend, program, kernel, blocks, threads, **others))

    def _for_each_slot(
        self, program: Program, kernel: str, count: int, threads: int = THREADS, **others: str
    ) -> None:
        """With ``count`` thread blocks for each slot."""
        self._add(program, kernel, count * self._slots, threads, **others)

    def estimate_pilots(self) -> None:
        self._for_each_slot(self._estimation, "estimate_pilots", self._blocks)

    def fit_pdp(self) -> None:
        launch = partial(self._for_each_slot, suppressed=self._suppressed)
        observations = self._link.allocation.observations
        shares = _kernel_settings.shares(self._link, self._form.antennas)
        launch(self._estimation, "correlate", observations * shares)
        launch(programs.pdp_fitting(self._real, self._dmrs_type), "fit_pdp", observations)

    def estimate_noise(self) -> None:
        launch = partial(self._for_each_slot, suppressed=self._suppressed)
        filtering = programs.filtering(self._real, self._dmrs_type, "residuals")
        mirrored_pairs = self._link.windows.count * ceil_div(self._link.windows.size, 2)
        launch(filtering, "leave_residuals", mirrored_pairs)
        launch(self._rejection, "measure_blocks", self._blocks)

    def find_suppressors(self) -> bool:
        """The host cannot know. The kernels of the second fit return at once in white noise."""
        self._for_each_slot(self._rejection, "suppress", self._link.windows.count)
        self._suppressed = "suppressed"
        return True

    def _smooth_parts(self) -> int:
        distances = buffers.distance_count(self._link.windows.size)
        bands = ceil_div(distances, programs.band_width(self._real))
        columns = len(self._link.allocation.occasions) * self._form.antennas
        return ceil_div(bands * ceil_div(columns, 2), THREADS)

    def smooth(self) -> None:
        layers = self._link.layers
        designs = layers * buffers.MOST_DISTANCES // programs.DESIGN_DISTANCES
        self._for_each_slot(self._estimation, "design", designs)
        smoothing = programs.filtering(self._real, self._dmrs_type, "channel")
        parts = layers * self._link.windows.count * self._smooth_parts()
        self._for_each_slot(smoothing, "smooth", parts)

    def interpolate_in_time(self) -> None:
        self._for_each_slot(self._estimation, "measure_fading", self._blocks)
        self._for_each_slot(
            self._estimation,
            "interpolate_in_time",
            self._link.layers,
            programs.INTERPOLATION_THREADS,
        )

    def whiten(self) -> None:
        self._for_each_slot(self._rejection, "prepare", self._blocks)

    def _eliminate(self, spec: Spec, weights: str, only: str = "null") -> None:
        tiling = self._backend.tiling(spec)
        self._add(
            programs.equalization(spec, tiling),
            "equalize",
            ceil_div(self._elements * tiling.team, tiling.threads),
            tiling.threads,
            weights=weights,
            doubted=only,
            hidden_rounding="own_rounding" if spec.orders else "linear_rounding",
        )

    def equalize(self) -> None:
        """In double precision the normal equations would not fit a thread's registers."""
        spec = self._linear_spec
        if self._real != np.float32:
            self._eliminate(spec, "unturned_weights")
            return
        blocks = ceil_div(self._slots * BLOCK * self._blocks, gram.lines_in_block(self._link))
        self._add(programs.normal_equations(spec), "solve_normal", blocks, gram.GRAM_THREADS)
        self._eliminate(spec, "unturned_weights", only="doubted")

    def despread(self) -> None:
        program = programs.despreading(self._real, BLOCK * self._blocks)
        self._for_each_slot(program, "despread", self._rows * self._link.layers)

    def correct_gain(self) -> None:
        self._for_each_slot(self._checking, "rescale", self._link.layers, programs.ROW_THREADS)

    def track_cpe(self) -> None:
        self._for_each_slot(self._checking, "score", self._rows * self._link.layers)
        self._for_each_slot(self._checking, "track_cpe", self._link.layers, programs.ROW_THREADS)

    def detect(self) -> None:
        if not self._spec.iterations:
            self._eliminate(self._spec, "turned_weights")
            return
        expansion = programs.expansion(self._linear_spec)
        blocks = ceil_div(self._elements * WARP, THREADS)
        self._add(expansion, "expand", blocks, THREADS, weights="turned_weights")
        self._before_propagation = self._launches
        self._launches = []

    def check_variances(self) -> None:
        rows = self._rows * self._link.layers
        for kernel in "measure_evm", "correct_variances":
            self._for_each_slot(self._checking, kernel, rows, programs.EVM_THREADS)

    def _propagate(self, named: dict[str, Any]) -> None:
        """Expectation propagation is the detector's own, on what ``expand`` wrote out."""
        layout = layout_of(named["sigma"].shape, ())
        symbols, lost, deviation = self._backend.detect(
            self._spec, layout, named["matrices"], named["sigma"], None, named["vectors"]
        )
        named.update(symbols=symbols, lost=lost, deviation=deviation.view(self._real))

    def receive(self, grids: Array, descramblers: Array, results: dict[str, Array]) -> None:
        cupy = self._backend.xp
        memory, workings = self._arena.allocate()
        named = {**results, **workings}
        named.update(
            grid=grids,
            descramblers=descramblers,
            own_sequences=_ONE_FOR_EACH if descramblers.shape[0] > 1 else _ONE_FOR_ALL,
            mending=constant(cupy, _mending, self._dmrs_type, self._real),
            # They are done with before the blocks' whiteners are made, and are fewer.
            suppressors=workings["whiteners"],
        )
        named.update(self._settings)
        if self._link.allocation.is_precoded:
            named["roots"] = constant(cupy, roots, BLOCK * self._blocks, self._form.dtype)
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
        self._results = {
            name: (buffer.shape, np.dtype(buffer.dtype))
            for name, buffer in buffers.results(link, form).items()
        }
        workings = buffers.workings(link, form)
        working_bytes = sum(buffer.bytes for buffer in workings.values())
        if link.method.iterations:  # which also writes out the factors of each symbol's channel
            working_bytes += workings["matrices"].bytes + workings["vectors"].bytes
        self._most_slots = max(_WORKING_BYTES // working_bytes, 1)
        self.slot_bytes = working_bytes + sum(
            buffer.bytes for buffer in buffers.results(link, form).values()
        )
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
