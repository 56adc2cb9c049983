"""What a decoder found: a transport block, and the control information beside it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._core import residence
from .._core.arrays import module_of
from .._core.ownership import ON_HOST, Owned, owned
from .._core.types import Array, Shape
from ._coding._schedule import Coverage, Progress, Schedule
from ._measures import UserMeasures
from ._standard._segments import Segments


class Control(NamedTuple):
    """One kind of control information. Each array begins with the slot's batch axes."""

    llrs: Array
    """Of its coded bits, descrambled."""
    bits: Array
    """uint8: the likeliest message. It means nothing where ``dtx`` is true."""
    margin: Array
    """The log odds of ``bits`` over the next likeliest message; or over none having been sent, if
    that is less and not ruled out at 100 to 1. It is never under 0."""

    @property
    def dtx(self) -> Array:
        """True where no message was found: it was not sent, was erased, or failed its CRC."""
        return self.margin == 0


class History(NamedTuple):
    """What a retransmission is combined with."""

    segments: Segments
    rate: float
    coverage: Coverage
    progress: Progress
    owned: Owned = ON_HOST

    @staticmethod
    def of(schedule: Schedule, rate: float, progress: Progress) -> History:
        xp = module_of(progress.soft)
        return History(schedule.segments, rate, schedule.coverage, progress, owned(xp, progress))


class _Measurement:
    """Worked out when it is first read, since on a GPU that takes several launches."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, block: TransportBlock | None, owner: type) -> Array | None:
        if block is None or block._measures is None:
            return None
        return vars(block).setdefault(self._name, block._measures.field(self._name))


_MEASUREMENTS = ("sinr_db", "power_db", "delay", "frequency_offset")


class TransportBlock:
    """Made by ``decode``. Pass it as ``previous`` to combine it with a retransmission.

    Attributes:
        ok: ``(...)``, bool: whether the CRC is right. It is never true for erased input.
        payload: ``(..., size // 8)``, uint8, with the first bit most significant. Where it is not
            ``ok`` it is the decoder's best guess.
        ack, csi1, csi2: Each a ``Control``, or None if the grant had no such bits.
        sinr_db, power_db, delay, frequency_offset: From ``Cell.decode``, and otherwise None. The
            power is that of the user's data at an antenna, and the others are as for a ``Slot``.
    """

    sinr_db: Any = _Measurement()
    power_db: Any = _Measurement()
    delay: Any = _Measurement()
    frequency_offset: Any = _Measurement()
    _measures: UserMeasures | None = None

    def __init__(
        self,
        ok: Array,
        payload: Array,
        history: History | None,
        is_resident: bool = False,
        controls: dict[str, Control] | None = None,
    ) -> None:
        self.ok = ok
        self.payload = payload
        self._history = history
        controls = controls or {}
        self.ack = controls.get("ack")
        self.csi1 = controls.get("csi1")
        self.csi2 = controls.get("csi2")
        if is_resident and history is not None:
            residence.admit(module_of(history.progress.soft), self, history.progress)

    @property
    def size(self) -> int:
        """In bits."""
        return 8 * int(self.payload.shape[-1])

    def __repr__(self) -> str:
        return f"TransportBlock({self.size} bits, ok={self.ok})"

    def _leave_device(self) -> None:
        self._history = _on_host(self._history)

    def __getstate__(self) -> dict[str, Any]:
        """In plain types, with the history on the host."""
        state = vars(self).copy()
        if state.pop("_measures", None):
            state.update({name: getattr(self, name) for name in _MEASUREMENTS})
        history = _on_host(self._history)
        if history is None:
            return state
        fields = {name: getattr(history, name)._asdict() for name in _NESTED}
        return {**state, "_history": {**fields, "rate": history.rate}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if plain := state["_history"]:
            fields: dict[str, Any] = {name: kind(**plain[name]) for name, kind in _NESTED.items()}
            self._history = History(rate=plain["rate"], **fields)


_NESTED = {"segments": Segments, "coverage": Coverage, "progress": Progress}


def attach_measures(block: TransportBlock, measures: UserMeasures) -> None:
    block._measures = measures


def _on_host(history: History | None) -> History | None:
    if history is None:
        return None
    if module_of(history.progress.soft) is not np:
        history.owned.wait_on_host()
    return history._replace(progress=history.progress.moved(np), owned=ON_HOST)


def history_of(previous: Any, batch: Shape) -> History | None:
    """Of the caller's ``previous``, checked against the batch that it is to be combined with."""
    if previous is None:
        return None
    if not isinstance(previous, TransportBlock):
        raise ValueError(f"previous must be what an earlier decode returned, not {previous!r}")
    if tuple(previous.ok.shape) != batch:
        raise ValueError(f"previous is a batch of {tuple(previous.ok.shape)}, and this of {batch}")
    return previous._history


@contextmanager
def borrowed(histories: Iterable[History | None]) -> Iterator[None]:
    """Within which the current stream may read them."""
    with ExitStack() as stack:
        for history in filter(None, histories):
            stack.enter_context(history.owned.borrowed())
        yield


def check_same_block(history: History | None, segments: Segments) -> None:
    if history is None or history.segments == segments:
        return
    earlier = history.segments
    raise ValueError(
        f"previous is another transport block: it has {earlier.size} bits, and this "
        f"{segments.size}. A retransmission keeps the first one's size and limited_buffer"
    )


def likelier(combined: TransportBlock, as_new_data: Callable[[], TransportBlock]) -> TransportBlock:
    """Where a retransmission's code differs from the first try's, it may be new data after all."""
    if bool(combined.ok.all()):
        return combined
    new = as_new_data()
    return new if int(new.ok.sum()) > int(combined.ok.sum()) else combined
