"""The results of a table of allocations, which kernels write into one array for each field."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._core.ownership import Owned, owned
from .._core.types import Array, Module, Shape
from ._measures import LayerMeasures, layer_measures
from ._setup._link import KEPT_LINKS, Link, Reception
from ._standard._allocation import BLOCK


class Buffer(NamedTuple):
    shape: Shape
    """For one slot."""
    dtype: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        return self.size * int(np.dtype(self.dtype).itemsize)


class Found(NamedTuple):
    """Of one allocation in one slot. Most of its reception is seldom needed."""

    symbols: Array
    deviation: Array
    reception: Callable[[], Reception]
    measures: Array
    """See ``LayerMeasures``. Its own rows begin with ``first_layer``."""
    first_layer: int
    owned: Owned
    """The measures."""

    @staticmethod
    def of(xp: Module, link: Link, reception: Reception) -> Found:
        measures = layer_measures(link, reception)
        symbols = reception.symbols
        deviation = reception.deviation
        return Found(symbols, deviation, lambda: reception, measures, 0, owned(xp, [measures]))


@lru_cache(maxsize=KEPT_LINKS)
def result_buffers(link: Link, dtype: np.dtype[Any], antennas: int) -> dict[str, Buffer]:
    """The fields of a ``Reception``, and the measures. A complex deviation is two real ones."""
    allocation = link.allocation
    blocks = len(allocation.blocks)
    occasions = len(allocation.occasions)
    symbols = allocation.data_elements * link.layers
    axes = 2 if link.method.iterations else 1
    by_layer = Buffer((link.layers,), np.dtype(np.float64))
    return {
        "symbols": Buffer((symbols,), dtype),
        "deviation": Buffer((symbols * axes,), np.finfo(dtype).dtype),
        "channel": Buffer((BLOCK * blocks, link.layers, occasions, antennas), dtype),
        "weights": Buffer((len(allocation.symbols), occasions, link.layers), dtype),
        "noise_power": Buffer((blocks,), by_layer.dtype),
        "delay": by_layer,
        "delay_spread": by_layer,
        "offset": by_layer,
        "doppler": by_layer,
        "measures": Buffer((link.layers, len(LayerMeasures._fields)), by_layer.dtype),
    }


@lru_cache(maxsize=KEPT_LINKS)
def _sizes(link: Link, dtype: np.dtype[Any], antennas: int) -> tuple[int, ...]:
    return tuple(buffer.size for buffer in result_buffers(link, dtype, antennas).values())


class Results:
    """In each array, one allocation's slots follow another's."""

    def __init__(self, xp: Module, links: Sequence[Link], grid: Array) -> None:
        self._xp = xp
        self._links = links
        self._slots = len(grid)
        self._form = (grid.dtype, grid.shape[-1])
        self._sizes = [_sizes(link, *self._form) for link in links]
        buffers = result_buffers(links[0], *self._form)
        totals = map(sum, zip(*self._sizes, strict=True))
        self.arrays = {
            name: xp.ndarray((self._slots * total,), buffer.dtype)
            for (name, buffer), total in zip(buffers.items(), totals, strict=True)
        }

    def field(self, index: int, name: str) -> Array:
        column = [*self.arrays].index(name)
        buffer = result_buffers(self._links[index], *self._form)[name]
        start = self._slots * sum(sizes[column] for sizes in self._sizes[:index])
        own = self.arrays[name][start : start + self._slots * buffer.size]
        return self._typed(index, name, own.reshape(self._slots, *buffer.shape))

    def _typed(self, index: int, name: str, values: Array) -> Array:
        is_complex = name == "deviation" and self._links[index].method.iterations
        return values.view(self._form[0]) if is_complex else values

    def reception(self, index: int) -> Reception:
        return Reception(*(self.field(index, name) for name in Reception._fields))

    def found(self) -> list[Found]:
        """Of a single slot, once the work has been queued."""
        all_symbols = self.arrays["symbols"][None]
        all_deviations = self.arrays["deviation"][None]
        measures = self.arrays["measures"].reshape(-1, len(LayerMeasures._fields))
        ownership = owned(self._xp, [measures])
        found = []
        first_symbol = first_deviation = first_layer = 0
        for index, (symbol_count, deviation_count, *_) in enumerate(self._sizes):
            symbols = all_symbols[:, first_symbol : first_symbol + symbol_count]
            deviation = all_deviations[:, first_deviation : first_deviation + deviation_count]
            deviation = self._typed(index, "deviation", deviation)
            reception = partial(self.reception, index)
            found.append(Found(symbols, deviation, reception, measures, first_layer, ownership))
            first_symbol += symbol_count
            first_deviation += deviation_count
            first_layer += self._links[index].layers
        return found
