"""The kernels that allocations which overlap share, on arrays of their own."""

from __future__ import annotations

import numpy as np

from ..._backends.native.backend import NativeBackend, compiled_plan
from ..._core import shrinkage
from ..._core.arrays import ready
from ..._core.backend import Detected, Spec
from ..._core.types import Array
from .._equalization._equalizer import EqualizerInput
from .kernel_module import kernels_of


def power_sums(backend: NativeBackend, residuals: Array) -> shrinkage.PowerSums:
    shape = residuals.shape[:2]
    sums = shrinkage.PowerSums(np.empty(shape), np.empty(shape), np.empty(shape, np.int64))
    kernels = kernels_of(backend.module)
    kernels.power_sums(backend.isa, backend.threads, residuals=residuals, **sums._asdict())
    return sums


def equalize(
    backend: NativeBackend, inputs: EqualizerInput, rows: Array, spec: Spec, weights: Array
) -> Detected:
    shape = (*inputs.sigma.shape, spec.columns)
    detected = Detected(
        symbols=np.empty(shape, spec.dtype),
        lost=np.empty(shape[:-1], bool),
        deviation=np.empty(shape, spec.real),
    )
    kernels_of(backend.module).equalize(
        backend.isa,
        backend.threads,
        plan=compiled_plan(backend.isa, spec),
        data_symbols=ready(rows, np.int32),
        weights=ready(weights),
        **inputs._asdict(),
        **detected._asdict(),
    )
    return detected
