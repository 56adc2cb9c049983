"""Seeded slots of a cell, whose users differ in width, rate and strength from slot to slot."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import nr
from .._core.types import Array
from ..nr._backends import on_cpu
from .slots import gaussian

USERS = 12
"""Of the cell that the commands show, if it has as many resource blocks."""
_MCS_RANGE = (4, 21)  # from QPSK at rate 0.3 to 64-QAM at 0.55
_DB_PER_MCS = 1.0  # about what each step of table 1 needs
_LEAST_DB = 6.0  # over all antennas, for MCS 0. It leaves a margin for fades and short codes
_TAPS = 6
_TAP_SPACING = 100e-9 * 30e3  # in cycles per subcarrier
_MOST_HERTZ = 200
_SYMBOL_SECONDS = 0.5e-3 / 14


class CellSlot(NamedTuple):
    schedule: list[nr.Pusch]
    payloads: list[bytes]
    grid: Array
    """(symbol, subcarrier, antenna), in noise of unit power."""


def side_by_side(rng: np.random.Generator, prbs: int, users: int, layers: int) -> list[nr.Pusch]:
    """With new borders, RNTIs and rates."""
    if users > prbs:
        raise ValueError(f"{users} users side by side need as many resource blocks, not {prbs}")
    inner = rng.choice(np.arange(1, prbs), users - 1, replace=False)
    borders = [0, *sorted(inner.tolist()), prbs]
    rntis = 1 + rng.choice(60000, users, replace=False)
    return [
        nr.Pusch(
            nr.Grant(int(rnti), 1, int(rng.integers(*_MCS_RANGE))), range(*ends), range(layers)
        )
        for rnti, ends in zip(rntis, itertools.pairwise(borders), strict=True)
    ]


def _arrived(rng: np.random.Generator, pusch: nr.Pusch, sent: Array, antennas: int) -> Array:
    """Through a Rayleigh channel of a few taps, as loud as its rate needs and a little off tune."""
    _, subcarriers, layers = sent.shape
    delays = np.exp(-2j * np.pi * _TAP_SPACING * np.outer(range(subcarriers), range(_TAPS)))
    taps = gaussian(rng, _TAPS, layers * antennas) / _TAPS**0.5
    channel = (delays @ taps).reshape(subcarriers, layers, antennas)
    diversity = max(antennas - layers + 1, 1)
    snr_db = _LEAST_DB + _DB_PER_MCS * int(pusch.grant.mcs or 0) + 10 / diversity
    amplitude = (10 ** (snr_db / 10) / diversity) ** 0.5
    turns = rng.uniform(-_MOST_HERTZ, _MOST_HERTZ) * _SYMBOL_SECONDS * np.arange(len(sent))
    faded = (sent.swapaxes(0, 1) @ channel.astype(np.complex64)).swapaxes(0, 1)
    return faded * (amplitude * np.exp(2j * np.pi * turns))[:, None, None]


def send(
    rng: np.random.Generator, cell: nr.Cell, schedule: list[nr.Pusch], antennas: int
) -> CellSlot:
    payloads = [rng.bytes(code.size // 8) for code in cell.codes(schedule)]
    sent = cell.transmit(schedule, payloads)
    grid = gaussian(rng, *sent.shape[:2], antennas)
    first = 0
    for pusch in schedule:
        band = slice(12 * pusch.prbs[0], 12 * (pusch.prbs[-1] + 1))
        layers = slice(first, first + len(pusch.ports))
        grid[:, band] += _arrived(rng, pusch, sent[:, band, layers], antennas)
        first = layers.stop
    return CellSlot(schedule, payloads, grid)


def delivered(slot: CellSlot, blocks: Sequence[nr.TransportBlock]) -> list[bool]:
    """For each user, whether the bytes that were sent arrived."""
    pairs = zip(blocks, slot.payloads, strict=True)
    return [bool(block.ok) and bytes(block.payload.tolist()) == sent for block, sent in pairs]


def draw(rng: np.random.Generator, prbs: int, users: int, layers: int, antennas: int) -> CellSlot:
    return send(
        rng, nr.Cell(prbs, backend=on_cpu().name), side_by_side(rng, prbs, users, layers), antennas
    )
