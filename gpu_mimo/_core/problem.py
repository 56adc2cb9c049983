"""Checks and broadcasts a problem once, then drives a back end over it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from . import noise as _noise
from .arrays import compact, module_of, move
from .backend import Backend, Spec
from .blocks import Operand, Work, is_empty, is_ready, run
from .checks import check_channel, check_received, parse_streams
from .estimates import Estimates
from .layout import Layout, broadcast_shapes, by_system, by_vector, layout_of
from .types import Array, Module, Shape

_WORKING_TYPES = (np.dtype(np.complex64), np.dtype(np.complex128))


def _whiten(whitener: Array | None, channel: Array) -> Array:
    if whitener is None:
        return channel
    with np.errstate(all="ignore"):
        return module_of(channel).ascontiguousarray(whitener @ channel)


def _whiten_vectors(whitener: Array | None, received: Array) -> Array:
    if whitener is None:
        return received
    with np.errstate(all="ignore"):
        rows = by_system(received) @ whitener.swapaxes(-1, -2)
    return module_of(rows).ascontiguousarray(by_vector(rows, received.shape))


class Problem:
    """A batch of channels with their noise, ready to be eliminated.

    ``home`` is where results are assembled: on the GPU for a caller and a back end that are both
    there, else on the host.
    """

    def __init__(
        self,
        backend: Backend,
        home: Module,
        channel: Array,
        dtype: np.dtype[Any],
        *,
        mmse: bool = False,
        sic_bits: int = 0,
        noise_var: Array | None = None,
        noise_cov: Array | None = None,
        streams: Any = None,
    ) -> None:
        check_channel(channel.shape, mmse)
        self.home = home
        self.shape: Shape = channel.shape
        m, k = self.shape[-2:]
        noise = _noise.parse(noise_var, noise_cov, m, dtype)
        if noise is None and mmse:
            raise ValueError("MMSE needs the noise: pass noise_var or noise_cov")
        self.has_noise = noise is not None

        wanted, self._picks = None, None
        if streams is not None:
            asked = parse_streams(streams, k)
            # Cancellation needs every stream's decision, wanted or not.
            wanted = None if sic_bits else tuple(dict.fromkeys(asked)) or None
            if asked != wanted:
                self._picks = [(wanted or range(k)).index(index) for index in asked]
        self.spec = Spec(dtype, m, k, mmse, sic_bits, wanted)
        self.backend = backend.serving(self.spec)

        self._channel: Array = compact(channel, 2)
        self.batch: Shape = self.shape[:-2]
        self._systems: Shape = self._channel.shape[:-2]
        self._noise = noise or _noise.Noise(np.ones((), self.spec.real))
        self.late_sigma: Array | None = None
        self._state: Sequence[Array] = ()
        if noise is not None and noise.batch:
            self._join_noise(noise)

    def _join_noise(self, noise: _noise.Noise) -> None:
        what = f"the leading axes of channel {self.shape} and of the noise, {noise.batch},"
        self.batch = broadcast_shapes(what, self.batch, noise.batch)
        systems = np.broadcast_shapes(self._systems, noise.sigma.shape)
        repeats = np.prod(systems) != np.prod(self._systems)
        if repeats and noise.is_white and not self.spec.mmse:
            self.late_sigma = move(noise.sigma, self.home)
            self._noise = _noise.Noise(np.ones((), self.spec.real))
        else:
            self._systems = systems

    def _layout(self, received: Array) -> Layout:
        layout = check_received(self.shape, self.batch, received.shape)
        return layout if self._systems == self.batch else layout_of(self._systems, layout.batch)

    def _optional(self, layout: Layout, array: Array | None, core: int) -> Array | None:
        return None if array is None else layout.fold_systems(array, core, keep_single=True)

    def _operands(self, layout: Layout) -> list[Operand]:
        sigma, weights, whitener, _ = self._noise
        dtype, real = self.spec.dtype, self.spec.real
        return [
            (self._optional(layout, whitener, 2), dtype),
            (layout.fold_systems(self._channel, 2), dtype),
            (self._optional(layout, sigma, 0), real),
            (self._optional(layout, weights, 1), real),
        ]

    def _run(
        self, compute: Any, operands: list[Operand], layout: Layout, outputs: int, **options: bool
    ) -> Sequence[Array]:
        m, k = self.shape[-2:]
        vector = (m + k) * self.spec.dtype.itemsize
        whitened = self._noise.whitener is not None
        options["scratch"] = options.get("scratch", False) or whitened
        system = vector * (k + m * whitened)
        work = Work(compute, operands, layout.grid, system, vector, outputs, **options)
        return run(self.backend, self.home, work)

    def _factor(self, whitener: Array | None, channel: Array, *noise: Array) -> Sequence[Array]:
        return self.backend.factor(self.spec, _whiten(whitener, channel), *noise)

    def _apply(self, whitener: Array | None, received: Array, *state: Array) -> Sequence[Array]:
        return self.backend.apply(self.spec, _whiten_vectors(whitener, received), *state)

    def _detect(
        self, whitener: Array | None, channel: Array, sigma: Array, weights: Array, received: Array
    ) -> Sequence[Array]:
        channel, received = _whiten(whitener, channel), _whiten_vectors(whitener, received)
        return self.backend.detect(self.spec, channel, sigma, weights, received)

    def prepare(self) -> None:
        """Eliminate now and let go of the channel; ``detect`` then reuses the result."""
        layout = layout_of(self._systems, ())
        if not is_empty(layout.grid):
            results = self._run(self._factor, self._operands(layout), layout, 0, resident=True)
            self._deviation, *self._state = (layout.unfold_systems(array) for array in results)
            self._deviation = move(self._deviation, self.home)
        self._channel = None

    def at(self, home: Module) -> Problem:
        """This prepared problem, for a caller whose arrays belong to ``home``."""
        if home is self.home:
            return self
        other = copy.copy(self)
        other.home = home
        if self._state:
            other._deviation = move(self._deviation, home)
        if self.late_sigma is not None:
            other.late_sigma = move(self.late_sigma, home)
        return other

    def detect(self, received: Array) -> Estimates:
        layout = self._layout(received)
        if is_empty(layout.grid):
            shape = (*layout.batch, self.spec.outputs)
            symbols = self.home.zeros(shape, self.spec.dtype)
            lost, deviation = self.home.zeros(layout.batch, bool), symbols.real
        else:
            vectors = (layout.fold_vectors(received), self.spec.dtype)
            if self._state:
                rank = len(self._systems)
                state = [(layout.fold_systems(x, x.ndim - rank), x.dtype) for x in self._state]
                whitener = (self._optional(layout, self._noise.whitener, 2), self.spec.dtype)
                symbols, lost = self._run(self._apply, [whitener, vectors, *state], layout, 2)
                deviation = self._deviation
            else:
                operands = [*self._operands(layout), vectors]
                symbols, lost, deviation = self._run(self._detect, operands, layout, 2)
                deviation = layout.unfold_systems(deviation)
            symbols, lost = layout.unfold_vectors(symbols), layout.unfold_vectors(lost)
        if self.late_sigma is not None:
            unusable = ~(self.late_sigma >= 0)
            if self.home is not np or unusable.any():
                symbols, lost = self.home.where(unusable[..., None], 0, symbols), lost | unusable
        if self._picks is not None:
            picks = self.home.asarray(self._picks, dtype=np.intp)
            symbols, deviation = symbols[..., picks], deviation[..., picks]
        return Estimates(symbols, lost, deviation, self.has_noise, self.late_sigma)


@lru_cache(maxsize=256)
def _plain_plan(
    channel: Shape, received: Shape, dtype: np.dtype[Any], mmse: bool, sic_bits: int
) -> tuple[Spec, Layout] | None:
    check_channel(channel, mmse)
    layout = check_received(channel, channel[:-2], received)
    if layout.axes or is_empty(layout.grid) or layout.batch != received[:-1]:
        return None
    return Spec(dtype, channel[-2], channel[-1], mmse, sic_bits), layout


def detect_plainly(
    backend: Backend, mmse: bool, sic_bits: int, channel: Array, received: Array, noise_var: Any
) -> Estimates | None:
    """The commonest call, with its checks remembered by shape. None if this is not such a call.

    That is NumPy arrays which the kernels can read as they are, and at most a number for the noise.
    A Problem gives the same result, but takes longer to set up than a small batch takes to solve.
    """
    if not (
        type(channel) is type(received) is backend.xp.ndarray is np.ndarray and backend.bounded
    ):
        return None
    dtype, has_noise = channel.dtype, noise_var is not None
    if dtype not in _WORKING_TYPES or not (is_ready(channel, dtype) and is_ready(received, dtype)):
        return None
    if not (_noise.is_ordinary(noise_var) if has_noise else not mmse):
        return None
    plan = _plain_plan(channel.shape, received.shape, dtype, mmse, sic_bits)
    if plan is None:
        return None
    spec, (systems, batch, grid, _) = plan
    symbols, lost, deviation = backend.detect(
        spec,
        channel.reshape(grid[0], 1, grid[2], 1, spec.antennas, spec.columns),
        np.array(noise_var**0.5 if has_noise else 1, spec.real, ndmin=4),
        None,
        received.reshape(*grid, -1),
    )
    return Estimates(
        symbols.reshape(*batch, -1), lost.reshape(batch), deviation.reshape(*systems, -1), has_noise
    )
