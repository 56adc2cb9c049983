"""The ``native`` back end: finds the compiled module and hands it arrays."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.backend import Backend, BackendUnavailableError, Spec
from ..._core.types import Array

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
        spec.sic_bits,
        list(spec.wanted or range(spec.columns)),
        *spec.limits,
    )


class NativeBackend(Backend):
    name = "native"
    xp = np
    block_bytes = 8 << 20
    bounded = True

    def __init__(self, threads: int | None) -> None:
        self._module = _load()
        supported = _instruction_sets()
        self.isa = os.environ.get("GPU_MIMO_ISA", "").lower() or supported[0]
        if self.isa not in supported:
            raise ValueError(
                f"GPU_MIMO_ISA is {self.isa!r}, but this processor runs {', '.join(supported)}"
            )
        self.threads = threads or default_threads()

    def describe(self) -> str:
        return f"{self.isa}, {self.threads} thread{'s' * (self.threads != 1)}"

    def factor(
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        plan, grid = _plan(self.isa, spec), channel.shape[:4]
        deviation = np.empty((*grid, spec.outputs), spec.real)
        state = np.empty((*grid, plan.fold, plan.state_size), spec.real)
        plan.run(self.threads, channel, sigma, weights, deviation, state, None, None, None, None)
        return deviation, state

    def apply(self, spec: Spec, received: Array, *state: Array) -> Sequence[Array]:
        symbols, lost = self._outputs(spec, received)
        plan = _plan(self.isa, spec)
        plan.run(self.threads, None, None, None, None, None, state[0], received, symbols, lost)
        return symbols, lost

    def detect(
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None, received: Array
    ) -> Sequence[Array]:
        symbols, lost = self._outputs(spec, received)
        deviation = np.empty((*channel.shape[:4], spec.outputs), spec.real)
        _plan(self.isa, spec).run(
            self.threads, channel, sigma, weights, deviation, None, None, received, symbols, lost
        )
        return symbols, lost, deviation

    @staticmethod
    def _outputs(spec: Spec, received: Array) -> tuple[Array, Array]:
        grid = received.shape[:4]
        return np.empty((*grid, spec.outputs), spec.dtype), np.zeros(grid, bool)

    def columns(self, spec: Spec, *state: Array) -> Array:
        # Each of a system's lanes holds a run of rows of every column; see kernels/group.hpp.
        plan, grid, k = _plan(self.isa, spec), state[0].shape[:4], spec.columns
        stack = state[0][..., : 2 * k * plan.stride].view(spec.dtype)
        stack = stack.reshape((*grid, plan.fold, k, plan.stride))[..., : plan.upper]
        return stack.swapaxes(4, 5).reshape((*grid, k, -1))[..., : spec.antennas]

    def demap(self, symbols: Array, deviation: Array, lost: Array, bits: int, soft: bool) -> Array:
        out = np.empty((*symbols.shape, bits), deviation.dtype if soft else np.uint8)
        llrs, hard = (out, None) if soft else (None, out)
        self._module.demap(self.isa, self.threads, symbols, deviation, lost, bits, llrs, hard)
        return out
