"""How a schedule lies in the grid: who shares an allocation, who overlaps, and who clashes."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from ._coding._plan import Pattern, Share
from ._receiver import known_link
from ._setup._link import KEPT_LINKS, Corner, Link, Placed
from ._standard._allocation import BLOCK, Allocation
from ._standard._config import Dmrs, Settings, User
from ._standard._pusch import Pusch

MOST_LAYERS = 24
"""On one resource element: the 12 ports of DMRS type 2, each under two scramblings."""


class Carrier(NamedTuple):
    """The arguments of a ``Cell`` that its allocations share."""

    carrier_prbs: int
    carrier_start: int
    spacing_khz: int
    extended_prefix: bool
    method: str
    iterations: int
    reject_interference: bool

    @property
    def slot_length(self) -> int:
        return 12 if self.extended_prefix else 14


class Rectangle(NamedTuple):
    """Neighbouring resource blocks of one hop, with their DMRS."""

    prbs: range
    symbols: range
    dmrs: Dmrs
    is_precoded: bool

    @property
    def corner(self) -> Corner:
        return Corner(self.symbols.start, BLOCK * self.prbs.start)

    def of(self, grid: Array) -> Array:
        """Its part of the carrier's ``grid (symbol, subcarrier, ...)``, as a view."""
        rows = slice(self.symbols.start, self.symbols.stop)
        return grid[rows, BLOCK * self.prbs.start : BLOCK * self.prbs.stop]

    def overlaps(self, other: Rectangle) -> bool:
        return bool(common(self.prbs, other.prbs) and common(self.symbols, other.symbols))


class Group(NamedTuple):
    """Users who have the same rectangle, and so are estimated together."""

    rectangle: Rectangle
    users: tuple[int, ...]
    placed: Placed

    @property
    def link(self) -> Link:
        return self.placed.link


class Placing(NamedTuple):
    """Of one user."""

    rectangles: tuple[Rectangle, ...]
    placed: tuple[Placed, ...]
    """In each rectangle, as if alone there."""
    share: Share
    order: Array | None
    """From its rectangles' elements, one rectangle after another, to the codeword's; or None."""


def common(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _runs_of(numbers: Sequence[int]) -> list[range]:
    """Of distinct numbers, in order."""
    if numbers[-1] - numbers[0] < len(numbers):
        return [range(numbers[0], numbers[-1] + 1)]
    runs: list[range] = []
    for number in numbers:
        start = runs.pop().start if runs and runs[-1].stop == number else number
        runs.append(range(start, number + 1))
    return runs


def settings_of(carrier: Carrier, rectangle: Rectangle, users: tuple[User, ...]) -> Settings:
    settings = Settings(
        users=users,
        prbs=len(rectangle.prbs),
        dmrs=rectangle.dmrs,
        prb_start=rectangle.prbs.start,
        symbol_start=rectangle.symbols.start,
        symbol_count=len(rectangle.symbols),
        transform_precoding=rectangle.is_precoded,
        **carrier._asdict(),
    )
    if rectangle.is_precoded and carrier.method not in ("zf", "mmse"):
        settings = settings._replace(method="mmse", iterations=0)
    return settings


@lru_cache(maxsize=KEPT_LINKS)
def _link_and_band(
    carrier: Carrier,
    width: int,
    symbols: range,
    dmrs: Dmrs,
    is_precoded: bool,
    users: tuple[User, ...],
) -> tuple[Link, Allocation]:
    """The link is that of the carrier's first resource blocks, so that few cover every schedule."""
    rectangle = Rectangle(range(width), symbols, dmrs, is_precoded)
    link = known_link(settings_of(carrier, rectangle, users))
    if is_precoded:  # whose sequences follow from the width alone
        return link, link.allocation
    whole = rectangle._replace(prbs=range(carrier.carrier_prbs))
    return link, known_link(settings_of(carrier, whole, (User([0]),))).allocation


def _placed(carrier: Carrier, rectangle: Rectangle, users: tuple[User, ...]) -> Placed:
    prbs, symbols, dmrs, is_precoded = rectangle
    link, band = _link_and_band(carrier, len(prbs), symbols, dmrs, is_precoded, users)
    first_pilot = 0 if is_precoded else prbs.start * len(band.pattern)
    return Placed(link, rectangle.corner, band, first_pilot)


def user_of(pusch: Pusch) -> User:
    return _user(tuple(pusch.ports), pusch.modulation)


_user = lru_cache(maxsize=256)(User)


def _rectangles(carrier: Carrier, pusch: Pusch) -> list[Rectangle]:
    assert pusch.dmrs is not None
    start = pusch.symbol_start
    stop = carrier.slot_length if pusch.symbol_count is None else start + pusch.symbol_count
    if not start < stop <= carrier.slot_length:
        raise ValueError(f"its symbols do not lie within the slot's {carrier.slot_length}")
    runs = _runs_of(pusch.prbs)
    if pusch.second_hop is None:
        return [
            Rectangle(run, range(start, stop), pusch.dmrs, pusch.transform_precoding)
            for run in runs
        ]

    middle = start + (stop - start) // 2
    second = range(pusch.second_hop, pusch.second_hop + len(pusch.prbs))
    found = []
    for prbs, symbols in (runs[0], range(start, middle)), (second, range(middle, stop)):
        own = [each for each in pusch.dmrs.symbols if (each < middle) == (symbols.start < middle)]
        if not own:
            raise ValueError(
                f"its hop on symbols {symbols.start} to {symbols.stop - 1} has no DMRS"
            )
        dmrs = dataclasses.replace(pusch.dmrs, symbols=own)
        found.append(Rectangle(prbs, symbols, dmrs, pusch.transform_precoding))
    return found


def _placing(carrier: Carrier, pusch: Pusch) -> Placing:
    rectangles = _rectangles(carrier, pusch)
    last = max(each.prbs[-1] for each in rectangles)
    if last >= carrier.carrier_prbs:
        raise ValueError(f"its resource block {last} is beyond carrier_prbs={carrier.carrier_prbs}")
    users = (user_of(pusch),)
    placed = [_placed(carrier, each, users) for each in rectangles]
    allocations = [each.link.allocation for each in placed]
    pattern = Pattern(allocations[0].elements_in_block, pusch.transform_precoding)
    order = None
    if pusch.second_hop is not None:
        first, second = (each.elements_in_block for each in allocations)
        pattern = Pattern(first + second, pusch.transform_precoding, first_hop=len(first))
    elif len(rectangles) > 1:
        symbols = np.concatenate([np.nonzero(each.is_data)[0] for each in allocations])
        order = np.argsort(symbols, kind="stable").astype(np.int32)
    elements = sum(each.data_elements for each in allocations)
    share = Share(str(pusch.modulation), len(pusch.ports), len(pusch.prbs), elements, pattern)
    return Placing(tuple(rectangles), tuple(placed), share, order)


def name_of(schedule: Sequence[Pusch], user: int) -> str:
    return f"user {user} (RNTI {schedule[user].grant.rnti})"


def _overlapping(rectangles: Sequence[Rectangle]) -> Iterator[tuple[int, int]]:
    """The numbers of each pair that does, the lower first."""
    starts = [each.prbs.start for each in rectangles]
    order = sorted(range(len(rectangles)), key=starts.__getitem__)
    for place, one in enumerate(order, start=1):
        stop = rectangles[one].prbs.stop
        for other in order[place:]:
            if starts[other] >= stop:
                break
            if rectangles[one].overlaps(rectangles[other]):
                yield min(one, other), max(one, other)


class Arrangement(NamedTuple):
    """A schedule in the grid."""

    placings: list[Placing]
    neighbours: list[set[int]]
    """For each user, those who share a resource element with them."""
    most_layers: int
    """On one resource element."""


def _most_layers(carrier: Carrier, placings: Sequence[Placing]) -> int:
    layers = np.zeros((carrier.slot_length, carrier.carrier_prbs), np.int16)
    for placing in placings:
        for prbs, symbols, *_ in placing.rectangles:
            layers[symbols.start : symbols.stop, prbs.start : prbs.stop] += placing.share.layers
    if layers.max() > MOST_LAYERS:
        raise ValueError(
            f"resource block {layers.max(axis=0).argmax()} has {layers.max()} layers, and at most "
            f"{MOST_LAYERS} can be told apart"
        )
    return int(layers.max())


def arrange(carrier: Carrier, schedule: Sequence[Pusch]) -> Arrangement:
    """Raises if a user does not fit the carrier, or two cannot be told apart."""
    placings = []
    for user, pusch in enumerate(schedule):
        try:
            placings.append(_placing(carrier, pusch))
        except ValueError as error:
            raise ValueError(f"{name_of(schedule, user)}: {error}") from None
    rectangles = [each for placing in placings for each in placing.rectangles]
    pairs = sorted(_overlapping(rectangles))
    neighbours: list[set[int]] = [set() for _ in schedule]
    if not pairs:
        alone = max((len(pusch.ports) for pusch in schedule), default=0)
        return Arrangement(placings, neighbours, alone)

    most_layers = _most_layers(carrier, placings)
    owners = [user for user, placing in enumerate(placings) for _ in placing.rectangles]
    for pair in pairs:
        one, other = (owners[number] for number in pair)
        first, second = (rectangles[number] for number in pair)
        if clash := _clash(schedule[one], first, schedule[other], second):
            raise ValueError(
                f"{name_of(schedule, one)} and {name_of(schedule, other)} clash on resource block "
                f"{common(first.prbs, second.prbs).start}: {clash}"
            )
        neighbours[one].add(other)
        neighbours[other].add(one)
    return Arrangement(placings, neighbours, most_layers)


def _clash(one: Pusch, first: Rectangle, other: Pusch, second: Rectangle) -> str | None:
    """Ports are the same signal if their symbols, sequence and cover in frequency are."""
    mine = first.dmrs
    theirs = second.dmrs
    if not set(mine.symbols) & set(theirs.symbols):
        return None
    if (mine.type, mine.n_id, first.is_precoded) != (theirs.type, theirs.n_id, second.is_precoded):
        return None
    if first.is_precoded and first.prbs != second.prbs:  # whose sequences then differ
        return None
    if mine.n_scid != theirs.n_scid and not first.is_precoded:
        return None
    # A single DMRS symbol has no cover in time, so it cannot be told from either of a double one's.
    period = 2 * (mine.type + 1) * min(mine.length, theirs.length)
    for port, rival in itertools.product(one.ports, other.ports):
        if port % period == rival % period:
            ports = (
                f"port {port}" if port == rival else f"ports {port} and {rival}, which are alike"
            )
            return f"they have {ports}, under the same n_id and n_scid"
    return None


def groups_of(
    carrier: Carrier, schedule: Sequence[Pusch], placings: Sequence[Placing], users: Iterable[int]
) -> list[Group]:
    by_rectangle: dict[Rectangle, Group] = {}
    for user in users:
        placing = placings[user]
        for rectangle, placed in zip(placing.rectangles, placing.placed, strict=True):
            alone = Group(rectangle, (user,), placed)
            group = by_rectangle.setdefault(rectangle, alone)
            if group is not alone:
                by_rectangle[rectangle] = group._replace(users=(*group.users, user))

    def together(group: Group) -> Group:
        members = tuple(user_of(schedule[user]) for user in group.users)
        return group._replace(placed=_placed(carrier, group.rectangle, members))

    return [together(each) if len(each.users) > 1 else each for each in by_rectangle.values()]


def clusters_of(groups: Sequence[Group]) -> list[list[Group]]:
    """Those that overlap, directly or through others."""
    labels = [*range(len(groups))]
    for one, other in _overlapping([group.rectangle for group in groups]):
        kept = labels[one]
        dropped = labels[other]
        labels = [kept if label == dropped else label for label in labels]
    clusters: dict[int, list[Group]] = {}
    for label, group in zip(labels, groups, strict=True):
        clusters.setdefault(label, []).append(group)
    return [*clusters.values()]
