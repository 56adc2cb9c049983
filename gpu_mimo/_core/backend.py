"""What a back end must do. Arrays arrive contiguous, in the working precision, on its device.

Every array has the four grid axes of ``layout``:

=========  =====================  ==========================================================
channel    (G, 1, F, 1, M, K)
sigma      (G, 1, F, 1)           noise deviation; may be (1, 1, 1, 1); NaN erases the system
weights    (G, 1, F, 1, M)        row weights; may be (1, 1, 1, 1, M) or None
received   (G, A, F, B, M)
symbols    (G, A, F, B, N)        N wanted streams; 0 where erased
lost       (G, A, F, B)           True where the received vector was not finite
deviation  (G, 1, F, 1, N)        standard deviation of each symbol's error; inf where erased
state      (G, 1, F, 1, ...)      any number of arrays, private to the back end
=========  =====================  ==========================================================
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from .types import Array, Module

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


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
    sic_bits: int = 0
    """Bits per symbol if decisions are to be cancelled, else 0."""
    wanted: tuple[int, ...] | None = None
    """Distinct streams in output order, or None for all."""

    @property
    def real(self) -> np.dtype[Any]:
        return _FLOAT32 if self.dtype.itemsize == 8 else _FLOAT64

    @property
    def outputs(self) -> int:
        return self.columns if self.wanted is None else len(self.wanted)

    @property
    def limits(self) -> Limits:
        growth = max(256, self.antennas)
        if self.dtype.itemsize == 8:
            return Limits(growth * math.ldexp(1, -46), 1e-12, 1e-30)
        return Limits(growth * math.ldexp(1, -104), 1e-100, 1e-280)


class Backend(ABC):
    name: str
    xp: Module
    block_bytes: int
    """Size of a block when the work has to be split."""
    streamed_bytes: int = 8 << 20
    """The same for host arrays on their way through a GPU."""
    bounded: bool
    """True if the kernels need no memory that grows with the batch."""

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
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None
    ) -> Sequence[Array]:
        """Eliminate. Returns deviation, then the state."""

    @abstractmethod
    def apply(self, spec: Spec, received: Array, *state: Array) -> Sequence[Array]:
        """Returns symbols and lost."""

    def detect(
        self, spec: Spec, channel: Array, sigma: Array, weights: Array | None, received: Array
    ) -> Sequence[Array]:
        """Both steps. Returns symbols, lost and deviation."""
        deviation, *state = self.factor(spec, channel, sigma, weights)
        return (*self.apply(spec, received, *state), deviation)

    @abstractmethod
    def columns(self, spec: Spec, *state: Array) -> Array:
        """(G, 1, F, 1, K, M): the eliminated columns of plain ZF, each at some positive scale."""

    @abstractmethod
    def demap(self, symbols: Array, deviation: Array, lost: Array, bits: int, soft: bool) -> Array:
        """(G, A, F, B, N, bits): LLRs if ``soft``, else uint8 decisions."""
