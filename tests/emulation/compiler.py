"""Compiles CUDA source, unchanged, for the host, and launches it.

A build is named after all that went into it, and kept in ``BUILDS``. So the processes of a parallel
run build each program once between them, and a later run builds only what has changed.
"""

import ctypes
import hashlib
import re
import shutil
import struct
import subprocess
import threading
import time
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
BUILDS = HERE.parent.parent / ".pytest_cache" / "emulation"
KEPT_SECONDS = 7 * 24 * 3600
COMMON = ["g++", "-std=c++20", "-U_FORTIFY_SOURCE", "-w", f"-I{HERE}"]
# Hardly optimised, since most programs take longer to build than to run.
FIBERS = ["-Og", "-pipe", "-fno-exceptions", "-fPIC", "-fvisibility=hidden", "-fno-gnu-unique"]
QUICK_LINKER = ["-fuse-ld=gold"] if shutil.which("ld.gold") else []
_one_launch = threading.Lock()


class CompileError(Exception):
    pass


class KernelFault(Exception):
    pass


def drop_old_builds():
    for path in BUILDS.glob("*"):
        if time.time() - path.stat().st_mtime > KEPT_SECONDS:
            path.unlink(missing_ok=True)


@cache
def _toolchain():
    """What every build depends on."""
    version = subprocess.run(["g++", "--version"], text=True, capture_output=True).stdout
    return [version, *(path.read_text() for path in sorted(HERE.glob("*.?pp")))]


def _compile(arguments, source=None, suffix=""):
    import fcntl  # which Windows lacks, where nothing is emulated

    command = [*COMMON, *map(str, arguments)]
    digest = hashlib.sha256(repr([_toolchain(), command, source]).encode())
    output = BUILDS / (digest.hexdigest()[:32] + suffix)
    BUILDS.mkdir(parents=True, exist_ok=True)
    with output.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not output.exists():
            partial = output.with_suffix(".partial")
            command += ["-o", partial]
            done = subprocess.run(command, input=source, text=True, capture_output=True)
            if done.returncode:
                raise CompileError(done.stderr)
            partial.rename(output)
        output.touch()
    return output


def _flags(sanitizer):
    if sanitizer is None:
        return FIBERS
    checks = [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"]
    return ["-O1", "-g1", "-pthread", "-DEMULATE_WITH_THREADS", *checks]


@cache
def _runtime(sanitizer):
    sources = ["threads.cpp" if sanitizer else "fibers.cpp", "half2.cpp"]
    return [_compile([*_flags(sanitizer), "-O2", "-c", HERE / name]) for name in sources]


@cache
def _header(sanitizer):
    """Precompiled, since it takes longer to parse than most programs do."""
    return _compile([*_flags(sanitizer), "-xc++-header", HERE / "cuda_host.hpp"], suffix=".gch")


def kernel_names(source):
    return re.findall(
        r'extern "C" __global__ void\s+(?:__launch_bounds__\(.*\)\s+)?(\w+)\(', source
    )


@cache
def build(source, options, sanitizer=None):
    table = ", ".join(f"EMULATED_KERNEL({name})" for name in kernel_names(source))
    pairs = (option[2:].split("=") for option in options if option.startswith("-D"))
    defines = "".join(f"#define {name} {value}\n" for name, value in pairs)
    text = f"{defines}#line 1\n{source}\nEMULATED_KERNELS({table})\n"
    header = ["-include", _header(sanitizer).with_suffix("")]
    kind = [] if sanitizer else ["-shared", *QUICK_LINKER]
    return _compile([*_flags(sanitizer), *kind, *header, *_runtime(sanitizer), "-xc++", "-"], text)


@cache
def library(source, options):
    loaded = ctypes.CDLL(str(build(source, options)))
    loaded.signature.restype = loaded.launch.restype = ctypes.c_char_p
    return loaded


def _word(value):
    return int.from_bytes(value.tobytes(), "little")


def launch(source, options, name, blocks, threads, arguments, sanitizer=None, pointers=()):
    """``arguments`` are NumPy arrays, passed as pointers, and NumPy scalars, passed by value.

    ``pointers`` are those within structs, each as (argument, offset, array).
    """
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
    for argument, offset, value in pointers:
        request += struct.pack("qII", value.nbytes, offset, argument + 1) + value.tobytes()
        pairs.append((value, True))
    # Older sanitizer runtimes fail under the wide address randomisation of newer kernels.
    command = ["setarch", "-R", build(source, options, sanitizer), name, str(blocks), str(threads)]
    done = subprocess.run(
        command, input=request, capture_output=True, timeout=300, env=_SANITIZER_OPTIONS
    )
    if done.returncode:
        raise KernelFault(done.stderr.decode())
    start = 0
    for value in (value for value, array in pairs if array):
        if value.flags.writeable and not any(value is arguments[n] for n, *_ in pointers):
            value.data.cast("B")[:] = done.stdout[start : start + value.nbytes]
        start += value.nbytes


_SANITIZER_OPTIONS = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
