"""The public receiver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import ANYWHERE, Origin, complex_dtype, move, take
from .._core.checks import whole_number, whole_numbers
from .._core.constellation import BITS
from .._core.estimates import Estimates
from .._core.threads import serial_blas
from .._core.types import Array
from .._detector import Detector, method_of
from ._allocation import BLOCK, Allocation
from ._config import Dmrs, User, numerology
from ._delay import Windows
from ._equalizer import equalize
from ._estimator import Estimate, estimate
from ._pilots import observe
from ._slot import Slot

_HOST_BYTES = 8 << 20  # of grids at a time, on the CPU
_STREAMED_BYTES = 64 << 20  # and on their way through a GPU
_MOST_BLOCKS = 275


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
        extended_prefix: True for slots of 12 symbols.
        reject_interference: False takes the noise to be white.
        transform_precoding, frequency_hopping, ptrs: Not supported: True raises.

    A receiver holds no data, and several threads may share one.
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
            "transform precoding": transform_precoding,
            "frequency hopping": frequency_hopping,
            "PT-RS": ptrs,
        }
        if asked := [name for name, value in lacking.items() if value]:
            raise ValueError(f"gpu_mimo.nr does not support {' or '.join(asked)}")
        self._users = (users,) if isinstance(users, User) else tuple(users)
        if not self._users or not all(isinstance(user, User) for user in self._users):
            raise ValueError(f"users must be a list of one or more nr.User, not {users!r}")
        if not isinstance(dmrs, Dmrs | None):
            raise ValueError(f"dmrs must be an nr.Dmrs, not {dmrs!r}")
        prbs = whole_number("prbs", prbs, 1, _MOST_BLOCKS)
        first = whole_number("prb_start", prb_start, 0, _MOST_BLOCKS - prbs)
        carrier = first + prbs if carrier_prbs is None else carrier_prbs
        carrier = whole_number("carrier_prbs, which holds the allocation,", carrier, first + prbs)
        common = first + whole_number("carrier_start", carrier_start, 0, 2199)
        length = 12 if extended_prefix else 14
        start = whole_number("symbol_start", symbol_start, 0, length - 1)
        count = length - start if symbol_count is None else symbol_count
        symbols = range(start, start + whole_number("symbol_count", count, 1, length - start))

        self._grid_shape = (length, BLOCK * carrier)
        self._region = np.s_[
            ..., symbols.start : symbols.stop, BLOCK * first : BLOCK * (first + prbs), :
        ]
        self._numerology = numerology(spacing_khz)
        self._allocation = Allocation(
            self._users, dmrs or Dmrs(), range(common, common + prbs), symbols, length
        )
        self._windows, self._reject = Windows(self._allocation), bool(reject_interference)
        self._detector = Detector(
            method, "qpsk", backend, iterations=iterations, threads=threads, device=device
        )
        orders = tuple(BITS[user.modulation] for user in self._users for _ in user.ports)
        self._method = method_of(self.method, self._detector.iterations or 0, orders)

    @property
    def users(self) -> tuple[User, ...]:
        return self._users

    @property
    def method(self) -> str:
        return self._detector.method

    @property
    def backend(self) -> str:
        return self._detector.backend

    def __repr__(self) -> str:
        blocks, dmrs = len(self._allocation.blocks), self._allocation.dmrs
        return f"Receiver({list(self.users)}, prbs={blocks}, dmrs={dmrs}, method={self.method!r})"

    def _in_grid(self, values: Array) -> Array:
        grid = np.zeros((*self._grid_shape, values.shape[-1]), values.dtype)
        grid[self._region] = values
        return grid

    @property
    def data_mask(self) -> Array:
        """``(symbol, subcarrier)``: True where the grid carries data, which fills it row by row."""
        return self._in_grid(self._allocation.is_data[..., None])[..., 0]

    def dmrs_grid(self, slot: int = 0) -> Array:
        """``(symbol, subcarrier, layer)``: the DMRS that each layer sends, user after user."""
        return self._in_grid(self._allocation.dmrs_grid(int(self._slot_numbers(slot, ())[0])))

    def _slot_numbers(self, slot: Any, batch: tuple[int, ...]) -> Array:
        slot = take(slot, "slot", np)
        numbers = whole_numbers(
            "the slot numbers in a frame", slot.ravel(), 0, (10 << self._numerology) - 1
        )
        try:
            return np.broadcast_to(
                np.reshape(numbers, slot.shape if slot.size != 1 else ()), batch
            ).ravel()
        except ValueError:
            raise ValueError(
                f"slot {slot.shape} does not broadcast against the batch, {batch}"
            ) from None

    def receive(self, grid: Array, slot: int | Array = 0) -> Slot:
        """Receive a slot, or a batch of them.

        Args:
            grid: ``(..., symbol, subcarrier, antenna)``, as ``ofdm.demodulate`` gives it, with the
                lowest subcarrier first.
            slot: The slot's number in its frame; for a batch, one for all or one for each.
        """
        origin = Origin.of(grid)
        scope, home = self._detector._placement.place(origin)
        with scope:
            grid = take(grid, "grid", home)
            if grid.shape[-3:-1] != self._grid_shape or grid.shape[-1] == 0:
                symbols, subcarriers = self._grid_shape
                raise ValueError(
                    f"grid must have shape (..., {symbols} symbols, {subcarriers} subcarriers, "
                    f"antennas), not {grid.shape}; for a wider carrier give carrier_prbs"
                )
            batch, layers = grid.shape[:-3], len(self._allocation.ports)
            if layers > grid.shape[-1] and not self._method.mmse:
                raise ValueError(
                    f"zero forcing cannot separate {layers} layers with {grid.shape[-1]} antennas; "
                    "use method='mmse'"
                )
            numbers, grid = self._slot_numbers(slot, batch), grid[self._region]
            grid = grid.reshape(len(numbers), *grid.shape[-3:])
            if not len(numbers):  # one silent slot shows what shapes the fields have
                found = self._receive(home.zeros((1, *grid.shape[1:]), grid.dtype), np.zeros(1))
                fields = [move(field, home)[:0] for field in found]
            else:
                fields = self._in_parts(grid, numbers, home)
            fields = [field.reshape(batch + field.shape[1:]) for field in fields]
        symbols, lost, deviation, noise, *rest = fields
        estimates = Estimates(symbols, lost, deviation, True)
        rates = 15e3 * 2**self._numerology, 1e3 * 2**self._numerology * self._grid_shape[0]
        return Slot(self._users, estimates, Estimate(*rest), noise, rates, origin, self._detector)

    def _in_parts(self, grid: Array, numbers: Array, home: Any) -> list[Array]:
        if home is not np:
            return self._receive(grid, numbers)
        budget = _HOST_BYTES if self._detector._placement.backend.xp is np else _STREAMED_BYTES
        # A narrow slot's statistics take more memory than its grid.
        step = max(budget // (grid.dtype.itemsize * math.prod(grid.shape[1:]) + (1 << 18)), 1)
        fields: list[Array] = []
        for first in range(0, len(grid), step):
            span = slice(first, first + step)
            found = [move(field, np) for field in self._receive(grid[span], numbers[span])]
            if step >= len(grid):
                return found
            fields = fields or [np.empty((len(grid), *x.shape[1:]), x.dtype) for x in found]
            for field, part in zip(fields, found, strict=True):
                field[span] = part
        return fields

    def _receive(self, grid: Array, numbers: Array) -> list[Array]:
        backend, allocation = self._detector._placement.backend, self._allocation
        xp = backend.xp
        grid = move(grid, xp).astype(complex_dtype(grid.dtype), copy=False)
        with np.errstate(all="ignore"), serial_blas() if xp is np else ANYWHERE:
            seen = observe(allocation, grid, numbers)
            found, (power, level, whitener) = estimate(
                backend, allocation, self._windows, seen, self._reject
            )
            if seen.dead is not None:
                grid = xp.where(seen.dead[:, None, None], 0, grid)
                level = xp.where(seen.unknown, np.inf, level)
            data = equalize(backend, self._method, allocation, grid, found, level, whitener)
        return [*data[:3], power, *found]
