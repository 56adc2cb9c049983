"""The ``numpy`` back end, and the array code that ``cupy`` runs on a GPU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core import constellation
from ..._core.backend import Backend, Spec
from ..._core.layout import by_system, by_vector
from ..._core.types import Array, Module
from .cancellation import cancel
from .dependence import RankTest
from .elimination import eliminate, substitute
from .ordering import Ordering, WeakestFirst
from .scaling import stack_channel
from .variances import gain_and_deviation, split_errors


class Factors(NamedTuple):
    columns: Array
    """(n, K, M + K): the eliminated columns, in the order they were taken."""
    inverse_energy: Array
    stream: Array
    weights: Array
    """(n, M): what to multiply a received vector by."""
    gain: Array
    feedback: Array
    """(n, K, 2), by stream: from a decision, and from a lower entry, to the stack's units."""


def _factor(
    xp: Module, spec: Spec, channel: Array, sigma: Array, weights: Array
) -> tuple[Array, Factors]:
    stack = stack_channel(xp, spec, channel * weights[:, :, None], sigma)
    order = (WeakestFirst if spec.sic_bits else Ordering)(xp, stack)
    rank = RankTest(xp, spec, stack)
    inverse_energy = eliminate(xp, stack, order, rank)
    errors = split_errors(xp, stack, order.stream, inverse_energy, rank)
    cancels = ~errors.dependent.any(axis=1, keepdims=True) & bool(spec.sic_bits)
    errors = errors._replace(cross_error=errors.cross_error * ~cancels)
    gain, deviation = gain_and_deviation(xp, spec, stack, errors)
    feedback = xp.stack([stack.common_scale / stack.scale, 1 / stack.diagonal], axis=2)
    feedback *= (cancels & (gain != 0))[:, :, None]
    weights = weights * stack.common_scale
    return deviation, Factors(stack.columns, inverse_energy, order.stream, weights, gain, feedback)


def _solve(xp: Module, spec: Spec, factors: Factors, received: Array) -> Array:
    columns, inverse_energy, stream, weights, gain, feedback = factors
    rows = spec.antennas + spec.columns * spec.mmse
    lower = substitute(xp, columns, inverse_energy, received * weights[:, None, :], rows)
    if spec.sic_bits:
        cancel(xp, spec.sic_bits, lower, columns[:, :, spec.antennas :], stream, gain, feedback)
    return lower * gain[:, None, :]


class ArrayBackend(Backend):
    name = "numpy"
    xp = np
    block_bytes = 3 << 20  # between the overhead of small calls and the cost of leaving cache
    bounded = False

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def _select(self, spec: Spec, array: Array) -> Array:
        if spec.wanted is None:
            return array
        return self.xp.take(array, self.xp.asarray(spec.wanted), axis=-1)

    def factor(
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        xp, grid, m = self.xp, channel.shape[:4], spec.antennas
        weights = xp.ones(m, spec.real) if weights is None else weights
        with np.errstate(all="ignore"):
            deviation, factors = _factor(
                xp,
                spec,
                channel.reshape(-1, m, spec.columns),
                xp.broadcast_to(sigma, grid).reshape(-1),
                xp.broadcast_to(weights, (*grid, m)).reshape(-1, m),
            )
        results = (self._select(spec, deviation), *factors)
        return [array.reshape(grid + array.shape[1:]) for array in results]

    def apply(self, spec: Spec, received: Array, *state: Array) -> Sequence[Array]:
        xp = self.xp
        g, a, f, b, m = received.shape
        factors = Factors(*(array.reshape((g * f, *array.shape[4:])) for array in state))
        vectors = by_system(received).reshape(g * f, a * b, m)
        with np.errstate(all="ignore"):
            symbols = self._select(spec, _solve(xp, spec, factors, vectors))
        symbols = by_vector(symbols, received.shape)
        lost = ~xp.isfinite(symbols).all(axis=-1)
        symbols = xp.where(lost[..., None], 0, symbols)
        return xp.ascontiguousarray(symbols), xp.ascontiguousarray(lost)

    def columns(self, spec: Spec, *state: Array) -> Array:
        return Factors(*state).columns[..., : spec.antennas]

    def demap(self, symbols: Array, deviation: Array, lost: Array, bits: int, soft: bool) -> Array:
        deviation = self.xp.where(lost[..., None], np.inf, deviation)
        with np.errstate(all="ignore"):
            return constellation.demap(self.xp, symbols, deviation, bits, soft)
