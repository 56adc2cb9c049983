"""The ``native`` back end: finds the compiled module and hands it arrays."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.arrays import is_ready, ready
from ..._core.backend import Backend, BackendUnavailableError, Spec
from ..._core.covariance import precision_of
from ..._core.layout import Layout, layout_of
from ..._core.types import Array, Shape

_CURE = "run pip install . in the gpu_mimo checkout"


def _source_digest() -> str:
    files = sorted((Path(__file__).parent / "kernels").glob("*.[ch]pp"))
    digests = "".join(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256(digests.encode()).hexdigest()


@cache
def _load() -> Any:
    try:
        import _gpu_mimo_native as module
    except ImportError as error:
        raise BackendUnavailableError(
            f"the native back end is not built ({error}). Install GCC or Clang and Python's "
            f"headers (on Debian: apt install g++ python3-dev), then {_CURE}"
        ) from error
    if module.source_digest != _source_digest():
        raise BackendUnavailableError(
            f"the native back end was built from other C++ sources than these; {_CURE}"
        )
    return module


@cache
def _instruction_sets() -> list[str]:
    return list(_load().instruction_sets())


def default_threads() -> int:
    """GPU_MIMO_THREADS, else OMP_NUM_THREADS, else every core this process may use."""
    own = os.environ.get("GPU_MIMO_THREADS", "").strip()
    if own and not (own.isdecimal() and int(own) > 0):
        raise ValueError(f"GPU_MIMO_THREADS must be a positive integer, not {own!r}")
    text = own or os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if text.isdecimal() and int(text) > 0:
        return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=256)
def _plan(isa: str, spec: Spec) -> Any:
    single = spec.dtype.itemsize == 8
    return (_load().PlanSingle if single else _load().PlanDouble)(
        isa,
        spec.antennas,
        spec.columns,
        spec.mmse,
        list(spec.orders),
        spec.iterations,
        list(spec.wanted or range(spec.columns)),
        *spec.limits,
        spec.hidden_rounding,
    )


def _system(channel: Array, sigma: Array, weights: Array | None) -> tuple[Any, ...]:
    """As the module takes them: a number and an array for sigma, of which it needs one."""
    return (
        (channel, sigma, None, weights)
        if isinstance(sigma, float)
        else (channel, 0, sigma, weights)
    )


def _outputs(spec: Spec, layout: Layout) -> tuple[Array, Array]:
    return np.empty((*layout.stored, spec.outputs), spec.dtype), np.zeros(layout.stored, bool)


def _deviation(spec: Spec, layout: Layout) -> Array:
    """Complex deviations too are real here, with both parts in the last axis."""
    batch = layout.stored if spec.orders else layout.systems
    return np.empty((*batch, spec.outputs * (2 if spec.iterations else 1)), spec.real)


class NativeBackend(Backend):
    name = "native"
    xp = np
    block_bytes = 12 << 20
    in_place_bytes = 1 << 62

    def __init__(self, threads: int | None) -> None:
        self.module = _load()
        supported = _instruction_sets()
        self.isa = os.environ.get("GPU_MIMO_ISA", "").lower() or supported[0]
        if self.isa not in supported:
            raise ValueError(
                f"GPU_MIMO_ISA is {self.isa!r}, but this processor runs {', '.join(supported)}"
            )
        self.threads = threads or default_threads()
        self._state_format = f"native, {self.isa}, build {self.module.source_digest[:8]}"

    @property
    def state_format(self) -> str:
        return self._state_format

    def describe(self) -> str:
        return f"{self.isa}, {self.threads} thread{'s' * (self.threads != 1)}"

    def plan(self, spec: Spec) -> Any:
        """The compiled module's form of ``spec``."""
        return _plan(self.isa, spec)

    def factor(
        self, spec: Spec, layout: Layout, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        plan, system = _plan(self.isa, spec), _system(channel, sigma, weights)
        state = np.empty((*layout.systems, plan.state_size), spec.real)
        deviation = None if spec.orders else _deviation(spec, layout)
        plan.run(self.threads, layout.grid, *system, deviation, state, None, None, None, None)
        return [state] if spec.orders else [state, deviation]

    def apply(self, spec: Spec, layout: Layout, received: Array, *state: Array) -> Sequence[Array]:
        outputs, system = _outputs(spec, layout), _system(None, 0.0, None)
        deviation = _deviation(spec, layout) if spec.orders else None
        _plan(self.isa, spec).run(
            self.threads, layout.grid, *system, deviation, None, state[0], received, *outputs
        )
        if deviation is None:
            return *outputs, state[1]
        return *outputs, deviation.view(spec.dtype) if spec.iterations else deviation

    def detect(
        self,
        spec: Spec,
        layout: Layout,
        channel: Array,
        sigma: Array,
        weights: Array | None,
        received: Array,
        whitener: Array | None = None,
    ) -> Sequence[Array]:
        if spec.iterations:
            return super().detect(spec, layout, channel, sigma, weights, received)
        outputs, deviation = _outputs(spec, layout), _deviation(spec, layout)
        system = _system(channel, sigma, weights)
        _plan(self.isa, spec).run(
            self.threads,
            layout.grid,
            *system,
            deviation,
            None,
            None,
            received,
            *outputs,
            whitener,
        )
        return *outputs, deviation

    def whitens_in_passing(self, spec: Spec, layout: Layout, whiteners: Shape) -> bool:
        # Each whitener has to serve a run of neighbouring systems. Many vectors to a channel are
        # quicker through whole matrix products.
        runs, (_, a, _, b) = layout_of(whiteners, layout.systems), layout.grid
        return not spec.iterations and a * b < 48 and runs.grid[:2] == (1, 1) and runs.axes is None

    def columns(self, spec: Spec, *state: Array) -> Array:
        # Each of a system's lanes holds a run of rows of every column; see kernels/group.hpp.
        plan, batch, k = _plan(self.isa, spec), state[0].shape[:-1], spec.columns
        stack = state[0].reshape(*batch, plan.fold, -1)[..., : 2 * k * plan.stride].view(spec.dtype)
        stack = stack.reshape(*batch, plan.fold, k, plan.stride)[..., : plan.upper]
        return stack.swapaxes(-3, -2).reshape(*batch, k, -1)[..., : spec.antennas]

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
        out, per_axis = np.empty((*symbols.shape, bits), dtype), deviation.dtype.kind == "c"
        deviation = deviation.view(deviation.real.dtype) if per_axis else deviation
        self.module.demap(
            self.isa,
            self.threads,
            layout.grid,
            symbols,
            lost,
            deviation,
            per_axis,
            bits,
            scale,
            out,
        )
        return out

    def whiteners(self, matrices: Array, dtype: np.dtype[Any], eps: float) -> Sequence[Array]:
        matrices = ready(matrices, precision_of(matrices.dtype, dtype)[0])
        whitener, skewed = np.empty_like(matrices), np.empty(matrices.shape[:-2], bool)
        self.module.factor_covariances(self.isa, self.threads, matrices, eps, whitener, skewed)
        with np.errstate(all="ignore"):
            return whitener.astype(dtype, copy=False), skewed

    def whiten(self, layout: Layout, whitener: Array, data: Array) -> Array:
        out, data = np.empty(data.shape, data.dtype), data.reshape(layout.grid + data.shape[-2:])
        odd_strides = any(stride % data.itemsize for stride in data.strides)
        if odd_strides or not is_ready(data[0, 0, 0, 0]):
            data = ready(data)
        self.module.whiten(self.isa, self.threads, whitener, data, out)
        return out
