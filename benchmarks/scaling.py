"""Peak memory of ``detect``, and memory and time of ``gpu-mimo decode``, as the data grows.

Linux only. The files need about 9 GB of temporary disk space.
"""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from timing import print_header, print_row

import gpu_mimo as gm
from gpu_mimo._cli import main as command
from gpu_mimo._simulation.bench import gram_solve
from gpu_mimo._simulation.slots import gaussian

M = 64
K = 16
SYMBOLS = 14


def megabytes(field: str) -> float:
    return (
        int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1.024e-3
    )


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def working_memory(name: str, count: int) -> float:
    rng = np.random.default_rng(0)
    channel = gaussian(rng, count, M, K)
    received = gaussian(rng, SYMBOLS, count, M)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    if name == "NumPy Gram + solve":
        symbols = gram_solve(np, channel, received.transpose(1, 2, 0))
    else:
        symbols = gm.Detector(backend=name).detect(channel, received).symbols
    return max(megabytes("VmHWM") - before - float(symbols.nbytes) / 1e6, 0)


def write_input(folder: Path, kind: str, count: int) -> list[Path]:
    rng = np.random.default_rng(0)
    parts = {"H": (gaussian(rng, 1000, M, K), 0), "y": (gaussian(rng, SYMBOLS, 1000, M), 1)}
    for name, (part, axis) in parts.items():
        whole = np.concatenate([part] * (count // 1000), axis)
        if kind == ".npy":
            np.save(folder / name, whole)
            continue
        with h5py.File(folder / "input", "a", userblock_size=512) as file:
            file[name] = whole if kind == "HDF5" else whole.T
            if kind != "HDF5":
                file[name].attrs["MATLAB_class"] = np.bytes_("single")
    return sorted(folder.iterdir())


def decode(paths: list[Path], output: Path) -> tuple[float, float]:
    options = ["--method", "mmse", "--modulation", "16qam", "--noise-var", "0.1"]
    start = time.perf_counter()
    with output.with_suffix(".log").open("w") as sys.stdout:
        if command(["decode", *map(str, paths), "-o", str(output), *options]):
            raise RuntimeError("decoding failed")
    sys.stdout = sys.__stdout__
    return time.perf_counter() - start, megabytes("VmHWM")


def main() -> None:
    print_header(["MB beyond inputs and outputs", "3276 subcarriers", "32760 subcarriers"])
    for name in "native", "numpy", "NumPy Gram + solve":
        print_row(name, *(f"{in_new_process(working_memory, name, n):.0f}" for n in (3276, 32760)))

    print_header(["input", "GB", "seconds", "seconds per GB", "times that of `cp`", "peak MB"])
    for kind in ".npy", "HDF5", "MATLAB v7.3":
        for count in 66_000, 264_000:
            with tempfile.TemporaryDirectory() as name:
                paths = write_input(Path(name), kind, count)
                size = sum(path.stat().st_size for path in paths) / 1e9
                subprocess.run(["sync"], check=True)
                seconds, peak = in_new_process(decode, paths, Path(name) / "result.h5")
                (Path(name) / "result.h5").unlink()
                start = time.perf_counter()
                for path in paths:
                    subprocess.run(["cp", "--reflink=never", path, f"{path}.copy"], check=True)
                    subprocess.run(["sync", f"{path}.copy"], check=True)
                ratio = seconds / (time.perf_counter() - start)
            print_row(
                kind, *(f"{x:.1f}" for x in (size, seconds, seconds / size, ratio)), f"{peak:.0f}"
            )


if __name__ == "__main__":
    main()
