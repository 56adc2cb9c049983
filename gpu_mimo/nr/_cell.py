"""The public receiver of a whole cell."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._backends.placement import Placement, Request
from .._core.arrays import Origin, complex_dtype, move, ready, take
from .._core.checks import real_number, whole_number
from .._core.pairs import advice
from .._core.types import Array
from .._detector import parse_method
from . import _transmitter
from ._cancellation import Cancellation
from ._capture import Capture, Radio, Received
from ._cell_layout import Carrier, Placing, arrange, name_of
from ._coding._plan import Plan, plan_of
from ._receiver import LAST_CARRIER_START
from ._slot_decoding import code_of, one_for_each
from ._standard._allocation import BLOCK
from ._standard._config import MOST_BLOCKS, numerology, warn_of_extended_prefix
from ._standard._pusch import Pusch
from ._standard._scheduled import Scheduled, ScheduledSlot, slots_of
from ._synchronization._timing import check_samples
from ._transport import TransportCode, parse_iterations
from ._transport_block import TransportBlock


def _messages(name: str, plan: Plan, given: Mapping[str, Any] | None) -> dict[str, Array]:
    messages = {kind: take(bits, kind, np).ravel() for kind, bits in (given or {}).items()}
    wanted = {kind: field.bits for kind, field in plan.fields.items()}
    are_bits = all(np.isin(bits, (0, 1)).all() for bits in messages.values())
    if {kind: len(bits) for kind, bits in messages.items()} != wanted or not are_bits:
        raise ValueError(f"{name}: control must give so many bits of 0 or 1: {wanted}")
    return {kind: bits.astype(np.uint8) for kind, bits in messages.items()}


class Cell:
    """Receives any users on any resource blocks, with a new schedule in each slot.

    All who send on a resource element are detected together. A user whose CRC passes is taken out
    of the grid, and those who lay under it are received anew.

    Args:
        carrier_prbs: The resource blocks of the grid.
        rounds: The most passes of decoding and cancelling. With 1 a GPU never waits.
        spacing_khz, carrier_start, extended_prefix, reject_interference: As for ``Receiver``.
        method, iterations, backend, threads, device: As for ``Detector``.

    Raises:
        ValueError: If a number is out of range.

    >>> from gpu_mimo import nr
    >>> cell = nr.Cell(carrier_prbs=4)
    >>> schedule = [nr.Pusch(nr.Grant(17, 1, mcs=0), prbs=[1])]
    >>> (block,) = cell.decode(cell.transmit(schedule, [b"abcd"]), schedule)
    >>> bool(block.ok), block.payload.tobytes()
    (True, b'abcd')
    """

    def __init__(
        self,
        carrier_prbs: int,
        method: str = "mmse",
        *,
        spacing_khz: int = 30,
        carrier_start: int = 0,
        extended_prefix: bool = False,
        rounds: int = 3,
        reject_interference: bool = True,
        iterations: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        device: int | None = None,
    ) -> None:
        method, iterations = parse_method(method, iterations)
        self._carrier = Carrier(
            carrier_prbs=whole_number("carrier_prbs", carrier_prbs, 1, MOST_BLOCKS),
            carrier_start=whole_number("carrier_start", carrier_start, 0, LAST_CARRIER_START),
            spacing_khz=15 << numerology(spacing_khz),
            extended_prefix=bool(extended_prefix),
            method=method,
            iterations=iterations,
            reject_interference=bool(reject_interference),
        )
        warn_of_extended_prefix(self._carrier.spacing_khz, self._carrier.extended_prefix)
        self._rounds = whole_number("rounds", rounds, 1, 24)
        self._placement = Placement.of(backend, threads, device)

    def __getstate__(self) -> dict[str, Any]:
        request = tuple(self._placement.request)
        return {"carrier": self._carrier._asdict(), "rounds": self._rounds, "request": request}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._carrier = Carrier(**state["carrier"])
        self._rounds = state["rounds"]
        self._placement = Placement(Request(*state["request"]))

    def __repr__(self) -> str:
        carrier = self._carrier
        return f"Cell({carrier.carrier_prbs}, {carrier.method!r}, rounds={self._rounds})"

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._placement.backend.name

    def _slot_number(self, slot: Any) -> int:
        return whole_number("slot", slot, 0, (10 << numerology(self._carrier.spacing_khz)) - 1)

    def _plans(self, schedule: Sequence[Pusch]) -> tuple[list[Placing], list[Plan]]:
        placings = arrange(self._carrier, schedule).placings
        pairs = zip(schedule, placings, strict=True)
        return placings, [plan_of(pusch.grant, placing.share) for pusch, placing in pairs]

    def codes(self, schedule: Sequence[Pusch]) -> tuple[TransportCode, ...]:
        """The code of each entry's data.

        Raises:
            ValueError: If the schedule cannot be received, or an entry has no data.
        """
        _, plans = self._plans(_checked(schedule))
        return tuple(code_of(plan, self._placement.request) for plan in plans)

    def transmit(
        self,
        schedule: Sequence[Pusch],
        payloads: Sequence[Any],
        slot: int = 0,
        control: Sequence[Mapping[str, Any] | None] | None = None,
    ) -> Array:
        """``(symbol, subcarrier, layer)`` on the host, with the layers in the schedule's order.

        Args:
            schedule: Those who send.
            payloads: For each, ``size // 8`` bytes; None for control information alone.
            slot: The slot's number in its frame.
            control: For each, None or the bits of its ``"ack"``, ``"csi1"`` and ``"csi2"``.

        Raises:
            ValueError: If the schedule cannot be received, or what is to be sent does not fit it.
        """
        schedule = _checked(schedule)
        slot = self._slot_number(slot)
        placings, plans = self._plans(schedule)
        control = [None] * len(schedule) if control is None else control
        if not len(payloads) == len(control) == len(schedule):
            raise ValueError(
                f"payloads and control need an entry for each of {len(schedule)} users"
            )
        layers = [0, *np.cumsum([len(pusch.ports) for pusch in schedule]).tolist()]
        carrier = self._carrier
        grid = np.zeros(
            (carrier.slot_length, BLOCK * carrier.carrier_prbs, layers[-1]), np.complex64
        )
        for user, (placing, plan) in enumerate(zip(placings, plans, strict=True)):
            name = name_of(schedule, user)
            data = _transmitter.coded_bits(name, plan, payloads[user], self._placement.request)
            symbols = _transmitter.symbols_of(plan, data, _messages(name, plan, control[user]))
            for rectangle, sent in _transmitter.mapped(placing, symbols, slot):
                rectangle.of(grid)[..., layers[user] : layers[user + 1]] = sent
        return grid

    def _check_grid(self, grid: Array) -> None:
        shape = (self._carrier.slot_length, BLOCK * self._carrier.carrier_prbs)
        if grid.shape[:-1] != shape or grid.shape[-1] == 0:
            raise ValueError(
                f"grid must be one slot, ({shape[0]} symbols, {shape[1]} subcarriers, antennas), "
                f"not {grid.shape}{advice(grid)}"
            )
        if grid.dtype.kind == "i" and advice(grid):  # it would pass for twice the antennas
            raise ValueError(f"grid must be complex, not {grid.dtype}{advice(grid)}")

    def decode(
        self,
        grid: Array,
        schedule: Sequence[Pusch],
        slot: int = 0,
        previous: Sequence[TransportBlock | None] | None = None,
        *,
        iterations: int | None = None,
    ) -> tuple[TransportBlock, ...]:
        """A transport block for each entry of the ``schedule``, with its measurements.

        Args:
            grid: ``(symbol, subcarrier, antenna)``, as ``nr.demodulate`` gives it.
            schedule: Those who send.
            slot: The slot's number in its frame.
            previous, iterations: As for ``Slot.decode``.

        Raises:
            ValueError: If the grid has another shape, or two users cannot be told apart.
        """
        schedule = _checked(schedule)
        previous = [None] * len(schedule) if previous is None else previous
        previous = one_for_each("previous", previous, TransportBlock, len(schedule))
        most = parse_iterations(iterations)
        origin = Origin.of(grid)
        scope, home = self._placement.place(origin)
        with scope:
            grid = take(grid, "grid", home)
            self._check_grid(grid)
            if not schedule:
                return ()
            grid = ready(move(grid, self._placement.backend.xp), complex_dtype(grid.dtype))
            number = self._slot_number(slot)
            rounds = Cancellation(self._carrier, self._placement, grid, schedule, number, origin)
            return tuple(rounds.run(self._rounds, previous, most))

    def decode_recording(
        self,
        samples: Array,
        sample_rate: float,
        frequency: float,
        schedule: Iterable[Scheduled],
        *,
        tuned_to: float | None = None,
    ) -> Iterator[Received]:
        """The transport blocks of a whole recording, in the order of time.

        It finds where the schedule fits, follows the timing and the frequency offset from slot to
        slot, and combines retransmissions. Slots outside the recording are counted in a warning.

        Args:
            samples: ``(antenna, time)`` on the host. Only slices are read, so a ``numpy.memmap``
                or an HDF5 dataset may have any length.
            sample_rate, frequency, tuned_to: As for ``Receiver.receive_samples``.
            schedule: In the order of time, or within 64 frames of it.

        Raises:
            ValueError: If a slot cannot be received; and at the first block, if nothing fits.
        """
        if not hasattr(samples, "shape"):
            samples = take(samples, "samples", np)
        check_samples(samples, 1)
        if samples.ndim != 2 or not isinstance(samples[:, :1], np.ndarray):
            raise ValueError(f"samples must be (antenna, time) for NumPy, not {samples.shape}")
        slots = slots_of(schedule, 10 << numerology(self._carrier.spacing_khz))
        if not slots:
            return iter(())

        def decode(grid: Array, slot: ScheduledSlot, previous: Any) -> Sequence[TransportBlock]:
            return self.decode(grid, slot.schedule, slot.number, previous)

        radio = Radio(real_number("sample_rate", sample_rate), frequency, tuned_to)
        return Capture(self._carrier, self._placement, decode, samples, radio, slots).blocks()


def _checked(schedule: Any) -> list[Pusch]:
    entries = list(schedule) if np.iterable(schedule) else [schedule]
    if not all(isinstance(each, Pusch) for each in entries):
        raise ValueError(f"schedule must be a list of nr.Pusch, not {schedule!r}")
    return entries
