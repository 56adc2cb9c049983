"""What a receiver found in a slot. Fields are computed when first read."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backends.placement import Placement, Request
from .._core import residence
from .._core.arrays import Origin, module_of, move, ready
from .._core.constants import constant
from .._core.estimates import Estimates
from .._core.ownership import ON_HOST, Owned, owned
from .._core.types import Array, Module, Shape
from .._result import BITS, QUANTIZED, check_scale, once, scope_for
from . import _slot_decoding, _upgrades
from ._coding._plan import Pattern, shares_of
from ._equalization._equalizer import interpolate
from ._setup._link import Codeword, Reception
from ._standard._grant import Grant
from ._transport import parse_iterations
from ._transport_block import TransportBlock

ByUser = tuple[Array, ...]
NOT_FOUND = np.iinfo(np.int64).min
"""As a start. Small negative ones are those of slots that began before their recording."""
_UNKNOWN_PATTERN = Pattern()


class Arrival(NamedTuple):
    """What ``receive_samples`` found before the FFT, for each slot, on the host."""

    start: Array
    offset: Array
    """In subcarriers."""


class _Cohort(NamedTuple):
    """Codewords that lie side by side in memory and have one modulation."""

    codewords: Sequence[Codeword]
    estimates: Estimates


def _by_modulation(codewords: Sequence[Codeword]) -> list[list[Codeword]]:
    by_modulation: dict[str, list[Codeword]] = {}
    for codeword in codewords:
        by_modulation.setdefault(codeword.modulation, []).append(codeword)
    return list(by_modulation.values())


class Slot:
    """Made by a ``Receiver``. A field that is a tuple has an array for each user.

    Every array begins with the batch axes of the grid or the samples. Symbols and bits are in the
    order of the user's codeword, and still scrambled. What is erased has ``valid`` False and LLRs
    of 0.
    """

    _owned: Owned = ON_HOST

    def __init__(
        self,
        found: Reception,
        codewords: Sequence[Codeword],
        *,
        batch: Shape,
        spacing: float,
        symbol_rate: float,
        arrival: Arrival | None,
        origin: Origin,
        placement: Placement,
        pattern: Pattern = _UNKNOWN_PATTERN,
    ) -> None:
        self._found = found
        self._codewords = codewords
        self._batch = batch
        self._spacing = spacing
        self._symbol_rate = symbol_rate
        self._arrival = arrival
        self._origin = origin
        self._placement = placement
        self._pattern = pattern
        xp = module_of(found.symbols)
        if origin.device is None and xp is not np:
            residence.admit(xp, self, found)
        else:
            self._owned = owned(xp, found)

    def _on_host(self) -> Reception:
        return Reception(*(move(field, np) for field in self._found))

    def _leave_device(self) -> None:
        self._found = self._on_host()

    def __getstate__(self) -> dict[str, Any]:
        """In plain types, without what was computed on reading, and on the host if the grid was."""
        found = self._on_host() if self._origin.device is None else self._found
        return {
            "found": _upgrades.to_stored(found)._asdict(),
            "codewords": [codeword._asdict() for codeword in self._codewords],
            "batch": self._batch,
            "pattern": self._pattern._asdict(),
            "spacing": self._spacing,
            "symbol_rate": self._symbol_rate,
            "arrival": None if self._arrival is None else self._arrival._asdict(),
            "origin": self._origin._asdict(),
            "request": tuple(self._placement.request),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._pattern = Pattern(**state.get("pattern", {}))
        if "found" not in state:
            vars(self).update(_upgrades.slot_state(state))
            return
        self._found = _upgrades.from_stored(Reception(**state["found"]))
        self._codewords = tuple(Codeword(**codeword) for codeword in state["codewords"])
        self._batch = state["batch"]
        self._spacing = state["spacing"]
        self._symbol_rate = state["symbol_rate"]
        self._arrival = None if state["arrival"] is None else Arrival(**state["arrival"])
        self._origin = Origin(**state["origin"])
        self._placement = Placement(Request(*state["request"]))
        self._owned = owned(module_of(self._found.symbols), self._found)

    def __repr__(self) -> str:
        elements = self._found.symbols.shape[1] // self._found.delay.shape[1]
        return f"Slot({len(self._codewords)} users, {(*self._batch, elements)} resource elements)"

    def _scope(self) -> AbstractContextManager[Any]:
        return scope_for(self._origin, self._placement.backend, self._found.symbols, self._owned)

    def _give(self, values: Array) -> Array:
        """As the caller's kind of array, with the batch axes in place of the first."""
        return self._origin.give(ready(values).reshape(self._batch + values.shape[1:]))

    def _cohort(self, found: Reception, codewords: Sequence[Codeword]) -> _Cohort:
        """Its rows are about a resource block's symbols, for threads and blocks to share out."""
        slots, blocks = found.noise_power.shape
        span = slice(codewords[0].symbols.start, codewords[-1].symbols.stop)
        shape = (slots * blocks, (span.stop - span.start) // blocks)

        def rows(values: Array) -> Array:
            is_whole = len(codewords) == len(self._codewords)
            return (values if is_whole else ready(values[:, span])).reshape(shape)

        lost = constant(module_of(found.symbols), np.zeros, slots * blocks, bool)
        return _Cohort(codewords, Estimates(rows(found.symbols), lost, rows(found.deviation), True))

    def _by_user(self, field: Callable[[_Cohort], Array]) -> list[Array]:
        """(batch..., value) for each user, from a ``field`` with one or more values to a symbol."""
        found = self._found
        batch = self._batch
        if math.prod(batch) != 1:  # each alone, so that its results are contiguous
            fields = (field(self._cohort(found, [codeword])) for codeword in self._codewords)
            lengths = (each.symbols.stop - each.symbols.start for each in self._codewords)
            return [
                values.reshape(*batch, length * math.prod(values.shape[2:]))
                for values, length in zip(fields, lengths, strict=True)
            ]
        parts = {}
        for codewords in _by_modulation(self._codewords):
            values = field(self._cohort(found, codewords))
            each = math.prod(values.shape[2:])
            values = values.reshape(-1)
            first = codewords[0].symbols.start
            for _, _, span in codewords:
                part = values[each * (span.start - first) : each * (span.stop - first)]
                parts[span.start] = part.reshape(*batch, -1) if batch else part
        return [parts[codeword.symbols.start] for codeword in self._codewords]

    def _read(self, field: Callable[[_Cohort], Array]) -> ByUser:
        with self._scope():
            parts = self._by_user(field)
            origin = self._origin
            is_given = not origin.torch and type(parts[0]) is origin.xp.ndarray
            return tuple(parts if is_given else map(origin.give, parts))

    def _demapping(
        self, home: Module, dtype: np.dtype[Any], scale: float, cohort: _Cohort
    ) -> Array:
        modulation = cohort.codewords[0].modulation
        backend = self._placement.backend
        return _slot_decoding.demapped(backend, home, cohort.estimates, modulation, dtype, scale)

    def _demapped(self, dtype: np.dtype[Any], scale: float = 1.0) -> ByUser:
        home = np if self._origin.device is None else self._placement.backend.xp
        return self._read(partial(self._demapping, home, dtype, scale))

    def decode(
        self,
        grants: Sequence[Grant | None],
        previous: Sequence[TransportBlock | None] | None = None,
        *,
        iterations: int | None = None,
    ) -> tuple[TransportBlock | None, ...]:
        """Each user's transport block, and its control information. On a GPU only bytes come back.

        Args:
            grants: One for each user; None leaves a user out.
            previous: What an earlier ``decode`` returned, to combine with this retransmission;
                None for a user who sends new data. The first try's size and base graph are kept.
            iterations: The most that the decoder takes; 20 by default.

        Raises:
            ValueError: If a grant does not fit its user, or ``previous`` is of another block.
        """
        shares = shares_of(self._codewords, self._found.noise_power.shape[1], self._pattern)
        most = parse_iterations(iterations)
        with self._scope():
            symbols = [self._found.symbols[:, each.symbols] for each in self._codewords]
            deviations = [self._found.deviation[:, each.symbols] for each in self._codewords]
            origin = self._origin
            backend = self._placement.backend
            decoder = _slot_decoding.decoder_of(backend, origin, symbols, deviations)
            return _slot_decoding.decode(
                decoder, origin, self._batch, shares, grants, previous, most
            )

    def _variance(self, cohort: _Cohort) -> Array:
        estimates = cohort.estimates
        _, variance = self._placement.backend.reliability(estimates.lost, estimates.deviation)
        return variance

    def _over_layers(self, values: Array, unit: float) -> ByUser:
        """NaN for a user who is erased, since nothing was measured."""
        found = []
        with self._scope():
            xp = module_of(values)
            deviation = self._found.deviation.real
            for codeword in self._codewords:
                is_there = (deviation[:, codeword.symbols] < np.inf).any(axis=1)
                mean = values[:, codeword.layers].mean(axis=1) * unit
                found.append(self._give(xp.where(move(is_there, xp), mean, np.nan)))
        return tuple(found)

    @property
    def backend(self) -> str:
        """The name of the back end that ran."""
        return self._placement.backend.name

    @property
    @once
    def llrs(self) -> ByUser:
        """Max-log ln P(0)/P(1), which allow for the error of the channel estimate."""
        return self._demapped(np.finfo(self._found.symbols.dtype).dtype)

    def quantized_llrs(self, scale: float) -> ByUser:
        """``llrs * scale`` as int8, rounded and saturated at 127. ``scale`` must be positive."""
        return self._demapped(QUANTIZED, check_scale(scale))

    @property
    @once
    def bits(self) -> ByUser:
        """Hard decisions, uint8."""
        return self._demapped(BITS)

    @property
    @once
    def symbols(self) -> ByUser:
        """Unbiased estimates of what was sent."""
        return self._read(lambda cohort: cohort.estimates.symbols)

    @property
    @once
    def noise_var(self) -> ByUser:
        """The variance of each symbol's error, raised where the data fits worse than predicted."""
        return self._read(self._variance)

    @property
    @once
    def valid(self) -> ByUser:
        """False where a symbol was erased."""
        return self._read(lambda cohort: cohort.estimates.deviation.real < np.inf)

    @property
    @once
    def sinr_db(self) -> ByUser:
        """After equalization: 1 over the valid symbols' mean ``noise_var``; -inf with none."""

        def sinr(variance: Array) -> Array:
            xp = module_of(variance)
            valid = variance < np.inf
            total = xp.where(valid, variance, 0).sum(axis=-1, dtype=np.float64)
            return self._origin.give(10 * xp.log10(valid.sum(axis=-1) / (total + 1e-300)))

        with self._scope(), np.errstate(all="ignore"):
            return tuple(map(sinr, self._by_user(self._variance)))

    @property
    @once
    def channel(self) -> Array:
        """``(..., symbol, subcarrier, antenna, layer)`` over the allocation, user after user."""
        known = self._found.channel
        weights = self._found.weights
        with self._scope():
            if self._origin.device is None:  # the estimates at the DMRS are far less to download
                known = move(known, np)
                weights = move(weights, np)
            return self._give(interpolate(known, weights))

    @property
    def noise_power(self) -> Array:
        """``(..., resource block)``: of noise and interference, as a mean over the antennas."""
        with self._scope():
            return self._give(self._found.noise_power)

    @property
    def start(self) -> Array | None:
        """The sample at which ``receive_samples`` took the slot to begin; None for a grid.

        It is the most negative int64 where no slot was found.
        """
        with self._scope():
            return None if self._arrival is None else self._give(self._arrival.start)

    @property
    def delay(self) -> ByUser:
        """The mean delay in seconds from the slot's start, which includes the timing offset."""
        return self._over_layers(self._found.delay, 1 / self._spacing)

    @property
    def delay_spread(self) -> ByUser:
        """The r.m.s. delay spread in seconds, as far as the bandwidth resolves it."""
        return self._over_layers(self._found.delay_spread, 1 / self._spacing)

    @property
    def frequency_offset(self) -> ByUser:
        """In hertz, including what ``receive_samples`` took out before the FFT."""
        with self._scope():
            hertz = self._found.offset * (self._symbol_rate / (2 * math.pi))
            if self._arrival is not None:
                hertz += move(self._arrival.offset[:, None] * self._spacing, module_of(hertz))
        return self._over_layers(hertz, 1)

    @property
    def doppler(self) -> ByUser:
        """The largest Doppler shift about that offset, in hertz; 0 if there is only one DMRS."""
        return self._over_layers(self._found.doppler, self._symbol_rate / (2 * math.pi))
