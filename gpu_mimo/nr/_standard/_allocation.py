"""Where an allocation's DMRS and data lie, and what its DMRS carries; TS 38.211 section 6.4.1.1.3.

Symbols and subcarriers are counted from the allocation's start. The *pilots* of a CDM group are its
subcarriers in one DMRS. Undoing a double symbol's cover code leaves an *observation* for each CDM
group and sign. Each observation holds two ports, the *partners*, which the sign of odd pilots tells
apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ._config import Dmrs, User
from ._low_papr import precoded_dmrs
from ._sequences import dmrs_sequence

BLOCK = 12
"""Subcarriers in a resource block."""


def pilot_pattern(dmrs_type: int) -> Array:
    """The pilots of CDM group 0 in a block. Each further group lies ``dmrs_type`` higher."""
    return np.arange(0, BLOCK, 2) if dmrs_type == 1 else np.array([0, 1, 6, 7])


class Port(NamedTuple):
    group: int
    time_cover: int
    frequency_cover: int
    """Each cover is 1 if it negates the second symbol, or every second pilot."""


def _port(number: int, dmrs: Dmrs) -> Port:
    groups = dmrs.type + 1
    port = Port(
        group=number // 2 % groups, time_cover=number // (2 * groups), frequency_cover=number % 2
    )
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
            owners[number] = index
            group = _port(number, dmrs).group
            if found.setdefault(group, own) != own:
                raise ValueError(
                    f"ports clash: those of CDM group {group} are orthogonal only under one DMRS "
                    f"scrambling, but have (n_id, n_scid) {found[group]} and {own}"
                )
    return [found.get(group, (dmrs.n_id, dmrs.n_scid)) for group in range(dmrs.cdm_groups)]


class Allocation:
    def __init__(
        self,
        users: Sequence[User],
        dmrs: Dmrs,
        blocks: range,
        symbols: range,
        slot_length: int,
        sequences: Array | None = None,
        is_precoded: bool = False,
    ) -> None:
        """``blocks`` are common resource blocks, and ``symbols`` count from the slot's start."""
        if dmrs.symbols[0] < symbols.start or dmrs.symbols[-1] + dmrs.length > symbols.stop:
            raise ValueError(
                f"DMRS of length {dmrs.length} at {list(dmrs.symbols)} do not lie within the "
                f"allocated symbols, {symbols.start} to {symbols.stop - 1}"
            )
        self.dmrs = dmrs
        self.is_precoded = is_precoded
        self.blocks = blocks
        self.symbols = symbols
        self._slot_length = slot_length
        self._sequences = sequences
        self._scramblings = _scramblings(users, dmrs)
        self.ports = [_port(number, dmrs) for user in users for number in user.ports]
        """By layer, user after user."""
        self.boost: float = dmrs.cdm_groups**0.5
        """The DMRS's amplitude over the data's; TS 38.214 table 6.2.2-1."""
        self.despreading_gain = dmrs.cdm_groups * dmrs.length
        """The noise in the data over that in an observation, at the same scale of the channel."""

        self.pattern = pilot_pattern(dmrs.type)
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
        self.with_data = sum(1 << symbol for symbol in self.data_symbols.tolist())
        self.with_dmrs = sum(1 << symbol for symbol in self.occasions.ravel().tolist())
        """These two have a bit for each symbol."""
        self.elements_in_block = tuple(self.is_data[:, :BLOCK].sum(axis=1).tolist())
        """By symbol."""
        self.data_elements = int(np.count_nonzero(self.is_data))

        self.observations = dmrs.cdm_groups * dmrs.length
        self.sources = np.array([port.group * dmrs.length + port.time_cover for port in self.ports])
        """By layer: the observation that holds its port."""
        self.covers = np.array([port.frequency_cover for port in self.ports])
        """By layer: its OCC in frequency. Two ports that differ only in that are *partners*."""
        self.declared = np.zeros((self.observations, 2), bool)
        """(observation, partner): True for the ports of the users."""
        self.declared[self.sources, self.covers] = True
        self.swappable = self.declared[self.sources, 1 - self.covers] & (dmrs.type == 1)
        """By layer: True if a delay would make its pilots those of another declared layer."""

    def _sequence(self, symbol: int, dmrs_start: int, n_id: int, n_scid: int) -> Array:
        count = self.subcarriers.shape[1]
        if self.is_precoded:
            hopping = (self.dmrs.group_hopping, self.dmrs.sequence_hopping)
            return precoded_dmrs(dmrs_start, n_id, *hopping, count)
        return dmrs_sequence(symbol, n_id, n_scid, self.blocks.start * len(self.pattern), count)

    def sequences(self, slot: int) -> Array:
        """(DMRS, its symbol, group, pilot), at unit amplitude."""
        if self._sequences is not None:
            return self._sequences
        symbols = self._slot_length * slot + self.symbols.start + self.occasions
        found = [
            self._sequence(symbol, occasion[0], *scrambling)
            for occasion in symbols.tolist()
            for symbol in occasion
            for scrambling in self._scramblings
        ]
        return np.array(found).reshape(*self.occasions.shape, *self.subcarriers.shape)

    def dmrs_grid(self, slot: int) -> Array:
        """(symbol, subcarrier, layer): what each layer sends as its DMRS."""
        return self.mapped_dmrs(self.sequences(slot))

    def mapped_dmrs(self, sequences: Array) -> Array:
        """The same for these ``sequences``."""
        grid = np.zeros((*self.is_data.shape, len(self.ports)), np.complex64)
        for layer, port in enumerate(self.ports):
            values = self.boost * sequences[:, :, port.group]
            values[:, 1:] *= 1 - 2 * port.time_cover
            values[:, :, 1::2] *= 1 - 2 * port.frequency_cover
            grid[self.occasions[:, :, None], self.subcarriers[port.group], layer] = values
        return grid
