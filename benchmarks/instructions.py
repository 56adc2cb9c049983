"""Counts warp instructions and launches, and times the host, under real CuPy on a virtual GPU.

A count is a floor and not a time. It needs the folder that holds ``virtual_gpu.py`` on PYTHONPATH:
a mock CUDA driver that runs PTX on the host, which is not part of this repository.
"""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from timing import interleaved, print_header, print_row

import gpu_mimo as gm
from gpu_mimo._simulation.slots import rayleigh, transmit

os.environ["COUNT"] = "1"
virtual_gpu = importlib.import_module("virtual_gpu")
cupy = importlib.import_module("cupy")

CASES = [
    ("zf", 4, 4, 14),
    ("zf", 16, 4, 14),
    ("zf", 32, 8, 14),
    ("zf", 48, 12, 14),
    ("zf", 64, 16, 1),
    ("zf", 64, 16, 14),
    ("zf", 96, 24, 14),
    ("zf", 128, 32, 14),
    ("zf", 64, 16, 168),
    ("mmse", 64, 16, 14),
    ("mmse-sic", 64, 16, 14),
]


def counted(name: str, call: Callable[[], Any]) -> int:
    before = virtual_gpu.var(name).value
    call()
    return int(virtual_gpu.var(name).value - before)


def on_device(m: int, k: int, symbols: int, correlation: float = 0) -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(0)
    slot = transmit(
        rng, rayleigh(rng, 273 if symbols == 168 else 32, m, k, correlation), symbols, "64qam", 8
    )
    return cupy.asarray(slot.channel), cupy.asarray(slot.received), slot.noise_var


def decode(detector: gm.Detector, *arrays: Any) -> Any:
    result = detector.detect(*arrays)
    return result.symbols if detector.method == "zf" else result.llrs


def instructions() -> None:
    print_header(["case", "Rayleigh", "correlation 0.8", "that, with the noise given"])
    for method, m, k, symbols in CASES:
        detector = gm.Detector(method, "64qam", "cuda")
        cells = []
        for correlation, given in (0, False), (0.8, False), (0.8, True):
            h, y, noise = on_device(m, k, symbols, correlation)
            noise = noise if given or method != "zf" else None
            count = counted("issued", partial(decode, detector, h, y, noise))
            cells.append(f"{count // len(h):,}")
        print_row(f"{method} {m}x{k}, {symbols}", *cells)


def host() -> None:
    h, y, noise = on_device(64, 16, 14)
    detector = gm.Detector("mmse", "64qam", "cuda")

    def every_field(**given: Any) -> Any:
        result = detector.detect(h, y, **given)
        return result.llrs, result.valid, result.noise_var

    print_header(["noise", "launches"])
    for name, given in {
        "a number": {"noise_var": noise},
        "on the device, per antenna": {"noise_var": cupy.ones(64, "f4")},
        "a covariance": {"noise_cov": cupy.asarray(np.eye(64, dtype="c8") + 0.5)},
    }.items():
        print_row(name, counted("launches", partial(every_field, **given)))
    virtual_gpu.var("idle").value = 1
    calls = {1: lambda: detector.detect(h, y, noise).llrs, 2: lambda: y + y}
    ours, plain = interleaved(calls, 21).values()
    print(
        f"\nhost: {ours * 1e6:.1f} us, {ours / plain:.1f} times the {plain * 1e6:.1f} us of y + y"
    )


if __name__ == "__main__":
    instructions()
    host()
