"""What the one-shot functions are built from."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.arrays import Origin, module_of
from .._core.backend import Backend, Spec
from .._core.blocks import Work, is_empty, run
from .._core.layout import Layout
from .._core.types import Array, Module
from .._detector import Detector


def warn_erased(valid: Array, what: str) -> None:
    with Origin.of(valid).scope():
        erased = int((~valid).sum())
    if erased:
        warnings.warn(
            f"{erased} {what} erased and set to 0: the data holds NaN or Inf, or a stream is idle "
            "or cannot be told from the others",
            RuntimeWarning,
            stacklevel=3,
        )


def energy(values: Array) -> Array:
    """Sum of squared magnitudes along the last axis, in float64, where no gain overflows."""
    return (values.real.astype(np.float64) ** 2 + values.imag.astype(np.float64) ** 2).sum(axis=-1)


def normalised(rows: Array) -> Array:
    xp = module_of(rows)
    peak = xp.abs(rows).max(axis=-1, keepdims=True)
    rows = rows * xp.where(peak > 0, 1 / peak, 0)
    norm = xp.sqrt(energy(rows)).astype(peak.dtype)[..., None]
    return rows * xp.where(norm > 0, 1 / norm, 0)


def basis(backend: Backend, spec: Spec, channel: Array) -> Array:
    """(..., K, M): orthonormal columns, 0 for those that depend on earlier ones.

    One pass leaves them orthogonal to rounding times the condition number; two, to rounding.
    """
    xp = backend.xp
    sigma = xp.ones((1, 1, 1, 1), spec.real)
    for _ in range(2):
        state = backend.factor(spec, xp.ascontiguousarray(channel), sigma, None)[1:]
        rows = normalised(backend.columns(spec, *state))
        channel = rows.swapaxes(-1, -2)
    return rows


def inverse(backend: Backend, spec: Spec, channel: Array, level: float) -> tuple[Array, Array]:
    """(..., K, M) rows of the inverse, by projecting the identity, and which are valid."""
    xp, m = backend.xp, spec.antennas
    g, _, f, _ = channel.shape[:4]
    identity = xp.ascontiguousarray(xp.broadcast_to(xp.eye(m, dtype=spec.dtype), (g, 1, f, m, m)))
    sigma = xp.full((1, 1, 1, 1), level, spec.real)
    rows, _, deviation = backend.detect(spec, xp.ascontiguousarray(channel), sigma, None, identity)
    return xp.ascontiguousarray(rows.swapaxes(-1, -2))[:, :, :, None], deviation < np.inf


def blockwise(
    detector: Detector,
    home: Module,
    spec: Spec,
    layout: Layout,
    compute: Callable[..., Sequence[Array]],
    channel: Array,
    vectors: Array | None,
    tails: Sequence[tuple[tuple[int, ...], Any]],
) -> list[Array]:
    """Run ``compute(backend, channel[, vectors])``, whose results have shapes and dtypes ``tails``.

    With ``vectors`` the first result is per vector. All others are per system.
    """
    if is_empty(layout.grid):
        return [home.zeros(layout.batch + tail, dtype) for tail, dtype in tails]
    backend = detector._backend.serving(spec)
    channel = layout.fold_systems(channel, 2)
    operands = [(channel, spec.dtype)]
    if vectors is not None:
        operands.append((layout.fold_vectors(vectors), spec.dtype))
    size, count = (spec.antennas + spec.columns) * spec.dtype.itemsize, len(operands) - 1

    def quietly(*arrays: Array) -> Sequence[Array]:
        with np.errstate(all="ignore"):
            return compute(backend, *arrays)

    work = Work(quietly, operands, layout.grid, size * spec.antennas, size, count, scratch=True)
    return [
        layout.unfold_vectors(result) if index < count else layout.unfold_systems(result)
        for index, result in enumerate(run(backend, home, work))
    ]
