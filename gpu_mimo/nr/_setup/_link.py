"""What a receiver knows before a slot arrives, and what it has found afterwards."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.backend import Spec
from ..._core.constellation import spacing
from ..._core.plan import Method
from ..._core.types import Array
from .._standard._allocation import Allocation
from .._standard._config import User, bits_of, lattice_bits
from ._windows import Windows

KEPT_LINKS = 2048
"""In each cache of what follows from one: every width of a carrier, for several kinds of user."""


class Codeword(NamedTuple):
    """One user's part of a slot."""

    modulation: str
    layers: slice
    symbols: slice
    """Its place in ``Reception.symbols``."""


def codewords_of(users: Sequence[User], elements: int) -> tuple[Codeword, ...]:
    """By user. Those of one modulation lie side by side, so that they are demapped together."""
    first_layers = np.cumsum([0, *(len(user.ports) for user in users)]).tolist()
    found: dict[int, Codeword] = {}
    start = 0
    for index in sorted(range(len(users)), key=lambda index: bits_of(users[index].modulation)):
        stop = start + elements * len(users[index].ports)
        layers = slice(first_layers[index], first_layers[index + 1])
        found[index] = Codeword(users[index].modulation, layers, slice(start, stop))
        start = stop
    return tuple(found[index] for index in range(len(users)))


class Corner(NamedTuple):
    """Where in a grid the allocation begins."""

    symbol: int = 0
    subcarrier: int = 0


class Link:
    """A receiver's settings, in the forms that its steps use."""

    def __init__(
        self, users: Sequence[User], allocation: Allocation, method: Method, reject: bool
    ) -> None:
        self.users = users
        self.allocation = allocation
        self.windows = Windows(allocation.dmrs.type, len(allocation.blocks))
        self.method = method
        self.reject = reject
        """Whether the noise may be other than white."""
        self.codewords = codewords_of(users, allocation.data_elements)
        bits = [lattice_bits(user.modulation) for user in users for _ in user.ports]
        self.layers = len(bits)
        self.units = np.array([spacing(each) for each in bits])
        """By layer: half the distance between neighbouring points."""
        self.tops = np.array([2.0 ** (each // 2) - 1 for each in bits])
        """By layer: the largest amplitude along an axis, in those units."""

    @cached_property
    def layer_places(self) -> tuple[Array, Array]:
        """Element e of layer k is symbol ``firsts[k] + e * steps[k]`` of a ``Reception``."""
        firsts: list[int] = []
        steps: list[int] = []
        for codeword in self.codewords:
            width = codeword.layers.stop - codeword.layers.start
            firsts += range(codeword.symbols.start, codeword.symbols.start + width)
            steps += [width] * width
        return np.array(firsts, np.int32), np.array(steps, np.int32)

    @property
    def is_data(self) -> Array:
        """(data symbol, subcarrier)."""
        return self.allocation.is_data[self.allocation.data_symbols]

    def region(self, grid: Array, corner: Corner) -> Array:
        """The allocation's part of ``grid (..., symbol, subcarrier, antenna)``, as a view."""
        symbols, subcarriers = self.allocation.is_data.shape
        rows = slice(corner.symbol, corner.symbol + symbols)
        return grid[..., rows, corner.subcarrier : corner.subcarrier + subcarriers, :]

    def spec(self, dtype: np.dtype[Any], antennas: int, linear: bool = False) -> Spec:
        """Of the detection; or of its ``linear`` counterpart, in which the phase is followed."""
        orders = () if linear else self.method.orders
        iterations = 0 if linear else self.method.iterations
        return Spec(dtype, antennas, self.layers, self.method.mmse, orders, iterations, noisy=True)


class Placed(NamedTuple):
    """A row of a table of allocations. Its link is the same wherever in the grid it lies."""

    link: Link
    corner: Corner
    band: Allocation
    """One whose DMRS sequences hold its own, from their ``first_pilot`` on."""
    first_pilot: int = 0

    def own_pilots(self, sequences: Array) -> Array:
        """Of the band's ``sequences (..., pilot)``."""
        count = self.link.allocation.subcarriers.shape[1]
        return sequences[..., self.first_pilot : self.first_pilot + count]

    def dmrs_grid(self, slot: int) -> Array:
        return self.link.allocation.mapped_dmrs(self.own_pilots(self.band.sequences(slot)))


class Reception(NamedTuple):
    """Each has a first axis of slots."""

    symbols: Array
    """All codewords, one after another; 0 where erased."""
    deviation: Array
    """Of each symbol's error; inf where erased. Complex for EP, as in ``_core.backend``."""
    channel: Array
    """(subcarrier, layer, DMRS, antenna), smoothed across frequency."""
    weights: Array
    """(symbol, DMRS, layer): from ``channel`` to that at each symbol."""
    noise_power: Array
    """(block,), float64: of noise and interference at an antenna."""
    delay: Array
    delay_spread: Array
    """(layer,), float64, in cycles per subcarrier."""
    offset: Array
    doppler: Array
    """(layer,), float64, in radians per symbol."""
