"""Where work is done: the back end that was asked for, and the device of each call."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Origin, is_compiling
from .._core.backend import Backend
from .._core.checks import whole_number
from .._core.types import Module
from . import get_backend, has_native

LEAST_FOR_A_GPU = 1 << 17
"""Entries of a call's host arrays: a megabyte in complex64. Two cores detect so many in about the
time that the host needs to start the copies and the kernels of a GPU, and to wait for them."""


class Request(NamedTuple):
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None


class Place(NamedTuple):
    scope: AbstractContextManager[Any]
    """Makes the right device and stream current."""
    home: Module
    """Whose arrays hold the results: CuPy's if the caller and the back end are both on a GPU."""


class Placement:
    """A back end that is found when first used, and pickles as the request for it.

    A Dask scheduler unpickles tasks without running them, and may have no GPU.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self._backend: Backend | None = None

    @staticmethod
    def of(backend: str, threads: Any = None, device: Any = None) -> Placement:
        """From a user's arguments. Raises at once if the back end cannot run."""
        threads = None if threads is None else whole_number("threads", threads, 1)
        device = None if device is None else whole_number("device", device, 0)
        placement = Placement(Request(backend, threads, device))
        if not is_compiling():  # which cannot follow the search, and leaves it to the operator
            placement._backend = get_backend(backend, threads, device)
        return placement

    def __reduce__(self) -> tuple[Any, ...]:
        return Placement, (self.request,)

    @property
    def backend(self) -> Backend:
        if self._backend is None:
            self._backend = get_backend(*self.request)
        return self._backend

    def current_backend(self) -> Backend:
        """For a result to pickle in place of the back end itself."""
        return self.backend

    def sized(self, origin: Origin, entries: int) -> Placement:
        """This, or under ``auto`` the CPU, if host arrays of so many entries would not gain."""
        if self.backend.xp is np or origin.device is not None or entries >= LEAST_FOR_A_GPU:
            return self
        name, threads, device = self.request
        if str(name).lower() != "auto" or device is not None or not has_native():
            return self
        return Placement(Request("native", threads))

    def place(self, origin: Origin) -> Place:
        """For a call whose arrays come from ``origin``."""
        backend = self.backend
        if origin.device is None:
            return Place(origin.scope() if backend.xp is np else backend.scope(), np)
        device = self.request.device
        if device is not None and device != origin.device and backend.xp is not np:
            raise ValueError(
                f"the arrays are on GPU {origin.device}, but the detector has device={device}"
            )
        return Place(origin.scope(), backend.xp)
