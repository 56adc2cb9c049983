"""The factors of a channel that its gradients are written in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.arrays import adjoint, module_of, ready
from .._core.backend import Backend, Spec
from .._core.layout import layout_of
from .._core.types import Array

_NEGLIGIBLE = {8: 2.0**-30, 16: 2.0**-80}
"""By item size: a diagonal entry, over its column's peak, that is far under the rank tolerance. It
regularises nothing, and still collects the inverse."""
_MOST_INFLATION = 16.0
"""Up to this, one pass leaves the columns orthogonal to a few roundings."""


class Factors(NamedTuple):
    """H = Q R, where H has a diagonal stacked under it for MMSE. Both are transposed."""

    basis: Array
    """(..., K, M): Q without its rows for that diagonal. A dependent column's row is 0."""
    inverse: Array
    """(..., K, K): the inverse of R."""

    def coefficients(self, vectors: Array) -> Array:
        """Q^H v for ``vectors (..., S, M)``."""
        return (vectors.conj() @ self.basis.swapaxes(-1, -2)).conj()

    def pulled_back(self, gradients: Array) -> Array:
        """From gradients (..., S, K) of the solution to those of its coefficients."""
        return gradients @ adjoint(self.inverse)


def finite(values: Array) -> Array:
    xp = module_of(values)
    return xp.where(xp.isfinite(values), values, 0)


def _squared_norms(rows: Array) -> Array:
    parts = rows.view(rows.real.dtype)
    return (parts[..., None, :] @ parts[..., None])[..., 0, 0]


def _diagonal(channel: Array, level: Array) -> Array:
    """(n, K): ``level``, but no less than a negligible share of each column."""
    xp = module_of(channel)
    count, _, streams = channel.shape
    real = channel.real.dtype
    if isinstance(level, float) and level > 0:
        return xp.full((count, streams), level, real)
    peaks = xp.abs(channel.view(real)).max(axis=1).reshape(count, streams, 2).max(axis=2)
    return xp.maximum(peaks * _NEGLIGIBLE[channel.dtype.itemsize], level)


def _eliminated(backend: Backend, spec: Spec, stack: Array) -> Array:
    """(n, K, rows): the stack's orthogonal columns, each at some scale."""
    state = backend.factor(spec, layout_of((len(stack),), ()), ready(stack), 0.0, None)
    return ready(backend.columns(spec, *state))


def _factors_of(columns: Array, diagonal: Array) -> Factors:
    xp = module_of(columns)
    streams = diagonal.shape[-1]
    columns *= finite(1 / xp.sqrt(_squared_norms(columns)))[..., None]
    return Factors(columns[..., :-streams], columns[..., -streams:] * finite(1 / diagonal)[:, None])


def _is_well_conditioned(stack: Array, factors: Factors) -> bool:
    """Whether interference inflates no stream's error much. A GPU would have to wait to see."""
    if module_of(stack) is not np:
        return False

    def column_energies(matrices: Array) -> Array:
        parts = matrices.view(matrices.real.dtype)
        squares = np.einsum("nmk,nmk->nk", parts, parts)
        return squares[:, ::2] + squares[:, 1::2]

    inflation = column_energies(stack) * column_energies(factors.inverse)
    return bool(((inflation > 0.5) & (inflation < _MOST_INFLATION)).all())


def factorise(backend: Backend, channel: Array, level: Array) -> Factors:
    """Of ``channel (..., M, K)`` on ``level (...)`` times the identity; 0 for zero forcing.

    The stack's lower block goes through the same updates, and ends as the diagonal times R^-1. A
    channel that is not finite gets factors of 0.
    """
    xp = backend.xp
    *batch, antennas, streams = channel.shape
    channel = ready(channel).reshape(-1, antennas, streams)
    if not isinstance(level, float):
        level = xp.broadcast_to(level, tuple(batch)).reshape(-1, 1)
    diagonal = _diagonal(channel, level)
    stack = xp.empty((len(channel), antennas + streams, streams), channel.dtype)
    stack[:, :antennas] = channel
    stack[:, antennas:] = diagonal[:, None] * xp.eye(streams, dtype=diagonal.dtype)

    spec = Spec(channel.dtype, antennas + streams, streams)
    backend = backend.serving(spec)
    columns = _eliminated(backend, spec, stack)
    factors = _factors_of(columns, diagonal)
    if not _is_well_conditioned(stack, factors):
        factors = _factors_of(_eliminated(backend, spec, columns.swapaxes(-1, -2)), diagonal)
    return Factors(*(factor.reshape(*batch, *factor.shape[1:]) for factor in factors))
