"""Times each back end on one slot: zero forcing beside a Gram-matrix solver, or the 5G receiver."""

from __future__ import annotations

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._backends import NAMES
from .._core.arrays import module_of, move
from .._core.backend import Backend, BackendUnavailableError
from .._core.pinned import empty_pinned
from .._core.types import Array, Module
from .._detector import Detector, placement_of

MEMORIES = ("resident", "pinned", "transfers")
"""Where a GPU's inputs and results lie: on it, in pinned host memory, or in ordinary memory."""
_LEAST_CALLS = 3
_MOST_CALLS = 1000


class Contender(NamedTuple):
    name: str
    data: str
    """``host``; or for a GPU, one of ``MEMORIES``."""
    detector: Detector | None
    """None if it cannot run."""
    reason: str = ""
    peer: bool = False

    @property
    def backend(self) -> Backend:
        assert self.detector is not None
        return placement_of(self.detector).backend

    def placed(self, array: Array) -> Array:
        """A host array in the contender's kind of memory."""
        if self.data == "pinned":
            copy = empty_pinned(array.shape, array.dtype)
            copy[...] = array
            return copy
        array = np.ascontiguousarray(array)
        return move(array, self.backend.xp) if self.data == "resident" else array


class Timing(NamedTuple):
    seconds: float
    """The median for a call."""
    output: Array


def flops(m: int, k: int, symbols: int) -> int:
    """Per subcarrier: 8 M K^2 to eliminate, and 16 M K to project each symbol."""
    return 8 * m * k * (k + 2 * symbols)


def least_flops(m: int, k: int, symbols: int) -> int:
    """Per subcarrier, what every contender does: 8 M K^2 to factor, and 8 M K for each symbol."""
    return 8 * m * k * (k + symbols)


def contenders(modulation: str, threads: int | None, device: int | None) -> Iterator[Contender]:
    for name in NAMES:
        try:
            detector = Detector("zf", modulation, name, threads=threads, device=device)
            reason = ""
        except BackendUnavailableError as error:
            detector = None
            reason = str(error)
        places = MEMORIES if name in ("cuda", "cupy") else ("host",)
        for data in places:
            yield Contender(name, data, detector, reason)
        if name in ("cupy", "numpy"):
            label = "CuPy" if name == "cupy" else "NumPy"
            for data in places:
                yield Contender(f"{label} Gram + solve", data, detector, reason, peer=True)


def gram_solve(xp: Module, channel: Array, received: Array) -> Array:
    """The peer: one factorisation per subcarrier, with ``received`` as (F, M, S)."""
    adjoint = channel.conj().swapaxes(-1, -2)
    return xp.linalg.solve(adjoint @ channel, adjoint @ received)


def exact_symbols(channel: Array, received: Array) -> Array:
    """(S, F, K), by Householder QR in complex128."""
    q, r = np.linalg.qr(channel.astype(np.complex128))
    rotated = q.conj().swapaxes(-1, -2) @ received.transpose(1, 2, 0)
    return np.linalg.solve(r, rotated).transpose(2, 0, 1)


def _on_host(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _on_gpu(cupy: Module, call: Callable[[], Any]) -> float:
    start = cupy.cuda.Event()
    end = cupy.cuda.Event()
    start.record()
    call()
    end.record()
    end.synchronize()
    return float(cupy.cuda.get_elapsed_time(start, end)) / 1e3


def median_seconds(xp: Module, call: Callable[[], Any], seconds: float) -> float:
    """Over about ``seconds``, for a call that has been made once."""
    clock = _on_host if xp is np else partial(_on_gpu, xp)
    if xp is not np:
        clock(call)
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < _LEAST_CALLS or (
        time.perf_counter() < deadline and len(times) < _MOST_CALLS
    ):
        times.append(clock(call))
    return statistics.median(times)


def measure(contender: Contender, channel: Array, received: Array, seconds: float) -> Timing:
    """Zero forcing. The output is the symbols (S, F, K)."""
    detector = contender.detector
    assert detector is not None
    xp = contender.backend.xp
    with contender.backend.scope():
        h = contender.placed(channel)
        y = contender.placed(received.transpose(1, 2, 0) if contender.peer else received)

        def call() -> Array:
            if contender.peer:
                return move(gram_solve(xp, move(h, xp), move(y, xp)), module_of(h))
            return detector.detect(h, y).symbols

        symbols = move(call(), np)  # compiles, and warms caches and memory pools
        median = median_seconds(xp, call, seconds)
    return Timing(median, symbols.transpose(2, 0, 1) if contender.peer else symbols)


def measure_llrs(
    contender: Contender,
    llrs: Callable[..., Sequence[Array]],
    inputs: Sequence[Array],
    seconds: float,
) -> Timing:
    """From ``inputs`` in the contender's memory to the arrays that ``llrs`` gives, stacked."""
    with contender.backend.scope():
        call = partial(llrs, *map(contender.placed, inputs))
        found = np.stack([move(each, np) for each in call()])
        return Timing(median_seconds(contender.backend.xp, call, seconds), found)


def bus_seconds(contender: Contender, up: int, down: int, seconds: float) -> float:
    """What so many bytes take to the GPU and back in pinned memory, with no work between."""
    cupy = contender.backend.xp
    with contender.backend.scope():
        sent = empty_pinned((up,), np.uint8)
        fetched = empty_pinned((down,), np.uint8)
        inputs = cupy.empty((up,), np.uint8)
        outputs = cupy.empty((down,), np.uint8)

        def call() -> None:
            inputs.set(sent, stream=cupy.cuda.get_current_stream())
            outputs.get(out=fetched)
            cupy.cuda.get_current_stream().synchronize()

        return median_seconds(cupy, call, seconds)


def describe_machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(x for x in lines if x.startswith("model name")).split(":", 1)[1].strip()
    versions = {"python": platform.python_version()}
    for package in "gpu_mimo", "numpy", "scipy", "cupy", "cupy-cuda12x", "cupy-cuda13x":
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    hardware = {"processor": processor, "cores": os.cpu_count(), "system": platform.platform()}
    return {"hardware": hardware, "versions": versions}
