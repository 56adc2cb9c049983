"""Interleaved timing, so that a busy moment on the machine slows every contender alike."""

from __future__ import annotations

import ctypes
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

import numpy as np

Key = TypeVar("Key")
_PAUSE = 0.02  # for the last contender's threads to stop spinning
_BURST = 0.03


def keep_freed_memory() -> None:
    """Stop glibc returning large blocks, which would charge peers page faults for temporaries."""
    if sys.platform == "linux":
        mmap_max = -4
        trim_threshold = -1
        ctypes.CDLL(None).mallopt(mmap_max, 0)
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)


def _burst(call: Callable[[], Any]) -> float:
    time.sleep(_PAUSE)
    times: list[float] = []
    while sum(times) < _BURST:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


@cache
def _ballast() -> Any:
    return np.ones(1 << 27)  # a gigabyte, over twice the largest last-level caches


def _from_cold(call: Callable[[], Any]) -> float:
    _ballast()[::8] += 1
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def interleaved(
    calls: Mapping[Key, Callable[[], Any]], rounds: int, cold: bool = False
) -> dict[Key, float]:
    """Median seconds per call, after one of each to warm up. ``cold`` empties the caches."""
    for call in calls.values():
        call()
    times = [
        [(_from_cold if cold else _burst)(call) for call in calls.values()] for _ in range(rounds)
    ]
    return dict(zip(calls, map(statistics.median, zip(*times, strict=True)), strict=True))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(titles: Iterable[str]) -> None:
    titles = list(titles)
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.3g}" if seconds < 1 else f"{seconds * 1e3:.0f}"
