"""What a receiver found in a slot. Fields are computed when first read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from .._backends.placement import Placement
from .._core.arrays import Origin, module_of, move, on_device, ready
from .._core.constellation import Constellation
from .._core.estimates import Estimates, demap
from .._core.types import Array, Shape
from .._result import BITS, QUANTIZED, check_scale, once
from . import _upgrades
from ._equalizer import interpolate
from ._link import Codeword, Reception

ByUser = tuple[Array, ...]


class Arrival(NamedTuple):
    """What ``receive_samples`` found before the FFT, for each slot, on the host."""

    start: Array
    offset: Array
    """In subcarriers."""


class _Cohort(NamedTuple):
    """Codewords that lie side by side in memory and have one modulation."""

    codewords: list[Codeword]
    estimates: Estimates


class Slot:
    """Made by a ``Receiver``. A field that is a tuple has an array for each user.

    Every array begins with the batch axes of the grid or the samples. Symbols and bits are in the
    order of the user's codeword, and still scrambled. What is erased has ``valid`` False and LLRs
    of 0.
    """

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
    ) -> None:
        self._found = found
        self._codewords = codewords
        self._batch = batch
        self._spacing = spacing
        self._symbol_rate = symbol_rate
        self._arrival = arrival
        self._origin = origin
        self._placement = placement

    def __getstate__(self) -> dict[str, Any]:
        """Without what was computed on reading, and on the host if the grid was."""
        state = {name: value for name, value in vars(self).items() if "_known_" not in name}
        if self._origin.device is None:
            state["_found"] = Reception(*(move(field, np) for field in self._found))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_upgrades.slot_state(state))

    def __repr__(self) -> str:
        elements = self._found.symbols.shape[1] // self._found.delay.shape[1]
        return f"Slot({len(self._codewords)} users, {(*self._batch, elements)} resource elements)"

    def _scope(self) -> AbstractContextManager[Any]:
        """Results of host grids may be on a GPU, until they are read."""
        symbols = self._found.symbols
        if self._origin.device is not None:
            return self._origin.scope()
        if module_of(symbols) is np:
            return self._placement.backend.scope()
        return on_device(symbols.device.id)

    def _give(self, values: Array) -> Array:
        """As the caller's kind of array, with the batch axes in place of the first."""
        return self._origin.give(ready(values).reshape(self._batch + values.shape[1:]))

    @once
    def _cohorts(self) -> list[_Cohort]:
        slots, blocks = self._found.noise_power.shape
        in_order = sorted(self._codewords, key=lambda codeword: codeword.symbols.start)
        groups = [[codeword] for codeword in in_order]
        if slots == 1:
            groups = [list(same) for _, same in itertools.groupby(in_order, lambda c: c.modulation)]
        lost = module_of(self._found.symbols).zeros(slots * blocks, bool)
        cohorts = []
        for codewords in groups:
            span = slice(codewords[0].symbols.start, codewords[-1].symbols.stop)
            shape = (slots * blocks, (span.stop - span.start) // blocks)
            symbols = ready(self._found.symbols[:, span]).reshape(shape)
            deviation = ready(self._found.deviation[:, span]).reshape(shape)
            cohorts.append(_Cohort(codewords, Estimates(symbols, lost, deviation, has_noise=True)))
        return cohorts

    def _by_user(self, field: Callable[[_Cohort], Array]) -> list[Array]:
        """(slot, value) for each user, from a ``field`` with one or more values to a symbol."""
        slots = len(self._found.symbols)
        found = {}
        for cohort in self._cohorts():
            values = field(cohort)
            each = math.prod(values.shape[2:])
            first = cohort.codewords[0].symbols.start
            values = values.reshape(slots, each * (cohort.codewords[-1].symbols.stop - first))
            for codeword in cohort.codewords:
                span = codeword.symbols
                found[span.start] = values[
                    :, each * (span.start - first) : each * (span.stop - first)
                ]
        return [found[codeword.symbols.start] for codeword in self._codewords]

    def _read(self, field: Callable[[_Cohort], Array]) -> ByUser:
        with self._scope():
            return tuple(map(self._give, self._by_user(field)))

    def _demapped(self, dtype: np.dtype[Any], scale: float = 1.0) -> ByUser:
        def field(cohort: _Cohort) -> Array:
            constellation = Constellation.of(cohort.codewords[0].modulation)
            return demap(self._placement.backend, cohort.estimates, constellation, dtype, scale)

        return self._read(field)

    def _variance(self, cohort: _Cohort) -> Array:
        estimates = cohort.estimates
        _, variance = self._placement.backend.reliability(estimates.lost, estimates.deviation)
        return variance

    def _over_layers(self, values: Array, unit: float) -> ByUser:
        with self._scope():
            means = (values[:, codeword.layers].mean(axis=1) for codeword in self._codewords)
            return tuple(self._give(mean * unit) for mean in means)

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
            total = xp.where(valid, variance, 0).sum(axis=1, dtype=np.float64)
            return self._give(10 * xp.log10(valid.sum(axis=1) / (total + 1e-300)))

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
        """The sample at which ``receive_samples`` took the slot to begin; None for a grid."""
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
