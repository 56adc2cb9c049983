"""Receives allocations that overlap in part, or whose DMRS are not orthogonal.

Each group's channel is estimated over its whole rectangle, with the others' DMRS taken out. All who
send on a resource element are then detected together, and each group takes its own last stages.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._core import shrinkage
from .._core.arrays import module_of, move, ready
from .._core.backend import Detected, Spec
from .._core.types import Array
from . import _chain
from ._backends import Kernels
from ._cell_layout import Group, common
from ._channel_estimation._estimator import Estimated
from ._equalization import _dropouts
from ._equalization._equalizer import EqualizerInput
from ._kernel_settings import samples_in_block
from ._measures import real_deviation
from ._noise_estimation import _irc
from ._setup._link import KEPT_LINKS, Link, Reception
from ._standard._allocation import BLOCK

_PASSES = 2
"""Over the groups. The first makes do with what is known so far of the others' DMRS."""
_UNORTHOGONAL_PASSES = 4
"""Under different scramblings each pass leaves a share of the others' pilots in an estimate."""


def arrival(channel: Array, weights: Array, sent: Array) -> Array:
    """(symbol, subcarrier, antenna) from ``sent (symbol, subcarrier, layer)``, for one slot.

    ``channel`` is (subcarrier, layer, DMRS, antenna), and ``weights`` (symbol, DMRS, layer).
    """
    factors = sent.swapaxes(0, 1)[..., None] * weights.swapaxes(1, 2)
    subcarriers, symbols, *_ = factors.shape
    paths = channel.reshape(subcarriers, -1, channel.shape[-1])
    return (factors.reshape(subcarriers, symbols, -1) @ paths).swapaxes(0, 1)


def subtract(region: Array, signal: Array) -> None:
    """What was erased, or never arrived, stays 0."""
    region -= module_of(region).where(region == 0, 0, signal)


@lru_cache(maxsize=KEPT_LINKS)
def _linear(link: Link, reject: bool) -> Link:
    linear = copy.copy(link)
    linear.method = link.method._replace(orders=(), iterations=0)
    linear.reject = reject
    return linear


def _shares_pilots(one: Group, other: Group) -> bool:
    """Whether two groups may have the same pilots under different sequences."""
    first = one.rectangle
    second = other.rectangle
    is_alike = first.dmrs == second.dmrs and not (first.is_precoded or second.is_precoded)
    return first.overlaps(second) and not is_alike


def _boundaries(spans: Sequence[range]) -> list[range]:
    """The runs between which none of these begins or ends."""
    edges = sorted({edge for span in spans for edge in (span.start, span.stop)})
    return [range(*pair) for pair in itertools.pairwise(edges)]


def _subcarriers(prbs: range, first: int = 0) -> slice:
    return slice(BLOCK * (prbs.start - first), BLOCK * (prbs.stop - first))


class _Member:
    """A group on its way."""

    estimated: Estimated

    def __init__(self, group: Group, grid: Array, slot: int) -> None:
        xp = module_of(grid)
        self.link = group.link
        self.rectangle = group.rectangle
        self._grid = grid
        self._placed = group.placed
        self._slot = slot
        self.region = group.link.region(grid, group.rectangle.corner)
        allocation = group.link.allocation
        self._rows = allocation.occasions.ravel().tolist()
        self._dmrs = move(group.placed.dmrs_grid(slot)[self._rows].astype(grid.dtype), xp)
        self._taken: Array | None = None
        self.data_symbols = (self.rectangle.symbols.start + allocation.data_symbols).tolist()
        shape = (1, len(self.data_symbols), allocation.is_data.shape[1], group.link.layers)
        self.detected = Detected(
            symbols=xp.empty(shape, grid.dtype),
            lost=xp.empty(shape[:-1], bool),
            deviation=xp.empty(shape, grid.real.dtype),
        )

    def estimate(self, kernels: Kernels, is_last: bool) -> None:
        """With its own DMRS put back for the while."""
        xp = kernels.backend.xp
        if self._taken is not None:
            for row, signal in zip(self._rows, self._taken, strict=True):
                subtract(self.region[0, row], -signal)
        link = _linear(self.link, reject=self.link.reject and is_last)
        sequences = kernels.sequences(self._placed, self._slot, self._grid.dtype)
        self.stages = kernels.stages(self._grid, self._placed._replace(link=link), sequences)
        _chain.estimate(self.stages, [link])
        self.estimated = estimate = self.stages.estimated()
        weights = xp.stack([estimate.weights[0, row] for row in self._rows])
        self._taken = arrival(estimate.channel[0], weights, self._dmrs)
        for row, signal in zip(self._rows, self._taken, strict=True):
            subtract(self.region[0, row], signal)

    def errors(self, symbols: list[int], prbs: range) -> tuple[Array, Array]:
        """(1, symbol, subcarrier): the estimate's, as a share of the noise and as a power."""
        xp = module_of(self.region)
        estimated = self.estimated
        own = xp.asarray(np.array(symbols)[:, None] - self.rectangle.symbols.start)
        band = _subcarriers(prbs, self.rectangle.prbs.start)
        rows = xp.asarray(self.link.windows.rows(BLOCK)[band])
        missed = estimated.interpolation_error[:, own, rows] * estimated.peak[0] ** 2
        return estimated.estimation_noise[:, own, rows], missed


def _clean_pilots(members: Sequence[_Member], slot_length: int) -> Array:
    """(symbol, subcarrier of a resource block): where DMRS lie, and no data."""
    has_dmrs = np.zeros((slot_length, BLOCK), bool)
    has_data = np.zeros_like(has_dmrs)
    for member in members:
        symbols = member.rectangle.symbols
        is_data = member.link.allocation.is_data[:, :BLOCK]
        has_dmrs[symbols.start : symbols.stop] |= ~is_data
        has_data[symbols.start : symbols.stop] |= is_data
    return has_dmrs & ~has_data


def _noise(
    kernels: Kernels, members: Sequence[_Member], band: Array, reject: bool
) -> _irc.NoiseEstimate:
    """By resource block of ``band (1, symbol, subcarrier, antenna)``, in its own units."""
    xp = kernels.backend.xp
    _, slot_length, _, antennas = band.shape
    by_prb = band.reshape(1, slot_length, -1, BLOCK, antennas).swapaxes(1, 2)
    is_clean = _clean_pilots(members, slot_length)
    if not is_clean.any():
        # Every DMRS lies under someone's data, and only the quietest direction shows the noise.
        levels = [_floor(member) for member in members]
        level = xp.stack(levels).min() * xp.ones(by_prb.shape[:2])
        return _irc.NoiseEstimate(level, level, whitener=None, coloured=None)
    symbols, subcarriers = map(xp.asarray, np.nonzero(is_clean))
    peak = xp.stack([member.estimated.peak[0] for member in members]).max()
    values = ready(by_prb[:, :, symbols, subcarriers])
    values = xp.where(xp.isfinite(values), values, 0) * (1 / peak).astype(band.real.dtype)
    sums = kernels.power_sums(values)
    count = values.shape[2]
    # The fit took its share of the noise out of the residuals, and of their independence.
    kept = xp.stack([m.estimated.independent / samples_in_block(m.link) for m in members]).min(
        axis=0
    )
    moments = shrinkage.judge(sums, count, count * kept[:, None] * xp.ones(by_prb.shape[:2]))
    unit = xp.ones((1, antennas), band.real.dtype)
    residuals = _irc.Residuals(
        values, count * kept, unit, xp.zeros(1, bool), moments.level, moments
    )
    found = _irc.noise_estimate(kernels.backend, residuals, reject)
    scale = peak**2 / kept[:, None]
    return found._replace(power=found.power * scale, level=found.level * scale)


def _floor(member: _Member) -> Array:
    member.stages.whiten()
    level = member.stages.noise_level().mean()
    return level * member.estimated.peak[0] ** 2 * member.link.allocation.despreading_gain


def _stacked(members: Sequence[_Member], prbs: range, symbols: range) -> tuple[Array, Array]:
    """All members' channels at the DMRS and their weights, as those of one allocation."""
    xp = module_of(members[0].region)
    occasions = max(len(member.link.allocation.occasions) for member in members)
    layers = sum(member.link.layers for member in members)
    *_, antennas = members[0].region.shape
    dtype = members[0].region.dtype
    channel = xp.zeros((1, BLOCK * len(prbs), layers, occasions, antennas), dtype)
    weights = xp.zeros((1, len(symbols), occasions, layers), dtype)
    first = 0
    for member in members:
        estimate = member.estimated
        own = slice(first, first + member.link.layers)
        count = estimate.weights.shape[2]
        start = symbols.start - member.rectangle.symbols.start
        band = _subcarriers(prbs, member.rectangle.prbs.start)
        channel[:, :, own, :count] = estimate.channel[:, band]
        weights[:, :, :count, own] = estimate.weights[:, start : start + len(symbols)]
        first = own.stop
    return channel, weights


def _spec(members: Sequence[_Member], band: Array) -> Spec:
    """Of the links' method, unless a member is precoded: its subcarriers hold no constellation."""
    methods = [member.link.method for member in members]
    is_linear = not all(method.orders for method in methods)
    orders = () if is_linear else tuple(bits for method in methods for bits in method.orders)
    layers = sum(member.link.layers for member in members)
    iterations = 0 if is_linear else methods[0].iterations
    mmse = any(method.mmse for method in methods)
    return Spec(band.dtype, band.shape[-1], layers, mmse, orders, iterations, noisy=True)


def _detect(
    kernels: Kernels,
    members: Sequence[_Member],
    band: Array,
    prbs: range,
    symbols: range,
    noise: _irc.NoiseEstimate,
) -> None:
    """Resource elements on which all of the ``members`` have data."""
    xp = kernels.backend.xp
    shares, missed = zip(*(member.errors([*symbols], prbs) for member in members), strict=True)
    variance = xp.repeat(noise.level, BLOCK, axis=1)[:, None] * (1 + sum(shares)) + sum(missed)
    channel, weights = _stacked(members, prbs, symbols)
    is_dead = xp.stack([member.estimated.dead for member in members]).any(axis=0)
    inputs = EqualizerInput(
        grid=band[:, symbols.start : symbols.stop],
        channel=channel,
        sigma=ready(xp.sqrt(variance), band.real.dtype),
        antenna_weights=None
        if xp is np and not is_dead.any()
        else (~is_dead).astype(band.real.dtype),
        whitener=noise.whitener,
        coloured=noise.coloured,
    )
    arguments = (inputs, np.arange(len(symbols)), _spec(members, band), weights)
    found = kernels.equalize(*arguments)
    _dropouts.detect_around(kernels.backend, *arguments, found)
    first = 0
    for member in members:
        row = member.data_symbols.index(symbols.start)
        place = (
            slice(None),
            slice(row, row + len(symbols)),
            _subcarriers(prbs, member.rectangle.prbs.start),
        )
        layers = slice(first, first + member.link.layers)
        member.detected.symbols[place] = found.symbols[..., layers]
        member.detected.lost[place] = found.lost
        member.detected.deviation[place] = real_deviation(found.deviation[..., layers])
        first = layers.stop


def receive(kernels: Kernels, groups: Sequence[Group], grid: Array, slot: int) -> list[Reception]:
    """From the carrier's ``grid (1, symbol, subcarrier, antenna)``, which loses their DMRS."""
    members = [_Member(group, grid, slot) for group in groups]
    is_hard = any(_shares_pilots(*pair) for pair in itertools.combinations(groups, 2))
    passes = _UNORTHOGONAL_PASSES if is_hard else _PASSES
    for done, member in itertools.product(range(passes), members):
        member.estimate(kernels, is_last=done == passes - 1)

    for prbs in _boundaries([member.rectangle.prbs for member in members]):
        present = [member for member in members if common(member.rectangle.prbs, prbs)]
        band = grid[:, :, _subcarriers(prbs)]
        noise = _noise(kernels, present, band, groups[0].link.reject)

        def senders(symbol: int, present: list[_Member] = present) -> list[_Member]:
            return [member for member in present if symbol in member.data_symbols]

        for sending, run in itertools.groupby(range(grid.shape[1]), senders):
            symbols = [*run]
            if sending:
                _detect(kernels, sending, band, prbs, range(symbols[0], symbols[-1] + 1), noise)
    return [member.stages.resume(member.detected) for member in members]
