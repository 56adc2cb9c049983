"""The public receiver."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._backends.placement import Placement, Request
from .._core.arrays import Origin, module_of, take
from .._core.checks import whole_number, whole_numbers
from .._core.pairs import advice
from .._core.types import Array, Module, Shape
from .._detector import method_of, parse_method
from . import _batches, _upgrades
from ._coding._plan import Pattern, plan_of, shares_of
from ._searcher import Searcher
from ._setup._link import KEPT_LINKS, Corner, Link, Reception
from ._slot import NOT_FOUND, Arrival, Slot
from ._slot_decoding import code_of, one_for_each
from ._standard._allocation import BLOCK, Allocation
from ._standard._config import (
    MOST_BLOCKS,
    Dmrs,
    Settings,
    User,
    check_precoding,
    lattice_bits,
    numerology,
    warn_of_extended_prefix,
)
from ._standard._grant import Grant
from ._synchronization._acquisition import Wanted
from ._synchronization._timing import check_samples
from ._synchronization._tuner import Tuning
from ._transport import TransportCode

LAST_CARRIER_START = 2199  # offsetToCarrier of TS 38.331
_OVER_A_FRAME = 10.5e-3  # seconds, from which a recording may hold a slot's number twice


def _for_each(name: str, value: Any, batch: Shape, least: float, most: float) -> tuple[int, ...]:
    """Whole numbers, one for each item of ``batch``, in a row."""
    if type(value) is int and least <= value <= most:
        return (value,) * math.prod(batch)
    array = take(value, name, np)
    numbers = np.array(whole_numbers(name, array.ravel(), least, most), np.int64)
    try:
        each = np.broadcast_to(numbers.reshape(array.shape if array.size != 1 else ()), batch)
    except ValueError:
        raise ValueError(
            f"{name} {array.shape} does not broadcast against the batch, {batch}"
        ) from None
    return tuple(each.ravel().tolist())


def _link_of(settings: Settings) -> Link:
    check_precoding(settings)
    first_block = settings.carrier_start + settings.prb_start
    allocation = Allocation(
        settings.users,
        settings.dmrs,
        blocks=range(first_block, first_block + settings.prbs),
        symbols=range(settings.symbol_start, settings.symbol_start + settings.symbol_count),
        slot_length=settings.slot_length,
        sequences=settings.sequences,
        is_precoded=settings.transform_precoding,
    )
    orders = tuple(lattice_bits(user.modulation) for user in settings.users for _ in user.ports)
    method = method_of(settings.method, settings.iterations, orders)
    return Link(settings.users, allocation, method, settings.reject_interference)


known_link = lru_cache(maxsize=KEPT_LINKS)(_link_of)  # a scheduler makes one for each grant


def _erased_unless(found: Array, reception: Reception) -> Reception:
    """Erase the slots for which ``found (slot,)``, on the host, is False."""
    if found.all():
        return reception
    xp = module_of(reception.symbols)
    kept = xp.asarray(found[:, None])
    erased = complex(np.inf, np.inf) if reception.deviation.dtype.kind == "c" else np.inf
    return reception._replace(
        symbols=xp.where(kept, reception.symbols, 0),
        deviation=xp.where(kept, reception.deviation, erased),
    )


class Receiver:
    """Receives PUSCH slots with no channel given: estimation, interference rejection and detection.

    Args:
        users: Those who share the allocation.
        prbs: Its resource blocks.
        dmrs: Its reference signal.
        method, iterations, backend, threads, device: As for ``Detector``.
        prb_start: Its first block within the grid.
        carrier_prbs: The blocks of the grid. By default it ends with the allocation.
        carrier_start: The common resource block number of the grid's first block.
        symbol_start, symbol_count: Its symbols. By default they run to the slot's end.
        spacing_khz: The subcarrier spacing.
        extended_prefix: True for slots of 12 symbols, which 5G has only at 60 kHz.
        reject_interference: False takes the noise to be white, and equal at all antennas.
        transform_precoding: True for DFT-spread OFDM. ``n_id`` then chooses the DMRS's sequence.
        frequency_hopping, ptrs: Not supported: True raises.

    Raises:
        ValueError: If ports clash, or the allocation does not fit its carrier or its slot.

    A receiver holds no data, several threads may share one, and it pickles as its settings.
    """

    def __init__(
        self,
        users: Sequence[User],
        prbs: int,
        dmrs: Dmrs | None = None,
        method: str = "mmse",
        *,
        prb_start: int = 0,
        carrier_prbs: int | None = None,
        carrier_start: int = 0,
        symbol_start: int = 0,
        symbol_count: int | None = None,
        spacing_khz: int = 30,
        extended_prefix: bool = False,
        reject_interference: bool = True,
        transform_precoding: bool = False,
        frequency_hopping: bool = False,
        ptrs: bool = False,
        iterations: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        device: int | None = None,
    ) -> None:
        lacking = {
            "frequency hopping": frequency_hopping,
            "PT-RS": ptrs,
        }
        if asked := [name for name, value in lacking.items() if value]:
            raise ValueError(f"gpu_mimo.nr does not support {' or '.join(asked)}")
        given = (users,) if isinstance(users, User) else tuple(users)
        if not given or not all(isinstance(user, User) for user in given):
            raise ValueError(f"users must be a list of one or more nr.User, not {users!r}")
        if not isinstance(dmrs, Dmrs | None):
            raise ValueError(f"dmrs must be an nr.Dmrs, not {dmrs!r}")
        prbs = whole_number("prbs", prbs, 1, MOST_BLOCKS)
        first = whole_number("prb_start", prb_start, 0, MOST_BLOCKS - prbs)
        carrier = first + prbs if carrier_prbs is None else carrier_prbs
        length = 12 if extended_prefix else 14
        start = whole_number("symbol_start", symbol_start, 0, length - 1)
        count = length - start if symbol_count is None else symbol_count
        method, iterations = parse_method(method, iterations)
        settings = Settings(
            users=given,
            prbs=prbs,
            dmrs=dmrs or Dmrs(),
            method=method,
            iterations=iterations,
            prb_start=first,
            carrier_prbs=whole_number(
                "carrier_prbs, which holds the allocation,", carrier, first + prbs
            ),
            carrier_start=whole_number("carrier_start", carrier_start, 0, LAST_CARRIER_START),
            symbol_start=start,
            symbol_count=whole_number("symbol_count", count, 1, length - start),
            spacing_khz=15 << numerology(spacing_khz),
            extended_prefix=bool(extended_prefix),
            reject_interference=bool(reject_interference),
            transform_precoding=bool(transform_precoding),
        )
        warn_of_extended_prefix(settings.spacing_khz, settings.extended_prefix)
        self._configure(settings)
        self._placement = Placement.of(backend, threads, device)

    def _configure(self, settings: Settings) -> None:
        self._settings = settings
        self._link = known_link(settings) if settings.sequences is None else _link_of(settings)
        self._pattern = Pattern(
            self._link.allocation.elements_in_block, settings.transform_precoding
        )
        self._corner = Corner(settings.symbol_start, BLOCK * settings.prb_start)
        self._grid_shape = (settings.slot_length, BLOCK * settings.carrier_prbs)

    def __getstate__(self) -> dict[str, Any]:
        return {"settings": self._settings._asdict(), "request": tuple(self._placement.request)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _upgrades.receiver_state(state)
        self._configure(Settings(**state["settings"]))
        self._placement = Placement(Request(*state["request"]))

    @property
    def users(self) -> tuple[User, ...]:
        """In the order of every result."""
        return self._settings.users

    @property
    def method(self) -> str:
        """The detector's method, by its usual name."""
        return self._settings.method

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._placement.backend.name

    def __repr__(self) -> str:
        settings = self._settings
        return (
            f"Receiver({list(self.users)}, prbs={settings.prbs}, dmrs={settings.dmrs}, "
            f"method={self.method!r})"
        )

    def _in_grid(self, values: Array) -> Array:
        grid = np.zeros((*self._grid_shape, values.shape[-1]), values.dtype)
        self._link.region(grid, self._corner)[...] = values
        return grid

    @property
    def data_mask(self) -> Array:
        """``(symbol, subcarrier)``: True where the grid carries data, which fills it row by row."""
        return self._in_grid(self._link.allocation.is_data[..., None])[..., 0]

    def dmrs_grid(self, slot: int = 0) -> Array:
        """``(symbol, subcarrier, layer)``: the DMRS that each layer sends in this ``slot``."""
        (number,) = self._slot_numbers(slot, ())
        return self._in_grid(self._link.allocation.dmrs_grid(number))

    def _slot_numbers(self, slot: Any, batch: Shape) -> tuple[int, ...]:
        slots_in_frame = 10 << numerology(self._settings.spacing_khz)
        return _for_each("slot", slot, batch, 0, slots_in_frame - 1)

    def _check_grid(self, grid: Array) -> None:
        if grid.shape[-3:-1] != self._grid_shape or grid.shape[-1] == 0:
            symbols, subcarriers = self._grid_shape
            raise ValueError(
                f"grid must have shape (..., {symbols} symbols, {subcarriers} subcarriers, "
                f"antennas), not {grid.shape}; for a wider carrier give carrier_prbs{advice(grid)}"
            )
        if grid.dtype.kind == "i" and advice(grid):  # it would pass for twice the antennas
            raise ValueError(f"grid must be complex, not {grid.dtype}{advice(grid)}")

    def _check_antennas(self, antennas: int) -> None:
        if self._link.layers > antennas and not self._link.method.mmse:
            raise ValueError(
                f"zero forcing cannot separate {self._link.layers} layers with {antennas} "
                "antennas; use method='mmse'"
            )

    def _slot(
        self, found: Reception, batch: Shape, origin: Origin, arrival: Arrival | None = None
    ) -> Slot:
        return Slot(
            found,
            self._link.codewords,
            batch=batch,
            spacing=1e3 * self._settings.spacing_khz,
            symbol_rate=self._settings.symbol_rate,
            arrival=arrival,
            origin=origin,
            placement=self._placement,
            pattern=self._pattern,
        )

    def receive(self, grid: Array, slot: int | Array = 0) -> Slot:
        """Receive a slot, or a batch of them, from the frequency domain.

        Args:
            grid: ``(..., symbol, subcarrier, antenna)``, as ``nr.demodulate`` gives it, with the
                lowest subcarrier first.
            slot: The slot's number in its frame; for a batch, one for all or one for each.

        Raises:
            ValueError: If the grid has another shape. Data that cannot be decoded is erased.
        """
        origin = Origin.of(grid)
        scope, home = self._placement.place(origin)
        with scope:
            grid = take(grid, "grid", home, keep_pairs=True)
            self._check_grid(grid)
            self._check_antennas(grid.shape[-1])
            batch = grid.shape[:-3]
            numbers = self._slot_numbers(slot, batch)
            grids = grid.reshape(len(numbers), *grid.shape[-3:])
            backend = self._placement.backend
            found = _batches.receive(backend, home, self._link, grids, self._corner, numbers)
            return self._slot(found, batch, origin)

    def _searcher(self, samples: Array, *radio: Any) -> Searcher:
        tuning = Tuning(self._settings, *radio)
        shortest = min(tuning.timing(number).length for number in (0, 1))
        check_samples(samples, math.ceil(shortest / tuning.ratio))
        self._check_antennas(samples.shape[-2])
        return Searcher(self._placement, self._link.allocation, tuning)

    def _from_samples(
        self, searcher: Searcher, samples: Array, wanted: list[Wanted], origin: Origin, home: Module
    ) -> tuple[Slot, Array]:
        """Also whether each was found."""
        backend = self._placement.backend
        grids, acquired = searcher.cut(samples, wanted)
        if step := max((each.step for each in acquired), key=abs, default=0):
            warnings.warn(
                f"the phase steps by {math.degrees(step):.0f} degrees a symbol, "
                "which was taken out: is frequency the carrier's centre?",
                stacklevel=3,
            )
        home = home if module_of(grids) is np else backend.xp
        numbers = tuple(each.number for each in wanted)
        reception = _batches.receive(backend, home, self._link, grids, Corner(), numbers)
        found = np.array([each.found for each in acquired], bool)
        starts = np.array(
            [round(each.start / searcher.tuning.ratio) for each in acquired], np.int64
        )
        arrival = Arrival(
            start=np.where(found, starts, NOT_FOUND),
            offset=np.array([each.offset for each in acquired], float),
        )
        return self._slot(
            _erased_unless(found, reception), samples.shape[:-2], origin, arrival
        ), found

    def receive_samples(
        self,
        samples: Array,
        sample_rate: float,
        frequency: float,
        slot: int | Array = 0,
        *,
        start: int | Array | None = None,
        tuned_to: float | None = None,
    ) -> Slot:
        """Find a slot in a recording, take out its frequency offset, and receive it.

        A recording that does not hold the slot gives one that is erased. A slot's number comes
        round every 10 ms: this takes the strongest, and ``receive_all`` every one.

        Args:
            samples: ``(..., antenna, time)``, complex, at least a slot long.
            sample_rate: In hertz. One that is not the spacing times a multiple of 128 is resampled.
            frequency: The carrier's centre in hertz, about which its ``carrier_prbs`` blocks lie
                evenly; 0 for a simulator that leaves out the phase of TS 38.211 section 5.4.
            slot: The slot's number in its frame; for a batch, one for all or one for each.
            start: The sample at which the slot begins, in place of a search; likewise.
            tuned_to: The radio's centre in hertz, if that was not ``frequency``.

        Raises:
            ValueError: If the samples are too few or not complex, or their band misses the blocks.
        """
        origin = Origin.of(samples)
        scope, home = self._placement.place(origin)
        with scope:
            samples = take(samples, "samples", home, keep_pairs=True)
            searcher = self._searcher(samples, sample_rate, frequency, tuned_to)
            tuning = searcher.tuning
            batch = samples.shape[:-2]
            wanted = [Wanted(n, tuning.timing(n), None) for n in self._slot_numbers(slot, batch)]
            if start is not None:
                starts = zip(wanted, _for_each("start", start, batch, -np.inf, np.inf), strict=True)
                wanted = [each._replace(start=round(at * tuning.ratio)) for each, at in starts]
            received, found = self._from_samples(searcher, samples, wanted, origin, home)
        seconds = samples.shape[-1] / float(sample_rate)
        if start is None and found.any() and seconds >= _OVER_A_FRAME:
            warnings.warn(
                f"a slot's number comes round every 10 ms, so these {seconds * 1e3:.0f} ms may "
                "hold several: this is the strongest, and receive_all gives them all",
                stacklevel=2,
            )
        return received

    def receive_all(
        self,
        samples: Array,
        sample_rate: float,
        frequency: float,
        slot: int = 0,
        *,
        tuned_to: float | None = None,
    ) -> Iterator[Slot]:
        """Every slot of this number that ``samples (antenna, time)`` hold, in order.

        The arguments and errors are those of ``receive_samples``. The search is done at once, and
        each slot is received when it is asked for.
        """
        origin = Origin.of(samples)
        scope, home = self._placement.place(origin)
        with scope:
            samples = take(samples, "samples", home, keep_pairs=True)
            searcher = self._searcher(samples, sample_rate, frequency, tuned_to)
            if samples.ndim != 2:
                raise ValueError(
                    f"samples must be one recording, (antenna, time), not {samples.shape}"
                )
            places = searcher.occurrences(samples, *self._slot_numbers(slot, ()))

        def slots() -> Iterator[Slot]:
            for wanted in places:
                with self._placement.place(origin).scope:
                    received, found = self._from_samples(searcher, samples, [wanted], origin, home)
                if found.all():
                    yield received

        return slots()

    def codes(self, grants: Sequence[Grant]) -> tuple[TransportCode, ...]:
        """The code of each user's data under its grant, as ``Slot.decode`` works it out.

        Raises:
            ValueError: If a grant does not fit its user, or gives it no data.
        """
        grants = one_for_each("grants", grants, Grant, len(self.users))
        allocation = self._link.allocation
        shares = shares_of(self._link.codewords, len(allocation.blocks), self._pattern)
        return tuple(
            code_of(plan_of(grant, share), self._placement.request)
            for grant, share in zip(grants, shares, strict=True)
        )


def with_sequences(receiver: Receiver, sequences: Array) -> Receiver:
    """For the rest of the package, which may know what a DMRS carries but not how it was seeded."""
    changed = copy.copy(receiver)
    changed._configure(receiver._settings._replace(sequences=sequences))
    return changed
