"""Launches the receiver's kernels, in the order of ``_chain``. Nothing waits for the device."""

from __future__ import annotations

from functools import cache, lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.arguments import NULL
from ..._backends.cuda.backend import CudaBackend
from ..._backends.cuda.programs import Program
from ..._backends.cuda.tiling import WARP, ceil_div
from ..._core.backend import Detected, Spec
from ..._core.layout import layout_of
from ..._core.types import Array, Module, Shape
from .._allocation import BLOCK
from .._link import Link, Reception
from .._pilots import mending_filters
from . import programs, settings
from .buffers import buffers
from .programs import THREADS
from .settings import Frame


@cache
def _mending(cupy: Module, device: int, dmrs_type: int, real: np.dtype[Any]) -> Array:
    table = cupy.asarray(mending_filters(dmrs_type).astype(real))
    cupy.cuda.get_current_stream().synchronize()  # once, since any stream may read it
    return table


class Pipeline:
    """What is fixed for one receiver and one shape of grid."""

    def __init__(self, link: Link, frame: Frame) -> None:
        self.link = link
        self.real = np.finfo(frame.dtype).dtype
        self.packed = settings.packed(link, frame)
        self.buffers = buffers(link, frame)
        self.shares = settings.shares(link, frame.antennas)
        self.spec = link.spec(frame.dtype, frame.antennas)
        self.linear_spec = link.spec(frame.dtype, frame.antennas, linear=True)
        self.estimation = programs.estimation(self.real, link.allocation.dmrs.type)
        self.learning = programs.learning(self.real, link.allocation.dmrs.type)
        self.designing = programs.designing(self.real, link.allocation.dmrs.type)
        self.rejection = programs.rejection(frame.dtype, frame.antennas)
        self.checking = programs.checking(self.real)
        self.slot_bytes = sum(buffer.bytes for buffer in self.buffers.values())
        """The memory that one slot takes on its way."""
        if self.spec.iterations:  # which writes out each symbol's channel, and then its factors
            self.slot_bytes += 2 * self.buffers["received"].bytes * (self.spec.columns + 1)
        self._kernels: dict[tuple[Module, int], dict[str, Any]] = {}
        self._batches: dict[int, list[tuple[str, Shape, np.dtype[Any]]]] = {}

    def kernels(self, cupy: Module) -> dict[str, Any]:
        """By name: those that have been looked up for the current device."""
        return self._kernels.setdefault((cupy, cupy.cuda.runtime.getDevice()), {})

    def allocate(self, cupy: Module, slots: int) -> SimpleNamespace:
        """The buffers for so many slots."""
        if slots not in self._batches:
            self._batches[slots] = [
                (name, (slots, *buffer.shape), np.dtype(buffer.dtype))
                for name, buffer in self.buffers.items()
            ]
        empty = cupy.empty
        return SimpleNamespace(
            **{name: empty(shape, dtype) for name, shape, dtype in self._batches[slots]}
        )

    def receive(self, backend: CudaBackend, grids: Array, descramblers: Array) -> Reception:
        """From whole, contiguous ``grids (slot, symbol, subcarrier, antenna)``."""
        call = _Call(self, backend, grids)
        call.observe(descramblers)
        call.fit(suppressed=NULL)
        if self.link.reject:
            call.suppress()
            call.fit(call.suppressed)  # whose kernels return at once for slots in white noise
        call.estimate()
        call.prepare()
        detected = call.equalize(self.linear_spec, call.arrays.unturned_weights)
        call.follow(detected)
        if self.spec.iterations:
            detected = call.propagate()
        elif self.spec.orders:
            detected = call.equalize(self.spec, call.arrays.weights)
        call.settle(detected, is_turned=bool(self.spec.orders))
        return Reception(*(getattr(call.arrays, name) for name in Reception._fields))


pipeline_of = lru_cache(maxsize=256)(Pipeline)


class _Call:
    """Some slots on their way through a pipeline. Each method launches the kernels of one step."""

    def __init__(self, pipeline: Pipeline, backend: CudaBackend, grids: Array) -> None:
        self._pipeline = pipeline
        self._link = pipeline.link
        self._backend = backend
        self._grids = grids
        self._blocks = len(self._link.allocation.blocks)
        self._rows = len(self._link.allocation.data_symbols)
        self._slots = len(grids)
        self._kernels = pipeline.kernels(backend.xp)
        self.arrays = pipeline.allocate(backend.xp, self._slots)
        self.suppressed = self.arrays.suppressed if self._link.reject else NULL
        # They are done with before the blocks' whiteners are made, and there are fewer of them.
        self._suppressors = self.arrays.whiteners

    def _launch(
        self, program: Program, name: str, count: int, *args: Any, threads: int = THREADS
    ) -> None:
        """With ``count`` thread blocks for each slot."""
        if name not in self._kernels:
            self._kernels[name] = self._backend.kernel(program, name)
        self._kernels[name]((count * self._slots,), (threads,), (self._pipeline.packed, *args))

    def observe(self, descramblers: Array) -> None:
        xp = self._backend.xp
        a = self.arrays
        dmrs_type = self._link.allocation.dmrs.type
        mending = _mending(xp, xp.cuda.runtime.getDevice(), dmrs_type, self._pipeline.real)
        own_sequences = np.int32(len(descramblers) > 1)
        inputs = (self._grids, descramblers, own_sequences, mending)
        outputs = (a.values, a.peaks, a.notes)
        self._launch(self._pipeline.estimation, "observe", self._blocks, *inputs, *outputs)

    def fit(self, suppressed: Array) -> None:
        a = self.arrays
        pipeline = self._pipeline
        observations = self._link.allocation.observations
        seen = (a.values, a.peaks, suppressed)
        count = observations * pipeline.shares
        self._launch(pipeline.estimation, "correlate", count, *seen, self._suppressors, a.parts)

        threads = programs.LINE_LANES * programs.most_pilots(self._link.allocation.dmrs.type)
        inputs = (a.parts, suppressed, a.matrices if a.matrices.size else NULL)
        outputs = (a.profiles, a.paths, a.residual_filters)
        self._launch(pipeline.learning, "learn", observations, *inputs, *outputs, threads=threads)

        left = (a.residuals, a.antenna_powers)
        self._launch(
            pipeline.estimation, "leave_residuals", self._blocks, *seen, a.residual_filters, *left
        )
        outputs = (a.moments, a.antenna_weights, a.unequal)
        self._launch(
            pipeline.rejection,
            "measure_blocks",
            self._blocks,
            *left,
            a.profiles,
            suppressed,
            *outputs,
        )

    def suppress(self) -> None:
        a = self.arrays
        inputs = (a.residuals, a.profiles, a.moments, a.antenna_weights, a.unequal)
        outputs = (a.scratch, self._suppressors, a.suppressed)
        windows = self._link.windows.count
        self._launch(self._pipeline.rejection, "suppress", windows, *inputs, *outputs)

    def estimate(self) -> None:
        a = self.arrays
        program = self._pipeline.estimation
        layers = self._link.layers
        smoother = (a.filters, a.qualities)
        count = layers * self._link.windows.size
        threads = programs.DESIGN_THREADS
        designing = self._pipeline.designing
        self._launch(designing, "design", count, a.profiles, a.paths, *smoother, threads=threads)

        seen = (a.values, a.peaks, self.suppressed, self._suppressors)
        self._launch(program, "smooth", self._blocks, *seen, *smoother, a.channel, a.fadings)

        inputs = (a.profiles, a.qualities, a.moments, a.fadings)
        outputs = (a.courses, a.unturned_weights, a.delay, a.delay_spread, a.doppler)
        self._launch(program, "chart", layers, *inputs, *outputs, threads=WARP)

    def prepare(self) -> None:
        a = self.arrays
        seen = (self._grids, a.channel, a.peaks, a.notes)
        fitted = (a.residuals, a.profiles, a.moments, a.antenna_weights, a.qualities, a.courses)
        outputs = (a.scratch, a.whiteners, a.sigma, a.received, a.whitened, a.copied, a.noise_power)
        self._launch(self._pipeline.rejection, "prepare", self._blocks, *seen, *fitted, *outputs)

    def _scene(self, weights: Array) -> tuple[Any, ...]:
        """The first arguments of the kernels that use kernels/scene.cuh."""
        a = self.arrays
        sources = (self._grids, a.channel, a.received, a.whitened, a.copied, weights)
        rows = arguments.divisor(self._rows)
        subcarriers = arguments.divisor(BLOCK * self._blocks)
        return (self._pipeline.packed, *sources, rows, subcarriers, np.int32(a.sigma.size))

    def equalize(self, spec: Spec, weights: Array) -> Detected:
        a = self.arrays
        tiling = self._backend.tiling(spec)
        detected = Detected(a.detected, a.lost, a.predicted)
        kernel = self._backend.kernel(programs.equalization(spec, tiling), "equalize")
        blocks = ceil_div(a.sigma.size * tiling.team, tiling.threads)
        noise = (a.sigma, spec.real.type(spec.hidden_rounding))
        kernel((blocks,), (tiling.threads,), (*self._scene(weights), *noise, *detected))
        return detected

    def propagate(self) -> Detected:
        a = self.arrays
        spec = self._pipeline.spec
        matrices = self._backend.xp.empty((*a.received.shape, spec.columns), spec.dtype)
        vectors = self._backend.xp.empty(a.received.shape, spec.dtype)
        kernel = self._backend.kernel(programs.expansion(self._pipeline.linear_spec), "expand")
        blocks = ceil_div(a.sigma.size * WARP, THREADS)
        kernel((blocks,), (THREADS,), (*self._scene(a.weights), matrices, vectors))
        layout = layout_of(a.sigma.shape, ())
        return self._backend.detect(spec, layout, matrices, a.sigma, None, vectors)

    def follow(self, detected: Detected) -> None:
        a = self.arrays
        program = self._pipeline.checking
        layers = self._link.layers
        self._launch(program, "score", self._rows * layers, *detected, a.scores)
        inputs = (a.scores, a.courses, a.unturned_weights)
        self._launch(program, "follow", layers, *inputs, a.tracks, a.weights, threads=WARP)

    def settle(self, detected: Detected, is_turned: bool) -> None:
        a = self.arrays
        program = self._pipeline.checking
        real = self._pipeline.real
        axes = np.int32(detected.deviation.dtype.itemsize // real.itemsize)
        found = (detected.symbols, detected.lost, detected.deviation.view(real), axes)
        tracked = (a.tracks, np.int32(is_turned), a.tallies)
        count = self._rows * self._link.layers
        self._launch(program, "tally", count, *found, *tracked)
        outputs = (a.weights, a.offset, a.symbols, a.deviation.view(real))
        self._launch(
            program, "settle", count, *found, *tracked, a.courses, a.unturned_weights, *outputs
        )
