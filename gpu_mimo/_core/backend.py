"""What a back end must do.

Arrays arrive on its device, contiguous and in the working precision. Per-system arrays have the
batch shape ``layout.systems``, and per-vector ones ``layout.stored``.

=========  ===========  ====================================================================
channel    system M K
sigma      system       noise deviation; or one value, or a number, for all. NaN erases
weights    system M     row weights; or one set for all; or None
received   vector M
symbols    vector N     N wanted streams; 0 where erased
lost       vector       True where the received vector was not finite
deviation  system N     standard deviation of each symbol's error; inf where erased
state      system ...   any number of arrays, private to the back end
=========  ===========  ====================================================================

Nonlinear methods give a deviation per vector. That of expectation propagation is complex: each
part is the deviation that a symbol would have if both its axes were as good as that one. That of
K-best is followed by the stream's LLRs, and so has ``Spec.reliabilities`` entries for each.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from . import covariance, noise, reliability, soft
from .constellation import Constellation, bits_in
from .covariance import Whitening
from .layout import Layout
from .noise import Levels
from .types import Array, Module, Shape

DAMPING = 0.9
"""The share of its prior that expectation propagation keeps. Undamped, the iteration oscillates."""
_FLOAT32 = np.dtype(np.float32)
_FLOAT64 = np.dtype(np.float64)


class BackendUnavailableError(RuntimeError):
    """A back end cannot run here. The message says why, and how to get it."""


class Limits(NamedTuple):
    """The thresholds of the erasure rules, the same on every back end. See docs/method.md."""

    rank_tolerance: float
    """A residual below this, squared and relative to the columns that made it, is rounding."""
    least_noise: float
    """Noise below this fraction of a column's norm does not regularise it."""
    least_sinr: float
    """An MMSE stream whose bias factor is below this carries nothing."""


class Spec(NamedTuple):
    """Everything about an elimination but the data."""

    dtype: np.dtype[Any]
    antennas: int
    columns: int
    mmse: bool = False
    orders: tuple[int, ...] = ()
    """For a nonlinear method, each stream's order; see ``constellation``. Odd ones do not mix."""
    iterations: int = 0
    """Of expectation propagation. With ``orders`` and none of these, the columns are sorted."""
    wanted: tuple[int, ...] | None = None
    """Distinct streams in output order, or None for all, as nonlinear methods always have."""
    noisy: bool = False
    """The received vectors do hold noise of deviation sigma, which rounding can hide under."""
    damping: float = DAMPING
    list_size: int = 0
    """Of K-best, which searches the sorted elimination where SIC cancels."""
    labels: bytes = b""
    """For K-best; see ``Lattice``."""

    @property
    def real(self) -> np.dtype[Any]:
        return _FLOAT32 if self.dtype.itemsize == 8 else _FLOAT64

    @property
    def outputs(self) -> int:
        return self.columns if self.wanted is None else len(self.wanted)

    @property
    def is_sorted(self) -> bool:
        return bool(self.orders) and not self.iterations

    @property
    def reliabilities(self) -> int:
        """The real numbers that tell how good each symbol is."""
        if self.list_size:
            return 1 + bits_in(self.orders[0])
        return 2 if self.iterations else 1

    @property
    def list_bytes(self) -> int:
        """For one vector of K-best: two lists of paths, and every child's cost and number."""
        if not self.list_size:
            return 0
        children = 1 << bits_in(self.orders[0])
        return self.list_size * (2 * self.columns + 2 * children) * self.dtype.itemsize

    @property
    def limits(self) -> Limits:
        growth = max(256, self.antennas)
        if self.dtype.itemsize == 8:
            return Limits(growth * math.ldexp(1, -46), 1e-12, 1e-30)
        return Limits(growth * math.ldexp(1, -104), 1e-100, 1e-280)

    @property
    def hidden_rounding(self) -> float:
        """The most inflation times received SNR at which the short cut errs 60 dB under noise.

        It is 0 with cancellation, where a chain of soft decisions would magnify that error.
        """
        hidden = self.noisy and not self.orders
        return (1e-3 / float(np.finfo(self.real).eps)) ** 2 if hidden else 0.0


class Detected(NamedTuple):
    """What a detection leaves, in the shapes of this module's table."""

    symbols: Array
    lost: Array
    deviation: Array


class Backend(ABC):
    """The methods that are not abstract are array code, for a back end to replace with kernels."""

    name: str
    xp: Module
    chunk_bytes: int
    """Size of a block when the work has to be split."""
    streamed_bytes: int = 256 << 20
    """The same for host arrays on their way through a GPU: a few slots, so that one is not cut."""
    in_place_bytes: int = 0
    """The most that kernels take at once, if they need no memory that grows with the batch."""

    @property
    def state_format(self) -> str:
        """Back ends that agree on this can use each other's state."""
        return self.name

    def scope(self) -> AbstractContextManager[Any]:
        """The context in which every other method is called."""
        return nullcontext()

    def serving(self, spec: Spec) -> Backend:
        """This back end, or the one that takes the sizes it cannot."""
        return self

    @abstractmethod
    def describe(self) -> str:
        """The hardware and settings in use, in a few words."""

    @abstractmethod
    def factor(
        self, spec: Spec, layout: Layout, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        """Eliminate. Returns the state."""

    @abstractmethod
    def apply(self, spec: Spec, layout: Layout, received: Array, *state: Array) -> Detected:
        """Substitute the received vectors into the state that ``factor`` gave."""

    def detect(
        self,
        spec: Spec,
        layout: Layout,
        channel: Array,
        sigma: Array,
        weights: Array | None,
        received: Array,
    ) -> Detected:
        """Both steps."""
        state = self.factor(spec, layout, channel, sigma, weights)
        return self.apply(spec, layout, received, *state)

    @abstractmethod
    def columns(self, spec: Spec, *state: Array) -> Array:
        """(system, K, M): the eliminated columns of plain ZF, each at some positive scale."""

    @abstractmethod
    def demap(
        self,
        layout: Layout,
        symbols: Array,
        lost: Array,
        deviation: Array,
        bits: int,
        dtype: np.dtype[Any],
        scale: float,
    ) -> Array:
        """(vector, N, bits): decisions if uint8, LLRs times ``scale`` if int8, else LLRs."""

    def whiteners(self, matrices: Array, dtype: np.dtype[Any], eps: float) -> Whitening:
        """See ``covariance.whiteners``."""
        return covariance.whiteners(matrices, dtype, eps)

    def soften(
        self,
        constellation: Constellation,
        amplitude: float,
        channel: Array,
        received: Array,
        prior: Array,
    ) -> soft.Softened:
        """See ``soft.soften``. ``received`` and ``prior`` have the whole batch's shape."""
        return soft.soften(constellation, amplitude, channel, received, prior)

    def extrinsic(
        self, constellation: Constellation, symbols: Array, deviation: Array, prior: Array
    ) -> Array:
        """See ``soft.extrinsic``."""
        return soft.extrinsic(constellation, symbols, deviation, prior)

    def diagonals(self, matrices: Array) -> Array | None:
        """See ``covariance.diagonals``."""
        return covariance.diagonals(matrices)

    def whiten(self, layout: Layout, whitener: Array, data: Array) -> Array:
        """Whiten ``data (vector, M, n)``, in any memory order, by ``whitener (system, M, M)``."""
        return covariance.whiten(layout, whitener, data)

    def whitens_in_passing(self, spec: Spec, layout: Layout, whiteners: Shape) -> bool:
        """Whether ``detect`` takes a ``whitener`` of this batch shape as a last argument."""
        return False

    # The arrays of the last three are where the caller has them, in shapes that broadcast.

    def noise_levels(
        self, variance: Array, real: np.dtype[Any], systems: Shape | None = None
    ) -> Levels:
        """See ``noise.levels``. They may be repeated for each of ``systems``, if that is free."""
        return noise.levels(variance, real)

    def add_noise(
        self, symbols: Array, lost: Array, deviation: Array, variance: Array
    ) -> Sequence[Array]:
        """See ``reliability.add_noise``."""
        return reliability.add_noise(symbols, lost, deviation, variance)

    def reliability(self, lost: Array, deviation: Array) -> Sequence[Array]:
        """See ``reliability.fields``."""
        return reliability.fields(lost, deviation)
