"""Measures this machine's arithmetic peak and memory bandwidth."""

from __future__ import annotations

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np


def limits(threads: int) -> tuple[float, float]:
    """The best of many tries, in FLOP/s and bytes/s."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "machine.so"
        source = Path(__file__).with_suffix(".cpp")
        held = os.environ.get("GPU_MIMO_ISA") == "avx2"
        isa = "-march=haswell" if held else "-march=native"
        flags = ["-O2", isa, "-ffp-contract=fast", "-shared", "-fPIC"]
        subprocess.run(["c++", *flags, source, "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    library.multiply_add.restype = library.read_all.restype = ctypes.c_double
    data = np.ones((threads, (512 << 20) // 4 // threads), np.float32)

    def read(thread: int) -> float:
        start = ctypes.c_void_p(data[thread].ctypes.data)
        return float(library.read_all(start, ctypes.c_long(data.shape[1])))

    def best(work: Callable[[int], float]) -> float:
        rates = []
        with ThreadPoolExecutor(threads) as pool:
            for _ in range(40):
                start = time.perf_counter()
                done = sum(pool.map(work, range(threads)))
                rates.append(done / (time.perf_counter() - start))
        return max(rates)

    return best(lambda _: library.multiply_add(ctypes.c_long(10_000_000))), best(read)
