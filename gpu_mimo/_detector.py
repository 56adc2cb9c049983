"""The public detector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _detection
from ._backends.placement import Placement, Request
from ._core.arrays import Origin, is_cupy, module_of, needs_operator, on_device, take
from ._core.backend import Backend
from ._core.checks import whole_number
from ._core.constellation import Constellation
from ._core.named_axes import check_names
from ._core.ownership import ON_HOST, Owned
from ._core.pairs import advised
from ._core.plan import Method
from ._core.problem import Factored, Problem
from ._core.types import Array
from ._detection import Call
from ._result import Result

METHODS = ("zf", "mmse", "zf-sic", "mmse-sic", "ep")
_ITERATIONS = 10


def parse_method(method: str, iterations: Any) -> tuple[str, int]:
    """The method's name, and its iterations: 0 for all but expectation propagation."""
    name = str(method).lower().replace("_", "-").replace("lmmse", "mmse")
    if name not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if name != "ep" and iterations is not None:
        raise ValueError(f"iterations is a setting of method 'ep', not of {name!r}")
    count = _ITERATIONS if iterations is None else whole_number("iterations", iterations, 1, 1000)
    return name, count * (name == "ep")


def method_of(name: str, iterations: int, orders: tuple[int, ...]) -> Method:
    """For 3GPP's constellations, with these bits per symbol."""
    linear = name in ("zf", "mmse")
    return Method(not name.startswith("zf"), () if linear else orders, iterations)


def _method_for(name: str, iterations: int, constellation: Constellation | None) -> Method:
    method = method_of(name, iterations, (constellation.bits if constellation else 0,))
    if constellation is None:
        if method.orders:
            raise ValueError(f"{name} weighs the possible symbols, so it needs a modulation")
        return method
    turn = constellation.turn() if method.orders else 1
    if turn is None:
        raise ValueError(
            f"{name} needs BPSK or square QAM, which may be turned, scaled or relabelled; only zf "
            "and mmse take other points"
        )
    return method._replace(amplitude=constellation.energy**0.5, turn=turn)


class Detector:
    """Recovers x from y = H x + n, for batches of channels with M antennas and K streams.

    Args:
        method: ``"zf"``, ``"mmse"``, either with ``"-sic"`` for successive cancellation, or
            ``"ep"`` for expectation propagation.
        modulation: ``"bpsk"``, ``"qpsk"`` or ``"16qam"`` to ``"1024qam"`` (3GPP TS 38.211).
            Bits, LLRs and the nonlinear methods need one. It may also be 2^b complex points at the
            scale sent, where point i has the bits of i, most significant first. For the nonlinear
            methods those must be BPSK or square QAM, which may be turned, scaled or relabelled.
        backend: ``"cuda"``, ``"cupy"``, ``"native"``, ``"numpy"``, or ``"auto"`` for the best
            that works, which leaves small host arrays on the CPU. One asked for by name that cannot
            run raises BackendUnavailableError.
        iterations: Of ``"ep"``; 10 by default.
        threads: The most threads that ``native`` may use.
        device: The GPU to use. By default, that of the arrays, or else the current one.

    A detector holds no data, and several threads may share one.

    Raises:
        ValueError: If a name is unknown, or a nonlinear method has no constellation that it takes.

    >>> import numpy as np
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
        self._constellation = None if modulation is None else Constellation.of(modulation)
        self._method = _method_for(name, iterations, self._constellation)

    @property
    def method(self) -> str:
        """Its usual name."""
        return self._name

    @property
    def modulation(self) -> str | Array | None:
        """Its name, or its points."""
        found = self._constellation
        return None if found is None else found.name or np.array(found.points)

    @property
    def iterations(self) -> int | None:
        """Of ``"ep"``; None for the other methods."""
        return self._method.iterations or None

    @property
    def backend(self) -> str:
        """The name of the back end in use. ``Result.backend`` tells which one took a call."""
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
        prior: Array | None = None,
    ) -> Result:
        """Detect a batch. Leading axes broadcast, and a shared channel is eliminated once.

        Args:
            channel: ``(..., M, K)``.
            received: ``(..., M)``.
            noise_var: E|n|^2, broadcast against ``(..., M)``. Optional for ZF.
            noise_cov: ``(..., M, M)`` covariance of noise and interference, in its place.
            streams: The only streams wanted, in the order wanted.
            prior: For ``"mmse"``, what a decoder knows of the bits, in the shape and sign of
                ``llrs``. The other streams are cancelled softly, and the result is extrinsic.

        Returns:
            A ``Result`` of the caller's kind of array. With ``"zf"`` or ``"mmse"`` and tensors that
            require gradients, its ``symbols``, ``noise_var`` and ``llrs`` carry them.

        Raises:
            ValueError: If the call is malformed. Bad data only erases its own streams.
        """
        if type(channel) is not np.ndarray or type(received) is not np.ndarray:
            check_names(channel, received)
        call = Call(channel, received, noise_var, noise_cov, prior, streams)
        if prior is not None and (self._name != "mmse" or self._constellation is None):
            raise ValueError("a prior needs method 'mmse', and a modulation")
        if needs_operator(*call.arrays):
            return tracked(self, call)
        origin = Origin.of(*call.arrays)
        if not origin.dask:
            return _detection.detect(
                self._method, self._constellation, self._placement, origin, call
            )
        if prior is not None:
            raise ValueError("a prior cannot go with Dask arrays; detect a chunk at a time")
        from ._dask import detect_lazily

        return detect_lazily(self.detect, channel, received, noise_var, noise_cov, streams)

    def prepare(
        self,
        channel: Array,
        noise_var: Array | None = None,
        *,
        noise_cov: Array | None = None,
        streams: Sequence[int] | None = None,
    ) -> Prepared:
        """Eliminate ``channel (..., M, K)`` now, for vectors that arrive later.

        The arguments and errors are those of ``detect``, but tensors may not require gradients.
        """
        check_names(channel, None)
        origin = Origin.of(channel, noise_var, noise_cov)
        scope, home = self._placement.place(origin)
        backend = self._placement.backend
        with scope:
            channel = take(channel, "channel", home)
            method = _detection.method_on(self._method, self._constellation, channel)
            problem = Problem.of(backend, method, channel, noise_var, noise_cov, streams)
            factored = Factored.of(backend, home, problem)
            gpu = origin.device if backend.xp is np else backend.xp.cuda.runtime.getDevice()
            return Prepared(self, factored, origin, gpu, _detection.has_real_model(problem))


def tracked(detector: Detector, call: Call, may_be_noiseless: bool = False) -> Result:
    """By PyTorch's operator. With ``may_be_noiseless``, covariances of all 0 stand for no noise."""
    from ._gradients.result import TrackedResult

    settings = (detector._method, detector._constellation, detector._placement)
    return TrackedResult(*settings, call, may_be_noiseless)


def constellation_of(detector: Detector) -> Constellation | None:
    return detector._constellation


def placement_of(detector: Detector) -> Placement:
    """For the rest of the package, which does other work on a detector's back end."""
    return detector._placement


class Prepared:
    """Eliminated channels, made by ``Detector.prepare``. It keeps no reference to its inputs.

    It pickles, for another process that has the same back end. It is not a format to store.
    """

    _owned: Owned = ON_HOST

    def __init__(
        self,
        detector: Detector,
        factored: Factored,
        origin: Origin,
        gpu: int | None,
        is_real: bool,
    ) -> None:
        self._detector = detector
        self._factored = factored
        self._origin = origin
        self._gpu = gpu
        self._is_real = is_real
        kept = (*factored.state, factored.whitener, factored.late_noise)
        if on_gpu := [array for array in kept if is_cupy(array)]:
            self._owned = Owned(module_of(on_gpu[0]), on_gpu)

    def detect(self, received: Array) -> Result:
        """Detect ``received (..., M)``, in the precision of the prepared channel.

        Raises:
            ValueError: If its shape does not fit the channel, it is on another GPU, or it requires
                gradients; or if this was unpickled where the back end is another.
        """
        detector = self._detector
        given = Origin.of(received)
        if None not in (given.device, self._gpu) and given.device != self._gpu:
            raise ValueError(
                f"received is on GPU {given.device}, but the channel on GPU {self._gpu}"
            )
        device = self._origin.device if given.device is None else given.device
        origin = Origin(given.torch or self._origin.torch, device)
        scope, home = detector._placement.place(origin)
        with scope, on_device(self._gpu), self._owned.borrowed():
            received = take(received, "received", home, keep_pairs=True)
            try:
                estimates = self._factored.detect(detector._placement.backend, home, received)
            except ValueError as error:
                raise advised(error, received) from None
            result = Result(estimates, origin, detector._constellation, detector._get_backend)
        _detection.warn_if_real(detector._constellation, self._is_real, received, stacklevel=3)
        return result
