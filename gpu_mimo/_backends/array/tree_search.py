"""K-best: a breadth-first search of the sorted elimination's tree. docs/method.md has the formulas.

Where cancellation decides each stream once, this keeps a list of the likeliest decisions so far. A
path holds its decided symbols, and for each stream to come the estimate that follows from them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import power
from ..._core.backend import Spec
from ..._core.constellation import LLR_LIMIT, bits_in, lattice_points
from ..._core.types import Array, Module
from .cancellation import Feedback

# The kernels have the same constants.
_MOST_WEIGHT = 1e24
_FURTHEST = 1e3
"""Of an estimate's parts. With these two, a path's cost stays finite in single precision."""
_LEAST_MARGIN = 4.0
"""The LLR of a bit on which the whole list agrees is its spread of costs, but at least this."""


class Paths(NamedTuple):
    """Each begins with (system, vector, path)."""

    costs: Array
    """The negative logarithm of the likelihood, but for a constant."""
    estimates: Array
    """(step,): a symbol where that is decided."""
    points: Array
    """(step,): its number among the ``lattice_points``."""


def _in_order(xp: Module, table: Array, streams: Array) -> Array:
    """From the order of the streams, on the last axis, to that of the steps."""
    return xp.take_along_axis(table, streams.reshape(len(table), *(1,) * (table.ndim - 2), -1), -1)


def _extend(
    xp: Module, spec: Spec, paths: Paths, step: int, weight: Array, coupling: Array
) -> Paths:
    """By every point, and then keep the best. A ``weight`` of 0 stands for an erased stream."""
    points = xp.asarray(lattice_points(spec.orders[0]).astype(spec.dtype))
    estimate = paths.estimates[..., step]
    estimate = xp.clip(estimate.copy().view(spec.real), -_FURTHEST, _FURTHEST).view(spec.dtype)
    # The MMSE estimate's error holds a Gaussian prior, which is taken out again.
    prior = power(points).max() - power(points)
    added = power(points - estimate[..., None]) * weight + prior
    only_one = xp.where(xp.arange(len(points)) == 0, 0, np.inf).astype(spec.real)
    costs = paths.costs[..., None] + xp.where(weight > 0, added, only_one)
    costs = costs.reshape(*costs.shape[:2], -1)

    kept = xp.argsort(costs, axis=-1)[..., : spec.list_size]
    parents = kept // len(points)
    chosen = kept % len(points)
    estimates = xp.take_along_axis(paths.estimates, parents[..., None], axis=2)
    numbers = xp.take_along_axis(paths.points, parents[..., None], axis=2)
    change = xp.take(points, chosen) - xp.take_along_axis(estimate, parents, axis=2)
    estimates[..., :step] += change[..., None] * coupling[:, None, None, :step]
    estimates[..., step] = xp.take(points, chosen)
    numbers[..., step] = chosen
    return Paths(xp.take_along_axis(costs, kept, axis=2), estimates, numbers)


def _reliabilities(xp: Module, spec: Spec, paths: Paths) -> Array:
    """(system, vector, step, 1 + bit): the best path's deviation, and max-log LLRs."""
    excess = paths.costs - paths.costs[..., :1]
    odds = xp.exp(-excess)[..., None]
    error = (odds * power(paths.estimates - paths.estimates[:, :, :1])).sum(axis=2)
    found = [xp.sqrt(error / odds.sum(axis=2))]
    labels = xp.take(
        xp.asarray(np.frombuffer(spec.labels, np.uint16).astype(np.int32)), paths.points
    )
    spread = xp.where(excess < np.inf, excess, 0).max(axis=2, keepdims=True)
    for bit in reversed(range(bits_in(spec.orders[0]))):
        is_one = labels // (1 << bit) % 2 == 1
        margin = xp.where(is_one != is_one[:, :, :1], excess[..., None], np.inf).min(axis=2)
        margin = xp.where(margin < np.inf, margin, xp.maximum(spread, _LEAST_MARGIN))
        margin = xp.clip(margin, float(np.finfo(spec.real).tiny), LLR_LIMIT)
        found.append(xp.where(is_one[:, :, 0], -margin, margin))
    return xp.stack(found, axis=-1)


def search(
    xp: Module, spec: Spec, lower: Array, block: Array, *tables: Array
) -> tuple[Array, Array]:
    """The best path's symbols, and ``(system, vector, stream x reliability)``."""
    *by_stream, streams = tables
    own = Feedback(*(_in_order(xp, table, streams) for table in by_stream))
    is_valid = own.gain != 0
    weights = xp.where(is_valid, xp.minimum(1 / (own.noise**2 * own.own_error), _MOST_WEIGHT), 0)
    couplings = -_in_order(xp, block, streams) * own.from_symbol[..., None] * own.gain[:, None]
    first = _in_order(xp, lower, streams) * own.gain[:, None]
    poison = (first * 0).sum(axis=-1, keepdims=True)
    first = xp.where(poison == 0, first, 0)[:, :, None]

    paths = Paths(xp.zeros(first.shape[:3], spec.real), first, xp.zeros(first.shape, np.int32))
    for step in reversed(range(spec.columns)):
        weight = weights[:, step, None, None, None]
        paths = _extend(xp, spec, paths, step, weight, couplings[:, step])

    is_known = is_valid[:, None] & (poison == 0)
    symbols = xp.where(is_known, paths.estimates[:, :, 0], 0) + poison
    erased = xp.where(xp.arange(spec.reliabilities) == 0, np.inf, 0).astype(spec.real)
    found = xp.where(is_known[..., None], _reliabilities(xp, spec, paths), erased)
    steps = xp.argsort(streams, axis=-1)
    found = xp.take_along_axis(found, steps[:, None, :, None], axis=2)
    return _in_order(xp, symbols, steps), found.reshape(*found.shape[:2], -1)
