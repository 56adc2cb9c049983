"""The ``cuda`` back end: launches the kernels in cu/ through CuPy, on the current stream."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._core.backend import Backend, Spec
from ..._core.types import Array, Module
from ..gpu import CupyBackend, GpuBackend
from ..selftest import SelfTestError, check
from .plan import (
    APPLY_THREADS,
    DEMAP_THREADS,
    DeviceLimits,
    Plan,
    Program,
    ceil_div,
    demap_program,
    plan_for,
)

_NULL = np.uint64(0)
_FEW_SYSTEMS = 64  # too few blocks to fill a GPU
_MANY_VECTORS = 256


@cache
def _kernel(cupy: Module, device: int, program: Program, name: str) -> Any:
    return cupy.RawModule(code=program.source(), options=program.options).get_function(name)


@cache
def _limits(cupy: Module, device: int) -> DeviceLimits:
    attributes = cupy.cuda.Device(device).attributes
    names = ("MaxThreadsPerBlock", "MaxRegistersPerBlock", "MaxSharedMemoryPerBlock")
    return DeviceLimits(*(attributes[name] for name in names))


@cache
def _trusted(cupy: Module, device: int, spec: Spec) -> bool:
    """Each size is a kernel of its own, so each is checked before its first use."""
    try:
        check(CudaBackend(device), spec)
    except SelfTestError as error:
        warnings.warn(f"{error}; taking the cupy back end", RuntimeWarning, stacklevel=2)
        return False
    return True


def _step(array: Array | None, size: int) -> np.int32:
    """The distance between systems in an array that may hold one value for all."""
    return np.int32(0 if array is None or array.size == size else size)


class CudaBackend(GpuBackend):
    name = "cuda"
    block_bytes = 64 << 20
    bounded = True

    def __init__(self, device: int | None, guarded: bool = False) -> None:
        super().__init__(device)
        self._guarded = guarded

    def _plan_or_none(self, spec: Spec) -> Plan | None:
        return plan_for(spec, _limits(self.xp, self.xp.cuda.Device().id))

    def _plan(self, spec: Spec) -> Plan:
        plan = self._plan_or_none(spec)
        assert plan is not None, "serving() hands such sizes to the array code"
        return plan

    def serving(self, spec: Spec) -> Backend:
        fused = self._plan_or_none(spec) is not None
        if fused and self._guarded:
            fused = _trusted(self.xp, self.xp.cuda.Device().id, spec._replace(wanted=None))
        return self if fused else CupyBackend(self._device)

    def _launch(self, program: Program, name: str, blocks: int, threads: int, *args: Any) -> None:
        kernel = _kernel(self.xp, self.xp.cuda.Device().id, program, name)
        kernel((blocks,), (threads,), tuple(_NULL if arg is None else arg for arg in args))

    def _place(self, spec: Spec) -> Array | None:
        if spec.wanted is None:
            return None
        place = np.full(spec.columns, -1, np.int32)
        place[list(spec.wanted)] = range(spec.outputs)
        return self.xp.asarray(place)

    def _outputs(self, spec: Spec, received: Array) -> tuple[Array, Array]:
        grid = received.shape[:4]
        return self.xp.empty((*grid, spec.outputs), spec.dtype), self.xp.empty(grid, bool)

    def _eliminate(
        self,
        spec: Spec,
        inputs: tuple[Array, Array, Array | None, Array | None],
        outputs: tuple[Array | None, Array | None] = (None, None),
        state: tuple[Array | None, Array | None] = (None, None),
    ) -> Array:
        channel, sigma, weights, received = inputs
        g, a, f, b = (channel if received is None else received).shape[:4]
        plan = self._plan(spec)
        seats, per_block, threads = plan.block(spec.columns, 0 if received is None else a * b)
        deviation = self.xp.empty((g, 1, f, 1, spec.outputs), spec.real)
        self._launch(
            plan.program,
            "eliminate",
            ceil_div(g * f, per_block),
            threads,
            *(*inputs, self._place(spec), *outputs, deviation, *state),
            *map(np.int64, (g * f, a, f, b)),
            *map(np.int32, (seats, per_block, spec.outputs)),
            _step(sigma, 1),
            _step(weights, spec.antennas),
        )
        return deviation

    def factor(
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        xp, plan, grid, k = self.xp, self._plan(spec), channel.shape[:4], spec.columns
        stacks = xp.empty((*grid, k, plan.rows * plan.fold), spec.dtype)
        tables = xp.empty((*grid, 5 * k + 1), spec.real)  # struct Table in cu/column.cuh
        deviation = self._eliminate(spec, (channel, sigma, weights, None), state=(stacks, tables))
        if weights is None:
            return deviation, stacks, tables
        return deviation, stacks, tables, xp.broadcast_to(weights, (*grid, spec.antennas)).copy()

    def apply(self, spec: Spec, received: Array, *state: Array) -> Sequence[Array]:
        stacks, tables, weights = (*state, None)[:3]
        plan, (g, a, f, b) = self._plan(spec), received.shape[:4]
        outputs = self._outputs(spec, received)
        self._launch(
            plan.program,
            "apply",
            ceil_div(g * a * f * b * plan.fold, APPLY_THREADS),
            APPLY_THREADS,
            *(stacks, tables, weights, received, self._place(spec), *outputs),
            *map(np.int64, (g * f, a, f, b)),
            np.int32(spec.outputs),
            _step(weights, spec.antennas),
        )
        return outputs

    def detect(
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None, received: Array
    ) -> Sequence[Array]:
        g, a, f, b = received.shape[:4]
        if g * f < _FEW_SYSTEMS and a * b > _MANY_VECTORS:
            return super().detect(spec, channel, sigma, weights, received)
        outputs = self._outputs(spec, received)
        return (*outputs, self._eliminate(spec, (channel, sigma, weights, received), outputs))

    def columns(self, spec: Spec, *state: Array) -> Array:
        return state[0][..., : spec.antennas]

    def demap(self, symbols: Array, deviation: Array, lost: Array, bits: int, soft: bool) -> Array:
        out = self.xp.empty((*symbols.shape, bits), deviation.dtype if soft else np.uint8)
        self._launch(
            demap_program(deviation.dtype, bits, soft),
            "demap",
            ceil_div(symbols.size * max(bits // 2, 1), DEMAP_THREADS),
            DEMAP_THREADS,
            *(symbols, deviation, lost, out),
            *map(np.int64, (symbols.size, *symbols.shape[1:4])),
            np.int32(symbols.shape[4]),
        )
        return out
