"""The ``cuda`` back end: launches the kernels through CuPy, on the current stream."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import ready
from ..._core.backend import DAMPING, Backend, Detected, Spec
from ..._core.constants import constant
from ..._core.covariance import Whitening, precision_of
from ..._core.layout import Layout, layout_of
from ..._core.noise import Levels
from ..._core.types import Array, Module, Shape
from ..gpu import CupyBackend, GpuBackend
from ..selftest import SelfTestError, check
from . import arguments, programs
from .arguments import NULL
from .programs import THREADS, Program, Teams
from .tiling import RESIDENT_WARPS, WARP, DeviceLimits, Tiling, ceil_div, tiling_for

# The bits of Noise's argument `own` in kernels/common.cuh: what differs from system to system.
_OWN_SIGMA = 1
_OWN_WEIGHTS = 2
_NOT_OWN = np.int32(0)
_BOOL = np.dtype(bool)
_MOST_SYMBOLS = 1 << 31  # kernels count in 32 bits
_WIDE = 8  # as in kernels/whiten.cu


@cache
def _module(cupy: Module, device: int, program: Program) -> Any:
    return cupy.RawModule(code=program.source(), options=program.options)


@cache
def _kernel(cupy: Module, device: int, program: Program, name: str) -> Any:
    return _module(cupy, device, program).get_function(name)


def compiled(cupy: Module, program: Program, name: str) -> Any:
    """A kernel for the current GPU."""
    return _kernel(cupy, cupy.cuda.runtime.getDevice(), program, name)


@cache
def _limits(cupy: Module, device: int) -> DeviceLimits:
    attributes = cupy.cuda.Device(device).attributes
    return DeviceLimits(
        threads=attributes["MaxThreadsPerBlock"],
        registers=attributes["MaxRegistersPerBlock"],
        shared_bytes=attributes["MaxSharedMemoryPerBlock"],
        multiprocessors=attributes["MultiProcessorCount"],
    )


@lru_cache(maxsize=1024)
def _takes(cupy: Module, device: int, spec: Spec, guarded: bool) -> bool:
    choose = programs.propagation_teams if spec.iterations else tiling_for
    if choose(spec, _limits(cupy, device)) is None:
        return False
    if spec.list_size and not programs.has_search(spec, _limits(cupy, device)):
        return False
    return not guarded or _trusted(
        cupy, device, spec._replace(wanted=None, noisy=False, damping=DAMPING)
    )


@cache
def _trusted(cupy: Module, device: int, spec: Spec) -> bool:
    """Each size is a kernel of its own, so each is checked before its first use."""
    try:
        check(CudaBackend(device), spec)
    except SelfTestError as error:
        warnings.warn(f"{error}; taking the cupy back end", RuntimeWarning, stacklevel=2)
        return False
    return True


class _Launch(NamedTuple):
    kernel: Any
    blocks: tuple[int]
    threads: tuple[int]
    constants: tuple[Any, ...]
    """The last arguments, which only the shapes decide."""

    def __call__(self, *arrays: Any) -> None:
        self.kernel(self.blocks, self.threads, arrays + self.constants)


@lru_cache(maxsize=256)
def _tiled(cupy: Module, device: int, spec: Spec, grid: Shape, name: str) -> _Launch:
    g, a, f, b = grid
    systems = g * f
    vectors = a * b
    limits = _limits(cupy, device)
    tiling = tiling_for(spec, limits)
    assert tiling is not None, "serving() hands such sizes to the array code"
    # Too few systems would leave the GPU idle. Then several teams each repeat an elimination, which
    # takes no longer than waiting for one would, and share the system's vectors.
    wanted = limits.multiprocessors * RESIDENT_WARPS * WARP // (systems * tiling.team)
    length = ceil_div(vectors, max(min(wanted, ceil_div(vectors, tiling.batch)), 1))
    count = ceil_div(vectors, length)
    shares = arguments.converted(cupy, arguments.shares(grid, count, length))
    constants: tuple[Any, ...] = shares, np.int32(spec.outputs)
    if name == "eliminate":
        constants += (spec.real.type(spec.hidden_rounding),)
    kernel = _kernel(cupy, device, programs.detection(spec, tiling), name)
    blocks = ceil_div(systems * count * tiling.team, tiling.threads)
    return _Launch(kernel, (blocks,), (tiling.threads,), constants)


@lru_cache(maxsize=256)
def _demapping(
    cupy: Module,
    device: int,
    grid: Shape,
    streams: int,
    bits: int,
    scale: float,
    deviation: np.dtype[Any],
    out: np.dtype[Any],
) -> _Launch:
    kernel = _kernel(cupy, device, programs.demapping(deviation, bits, out), "demap")
    blocks = ceil_div(math.prod(grid) * streams * max(bits // 2, 1), THREADS)
    symbols = arguments.converted(cupy, arguments.symbols(grid, streams))
    constants = symbols, np.finfo(deviation).dtype.type(scale)
    return _Launch(kernel, (blocks,), (THREADS,), constants)


class _Noise(NamedTuple):
    """The arguments of Noise in kernels/common.cuh."""

    level: Any
    sigmas: Array
    weights: Array
    own: np.int32


def _noise(spec: Spec, sigma: Array, weights: Array | None) -> _Noise:
    is_number = isinstance(sigma, float)
    if is_number and weights is None:
        return _Noise(spec.real.type(sigma), NULL, NULL, _NOT_OWN)
    own = 0
    if not is_number and sigma.size > 1:
        own |= _OWN_SIGMA
    if weights is not None and weights.size > spec.antennas:
        own |= _OWN_WEIGHTS
    return _Noise(
        level=spec.real.type(sigma if is_number else 0),
        sigmas=NULL if is_number else sigma,
        weights=NULL if weights is None else weights,
        own=np.int32(own),
    )


def _places(columns: int, wanted: tuple[int, ...]) -> Array:
    """Each stream's place among the outputs, or -1."""
    places = np.full(columns, -1, np.int32)
    places[list(wanted)] = range(len(wanted))
    return places


def _variances(variance: Array) -> Array:
    return ready(variance, np.float32 if variance.dtype == np.float32 else np.float64)


class CudaBackend(GpuBackend):
    name = "cuda"
    chunk_bytes = 1 << 30  # so that a slot is never split, even with its whitened copies
    in_place_bytes = (8 * _MOST_SYMBOLS) - 1

    def __init__(self, device: int | None, guarded: bool = False) -> None:
        super().__init__(device)
        self.guarded = guarded
        """Whether each program is checked before its first use."""
        self._current = self.xp.cuda.runtime.getDevice

    def serving(self, spec: Spec) -> Backend:
        takes = _takes(self.xp, self._current(), spec, self.guarded)
        return self if takes else CupyBackend(self._device)

    def fits(self, spec: Spec) -> bool:
        """Whether there are kernels for this size, checked or not."""
        return _takes(self.xp, self._current(), spec, False)

    def kernel(self, program: Program, name: str) -> Any:
        """Compiled for the current device."""
        return _kernel(self.xp, self._current(), program, name)

    def tiling(self, spec: Spec) -> Tiling:
        tiling = tiling_for(spec, _limits(self.xp, self._current()))
        assert tiling is not None, "serving() hands such sizes to the array code"
        return tiling

    def launch(self, program: Program, name: str, threads: int, *args: Any) -> None:
        """With so many threads in all."""
        self.kernel(program, name)((ceil_div(threads, THREADS),), (THREADS,), args)

    def _place(self, spec: Spec) -> Array:
        if spec.wanted is None:
            return NULL
        return constant(self.xp, _places, spec.columns, spec.wanted)

    def _outputs(self, spec: Spec, layout: Layout, deviation: Array) -> Detected:
        symbols = self.xp.empty((*layout.stored, spec.outputs), spec.dtype)
        lost = self.xp.empty(layout.stored, _BOOL)
        return Detected(symbols, lost, deviation)

    def _deviation(self, spec: Spec, layout: Layout) -> Array:
        batch = layout.stored if spec.orders else layout.systems
        if spec.iterations:
            return self.xp.empty((*batch, spec.outputs), spec.dtype)
        return self.xp.empty((*batch, spec.outputs * spec.reliabilities), spec.real)

    def _teams(self, spec: Spec) -> Teams:
        teams = programs.propagation_teams(spec, _limits(self.xp, self._current()))
        assert teams is not None, "serving() hands such sizes to the array code"
        return teams

    def _triangularise(self, spec: Spec, layout: Layout, channel: Array, noise: _Noise) -> Array:
        """Q, the weights and R of each system, in one row."""
        length = spec.antennas * (spec.columns + 1) + spec.columns**2
        state = self.xp.empty((*layout.systems, length), spec.dtype)
        program = programs.propagation(spec, self._teams(spec))
        threads = math.prod(layout.systems) * THREADS
        self.launch(program, "triangularise", threads, channel, *noise, state)
        return state

    def _propagate(self, spec: Spec, layout: Layout, received: Array, triangles: Array) -> Detected:
        teams = self._teams(spec)
        outputs = self._outputs(spec, layout, self._deviation(spec, layout))
        kernel = self.kernel(programs.propagation(spec, teams), "propagate")
        blocks = ceil_div(math.prod(layout.grid) * teams.team, teams.threads)
        grid = arguments.grid(layout.grid)
        settings = (np.int32(spec.iterations), spec.real.type(1 - spec.damping))
        kernel((blocks,), (teams.threads,), (triangles, received, *outputs, grid, *settings))
        return outputs

    def _search(self, spec: Spec, layout: Layout, received: Array, *state: Array) -> Detected:
        outputs = self._outputs(spec, layout, self._deviation(spec, layout))
        kernel = self.kernel(programs.search(spec, self.tiling(spec)), "search")
        labels = constant(self.xp, np.frombuffer, spec.labels, np.uint16)
        grid = arguments.grid(layout.grid)
        kernel((math.prod(layout.grid),), (WARP,), (*state, received, labels, *outputs, grid))
        return outputs

    def factor(
        self, spec: Spec, layout: Layout, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        noise = _noise(spec, sigma, weights)
        if spec.iterations:
            return [self._triangularise(spec, layout, channel, noise)]
        xp = self.xp
        solver_length = self.tiling(spec).solver_bytes // spec.real.itemsize
        columns = xp.empty((*layout.systems, spec.columns, spec.antennas), spec.dtype)
        solvers = xp.empty((*layout.systems, solver_length), spec.real)
        # That of a nonlinear method depends on the received vectors.
        deviation = NULL if spec.orders else self._deviation(spec, layout)
        outputs = Detected(symbols=NULL, lost=NULL, deviation=deviation)
        grid = (1, 1, math.prod(layout.systems), 1)
        launch = _tiled(xp, self._current(), spec, grid, "eliminate")
        launch(channel, *noise, NULL, self._place(spec), *outputs, columns, solvers)
        return [columns, solvers] if spec.orders else [columns, solvers, deviation]

    def apply(self, spec: Spec, layout: Layout, received: Array, *state: Array) -> Detected:
        if spec.iterations:
            return self._propagate(spec, layout, received, *state)
        if spec.list_size:
            return self._search(spec, layout, received, *state)
        if spec.orders:
            columns, solvers = state
            deviation = self._deviation(spec, layout)
        else:
            columns, solvers, deviation = state
        outputs = self._outputs(spec, layout, deviation)
        launch = _tiled(self.xp, self._current(), spec, layout.grid, "apply")
        launch(columns, solvers, received, self._place(spec), *outputs)
        return outputs

    def detect(
        self,
        spec: Spec,
        layout: Layout,
        channel: Array,
        sigma: Array,
        weights: Array | None,
        received: Array,
    ) -> Detected:
        if spec.iterations or spec.list_size:
            return super().detect(spec, layout, channel, sigma, weights, received)
        noise = _noise(spec, sigma, weights)
        outputs = self._outputs(spec, layout, self._deviation(spec, layout))
        launch = _tiled(self.xp, self._current(), spec, layout.grid, "eliminate")
        launch(channel, *noise, received, self._place(spec), *outputs, NULL, NULL)
        return outputs

    def columns(self, spec: Spec, *state: Array) -> Array:
        return state[0]

    def demap(
        self,
        layout: Layout,
        symbols: Array,
        lost: Array,
        deviation: Array,
        bits: int,
        dtype: np.dtype[Any],
        scale: float,
    ) -> Array:
        out = self.xp.empty((*symbols.shape, bits), dtype)
        streams = symbols.shape[-1]
        launch = _demapping(
            self.xp, self._current(), layout.grid, streams, bits, scale, deviation.dtype, dtype
        )
        launch(symbols, lost, deviation, out)
        return out

    def whiteners(self, matrices: Array, dtype: np.dtype[Any], eps: float) -> Whitening:
        xp = self.xp
        given = precision_of(matrices.dtype, dtype).dtype
        limits = _limits(xp, self._current())
        factoring = programs.covariance(given, dtype, matrices.shape[-1], limits)
        if factoring is None:
            return super().whiteners(matrices, dtype, eps)
        whitener = xp.empty(matrices.shape, dtype)
        skewed = xp.empty(matrices.shape[:-2], _BOOL)
        scratch = xp.empty((skewed.size, factoring.scratch), given) if factoring.scratch else NULL
        self.launch(
            factoring.program,
            "factor_covariance",
            skewed.size * THREADS,
            ready(matrices, given),
            np.finfo(given).dtype.type(eps),
            scratch,
            whitener.reshape(-1).view(np.finfo(dtype).dtype),
            skewed,
        )
        return Whitening(whitener, skewed)

    def whiten(self, layout: Layout, whitener: Array, data: Array) -> Array:
        g, a, f, b = layout.grid
        rows, columns = data.shape[-2:]
        # A warp takes _WIDE columns of one matrix, or as many single vectors.
        count = ceil_div(a * b, _WIDE) if columns == 1 else a * b
        warps = g * f * count * ceil_div(rows, WARP) * ceil_div(columns, _WIDE)
        program = programs.whitening(data.dtype, rows, columns)
        shares = arguments.shares(layout.grid, count, 0)
        out = self.xp.empty(data.shape, data.dtype)
        self.launch(program, "whiten", warps * WARP, whitener, ready(data), out, shares)
        return out

    def noise_levels(
        self, variance: Array, real: np.dtype[Any], systems: Shape | None = None
    ) -> Levels:
        if isinstance(variance, np.ndarray):
            return super().noise_levels(variance, real)
        variance = _variances(variance)
        given = variance.shape[:-1]
        antennas = variance.shape[-1]
        layout = layout_of(given, systems or ())
        if layout.axes or math.prod(given) == 1:
            layout = layout_of(given, ())
        sigma = self.xp.empty(layout.batch, real)
        weights = self.xp.empty((*layout.batch, antennas), real) if antennas > 1 else None
        self.launch(
            programs.noise(variance.dtype, real),
            "noise_levels",
            sigma.size * (WARP if antennas > 1 else 1),
            variance,
            sigma,
            NULL if weights is None else weights,
            arguments.grid(layout.grid),
            np.int32(antennas),
        )
        return Levels(sigma, weights)

    def _grid_of(self, per_system: Array, lost: Array) -> Shape | None:
        """How a kernel finds each vector's row of ``per_system``; None if that needs array code."""
        if isinstance(lost, np.ndarray) or not 0 < lost.size * per_system.shape[-1] < _MOST_SYMBOLS:
            return None
        layout = layout_of(per_system.shape[:-1], lost.shape)
        return None if layout.axes else layout.grid

    def add_noise(
        self, symbols: Array, lost: Array, deviation: Array, variance: Array
    ) -> Sequence[Array]:
        grid = self._grid_of(deviation, lost)
        noise_grid = self._grid_of(variance, lost)
        if grid is None or noise_grid is None:
            return super().add_noise(symbols, lost, deviation, variance)
        symbols = ready(symbols)
        variance = _variances(variance)
        scaled = self.xp.empty(symbols.shape, deviation.dtype)
        self.launch(
            programs.noise(variance.dtype, deviation.dtype),
            "add_noise",
            symbols.size,
            symbols,
            ready(deviation),
            variance,
            scaled,
            arguments.symbols(grid, symbols.shape[-1]),
            arguments.grid(noise_grid),
        )
        return symbols, lost, scaled

    def reliability(self, lost: Array, deviation: Array) -> Sequence[Array]:
        grid = self._grid_of(deviation, lost)
        if grid is None:
            return super().reliability(lost, deviation)
        streams = deviation.shape[-1]
        valid = self.xp.empty((*lost.shape, streams), _BOOL)
        variance = self.xp.empty(valid.shape, np.finfo(deviation.dtype).dtype)
        self.launch(
            programs.reliability(deviation.dtype),
            "reliability",
            valid.size,
            ready(lost),
            ready(deviation),
            valid,
            variance,
            arguments.symbols(grid, streams),
        )
        return valid, variance
