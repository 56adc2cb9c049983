"""Takes a cell's slot through rounds of receiving, decoding, and cancelling what was decoded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backends.placement import Placement
from .._core.arrays import Origin, as_array, module_of, move, take
from .._core.types import Array
from . import _joint_detection, _slot_decoding, _transmitter
from ._backends import kernels_for
from ._cell_layout import Carrier, Group, Rectangle, arrange, clusters_of, groups_of
from ._channel_estimation._data_aided import left_of
from ._coding._plan import FirstTry, plan_of
from ._joint_detection import arrival, subtract
from ._measures import Rows, UserMeasures, real_deviation
from ._setup._link import Codeword, Corner
from ._standard._pusch import Pusch
from ._transport_block import TransportBlock, attach_measures, history_of
from ._workspace import Found


class _Part(NamedTuple):
    """What was found of one user in one rectangle."""

    codeword: Codeword
    found: Found

    @property
    def symbols(self) -> Array:
        return self._own(self.found.symbols)

    @property
    def deviation(self) -> Array:
        return self._own(self.found.deviation)

    def _own(self, values: Array) -> Array:
        place = self.codeword.symbols
        return values if place.stop - place.start == values.shape[1] else values[:, place]

    @property
    def measures(self) -> Rows:
        first = self.found.first_layer
        layers = self.codeword.layers
        rows = slice(first + layers.start, first + layers.stop)
        return Rows(self.found.measures, rows, self.found.owned)


class _Cancelled(NamedTuple):
    rectangle: Rectangle
    sent: Array
    """(symbol, subcarrier, layer), with the phase at which each symbol arrived."""
    is_data: Array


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
        self._kernels = kernels_for(placement.backend)
        self._grid = grid[None]
        self._owns_grid = False
        self._schedule = schedule
        self._placings, self._neighbours, self._most_layers = arrange(carrier, schedule)
        self._slot = slot
        self._origin = origin
        self._parts: dict[int, dict[Corner, _Part]] = {user: {} for user in range(len(schedule))}

    def _keep(self, groups: Sequence[Group], found: Sequence[Found]) -> None:
        for group, of_group in zip(groups, found, strict=True):
            for user, codeword in zip(group.users, group.link.codewords, strict=True):
                self._parts[user][group.placed.corner] = _Part(codeword, of_group)

    def _receive_jointly(self, groups: Sequence[Group]) -> list[Found]:
        kernels = self._kernels
        with kernels.array_code():
            receptions = _joint_detection.receive(kernels, groups, self._grid.copy(), self._slot)
            pairs = zip(groups, receptions, strict=True)
            return [Found.of(self._backend.xp, group.link, each) for group, each in pairs]

    def _receive(self, users: Sequence[int], wanted: Sequence[int]) -> None:
        """The ``users`` are in the grid. Clusters without one who is ``wanted`` are left."""
        alone = []
        for cluster in clusters_of(groups_of(self._carrier, self._schedule, self._placings, users)):
            if wanted is not users and {*wanted}.isdisjoint(n for g in cluster for n in g.users):
                continue
            if len(cluster) == 1:
                alone += cluster
            else:
                self._keep(cluster, self._receive_jointly(cluster))
        table = [group.placed for group in alone]
        self._keep(alone, self._kernels.receive_all(self._grid, table, self._slot))

    def _parts_of(self, user: int) -> list[_Part]:
        return [self._parts[user][placed.corner] for placed in self._placings[user].placed]

    def _codeword(self, user: int, parts: Sequence[Array]) -> Array:
        """(1, symbol), in the codeword's order."""
        if len(parts) == 1:
            return parts[0]
        xp = self._backend.xp
        placing = self._placings[user]
        whole = xp.concatenate(parts, axis=1)
        if placing.order is None:
            return whole
        by_element = whole.reshape(-1, placing.share.layers)
        return xp.take(by_element, move(placing.order, xp), axis=0).reshape(1, -1)

    def _decode(
        self, users: Sequence[int], previous: Sequence[Any], iterations: int
    ) -> dict[int, TransportBlock]:
        by_user = {user: self._parts_of(user) for user in users}
        symbols = [
            self._codeword(user, [part.symbols for part in parts])
            for user, parts in by_user.items()
        ]
        deviations = [
            self._codeword(user, [real_deviation(part.deviation) for part in parts])
            for user, parts in by_user.items()
        ]
        shares = [self._placings[user].share for user in users]
        decoder = _slot_decoding.decoder_of(self._backend, self._origin, symbols, deviations)
        grants = [self._schedule[user].grant for user in users]
        earlier = [previous[user] for user in users]
        found = _slot_decoding.decode(
            decoder, self._origin, (), shares, grants, earlier, iterations
        )
        blocks = {
            user: block for user, block in zip(users, found, strict=True) if block is not None
        }
        spacing = 1e3 * self._carrier.spacing_khz
        symbol_rate = self._carrier.slot_length * spacing / 15
        for user, block in blocks.items():
            rows = [part.measures for part in by_user[user]]
            attach_measures(block, UserMeasures(rows, spacing, symbol_rate, self._origin))
        return blocks

    def _subtract(self, user: int, block: TransportBlock) -> list[_Cancelled]:
        """Encode what was decoded again, and take it out by the channel that the DMRS showed."""
        xp = self._backend.xp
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
        cancelled = []
        mapped = _transmitter.mapped(placing, symbols, self._slot)
        for placed, (rectangle, sent) in zip(placing.placed, mapped, strict=True):
            own, found = self._parts[user][placed.corner]
            reception = found.reception()
            channel = reception.channel[0, :, own.layers]
            weights = reception.weights[0, ..., own.layers]
            sent = move(sent.astype(self._grid.dtype), xp)
            subtract(rectangle.of(self._grid[0]), arrival(channel, weights, sent))
            turns = xp.exp(1j * xp.angle(weights.sum(axis=1))).astype(sent.dtype)
            is_data = move(placed.link.allocation.is_data, xp)
            cancelled.append(_Cancelled(rectangle, sent * turns[:, None], is_data))
        return cancelled

    def _cancel(self, blocks: Mapping[int, TransportBlock]) -> None:
        if not self._owns_grid:
            self._grid = self._grid.copy()
            self._owns_grid = True
        with self._kernels.array_code():
            cancelled = [each for item in blocks.items() for each in self._subtract(*item)]
            for rectangle, sent, is_data in cancelled:
                region = rectangle.of(self._grid[0])
                subtract(region, left_of(region, sent, is_data))

    def _check_antennas(self) -> None:
        antennas = self._grid.shape[-1]
        layers = self._most_layers
        if layers > antennas and self._carrier.method.startswith("zf"):
            raise ValueError(
                f"zero forcing cannot separate {layers} layers with {antennas} antennas; use "
                "method='mmse'"
            )

    def _touching(self, users: Sequence[int], others: Sequence[int]) -> list[int]:
        return [user for user in users if not self._neighbours[user].isdisjoint(others)]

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
            self._cancel({user: blocks[user] for user in self._touching(passed, users)})
        return [*blocks.values()]
