"""How many threads the work on the host takes: ours, SciPy's FFTs' and NumPy's BLAS's."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_PROCESS = os.getpid()
_holder = threading.Lock()


def default_threads() -> int:
    """GPU_MIMO_THREADS, else OMP_NUM_THREADS, else every core this process may use."""
    own = os.environ.get("GPU_MIMO_THREADS", "").strip()
    if own and not (own.isdecimal() and int(own) > 0):
        raise ValueError(f"GPU_MIMO_THREADS must be a positive integer, not {own!r}")
    text = own or os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if text.isdecimal() and int(text) > 0:
        return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def fft_threads(limit: int | None) -> Iterator[None]:
    """Within it, the calling thread's FFTs on the host take so many threads, or the default."""
    from scipy import fft

    with fft.set_workers(limit or default_threads()):
        yield


@cache
def _openmp_of_torch() -> int:
    """The address of ``GOMP_parallel`` in PyTorch's runtime, or 0."""
    try:
        library = ctypes.CDLL(sys.modules["torch"]._C.__file__)
        return ctypes.cast(library.GOMP_parallel, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def _may_be_forked() -> bool:
    """OpenMP waits for ever for the threads of a parent."""
    processes = sys.modules.get("multiprocessing")
    return os.getpid() != _PROCESS or bool(processes and processes.parent_process())


class TorchThreads:
    """Within it, the native kernels run on PyTorch's threads.

    Those spin for milliseconds after each of its operations, and would keep ours from the cores.
    """

    def __enter__(self) -> None:
        native: Any = sys.modules.get("_gpu_mimo_native")
        if hasattr(native, "borrow") and _openmp_of_torch() and not _may_be_forked():
            native.borrow(_openmp_of_torch(), sys.modules["torch"].get_num_threads())

    def __exit__(self, *error: object) -> None:
        native: Any = sys.modules.get("_gpu_mimo_native")
        if hasattr(native, "borrow"):
            native.borrow(0, 0)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """OpenBLAS's threads gain nothing on small products, and then spin while our kernels run.

    The limit is the whole process's, and only the thread that set it can lift it. So one caller at
    a time holds it, and those who come meanwhile leave it alone.
    """
    if not _holder.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _holder.release()
