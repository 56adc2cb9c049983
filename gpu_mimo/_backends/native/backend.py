"""The ``native`` back end: finds the compiled module and hands it arrays."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._core import soft
from ..._core.arrays import is_ready, ready
from ..._core.backend import Backend, BackendUnavailableError, Detected, Spec
from ..._core.constellation import LLR_LIMIT, Constellation
from ..._core.covariance import Whitening, precision_of
from ..._core.layout import Layout, layout_of
from ..._core.threads import default_threads
from ..._core.types import Array, Shape

_CURE = "run pip install . in the gpu_mimo checkout"
_MANY_VECTORS = 48  # to a channel, from which whole matrix products whiten them quicker


def _source_digest() -> str:
    package = Path(__file__).parents[2]
    files = sorted(package.rglob("*.[ch]pp"), key=Path.as_posix)  # as in CMakeLists.txt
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


@lru_cache(maxsize=256)
def compiled_plan(isa: str, spec: Spec) -> Any:
    """The compiled module's form of ``spec``."""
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
        spec.damping,
        spec.list_size,
        np.frombuffer(spec.labels, np.uint16).tolist(),
    )


def _outputs(spec: Spec, layout: Layout) -> tuple[Array, Array]:
    symbols = np.empty((*layout.stored, spec.outputs), spec.dtype)
    lost = np.zeros(layout.stored, bool)
    return symbols, lost


def _deviation(spec: Spec, layout: Layout) -> Array:
    """Complex deviations too are real here, with both parts in the last axis."""
    batch = layout.stored if spec.orders else layout.systems
    return np.empty((*batch, spec.outputs * spec.reliabilities), spec.real)


class NativeBackend(Backend):
    name = "native"
    xp = np
    chunk_bytes = 12 << 20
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

    def _run(
        self,
        spec: Spec,
        layout: Layout,
        *,
        channel: Array = None,
        sigma: Array = 0.0,
        weights: Array = None,
        deviation: Array = None,
        state_out: Array = None,
        state_in: Array = None,
        received: Array = None,
        symbols: Array = None,
        lost: Array = None,
        whitener: Array = None,
    ) -> None:
        """The module takes the steps for which it has arrays; see Job in kernels/job.hpp."""
        is_number = isinstance(sigma, float)
        compiled_plan(self.isa, spec).run(
            self.threads,
            layout.grid,
            channel,
            sigma if is_number else 0,
            None if is_number else sigma,
            weights,
            deviation,
            state_out,
            state_in,
            received,
            symbols,
            lost,
            whitener,
        )

    def factor(
        self, spec: Spec, layout: Layout, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        state = np.empty((*layout.systems, compiled_plan(self.isa, spec).state_size), spec.real)
        # That of a nonlinear method depends on the received vectors.
        deviation = None if spec.orders else _deviation(spec, layout)
        self._run(
            spec,
            layout,
            channel=channel,
            sigma=sigma,
            weights=weights,
            deviation=deviation,
            state_out=state,
        )
        return [state] if spec.orders else [state, deviation]

    def apply(self, spec: Spec, layout: Layout, received: Array, *state: Array) -> Detected:
        symbols, lost = _outputs(spec, layout)
        if not spec.orders:
            factors, deviation = state
            self._run(spec, layout, state_in=factors, received=received, symbols=symbols, lost=lost)
            return Detected(symbols, lost, deviation)
        (factors,) = state
        deviation = _deviation(spec, layout)
        self._run(
            spec,
            layout,
            state_in=factors,
            received=received,
            symbols=symbols,
            lost=lost,
            deviation=deviation,
        )
        return Detected(symbols, lost, deviation.view(spec.dtype) if spec.iterations else deviation)

    def detect(
        self,
        spec: Spec,
        layout: Layout,
        channel: Array,
        sigma: Array,
        weights: Array | None,
        received: Array,
        whitener: Array | None = None,
    ) -> Detected:
        if spec.iterations:
            return super().detect(spec, layout, channel, sigma, weights, received)
        symbols, lost = _outputs(spec, layout)
        deviation = _deviation(spec, layout)
        self._run(
            spec,
            layout,
            channel=channel,
            sigma=sigma,
            weights=weights,
            whitener=whitener,
            received=received,
            symbols=symbols,
            lost=lost,
            deviation=deviation,
        )
        return Detected(symbols, lost, deviation)

    def whitens_in_passing(self, spec: Spec, layout: Layout, whiteners: Shape) -> bool:
        _, a, _, b = layout.grid
        if spec.iterations or a * b >= _MANY_VECTORS:
            return False
        # Each whitener has to serve a run of neighbouring systems.
        runs = layout_of(whiteners, layout.systems)
        return runs.grid[:2] == (1, 1) and runs.axes is None

    def columns(self, spec: Spec, *state: Array) -> Array:
        # Each of a system's lanes holds a run of rows of every column; see kernels/group.hpp.
        plan = compiled_plan(self.isa, spec)
        batch = state[0].shape[:-1]
        k = spec.columns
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
        out = np.empty((*symbols.shape, bits), dtype)
        per_axis = deviation.dtype.kind == "c"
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

    def whiteners(self, matrices: Array, dtype: np.dtype[Any], eps: float) -> Whitening:
        matrices = ready(matrices, precision_of(matrices.dtype, dtype).dtype)
        whitener = np.empty_like(matrices)
        skewed = np.empty(matrices.shape[:-2], bool)
        self.module.factor_covariances(self.isa, self.threads, matrices, eps, whitener, skewed)
        with np.errstate(all="ignore"):
            return Whitening(whitener.astype(dtype, copy=False), skewed)

    def _soft_arguments(self, constellation: Constellation, prior: Array) -> dict[str, Any]:
        return {
            "isa": self.isa,
            "threads": self.threads,
            "levels": soft.Alphabet.of(constellation).values.astype(prior.dtype),
            "prior": ready(prior).reshape(-1, *prior.shape[-2:]),
            "largest_prior": soft.LARGEST_PRIOR,
        }

    def soften(
        self,
        constellation: Constellation,
        amplitude: float,
        channel: Array,
        received: Array,
        prior: Array,
    ) -> soft.Softened:
        if soft.Alphabet.of(constellation).axes == 1:
            return super().soften(constellation, amplitude, channel, received, prior)
        channel = ready(np.broadcast_to(channel, (*received.shape, channel.shape[-1])))
        found = soft.Softened(
            mean=np.empty(prior.shape[:-1], channel.dtype),
            root=np.empty(prior.shape[:-1], prior.dtype),
            scaled=np.empty(channel.shape, channel.dtype),
            left=np.empty(received.shape, channel.dtype),
        )
        self.module.soften(
            **self._soft_arguments(constellation, prior),
            channel=channel,
            received=ready(received),
            least_variance=soft.LEAST_VARIANCE,
            **found._asdict(),
        )
        return found

    def extrinsic(
        self, constellation: Constellation, symbols: Array, deviation: Array, prior: Array
    ) -> Array:
        if soft.Alphabet.of(constellation).axes == 1:
            return super().extrinsic(constellation, symbols, deviation, prior)
        llrs = np.empty(prior.shape, prior.dtype)
        self.module.extrinsic(
            **self._soft_arguments(constellation, prior),
            symbols=symbols,
            deviation=ready(deviation),
            llr_limit=LLR_LIMIT,
            llrs=llrs,
        )
        return llrs

    def diagonals(self, matrices: Array) -> Array | None:
        if matrices.dtype not in (np.complex64, np.complex128) or not is_ready(matrices):
            return super().diagonals(matrices)
        out = np.empty(matrices.shape[:-1], matrices.dtype)
        return out if self.module.diagonals(self.isa, self.threads, matrices, out) else None

    def whiten(self, layout: Layout, whitener: Array, data: Array) -> Array:
        out = np.empty(data.shape, data.dtype)
        data = data.reshape(layout.grid + data.shape[-2:])
        odd_strides = any(stride % data.itemsize for stride in data.strides)
        if odd_strides or not is_ready(data[0, 0, 0, 0]):
            data = ready(data)
        self.module.whiten(self.isa, self.threads, whitener, data, out)
        return out
