"""Where an allocation's DMRS and data lie, and what its DMRS carries; TS 38.211 section 6.4.1.1.3.

Symbols and subcarriers are counted from the allocation's start. The *pilots* of a CDM group are its
subcarriers in one DMRS. Undoing a double symbol's cover code leaves an *observation* for each CDM
group and sign, and each observation holds up to two ports, told apart by the sign of odd pilots.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from ._config import Dmrs, User
from ._sequences import dmrs_sequence

BLOCK = 12
"""Subcarriers in a resource block."""


class Port(NamedTuple):
    group: int
    time_cover: int
    frequency_cover: int
    """Each cover is 1 if it negates the second symbol, or every second pilot."""


def _port(number: int, dmrs: Dmrs) -> Port:
    groups = dmrs.type + 1
    port = Port(number // 2 % groups, number // (2 * groups), number % 2)
    if port.time_cover >= dmrs.length:
        raise ValueError(
            f"DMRS type {dmrs.type} of length {dmrs.length} has the ports 0 to "
            f"{2 * groups * dmrs.length - 1}, not {number}"
        )
    if port.group >= dmrs.cdm_groups:
        raise ValueError(
            f"port {number} is in CDM group {port.group}, which clashes with the data that "
            f"cdm_groups={dmrs.cdm_groups} puts there"
        )
    return port


def _scramblings(users: Sequence[User], dmrs: Dmrs) -> list[tuple[int, int]]:
    """n_id and n_scid of each CDM group without data. Raises if ports clash."""
    owners: dict[int, int] = {}
    found: dict[int, tuple[int, int]] = {}
    for index, user in enumerate(users):
        own = (
            dmrs.n_id if user.n_id is None else user.n_id,
            dmrs.n_scid if user.n_scid is None else user.n_scid,
        )
        for number in user.ports:
            if number in owners:
                raise ValueError(
                    f"ports clash: users {owners[number]} and {index} both have port {number}"
                )
            owners[number], group = index, _port(number, dmrs).group
            if found.setdefault(group, own) != own:
                raise ValueError(
                    f"ports clash: those of CDM group {group} are orthogonal only under one DMRS "
                    f"scrambling, but have (n_id, n_scid) {found[group]} and {own}"
                )
    return [found.get(group, (dmrs.n_id, dmrs.n_scid)) for group in range(dmrs.cdm_groups)]


class Allocation:
    def __init__(
        self, users: Sequence[User], dmrs: Dmrs, blocks: range, symbols: range, slot_length: int
    ) -> None:
        """``blocks`` are common resource blocks, and ``symbols`` count from the slot's start."""
        if dmrs.symbols[0] < symbols.start or dmrs.symbols[-1] + dmrs.length > symbols.stop:
            raise ValueError(
                f"DMRS of length {dmrs.length} at {list(dmrs.symbols)} do not lie within the "
                f"allocated symbols, {symbols.start} to {symbols.stop - 1}"
            )
        self.dmrs, self.blocks, self.symbols, self._slot_length = dmrs, blocks, symbols, slot_length
        self._scramblings = _scramblings(users, dmrs)
        self.ports = [_port(number, dmrs) for user in users for number in user.ports]
        """By layer, user after user."""
        self.boost: float = dmrs.cdm_groups**0.5
        """The DMRS's amplitude over the data's; TS 38.214 table 6.2.2-1."""

        self.pattern = np.arange(0, BLOCK, 2) if dmrs.type == 1 else np.array([0, 1, 6, 7])
        """The pilots of CDM group 0 in a block. Each further group lies ``dmrs.type`` higher."""
        first_group = (BLOCK * np.arange(len(blocks))[:, None] + self.pattern).ravel()
        self.subcarriers = first_group + dmrs.type * np.arange(dmrs.cdm_groups)[:, None]
        """(group, pilot)."""
        self.occasions = np.add.outer(dmrs.symbols, range(dmrs.length)) - symbols.start
        """(DMRS, its symbol)."""
        self.is_data = np.ones((len(symbols), BLOCK * len(blocks)), bool)
        self.is_data[np.ix_(self.occasions.ravel(), self.subcarriers.ravel())] = False
        self.data_symbols = np.flatnonzero(self.is_data.any(axis=1))
        if not self.data_symbols.size:
            raise ValueError("the DMRS leave no resource element of the allocation for data")

        every = [port.group * dmrs.length + port.time_cover for port in self.ports]
        self.used = sorted(set(every))
        """The observations that hold a port."""
        self.seats = [
            2 * self.used.index(at) + port.frequency_cover
            for at, port in zip(every, self.ports, strict=True)
        ]
        """By layer: its place among the two of each used observation."""

    def sequences(self, slot: int) -> Array:
        """(DMRS, its symbol, group, pilot), at unit amplitude."""
        first, count = self.blocks.start * len(self.pattern), self.subcarriers.shape[1]
        symbols = self._slot_length * slot + self.symbols.start + self.occasions
        found = [
            dmrs_sequence(int(n), *each, first, count)
            for n in symbols.flat
            for each in self._scramblings
        ]
        return np.reshape(found, (*self.occasions.shape, *self.subcarriers.shape))

    def dmrs_grid(self, slot: int) -> Array:
        """(symbol, subcarrier, layer): what each layer sends as its DMRS."""
        grid = np.zeros((*self.is_data.shape, len(self.ports)), np.complex64)
        sequences = self.sequences(slot)
        for layer, (group, time_cover, frequency_cover) in enumerate(self.ports):
            values = self.boost * sequences[:, :, group]
            values[:, 1:] *= 1 - 2 * time_cover
            values[:, :, 1::2] *= 1 - 2 * frequency_cover
            grid[self.occasions[:, :, None], self.subcarriers[group], layer] = values
        return grid
