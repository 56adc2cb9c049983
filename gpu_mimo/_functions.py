"""One-shot functions over the same elimination."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import _constellation
from ._arrays import Origin, as_array, compact, complex_dtype, is_dask, module_of
from ._backends.base import Backend, Spec
from ._blocks import Work, is_empty, run
from ._detector import Detector, take
from ._engine import check_channel, check_received
from ._layout import Layout, by_system, by_vector, layout_of
from ._types import Array, Module


def _warn_erased(valid: Array, what: str) -> None:
    with Origin.of(valid).scope():
        erased = int((~valid).sum())
    if erased:
        warnings.warn(
            f"{erased} {what} erased and set to 0: the data holds NaN or Inf, or a stream is idle "
            "or cannot be told from the others",
            RuntimeWarning,
            stacklevel=3,
        )


def solve(
    channel: Array, received: Array, *, streams: Sequence[int] | None = None, backend: str = "auto"
) -> Array:
    """Least-squares symbols ``(..., K)`` for ``channel (..., M, K)`` and ``received (..., M)``.

    Warns if any were erased; ``Detector.detect`` tells which.

    >>> solve([[2, 0], [1, 1]], [4, 5]).real.round(6).tolist()
    [2.0, 3.0]
    """
    result = Detector("zf", backend=backend).detect(channel, received, streams=streams)
    if not is_dask(result.symbols):
        _warn_erased(result.valid, "symbols were")
    return result.symbols


def modulate(bits: Array, modulation: str) -> Array:
    """Map ``(..., bits per symbol)`` to ``(...)`` complex64 symbols, as in 3GPP TS 38.211.

    >>> complex(modulate([0, 1], "qpsk").round(2)) == complex(np.complex64(0.71 - 0.71j))
    True
    """
    name = _constellation.canonical_name(modulation)
    width, origin = _constellation.BITS[name], Origin.of(bits)
    with origin.scope():
        bits = as_array(bits, "bits")
        if bits.shape[-1:] != (width,):
            raise ValueError(f"{name} needs bits of shape (..., {width}), not {bits.shape}")
        if not ((bits == 0) | (bits == 1)).all():
            raise ValueError("bits must be 0 or 1")
        return origin.give(_constellation.map_bits(module_of(bits), bits.real))


def _power(values: Array) -> Array:
    """Sum of squared magnitudes along the last axis, in float64, where no gain overflows."""
    return (values.real.astype(np.float64) ** 2 + values.imag.astype(np.float64) ** 2).sum(axis=-1)


def _normalised(rows: Array) -> Array:
    xp = module_of(rows)
    peak = xp.abs(rows).max(axis=-1, keepdims=True)
    rows = rows * xp.where(peak > 0, 1 / peak, 0)
    norm = xp.sqrt(_power(rows)).astype(peak.dtype)[..., None]
    return rows * xp.where(norm > 0, 1 / norm, 0)


def _basis(backend: Backend, spec: Spec, channel: Array) -> Array:
    """(..., K, M): orthonormal columns, 0 for those that depend on earlier ones.

    One pass leaves them orthogonal to rounding times the condition number; two, to rounding.
    """
    xp = backend.xp
    sigma = xp.ones((1, 1, 1, 1), spec.real)
    for _ in range(2):
        state = backend.factor(spec, xp.ascontiguousarray(channel), sigma, None)[1:]
        rows = _normalised(backend.columns(spec, *state))
        channel = rows.swapaxes(-1, -2)
    return rows


def _inverse(backend: Backend, spec: Spec, channel: Array, level: float) -> tuple[Array, Array]:
    """(..., K, M) rows of the inverse, by projecting the identity, and which are valid."""
    xp, m = backend.xp, spec.antennas
    g, _, f, _ = channel.shape[:4]
    identity = xp.ascontiguousarray(xp.broadcast_to(xp.eye(m, dtype=spec.dtype), (g, 1, f, m, m)))
    sigma = xp.full((1, 1, 1, 1), level, spec.real)
    rows, _, deviation = backend.detect(spec, xp.ascontiguousarray(channel), sigma, None, identity)
    return xp.ascontiguousarray(rows.swapaxes(-1, -2))[:, :, :, None], deviation < np.inf


def _blockwise(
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


def inverse_vectors(channel: Array, *, backend: str = "auto") -> Array:
    """The rows ``(..., K, M)`` of the pseudoinverse of ``channel (..., M, K)``.

    The row of a stream that cannot be recovered is 0, with a warning.

    >>> inverse_vectors([[2, 0], [0, 4]]).real.round(6).tolist() == [[0.5, 0], [0, 0.25]]
    True
    """
    rows, valid = inverse_rows(Detector(backend=backend), channel)
    _warn_erased(valid, "inverse vectors were")
    return rows


def inverse_rows(detector: Detector, channel: Array) -> tuple[Array, Array]:
    """``inverse_vectors``, and which rows are valid in place of the warning."""
    origin = Origin.of(channel)
    with detector._working(origin) as home:
        channel = take(channel, "channel", home)
        check_channel(channel.shape, mmse=False)
        *batch, m, k = channel.shape
        spec, layout = Spec(complex_dtype(channel), m, k), layout_of(tuple(batch), ())

        def compute(backend: Backend, block: Array) -> Sequence[Array]:
            return _inverse(backend, spec, block, 1)

        tails = [((k, m), spec.dtype), ((k,), bool)]
        rows, valid = _blockwise(detector, home, spec, layout, compute, channel, None, tails)
        return origin.give(rows), origin.give(valid)


def qr(channel: Array, *, backend: str = "auto") -> tuple[Array, Array]:
    """Reduced QR of ``channel (..., M, K)``, M >= K: ``Q (..., M, K)`` and ``R (..., K, K)``.

    R is upper triangular with a real, non-negative diagonal. A column that depends on earlier
    ones gives a zero column of Q and a zero row of R. A matrix with NaN or Inf gives zeros.

    >>> q, r = qr([[3.0], [4.0]])
    >>> q.real.round(6).tolist(), r.real.round(6).tolist()
    ([[0.6], [0.8]], [[5.0]])
    """
    detector, origin = Detector(backend=backend), Origin.of(channel)
    with detector._working(origin) as home:
        channel = take(channel, "channel", home)
        check_channel(channel.shape, mmse=True)
        *batch, m, k = channel.shape
        if k > m:
            raise ValueError(f"qr needs at least as many rows as columns, not {channel.shape}")
        spec, layout = Spec(complex_dtype(channel), m, k), layout_of(tuple(batch), ())

        def compute(backend: Backend, block: Array) -> Sequence[Array]:
            xp, rows = backend.xp, _basis(backend, spec, block)
            r = rows.conj() @ xp.where(xp.isfinite(block), block, 0)
            r = xp.where(xp.eye(k, dtype=bool), xp.abs(r), xp.triu(r))
            return xp.ascontiguousarray(rows.swapaxes(-1, -2)), r

        tails = [((m, k), spec.dtype), ((k, k), spec.dtype)]
        q, r = _blockwise(detector, home, spec, layout, compute, channel, None, tails)
        return origin.give(q), origin.give(r)


def estimate_noise(channel: Array, received: Array, *, backend: str = "auto") -> Array:
    """The noise variance of each received vector, from the part that no stream explains.

    Needs M > K. Each value has M - rank degrees of freedom, so average many. The result is
    float64, where the square of any gain fits, and inf where the data holds NaN or Inf.

    >>> float(estimate_noise([[1], [0], [0]], [7, 3, 1]))
    5.0
    """
    return residual_noise(Detector(backend=backend), channel, received)


def residual_noise(detector: Detector, channel: Array, received: Array) -> Array:
    """``estimate_noise`` on the back end, threads and device of ``detector``."""
    origin = Origin.of(channel, received)
    with detector._working(origin) as home:
        channel, received = take(channel, "channel", home), take(received, "received", home)
        check_channel(channel.shape, mmse=True)
        m, k = channel.shape[-2:]
        if m <= k:
            raise ValueError(
                f"estimating noise needs more antennas than streams; channel is {channel.shape}"
            )
        batch = check_received(channel.shape, channel.shape[:-2], received.shape).batch
        channel = compact(channel, 2)
        spec = Spec(complex_dtype(channel, received), m, k)

        def compute(backend: Backend, block: Array, vectors: Array) -> Sequence[Array]:
            xp, rows, y = backend.xp, _basis(backend, spec, block), by_system(vectors)
            residual = y - (y @ rows.conj().swapaxes(-1, -2)) @ rows
            variance = _power(residual) / (m - (rows != 0).any(axis=-1).sum(axis=-1))[..., None]
            usable = xp.isfinite(block).all(axis=(-2, -1))[..., None] & xp.isfinite(variance)
            return (by_vector(xp.where(usable, variance, np.inf), vectors.shape)[..., 0],)

        layout, tails = layout_of(channel.shape[:-2], batch), [((), np.float64)]
        (variance,) = _blockwise(detector, home, spec, layout, compute, channel, received, tails)
        return origin.give(variance)


def precode(
    channel: Array, symbols: Array, regularization: float = 0.0, *, backend: str = "auto"
) -> Array:
    """Downlink antenna signals ``(..., M)`` for ``channel (..., K, M)`` and ``symbols (..., K)``.

    The beams are the columns of ``H^H (H H^H + regularization I)^-1``, each scaled to unit norm.
    A user who cannot be served gets no beam, and a vector that is not finite gives zeros; both
    warn.

    >>> precode([[2, 0], [0, 5]], [1, -1]).real.round(6).tolist()
    [1.0, -1.0]
    """
    if np.ndim(regularization) or not 0 <= regularization < np.inf:
        raise ValueError(f"regularization must be one number, 0 or more, not {regularization!r}")
    detector, origin = Detector(backend=backend), Origin.of(channel, symbols)
    with detector._working(origin) as home:
        channel, symbols = take(channel, "channel", home), take(symbols, "symbols", home)
        shapes = f"channel {channel.shape} and symbols {symbols.shape}"
        try:
            *batch, k, m = channel.shape
            layout = layout_of(tuple(batch), symbols.shape[:-1])
            if symbols.shape[-1:] != (k,) or not k or not m:
                raise ValueError
        except ValueError:
            raise ValueError(f"{shapes} must broadcast as (..., K, M) and (..., K)") from None
        if k > m and not regularization:
            raise ValueError(
                f"zero forcing cannot serve {k} users from {m} antennas ({shapes}); give a "
                "regularization, or check whether the channel's last two axes are swapped"
            )
        channel = compact(channel, 2)
        spec = Spec(complex_dtype(channel, symbols), m, k, mmse=bool(regularization > 0))
        level = float(regularization) ** 0.5

        def compute(backend: Backend, block: Array, vectors: Array) -> Sequence[Array]:
            # The uplink of a reciprocal channel is its transpose, and has these beams as rows.
            xp = backend.xp
            rows, valid = _inverse(backend, spec, block.swapaxes(-1, -2), level)
            signal = by_vector(by_system(vectors) @ _normalised(rows), vectors.shape)
            return xp.where(xp.isfinite(signal).all(axis=-1, keepdims=True), signal, 0), valid

        layout = layout_of(channel.shape[:-2], layout.batch)
        tails = [((m,), spec.dtype), ((k,), bool)]
        signal, valid = _blockwise(detector, home, spec, layout, compute, channel, symbols, tails)
        _warn_erased(valid, "beams were")
        _warn_erased(module_of(symbols).isfinite(symbols).all(axis=-1), "symbol vectors were")
        return origin.give(signal)
