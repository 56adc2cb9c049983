"""Makes a call safe to capture in a CUDA graph, which keeps addresses but not their memory."""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from .types import Module

_RELAXED = 2  # CU_STREAM_CAPTURE_MODE_RELAXED
_kept: list[Any] = []
_local = threading.local()


class CaptureError(RuntimeError):
    """Work that is done once was left until a capture. It tells nothing of the back end."""


def is_capturing(cupy: Module) -> bool:
    return bool(cupy.cuda.get_current_stream().is_capturing())


def refuse_in_capture(cupy: Module, work: str) -> None:
    if is_capturing(cupy):
        raise CaptureError(
            f"gpu_mimo cannot {work} while a CUDA graph is captured. Make the same call once "
            "before the capture, and read the same fields"
        )


def is_from_capture(error: Exception) -> bool:
    """CUDA and CuPy both name the capture when they refuse something on its account."""
    return "captur" in str(error).lower()


def keep_for_graphs(memory: Any) -> None:
    _kept.append(memory)


def note_warm_up(stream: Any) -> None:
    """The stream of this thread's last call that was not captured."""
    _local.warm_up = stream


@cache
def _mode_exchanger() -> Callable[[Any], int] | None:
    """The driver's function, which CuPy does not wrap."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        return driver.cuThreadExchangeStreamCaptureMode
    except (OSError, AttributeError):
        return None


@contextmanager
def _relaxed(exchange: Callable[[Any], int]) -> Iterator[None]:
    """In the global and thread-local modes, as PyTorch's, cudaMalloc would spoil a capture."""
    mode = ctypes.pointer(ctypes.c_int(_RELAXED))
    exchange(mode)
    try:
        yield
    finally:
        exchange(mode)


@contextmanager
def captured_call(cupy: Module) -> Iterator[None]:
    """The calling thread may allocate within it, and what it takes does not go back to the pool.

    Where the driver cannot relax the mode, that comes from what the warm-up left in its own pool.
    """
    allocate = cupy.cuda.get_allocator()
    exchange = _mode_exchanger()
    lender = None if exchange else getattr(_local, "warm_up", None)
    if lender is not None and lender.device_id not in (-1, cupy.cuda.runtime.getDevice()):
        lender = None

    def allocate_and_keep(size: int) -> Any:
        with lender or nullcontext():
            memory = allocate(size)
        keep_for_graphs(memory)
        return memory

    mode = _relaxed(exchange) if exchange else nullcontext()
    with mode, cupy.cuda.using_allocator(allocate_and_keep):
        yield


def release_graph_memory() -> None:
    """Give back the device memory that calls took while a CUDA graph was captured.

    Nothing tells us when a graph is gone, so that memory is kept until this is called. No graph
    that was captured before it may be launched after it.
    """
    _kept.clear()
