"""Compiles CUDA source, unchanged, for the host, and launches it."""

import atexit
import ctypes
import re
import shutil
import struct
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
COMMON = ["g++", "-std=c++20", "-U_FORTIFY_SOURCE", "-w", f"-I{HERE}"]
FIBERS = ["-O1", "-fPIC", "-fvisibility=hidden", "-fno-gnu-unique"]
_one_launch = threading.Lock()


class CompileError(Exception):
    pass


class KernelFault(Exception):
    pass


@cache
def _folder():
    folder = tempfile.mkdtemp(prefix="gpu-mimo-emulation-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _compile(arguments, source=None):
    output = Path(tempfile.mkdtemp(dir=_folder())) / "built"
    done = subprocess.run(
        [*COMMON, *arguments, "-o", output], input=source, text=True, capture_output=True
    )
    if done.returncode:
        raise CompileError(done.stderr)
    return output


def _flags(sanitizer):
    if sanitizer is None:
        return FIBERS
    checks = [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"]
    return ["-O1", "-g1", "-pthread", "-DEMULATE_WITH_THREADS", *checks]


@cache
def _runtime(sanitizer):
    return _compile(
        [*_flags(sanitizer), "-c", HERE / ("threads.cpp" if sanitizer else "fibers.cpp")]
    )


def kernel_names(source):
    return re.findall(
        r'extern "C" __global__ void\s+(?:__launch_bounds__\(.*\)\s+)?(\w+)\(', source
    )


@cache
def build(source, options, sanitizer=None):
    table = ", ".join(f"EMULATED_KERNEL({name})" for name in kernel_names(source))
    text = f'#include "cuda_host.hpp"\n#line 1\n{source}\nEMULATED_KERNELS({table})\n'
    defines = [option for option in options if option.startswith("-D")]
    kind = [] if sanitizer else ["-shared"]
    return _compile([*_flags(sanitizer), *kind, *defines, _runtime(sanitizer), "-xc++", "-"], text)


@cache
def library(source, options):
    loaded = ctypes.CDLL(str(build(source, options)))
    loaded.signature.restype = loaded.launch.restype = ctypes.c_char_p
    return loaded


def _word(value):
    return int.from_bytes(value.tobytes(), "little")


def launch(source, options, name, blocks, threads, arguments, sanitizer=None):
    """``arguments`` are NumPy arrays, passed as pointers, and NumPy scalars, passed by value."""
    is_array = [argument.ndim > 0 for argument in arguments]
    pairs = list(zip(arguments, is_array, strict=True))
    if sanitizer is None:
        words = [value.ctypes.data if array else _word(value) for value, array in pairs]
        packed = (ctypes.c_uint64 * len(words))(*words)
        with _one_launch:
            fault = library(source, options).launch(name.encode(), blocks, threads, packed)
        if fault:
            raise KernelFault(fault.decode())
        return
    request = b"".join(
        struct.pack("qQ", value.nbytes, 0) + value.tobytes()
        if array
        else struct.pack("qQ", -1, _word(value))
        for value, array in pairs
    )
    # Older sanitizer runtimes fail under the wide address randomisation of newer kernels.
    command = ["setarch", "-R", build(source, options, sanitizer), name, str(blocks), str(threads)]
    done = subprocess.run(
        command, input=request, capture_output=True, timeout=300, env=_SANITIZER_OPTIONS
    )
    if done.returncode:
        raise KernelFault(done.stderr.decode())
    start = 0
    for value in (value for value, array in pairs if array):
        if value.flags.writeable:
            value.data.cast("B")[:] = done.stdout[start : start + value.nbytes]
        start += value.nbytes


_SANITIZER_OPTIONS = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
