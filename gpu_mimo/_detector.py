"""The public detector."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _detection
from ._backends.placement import Placement, Request
from ._core.arrays import Origin, is_cupy, module_of, needs_operator, on_device, take
from ._core.backend import DAMPING, Backend
from ._core.checks import real_number, whole_number
from ._core.constellation import Constellation
from ._core.named_axes import check_names
from ._core.ownership import ON_HOST, Owned
from ._core.pairs import advised
from ._core.plan import Method
from ._core.problem import Factored, Problem
from ._core.types import Array
from ._detection import Call
from ._result import Result, result_of

METHODS = ("zf", "mmse", "zf-sic", "mmse-sic", "ep", "kbest")
_ITERATIONS = 10
_LIST_SIZE = 64
OWNERS = {"iterations": "ep", "damping": "ep", "list_size": "kbest"}
"""The method that each setting belongs to."""


def method_name(method: Any) -> str:
    name = str(method).lower().replace("_", "-").replace("lmmse", "mmse").replace("k-best", "kbest")
    if name not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return name


def settings_for(name: str, **settings: Any) -> dict[str, Any]:
    """Those of the ``settings`` that are this method's."""
    return {setting: value for setting, value in settings.items() if OWNERS[setting] == name}


def _check_owner(name: str, **settings: Any) -> None:
    for setting, value in settings.items():
        if value is not None and OWNERS[setting] != name:
            raise ValueError(
                f"{setting} is a setting of method {OWNERS[setting]!r}, not of {name!r}"
            )


def _iterations_of(name: str, iterations: Any) -> int:
    count = _ITERATIONS if iterations is None else whole_number("iterations", iterations, 1, 1000)
    return count * (name == "ep")


def parse_method(method: str, iterations: Any) -> tuple[str, int]:
    """For the 5G receiver: the name, and the iterations, which only ``"ep"`` has."""
    name = method_name(method)
    if name == "kbest":
        raise ValueError(
            "the 5G receiver checks each estimate's variance, and K-best gives decisions; use "
            "'ep', or give Detector('kbest') the slot's channel"
        )
    _check_owner(name, iterations=iterations)
    return name, _iterations_of(name, iterations)


def method_of(name: str, iterations: int, orders: tuple[int, ...]) -> Method:
    """For 3GPP's constellations, with these bits per symbol."""
    linear = name in ("zf", "mmse")
    return Method(not name.startswith("zf"), () if linear else orders, iterations)


def _on_points(name: str, method: Method, constellation: Constellation | None) -> Method:
    if constellation is None:
        if method.orders:
            raise ValueError(f"{name} weighs the possible symbols, so it needs a modulation")
        return method
    method = method._replace(amplitude=constellation.energy**0.5)
    if not method.orders:
        return method
    if constellation.name:
        return method._replace(orders=(constellation.bits,))
    lattice = constellation.lattice()
    if lattice is None:
        raise ValueError(
            f"{name} needs BPSK or square QAM, or PAM, which may be turned, scaled or relabelled; "
            "only zf and mmse take other points"
        )
    labels = lattice.labels if method.list_size else b""
    return method._replace(orders=(lattice.order,), turn=lattice.turn, labels=labels)


def _damping_of(damping: Any) -> float:
    share = DAMPING if damping is None else real_number("damping", damping)
    if not 0 <= share <= 1:
        raise ValueError(f"damping is the share of the old prior, from 0 to 1, not {damping!r}")
    return share


class Detector:
    """Recovers x from y = H x + n, for batches of channels with M antennas and K streams.

    Args:
        method: ``"zf"``, ``"mmse"``, either with ``"-sic"`` for successive cancellation,
            ``"ep"`` for expectation propagation, or ``"kbest"`` for a tree search.
        modulation: ``"bpsk"``, ``"qpsk"`` or ``"16qam"`` to ``"1024qam"`` (3GPP TS 38.211).
            Bits, LLRs and the nonlinear methods need one. It may also be 2^b complex points at the
            scale sent, where point i has the bits of i, most significant first. For the nonlinear
            methods those must be square QAM or PAM, which may be turned, scaled or relabelled.
        backend: ``"cuda"``, ``"cupy"``, ``"native"``, ``"numpy"``, or ``"auto"`` for the best
            that works, which leaves small host arrays on the CPU. One asked for by name that cannot
            run raises BackendUnavailableError.
        iterations: Of ``"ep"``; 10 by default.
        damping: Of ``"ep"``: the share of its prior that each iteration keeps; 0.9 by default.
        list_size: Of ``"kbest"``: the paths that it keeps; 64 by default.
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
        damping: float | None = None,
        list_size: int | None = None,
        threads: int | None = None,
        device: int | None = None,
    ) -> None:
        self._configure(method, modulation, iterations, damping, list_size)
        self._placement = Placement.of(backend, threads, device)

    def _configure(
        self, method: str, modulation: Any, iterations: Any, damping: Any, list_size: Any
    ) -> None:
        self._name = name = method_name(method)
        _check_owner(name, iterations=iterations, damping=damping, list_size=list_size)
        self._constellation = None if modulation is None else Constellation.of(modulation)
        paths = _LIST_SIZE if list_size is None else whole_number("list_size", list_size, 1)
        settings = method_of(name, _iterations_of(name, iterations), orders=(0,))._replace(
            damping=_damping_of(damping), list_size=paths * (name == "kbest")
        )
        self._method = _on_points(name, settings, self._constellation)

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
        damping = None if self._method.damping == DAMPING else self._method.damping
        own = {
            "iterations": self.iterations,
            "damping": damping,
            "list_size": self._method.list_size or None,
        }
        settings = "".join(f", {name}={value}" for name, value in own.items() if value is not None)
        return (
            f"Detector({self.method!r}, {modulation or repr(self.modulation)}, "
            f"backend={self.backend!r}{settings})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "_method": self.method,
            "_modulation": self.modulation,
            "_iterations": self.iterations,
            "_damping": self._method.damping if self._method.iterations else None,
            "_list_size": self._method.list_size or None,
            "_request": tuple(self._placement.request),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = map(state.get, ("_iterations", "_damping", "_list_size"))
        self._configure(state["_method"], state["_modulation"], *settings)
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
            method = _detection.method_on(self._method, self._constellation, channel, noise_cov)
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


def placed(detector: Detector, request: Request) -> Detector:
    """A copy whose back end is not looked for until it is used, perhaps on another machine."""
    moved = copy.copy(detector)
    moved._placement = Placement(request)
    return moved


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
            result = result_of(estimates, origin, detector._constellation, detector._get_backend)
        _detection.warn_if_real(detector._constellation, self._is_real, received, stacklevel=3)
        return result
