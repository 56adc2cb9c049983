"""The ``cuda`` back end: launches the kernels through CuPy, on the current stream."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import ready
from ..._core.backend import Backend, Spec
from ..._core.covariance import precision_of
from ..._core.layout import Layout, layout_of
from ..._core.types import Array, Module, Shape
from ..gpu import CupyBackend, GpuBackend
from ..selftest import SelfTestError, check
from . import arguments, programs
from .arguments import NULL
from .programs import THREADS, Program
from .tiling import RESIDENT_WARPS, WARP, DeviceLimits, Tiling, ceil_div, tiling_for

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


@cache
def _limits(cupy: Module, device: int) -> DeviceLimits:
    attributes = cupy.cuda.Device(device).attributes
    names = "MaxThreadsPerBlock MaxRegistersPerBlock MaxSharedMemoryPerBlock MultiProcessorCount"
    return DeviceLimits(*(attributes[name] for name in names.split()))


@lru_cache(maxsize=1024)
def _takes(cupy: Module, device: int, spec: Spec, guarded: bool) -> bool:
    choose = programs.propagation_block if spec.iterations else tiling_for
    if choose(spec, _limits(cupy, device)) is None:
        return False
    return not guarded or _trusted(cupy, device, spec._replace(wanted=None, noisy=False))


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
    limits, systems, vectors = _limits(cupy, device), grid[0] * grid[2], grid[1] * grid[3]
    tiling = tiling_for(spec, limits)
    assert tiling is not None, "serving() hands such sizes to the array code"
    # Too few systems would leave the GPU idle. Then several teams each repeat an elimination, which
    # takes no longer than waiting for one would, and share the system's vectors.
    wanted = limits.multiprocessors * RESIDENT_WARPS * WARP // (systems * tiling.team)
    length = ceil_div(vectors, max(min(wanted, ceil_div(vectors, tiling.batch)), 1))
    count = ceil_div(vectors, length)
    constants: tuple[Any, ...] = arguments.shares(grid, count, length), np.int32(spec.outputs)
    if name == "eliminate":
        constants += (spec.real.type(spec.hidden_rounding),)
    kernel = _kernel(cupy, device, programs.detection(spec, tiling), name)
    blocks = ceil_div(systems * count * tiling.team, tiling.threads)
    return _Launch(kernel, (blocks,), (tiling.threads,), constants)


@lru_cache(maxsize=256)
def _demapping(
    cupy: Module, device: int, grid: Shape, streams: int, bits: int, scale: float, *dtypes: Any
) -> _Launch:
    deviation, out = dtypes
    kernel = _kernel(cupy, device, programs.demapping(deviation, bits, out), "demap")
    blocks = ceil_div(math.prod(grid) * streams * max(bits // 2, 1), THREADS)
    constants = arguments.symbols(grid, streams), np.finfo(deviation).dtype.type(scale)
    return _Launch(kernel, (blocks,), (THREADS,), constants)


def _noise(spec: Spec, sigma: Array, weights: Array | None) -> tuple[Any, ...]:
    """The arguments of Noise in kernels/common.cuh."""
    number = isinstance(sigma, float)
    if number and weights is None:
        return spec.real.type(sigma), NULL, NULL, _NOT_OWN
    own = (not number and sigma.size > 1) + 2 * (
        weights is not None and weights.size > spec.antennas
    )
    level, sigmas = (sigma, NULL) if number else (0, sigma)
    return spec.real.type(level), sigmas, NULL if weights is None else weights, np.int32(own)


def _variances(variance: Array) -> Array:
    return ready(variance, np.float32 if variance.dtype == np.float32 else np.float64)


class CudaBackend(GpuBackend):
    name = "cuda"
    block_bytes = 1 << 30  # so that a slot is never split, even with its whitened copies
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

    def _launch(self, program: Program, name: str, threads: int, *args: Any) -> None:
        self.kernel(program, name)((ceil_div(threads, THREADS),), (THREADS,), args)

    def _place(self, spec: Spec) -> Array:
        if spec.wanted is None:
            return NULL
        place = np.full(spec.columns, -1, np.int32)
        place[list(spec.wanted)] = range(spec.outputs)
        return self.xp.asarray(place)

    def _outputs(self, spec: Spec, layout: Layout) -> tuple[Array, Array]:
        empty, batch = self.xp.empty, layout.stored
        return empty((*batch, spec.outputs), spec.dtype), empty(batch, _BOOL)

    def _deviation(self, spec: Spec, layout: Layout) -> Array:
        batch = layout.stored if spec.orders else layout.systems
        return self.xp.empty((*batch, spec.outputs), spec.dtype if spec.iterations else spec.real)

    def _propagation(self, spec: Spec) -> tuple[Program, int, int]:
        block = programs.propagation_block(spec, _limits(self.xp, self._current()))
        assert block is not None, "serving() hands such sizes to the array code"
        return programs.propagation(spec, *block), *block

    def factor(
        self, spec: Spec, layout: Layout, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        xp, device, m, k = self.xp, self._current(), spec.antennas, spec.columns
        noise, systems = _noise(spec, sigma, weights), math.prod(layout.systems)
        if spec.iterations:
            state = xp.empty((*layout.systems, m * (k + 1) + k * k), spec.dtype)
            program = self._propagation(spec)[0]
            self._launch(program, "triangularise", systems * THREADS, channel, *noise, state)
            return [state]
        tiling = self.tiling(spec)
        columns = xp.empty((*layout.systems, k, m), spec.dtype)
        solvers = xp.empty((*layout.systems, tiling.solver_bytes // spec.real.itemsize), spec.real)
        deviation = [] if spec.orders else [self._deviation(spec, layout)]
        _tiled(xp, device, spec, (1, 1, systems, 1), "eliminate")(
            *(channel, *noise, NULL, self._place(spec), NULL, NULL),
            *(deviation or [NULL]),
            *(columns, solvers),
        )
        return [columns, solvers, *deviation]

    def apply(self, spec: Spec, layout: Layout, received: Array, *state: Array) -> Sequence[Array]:
        deviation = self._deviation(spec, layout) if spec.orders else state[2]
        outputs = *self._outputs(spec, layout), deviation
        if spec.iterations:
            program, team, threads = self._propagation(spec)
            constants = arguments.grid(layout.grid), np.int32(spec.iterations)
            _kernel(self.xp, self._current(), program, "propagate")(
                (ceil_div(math.prod(layout.grid) * team, threads),),
                (threads,),
                (state[0], received, *outputs, *constants),
            )
        else:
            launch = _tiled(self.xp, self._current(), spec, layout.grid, "apply")
            launch(*state[:2], received, self._place(spec), *outputs)
        return outputs

    def detect(
        self,
        spec: Spec,
        layout: Layout,
        channel: Array,
        sigma: Array,
        weights: Array | None,
        received: Array,
    ) -> Sequence[Array]:
        if spec.iterations:
            return super().detect(spec, layout, channel, sigma, weights, received)
        outputs = *self._outputs(spec, layout), self._deviation(spec, layout)
        _tiled(self.xp, self._current(), spec, layout.grid, "eliminate")(
            channel,
            *_noise(spec, sigma, weights),
            received,
            self._place(spec),
            *outputs,
            NULL,
            NULL,
        )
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
        xp, shape = self.xp, symbols.shape
        out = xp.empty((*shape, bits), dtype)
        _demapping(
            xp, self._current(), layout.grid, shape[-1], bits, scale, deviation.dtype, dtype
        )(symbols, lost, deviation, out)
        return out

    def whiteners(self, matrices: Array, dtype: np.dtype[Any], eps: float) -> Sequence[Array]:
        xp, shape, given = self.xp, matrices.shape, precision_of(matrices.dtype, dtype)[0]
        program, spare = programs.covariance(given, dtype, shape[-1], _limits(xp, self._current()))
        if program is None:
            return super().whiteners(matrices, dtype, eps)
        whitener, skewed = xp.empty(shape, dtype), xp.empty(shape[:-2], _BOOL)
        self._launch(
            *(program, "factor_covariance", skewed.size * THREADS),
            *(ready(matrices, given), np.finfo(given).dtype.type(eps)),
            xp.empty((skewed.size, spare), given) if spare else NULL,
            *(whitener.reshape(-1).view(np.finfo(dtype).dtype), skewed),
        )
        return whitener, skewed

    def whiten(self, layout: Layout, whitener: Array, data: Array) -> Array:
        (g, a, f, b), (m, n) = layout.grid, data.shape[-2:]
        out, count = self.xp.empty(data.shape, data.dtype), ceil_div(a * b, _WIDE if n == 1 else 1)
        warps = g * f * count * ceil_div(m, WARP) * ceil_div(n, _WIDE)
        program, shares = (
            programs.whitening(data.dtype, m, n),
            arguments.shares(layout.grid, count, 0),
        )
        self._launch(program, "whiten", warps * WARP, whitener, ready(data), out, shares)
        return out

    def noise_levels(
        self, variance: Array, real: np.dtype[Any], systems: Shape | None = None
    ) -> tuple[Array, Array | None]:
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
        self._launch(
            programs.noise(variance.dtype, real),
            "noise_levels",
            sigma.size * (WARP if antennas > 1 else 1),
            variance,
            sigma,
            NULL if weights is None else weights,
            arguments.grid(layout.grid),
            np.int32(antennas),
        )
        return sigma, weights

    def _grid_of(self, per_system: Array, lost: Array) -> Shape | None:
        """How a kernel finds each vector's row of ``per_system``; None if that needs array code."""
        if isinstance(lost, np.ndarray) or not 0 < lost.size * per_system.shape[-1] < _MOST_SYMBOLS:
            return None
        layout = layout_of(per_system.shape[:-1], lost.shape)
        return None if layout.axes else layout.grid

    def add_noise(
        self, symbols: Array, lost: Array, deviation: Array, variance: Array
    ) -> Sequence[Array]:
        grid, noise = self._grid_of(deviation, lost), self._grid_of(variance, lost)
        if grid is None or noise is None:
            return super().add_noise(symbols, lost, deviation, variance)
        symbols, variance = ready(symbols), _variances(variance)
        scaled = self.xp.empty(symbols.shape, deviation.dtype)
        self._launch(
            *(programs.noise(variance.dtype, deviation.dtype), "add_noise", symbols.size),
            *(symbols, ready(deviation), variance, scaled),
            *(arguments.symbols(grid, symbols.shape[-1]), arguments.grid(noise)),
        )
        return symbols, lost, scaled

    def reliability(self, lost: Array, deviation: Array) -> Sequence[Array]:
        grid, shape = self._grid_of(deviation, lost), (*lost.shape, deviation.shape[-1])
        if grid is None:
            return super().reliability(lost, deviation)
        fields = self.xp.empty(shape, _BOOL), self.xp.empty(shape, np.finfo(deviation.dtype).dtype)
        self._launch(
            *(programs.reliability(deviation.dtype), "reliability", fields[0].size),
            *(ready(lost), ready(deviation), *fields, arguments.symbols(grid, shape[-1])),
        )
        return fields
