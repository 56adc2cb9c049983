"""What a receiver found in a slot. Fields are computed when first read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._core.arrays import Origin, module_of, move, ready
from .._core.constellation import Constellation
from .._core.estimates import Estimates
from .._core.types import Array
from .._detector import Detector
from .._result import Result, once
from ._config import User
from ._estimator import Estimate

ByUser = tuple[Array, ...]


class Slot:
    """Made by ``Receiver.receive``. A field that is a tuple has an array for each user.

    Every array begins with the grid's batch axes. Symbols and bits are in the order of the user's
    codeword, and still scrambled. What is erased has ``valid`` False and LLRs of 0.
    """

    def __init__(
        self,
        users: Sequence[User],
        data: Estimates,
        estimate: Estimate,
        noise_power: Array,
        rates: tuple[float, float],
        origin: Origin,
        detector: Detector,
    ) -> None:
        ends = list(itertools.accumulate(len(user.ports) for user in users))
        self._layers = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self._users, self._data, self._estimate, self._noise_power = (
            users,
            data,
            estimate,
            noise_power,
        )
        self._spacing, self._symbol_rate = rates
        self._origin, self._detector, self._batch = origin, detector, data.lost.shape[:-1]

    def __repr__(self) -> str:
        return f"Slot({len(self._users)} users, {self._data.lost.shape} resource elements)"

    @once
    def _results(self) -> list[Result]:
        symbols, lost, deviation, _ = self._data
        plain = Origin(device=None if module_of(symbols) is np else self._origin.device)
        return [
            Result(
                Estimates(ready(symbols[..., layers]), lost, ready(deviation[..., layers]), True),
                plain,
                Constellation.of(user.modulation),
                self._detector._get_backend,
            )
            for user, layers in zip(self._users, self._layers, strict=True)
        ]

    def _in_codeword_order(self, field: Callable[[Result], Array]) -> ByUser:
        with self._origin.scope():
            found, rank = map(field, self._results()), len(self._batch)
            return tuple(
                self._origin.give(x.reshape(*self._batch, math.prod(x.shape[rank:]))) for x in found
            )

    def _over_layers(self, values: Array, unit: float) -> ByUser:
        with self._origin.scope():
            return tuple(
                self._origin.give(values[..., each].mean(axis=-1) * unit) for each in self._layers
            )

    @property
    @once
    def llrs(self) -> ByUser:
        """Max-log ln P(0)/P(1), which allow for the error of the channel estimate."""
        return self._in_codeword_order(lambda result: result.llrs)

    def quantized_llrs(self, scale: float) -> ByUser:
        """``llrs * scale`` as int8, rounded and saturated at 127."""
        return self._in_codeword_order(lambda result: result.quantized_llrs(scale))

    @property
    @once
    def bits(self) -> ByUser:
        """Hard decisions, uint8."""
        return self._in_codeword_order(lambda result: result.bits)

    @property
    @once
    def symbols(self) -> ByUser:
        """Unbiased estimates of what was sent."""
        return self._in_codeword_order(lambda result: result.symbols)

    @property
    @once
    def noise_var(self) -> ByUser:
        """The variance of each symbol's error."""
        return self._in_codeword_order(lambda result: result.noise_var)

    @property
    @once
    def valid(self) -> ByUser:
        """False where a symbol was erased."""
        return self._in_codeword_order(lambda result: result.valid)

    @property
    @once
    def sinr_db(self) -> ByUser:
        """After equalization: 1 over the valid symbols' mean ``noise_var``; -inf with none."""

        def sinr(result: Result) -> Array:
            xp, valid = module_of(result.valid), result.valid
            total = xp.where(valid, result.noise_var, 0).sum(axis=(-2, -1), dtype=np.float64)
            with np.errstate(all="ignore"):
                return self._origin.give(10 * xp.log10(valid.sum(axis=(-2, -1)) / (total + 1e-300)))

        with self._origin.scope():
            return tuple(map(sinr, self._results()))

    @property
    @once
    def channel(self) -> Array:
        """``(..., symbol, subcarrier, antenna, layer)`` over the allocation, user after user."""
        backend, parts = self._detector._placement.backend, self._estimate[:2]
        shape = (*parts[1].shape[:-2], parts[0].shape[-4], *parts[0].shape[-2:])
        with self._detector._placement.place(self._origin)[0]:
            if 0 in shape:
                return self._origin.give(np.zeros(shape, parts[0].dtype))
            flat = (move(x, backend.xp).reshape(-1, *x.shape[len(self._batch) :]) for x in parts)
            return self._origin.give(backend.interpolate(*flat).reshape(shape))

    @property
    def noise_power(self) -> Array:
        """``(..., resource block)``: of noise and interference, at an antenna."""
        with self._origin.scope():
            return self._origin.give(self._noise_power)

    @property
    def delay(self) -> ByUser:
        """The mean delay in seconds, which includes the timing offset."""
        return self._over_layers(self._estimate.delay, 1 / self._spacing)

    @property
    def delay_spread(self) -> ByUser:
        """The r.m.s. delay spread in seconds, as far as the bandwidth resolves it."""
        return self._over_layers(self._estimate.delay_spread, 1 / self._spacing)

    @property
    def frequency_offset(self) -> ByUser:
        """In hertz; 0 if the slot has only one DMRS."""
        return self._over_layers(self._estimate.offset, self._symbol_rate / (2 * math.pi))

    @property
    def doppler(self) -> ByUser:
        """The largest Doppler shift about that offset, in hertz; 0 if there is only one DMRS."""
        return self._over_layers(self._estimate.doppler, self._symbol_rate / (2 * math.pi))
