"""The public detector."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ._backends import get_backend
from ._core.arrays import HOST, Origin, as_array, complex_dtype, is_dask, move
from ._core.backend import Backend
from ._core.constellation import BITS, canonical_name
from ._core.problem import Problem, detect_plainly
from ._core.types import Array, Module
from ._result import Result

METHODS = ("zf", "mmse", "zf-sic", "mmse-sic")


def _count(name: str, value: Any, least: int) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


class Detector:
    """Recovers x from y = H x + n, for batches of channels with M antennas and K streams.

    Args:
        method: ``"zf"``, ``"mmse"``, or either with ``"-sic"`` for successive cancellation.
        modulation: ``"bpsk"``, ``"qpsk"`` or ``"16qam"`` to ``"1024qam"`` (3GPP TS 38.211).
            Bits, LLRs and cancellation need one.
        backend: ``"cuda"``, ``"cupy"``, ``"native"``, ``"numpy"``, or ``"auto"`` for the best
            that works. One asked for by name that cannot run raises BackendUnavailableError.
        threads: The most threads that ``native`` may use.
        device: The GPU to use. By default, that of the arrays, or else the current one.

    A detector holds no data, and several threads may share one.

    >>> channel = np.array([[1, 1], [1, -1], [1j, 0]])
    >>> received = channel @ np.array([1 + 1j, 1 - 1j]) / 2**0.5
    >>> Detector("mmse", "qpsk").detect(channel, received, noise_var=0.01).bits.tolist()
    [[0, 0], [0, 1]]
    """

    def __init__(
        self,
        method: str = "zf",
        modulation: str | None = None,
        backend: str = "auto",
        *,
        threads: int | None = None,
        device: int | None = None,
    ) -> None:
        self._method = str(method).lower().replace("_", "-")
        if self._method not in METHODS:
            raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        self._modulation = None if modulation is None else canonical_name(modulation)
        self._bits = BITS[self._modulation] if self._modulation else 0
        self._mmse = self._method.startswith("mmse")
        self._sic_bits = self._bits if self._method.endswith("-sic") else 0
        if self._method.endswith("-sic") and not self._bits:
            raise ValueError(f"{self._method} cancels decided symbols, so it needs a modulation")
        self._request = (backend, _count("threads", threads, 1), _count("device", device, 0))
        self._backend = get_backend(*self._request)

    @property
    def method(self) -> str:
        return self._method

    @property
    def modulation(self) -> str | None:
        return self._modulation

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._backend.name

    def __repr__(self) -> str:
        return f"Detector({self.method!r}, {self.modulation!r}, backend={self.backend!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_backend": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _backend=get_backend(*state["_request"]))

    def _get_backend(self) -> Backend:
        return self._backend

    @contextmanager
    def _working(self, origin: Origin) -> Iterator[Module]:
        """Enter the right device and stream; yield the module whose arrays hold the results."""
        on_gpu, device = self._backend.xp is not np, self._request[2]
        if on_gpu and None not in (device, origin.device) and device != origin.device:
            raise ValueError(
                f"the arrays are on GPU {origin.device}, but the detector has device={device}"
            )
        with origin.scope(), self._backend.scope():
            yield np if origin.device is None else self._backend.xp

    def _problem(self, home: Module, channel: Array, dtype: Any, **options: Any) -> Problem:
        return Problem(
            self._backend, home, channel, dtype, mmse=self._mmse, sic_bits=self._sic_bits, **options
        )

    def _result(self, problem: Problem, received: Array, origin: Origin) -> Result:
        return Result(problem.detect(received), origin, self._bits, self._get_backend)

    def detect(
        self,
        channel: Array,
        received: Array,
        noise_var: Array | None = None,
        *,
        noise_cov: Array | None = None,
        streams: Sequence[int] | None = None,
    ) -> Result:
        """Detect a batch. Leading axes broadcast, and a shared channel is eliminated once.

        Args:
            channel: ``(..., M, K)``.
            received: ``(..., M)``.
            noise_var: E|n|^2, broadcast against ``(..., M)``. Optional for ZF.
            noise_cov: ``(..., M, M)`` covariance of noise and interference, in its place.
            streams: The only streams wanted, in the order wanted.

        Data that cannot be decoded erases its own streams; a malformed call raises ValueError.
        """
        if noise_cov is None and streams is None:
            method = (self._backend, self._mmse, self._sic_bits)
            if estimates := detect_plainly(*method, channel, received, noise_var):
                return Result(estimates, HOST, self._bits, self._get_backend)
        arrays = (channel, received, noise_var, noise_cov)
        if any(map(is_dask, arrays)):
            from ._dask import detect_lazily

            return detect_lazily(self.detect, channel, received, noise_var, noise_cov, streams)
        origin = Origin.of(*arrays)
        with self._working(origin) as home:
            channel, received = take(channel, "channel", home), take(received, "received", home)
            problem = self._problem(
                home,
                channel,
                complex_dtype(channel, received),
                noise_var=noise_var,
                noise_cov=noise_cov,
                streams=streams,
            )
            return self._result(problem, received, origin)

    def prepare(
        self,
        channel: Array,
        noise_var: Array | None = None,
        *,
        noise_cov: Array | None = None,
        streams: Sequence[int] | None = None,
    ) -> Prepared:
        """Eliminate ``channel`` now, for vectors that arrive later. Arguments as in ``detect``."""
        origin = Origin.of(channel, noise_var, noise_cov)
        with self._working(origin) as home:
            channel = take(channel, "channel", home)
            problem = self._problem(
                home,
                channel,
                complex_dtype(channel),
                noise_var=noise_var,
                noise_cov=noise_cov,
                streams=streams,
            )
            problem.prepare()
        return Prepared(self, problem, origin)


def take(value: Array, name: str, home: Module) -> Array:
    """The caller's array as NumPy or CuPy. Host arrays are left for the blocks to upload."""
    array = as_array(value, name)
    return move(array, np) if home is np else array


class Prepared:
    """Eliminated channels, made by ``Detector.prepare``. It keeps no reference to its inputs."""

    def __init__(self, detector: Detector, problem: Problem, origin: Origin) -> None:
        self._detector = detector
        self._problem = problem
        self._origin = origin

    def detect(self, received: Array) -> Result:
        """Detect ``(..., M)`` vectors, in the precision of the prepared channel."""
        torch, device = Origin.of(received)
        mine = self._origin
        if None not in (device, mine.device) and device != mine.device:
            raise ValueError(f"received is on GPU {device}, but the channel on GPU {mine.device}")
        origin = Origin(torch or mine.torch, mine.device if device is None else device)
        with self._detector._working(origin) as home:
            received = take(received, "received", home)
            return self._detector._result(self._problem.at(home), received, origin)
