"""The public detector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._backends.placement import Placement, Request
from ._core import problem
from ._core.arrays import Origin, on_device, take
from ._core.backend import Backend
from ._core.checks import whole_number
from ._core.constellation import Constellation
from ._core.plan import Method
from ._core.types import Array
from ._result import Result

METHODS = ("zf", "mmse", "zf-sic", "mmse-sic", "ep")
_ITERATIONS = 10


def parse_method(method: str, iterations: Any) -> tuple[str, int]:
    """The method's name, and its iterations: 0 for all but expectation propagation."""
    name = str(method).lower().replace("_", "-")
    if name not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if name != "ep" and iterations is not None:
        raise ValueError(f"iterations is a setting of method 'ep', not of {name!r}")
    count = _ITERATIONS if iterations is None else whole_number("iterations", iterations, 1, 1000)
    return name, count * (name == "ep")


def method_of(name: str, iterations: int, orders: tuple[int, ...], energy: float = 1.0) -> Method:
    linear = name in ("zf", "mmse")
    return Method(not name.startswith("zf"), () if linear else orders, iterations, energy**0.5)


class Detector:
    """Recovers x from y = H x + n, for batches of channels with M antennas and K streams.

    Args:
        method: ``"zf"``, ``"mmse"``, either with ``"-sic"`` for successive cancellation, or
            ``"ep"`` for expectation propagation.
        modulation: ``"bpsk"``, ``"qpsk"`` or ``"16qam"`` to ``"1024qam"`` (3GPP TS 38.211).
            Bits, LLRs and the nonlinear methods need one. ``"zf"`` and ``"mmse"`` also take 2^b
            complex points at the scale sent; point i has the bits of i, most significant first.
        backend: ``"cuda"``, ``"cupy"``, ``"native"``, ``"numpy"``, or ``"auto"`` for the best
            that works. One asked for by name that cannot run raises BackendUnavailableError.
        iterations: Of ``"ep"``; 10 by default.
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
        modulation: str | Array | None = None,
        backend: str = "auto",
        *,
        iterations: int | None = None,
        threads: int | None = None,
        device: int | None = None,
    ) -> None:
        self._configure(method, modulation, iterations)
        self._placement = Placement.of(backend, threads, device)

    def _configure(self, method: str, modulation: Any, iterations: int | None) -> None:
        name, iterations = parse_method(method, iterations)
        self._name = name
        self._constellation = found = None if modulation is None else Constellation.of(modulation)
        orders, energy = ((found.bits,), found.energy) if found else ((0,), 1.0)
        self._method = method_of(name, iterations, orders, energy)
        if self._method.orders and found is None:
            raise ValueError(f"{name} weighs the possible symbols, so it needs a modulation")
        if self._method.orders and found and found.points:
            raise ValueError(f"{name} needs a modulation by name; only zf and mmse take points")

    @property
    def method(self) -> str:
        return self._name

    @property
    def modulation(self) -> str | Array | None:
        """Its name, or its points."""
        found = self._constellation
        return None if found is None else found.name or np.array(found.points)

    @property
    def iterations(self) -> int | None:
        return self._method.iterations or None

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._get_backend().name

    def __repr__(self) -> str:
        found = self._constellation
        modulation = f"<{len(found.points)} points>" if found and found.points else None
        iterations = f", iterations={self.iterations}" if self.iterations else ""
        return (
            f"Detector({self.method!r}, {modulation or repr(self.modulation)}, "
            f"backend={self.backend!r}{iterations})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "_method": self.method,
            "_modulation": self.modulation,
            "_iterations": self.iterations,
            "_request": tuple(self._placement.request),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._configure(state["_method"], state["_modulation"], state.get("_iterations"))
        self._placement = Placement(Request(*state["_request"]))

    def _get_backend(self) -> Backend:
        """A pickled ``Result`` refers to this by name."""
        return self._placement.backend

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
        origin = Origin.of(channel, received, noise_var, noise_cov)
        if origin.dask:
            from ._dask import detect_lazily

            return detect_lazily(self.detect, channel, received, noise_var, noise_cov, streams)
        scope, home = self._placement.place(origin)
        with scope:
            estimates = problem.detect(
                self._get_backend(),
                home,
                self._method,
                take(channel, "channel", home),
                take(received, "received", home),
                noise_var,
                noise_cov,
                streams,
            )
            return Result(estimates, origin, self._constellation, self._get_backend)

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
        scope, home = self._placement.place(origin)
        backend = self._get_backend()
        with scope:
            channel = take(channel, "channel", home)
            factored = problem.Factored(
                backend, home, self._method, channel, noise_var, noise_cov, streams
            )
            gpu = None if backend.xp is np else backend.xp.cuda.runtime.getDevice()
        return Prepared(self, factored, origin, gpu)


def placement_of(detector: Detector) -> Placement:
    """For the rest of the package, which does other work on a detector's back end."""
    return detector._placement


class Prepared:
    """Eliminated channels, made by ``Detector.prepare``. It keeps no reference to its inputs."""

    def __init__(
        self, detector: Detector, factored: problem.Factored, origin: Origin, gpu: int | None
    ) -> None:
        self._detector = detector
        self._factored = factored
        self._origin = origin
        self._gpu = origin.device if gpu is None else gpu

    def detect(self, received: Array) -> Result:
        """Detect ``(..., M)`` vectors, in the precision of the prepared channel."""
        (torch, device, _), mine, detector = Origin.of(received), self._origin, self._detector
        if None not in (device, self._gpu) and device != self._gpu:
            raise ValueError(f"received is on GPU {device}, but the channel on GPU {self._gpu}")
        origin = Origin(torch or mine.torch, mine.device if device is None else device)
        scope, home = detector._placement.place(origin)
        with scope, on_device(self._gpu):
            estimates = self._factored.detect(home, take(received, "received", home))
            return Result(estimates, origin, detector._constellation, detector._get_backend)
