"""Keeps NumPy's BLAS from competing with the native back end for the cores."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_holder = threading.Lock()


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
