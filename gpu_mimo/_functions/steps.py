"""What the one-shot functions are built from."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backends.placement import Placement
from .._core.arrays import Origin, complex_dtype, is_torch, is_traced, module_of, ready, take
from .._core.backend import Backend, Spec
from .._core.checks import check_channel
from .._core.chunks import Operand, Work, run
from .._core.layout import layout_of
from .._core.types import Array, Module, Shape


def warn_erased(valid: Array, what: str, stacklevel: int = 3) -> None:
    if is_torch(valid) and is_traced():  # there is no value to look at
        return
    with Origin.of(valid).scope():
        erased = int((~valid).sum())
    if erased:
        warnings.warn(
            f"{erased} {what} erased and set to 0: the data holds NaN or Inf, or a stream is idle "
            "or cannot be told from the others",
            RuntimeWarning,
            stacklevel=stacklevel,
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
    """(n, K, M) from (n, M, K): orthonormal columns, 0 for those that depend on earlier ones.

    One pass leaves them orthogonal to rounding times the condition number; two, to rounding.
    """
    layout = layout_of((len(channel),), ())
    for _ in range(2):
        state = backend.factor(spec, layout, ready(channel), 0.0, None)
        rows = normalised(backend.columns(spec, *state))
        channel = rows.swapaxes(-1, -2)
    return rows


def inverse(backend: Backend, spec: Spec, channel: Array, level: float) -> tuple[Array, Array]:
    """(n, K, M) rows of the inverse, by projecting the identity, and which are valid."""
    xp = backend.xp
    n = len(channel)
    m = spec.antennas
    identity = ready(xp.broadcast_to(xp.eye(m, dtype=spec.dtype), (n, m, m)))
    layout = layout_of((n, 1), (n, m))
    rows, _, deviation = backend.detect(spec, layout, ready(channel), level, None, identity)
    return ready(rows.swapaxes(-1, -2)), deviation[:, 0] < np.inf


def blockwise(
    placement: Placement,
    home: Module,
    spec: Spec,
    compute: Callable[..., Sequence[Array]],
    channel: Array,
    vectors: Array | None,
    tails: Sequence[tuple[Shape, Any]],
) -> list[Array]:
    """Run ``compute(backend, channel[, vectors])``, whose results have shapes and dtypes ``tails``.

    It gets n systems as (n, ., .), and their vectors as (n, S, .). With ``vectors`` its first
    result is (n, S, ...). All others are (n, ...).
    """
    systems = channel.shape[:-2]
    batch = systems if vectors is None else np.broadcast_shapes(systems, vectors.shape[:-1])
    if 0 in batch:
        return [home.zeros(batch + tail, dtype) for tail, dtype in tails]
    backend = placement.backend.serving(spec)

    def block(h: Array, *y: Array) -> list[Array]:
        layout = layout_of(h.shape[:-2], y[0].shape[:-1] if y else ())
        rows = [layout.by_system(layout.arrange_vectors(x, 1, spec.dtype)) for x in y]
        with np.errstate(all="ignore"):
            found = compute(backend, ready(h, spec.dtype).reshape(-1, *h.shape[-2:]), *rows)
        per_vector = [
            layout.by_vector(x).reshape(layout.stored + x.shape[2:]) for x in found[: len(y)]
        ]
        per_system = [x.reshape(layout.systems + x.shape[1:]) for x in found[len(y) :]]
        return [*map(layout.restore, per_vector), *per_system]

    size = (spec.antennas + spec.columns) * spec.dtype.itemsize
    operands = [Operand(channel, 2, spec.dtype)]
    results = [systems]
    if vectors is not None:
        operands.append(Operand(vectors, 1, spec.dtype))
        results.insert(0, batch)
    loads = [(systems, size * spec.antennas), (batch, size)]
    return list(run(backend, home, batch, Work(block, operands, results, loads)))


def rows_of(placement: Placement, channel: Array) -> tuple[Array, Array]:
    """The pseudoinverse's rows, and which are valid, as the caller's kind of array."""
    origin = Origin.of(channel)
    scope, home = placement.place(origin)
    with scope:
        channel = take(channel, "channel", home)
        check_channel(channel.shape, mmse=False)
        m, k = channel.shape[-2:]
        spec = Spec(complex_dtype(channel.dtype), m, k)
        placement = placement.sized(origin, channel.size)

        def compute(backend: Backend, block: Array) -> Sequence[Array]:
            return inverse(backend, spec, block, 0.0)

        tails = [((k, m), spec.dtype), ((k,), bool)]
        rows, valid = blockwise(placement, home, spec, compute, channel, None, tails)
        return origin.give(rows), origin.give(valid)
