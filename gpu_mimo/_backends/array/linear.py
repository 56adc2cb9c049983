"""Zero forcing and MMSE, by themselves or under SIC or K-best: the pieces put together."""

from __future__ import annotations

from ..._core.backend import Spec
from ..._core.types import Array, Module
from . import cancellation, tree_search
from .dependence import RankTest
from .elimination import eliminate, substitute
from .ordering import Ordering, WeakestFirst
from .scaling import stack_channel
from .variances import gain_and_deviation, split_errors


def factor(xp: Module, spec: Spec, channel: Array, sigma: Array, weights: Array) -> list[Array]:
    """From (n, M, K) channels to what ``solve`` takes."""
    stack = stack_channel(xp, spec, channel, weights, sigma)
    order = (WeakestFirst if spec.is_sorted else Ordering)(xp, stack)
    rank = RankTest(xp, spec, stack)
    inverse_energy = eliminate(xp, stack, order, rank)
    errors = split_errors(xp, stack, order.stream, inverse_energy, rank)
    gain, deviation = gain_and_deviation(xp, spec, stack, errors)
    state = [stack.columns, inverse_energy, weights * stack.common_scale]
    if spec.is_sorted:
        return [*state, *cancellation.tabulate(xp, spec, stack, errors, gain != 0), order.stream]
    return [*state, gain, deviation]


def solve(
    xp: Module,
    spec: Spec,
    received: Array,
    columns: Array,
    inverse_energy: Array,
    weights: Array,
    *rest: Array,
) -> tuple[Array, Array]:
    """Symbols and deviations for (n, S, M) vectors. One that is not finite spreads NaN."""
    rows = spec.antennas + spec.columns * spec.mmse
    lower = substitute(columns, inverse_energy, received * weights[:, None, :], rows)
    if spec.is_sorted:
        block = columns[:, :, spec.antennas :]
        if spec.list_size:
            return tree_search.search(xp, spec, lower, block, *rest)
        return cancellation.cancel(xp, spec, lower, block, inverse_energy, *rest)
    gain, deviation = rest
    return lower * gain[:, None, :], deviation
