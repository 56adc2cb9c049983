"""Compile the CUDA kernels with NVRTC, which needs no GPU, and print what the compiler reports."""

from __future__ import annotations

import ctypes
import importlib.util
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_mimo._backends.cuda.programs import Program, detection
from gpu_mimo._backends.cuda.tiling import DeviceLimits, ceil_div, tiling_for
from gpu_mimo._core.backend import Spec

# Threads and kilobytes of shared memory per multiprocessor. Each has 65536 registers.
ARCHITECTURES = {
    70: (2048, 96),
    75: (1024, 64),
    80: (2048, 164),
    89: (1536, 100),
    90: (2048, 228),
    120: (1536, 100),
}
SIZES = [(4, 4), (32, 8), (64, 16), (128, 32), (256, 64)]


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    spilled_bytes: int
    stack_bytes: int


@cache
def _nvrtc() -> Any:
    wheels = importlib.util.find_spec("nvidia")
    for folder in (wheels.submodule_search_locations or []) if wheels else []:
        for library in sorted(Path(folder).glob("*/lib/libnvrtc.so.*")):
            with suppress(OSError):
                ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from cupy_backends.cuda.libs import nvrtc

    return nvrtc


def compile_program(program: Program, architecture: int) -> dict[str, Resources]:
    """Compile with the product's options and the one that CuPy always adds."""
    nvrtc = _nvrtc()
    handle = nvrtc.createProgram(program.source(), "kernels.cu", [], [])
    options = [*program.options, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(handle, options)
        log = nvrtc.getProgramLog(handle)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(handle)) from error
    finally:
        nvrtc.destroyProgram(handle)

    def number(pattern: str, text: str) -> int:
        return int(re.findall(pattern, text)[0])

    return {
        text.split("'")[0]: Resources(
            number(r"Used (\d+) registers", text),
            sum(map(int, re.findall(r"(\d+) bytes smem", text))),
            number(r"(\d+) bytes spill stores", text),
            number(r"(\d+) bytes stack frame", text),
        )
        for text in log.split("Compiling entry function '")[1:]
    }


def resident_warps(used: Resources, threads: int, architecture: int) -> int:
    """The warps that a multiprocessor's registers and shared memory leave room for."""
    most_threads, shared_kb = ARCHITECTURES[architecture]
    warps_by_registers = 16384 // (ceil_div(used.registers, 8) * 8 * 32) * 4
    reserved = 1024 if architecture >= 80 else 0
    blocks = min(
        warps_by_registers // (threads // 32),
        shared_kb * 1024 // (ceil_div(used.shared_bytes, 256) * 256 + reserved),
        most_threads // threads,
        16,
    )
    return blocks * threads // 32


def main() -> None:
    print("NVRTC {}.{}; ZF, complex64".format(*_nvrtc().getVersion()))
    print("Each cell: registers, bytes spilled, resident warps\n")
    names = " | ".join(f"sm_{architecture}" for architecture in ARCHITECTURES)
    print(f"| size | team | shared bytes | {names} |\n|" + "---|" * (3 + len(ARCHITECTURES)))
    for m, k in SIZES:
        spec = Spec(np.dtype(np.complex64), m, k)
        cells = []
        tiling = tiling_for(spec, DeviceLimits())
        assert tiling is not None
        for architecture in ARCHITECTURES:
            used = compile_program(detection(spec, tiling), architecture)["eliminate"]
            warps = resident_warps(used, tiling.threads, architecture)
            cells.append(f"{used.registers}, {used.spilled_bytes}, {warps}")
        team = f"{tiling.row_lanes}x{tiling.column_lanes}"
        print(f"| {m}x{k} | {team} | {used.shared_bytes} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
