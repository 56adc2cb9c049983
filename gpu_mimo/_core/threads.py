"""Keeps NumPy's BLAS from competing with the native back end for the cores."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock, _limits, _callers = threading.Lock(), ExitStack(), [0]


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """OpenBLAS's threads gain nothing on small products, and then spin while our kernels run.

    The limit is the whole process's, so it is lifted when the last of several callers leaves.
    """
    with _lock:
        if not _callers[0]:
            _limits.enter_context(_blas().limit(limits=1))
        _callers[0] += 1
    try:
        yield
    finally:
        with _lock:
            _callers[0] -= 1
            if not _callers[0]:
                _limits.close()
