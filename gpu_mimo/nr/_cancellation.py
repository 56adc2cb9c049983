"""Takes a cell's slot through rounds of receiving, decoding, and cancelling what was decoded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from .._backends.placement import Placement
from .._core.arrays import Origin, as_array, module_of, move, power, take
from .._core.threads import serial_blas
from .._core.types import Array
from . import _batches, _joint_detection, _slot_decoding, _transmitter
from ._backends import kernels_for
from ._cell_layout import (
    Carrier,
    Group,
    Rectangle,
    clusters_of,
    groups_of,
    layers_of,
    placings_of,
)
from ._coding._plan import FirstTry, plan_of
from ._joint_detection import arrival, real_deviation, subtract
from ._setup._link import Codeword, Reception
from ._standard._allocation import BLOCK
from ._standard._pusch import Pusch
from ._transport_block import TransportBlock, history_of


class _Part(NamedTuple):
    """What was found of one user in one rectangle."""

    codeword: Codeword
    reception: Reception


def _passed(blocks: Mapping[int, TransportBlock]) -> list[int]:
    """In one wait for a GPU."""
    flags = [as_array(block.ok, "ok") for block in blocks.values()]
    are_ok = move(module_of(flags[0]).stack(flags), np)
    return [user for user, is_ok in zip(blocks, are_ok, strict=True) if is_ok]


class Cancellation:
    """One slot on its way through the rounds."""

    def __init__(
        self,
        carrier: Carrier,
        placement: Placement,
        grid: Array,
        schedule: Sequence[Pusch],
        slot: int,
        origin: Origin,
    ) -> None:
        self._carrier = carrier
        self._placement = placement
        self._backend = placement.backend
        self._grid = grid[None]
        self._owns_grid = False
        self._schedule = schedule
        self._placings = placings_of(self._carrier, schedule)
        self._slot = slot
        self._origin = origin
        self._parts: dict[tuple[int, Rectangle], _Part] = {}

    def _receive_cluster(self, groups: list[Group]) -> list[Reception]:
        backend = self._backend
        if len(groups) == 1:
            rectangle, _, link = groups[0]
            grid = self._grid
            return [
                _batches.receive(backend, backend.xp, link, grid, rectangle.corner, (self._slot,))
            ]
        with np.errstate(all="ignore"), serial_blas() if backend.xp is np else nullcontext():
            return _joint_detection.receive(
                kernels_for(backend), groups, self._grid.copy(), self._slot
            )

    def _receive(self, users: Sequence[int], wanted: Sequence[int]) -> None:
        """The ``users`` are in the grid. Clusters without one who is ``wanted`` are left."""
        for cluster in clusters_of(groups_of(self._carrier, self._schedule, self._placings, users)):
            if not any(user in wanted for group in cluster for user in group.users):
                continue
            for group, reception in zip(cluster, self._receive_cluster(cluster), strict=True):
                for user, codeword in zip(group.users, group.link.codewords, strict=True):
                    self._parts[user, group.rectangle] = _Part(codeword, reception)

    def _parts_of(self, user: int) -> list[_Part]:
        return [self._parts[user, rectangle] for rectangle in self._placings[user].rectangles]

    def _codeword(self, user: int, field: str) -> Array:
        """(1, symbol), in the codeword's order."""
        xp = self._backend.xp
        placing = self._placings[user]
        parts = [getattr(found, field)[:, own.symbols] for own, found in self._parts_of(user)]
        parts = [real_deviation(part) for part in parts] if field == "deviation" else parts
        whole = parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=1)
        if placing.order is None:
            return whole
        by_element = whole.reshape(-1, placing.share.layers)
        return xp.take(by_element, move(placing.order, xp), axis=0).reshape(1, -1)

    def _measure(self, user: int, deviation: Array, block: TransportBlock) -> None:
        xp = self._backend.xp
        parts = self._parts_of(user)
        is_valid = deviation < np.inf
        count = is_valid.sum()
        variance = (xp.where(is_valid, deviation, 0) ** 2).sum(dtype=np.float64)
        powers = [
            power(found.channel[0, BLOCK // 2 :: BLOCK, own.layers]).mean(axis=(0, 2, 3)).sum()
            for own, found in parts
        ]

        def mean_of(field: str, unit: float) -> Array:
            values = [getattr(found, field)[0, own.layers] for own, found in parts]
            return xp.where(count > 0, xp.concatenate(values).mean() * unit, np.nan)

        spacing = 1e3 * self._carrier.spacing_khz
        symbol_rate = self._carrier.slot_length * spacing / 15
        give = self._origin.give
        with np.errstate(all="ignore"):
            block.sinr_db = give(10 * xp.log10(count / (variance + 1e-300)))
            block.power_db = give(10 * xp.log10(sum(powers) * (count > 0) / len(powers)))
        block.delay = give(mean_of("delay", 1 / spacing))
        block.frequency_offset = give(mean_of("offset", symbol_rate / (2 * math.pi)))

    def _decode(
        self, users: Sequence[int], previous: Sequence[Any], iterations: int
    ) -> dict[int, TransportBlock]:
        symbols = [self._codeword(user, "symbols") for user in users]
        deviations = [self._codeword(user, "deviation") for user in users]
        shares = [self._placings[user].share for user in users]
        decoder = _slot_decoding.decoder_of(
            self._backend, self._origin, symbols, deviations
        )
        grants = [self._schedule[user].grant for user in users]
        earlier = [previous[user] for user in users]
        found = _slot_decoding.decode(
            decoder, self._origin, (), shares, grants, earlier, iterations
        )
        blocks = {
            user: block for user, block in zip(users, found, strict=True) if block is not None
        }
        for (user, block), deviation in zip(blocks.items(), deviations, strict=True):
            self._measure(user, deviation, block)
        return blocks

    def _overlap(self, one: int, other: int) -> bool:
        mine = self._placings[one].rectangles
        return any(
            first.overlaps(second) for first in mine for second in self._placings[other].rectangles
        )

    def _cancel(self, user: int, block: TransportBlock) -> None:
        """Encode what was decoded again, and take it out of the grid."""
        if not self._owns_grid:
            self._grid = self._grid.copy()
            self._owns_grid = True
        pusch = self._schedule[user]
        placing = self._placings[user]
        history = history_of(block, ())
        assert history is not None
        plan = plan_of(pusch.grant, placing.share, FirstTry(block.size, history.rate))
        data = _transmitter.coded_bits("", plan, block.payload, self._placement.request)
        controls = {kind: getattr(block, kind) for kind in plan.fields}
        messages = {
            kind: None if bool(each.dtx) else take(each.bits, kind, np)
            for kind, each in controls.items()
        }
        symbols = _transmitter.symbols_of(plan, data, messages)
        for rectangle, sent in _transmitter.mapped(
            self._carrier, pusch, placing, symbols, self._slot
        ):
            own, found = self._parts[user, rectangle]
            sent = move(sent.astype(self._grid.dtype), self._backend.xp)
            signal = arrival(
                found.channel[0, :, own.layers], found.weights[0, ..., own.layers], sent
            )
            subtract(rectangle.of(self._grid[0]), signal)

    def _check_antennas(self) -> None:
        antennas = self._grid.shape[-1]
        layers = layers_of(self._carrier, self._schedule, self._placings).max()
        if layers > antennas and self._carrier.method.startswith("zf"):
            raise ValueError(
                f"zero forcing cannot separate {layers} layers with {antennas} antennas; use "
                "method='mmse'"
            )

    def _touching(self, users: Sequence[int], others: Sequence[int]) -> list[int]:
        return [a for a in users if any(a != b and self._overlap(a, b) for b in others)]

    def run(self, rounds: int, previous: Sequence[Any], iterations: int) -> list[TransportBlock]:
        self._check_antennas()
        users = wanted = [*range(len(self._schedule))]
        blocks: dict[int, TransportBlock] = {}
        for rounds_left in reversed(range(rounds)):
            self._receive(users, wanted)
            blocks.update(self._decode(wanted, previous, iterations))
            if not (rounds_left and self._touching(wanted, users)):
                break
            passed = _passed({user: blocks[user] for user in users})
            users = [user for user in users if user not in passed]
            wanted = self._touching(users, passed)
            if not wanted:
                break
            for user in self._touching(passed, users):
                self._cancel(user, blocks[user])
        return [*blocks.values()]
