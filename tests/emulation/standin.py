"""A strict stand-in for CuPy.

It refuses what CuPy refuses, and also what CuPy would get wrong in silence: kernel arguments whose
count, width or contiguity differ from the kernel's, launches beyond the limits, pinned buffers
touched while a copy is in flight, and memory that streams share with no order between them.
Fresh memory holds NaN.
"""

import ctypes
import re
import sys
import threading
import weakref
from contextlib import contextmanager
from functools import partial
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np
import scipy.fft

from . import compiler, device_array
from .device_array import (
    Machine,
    current,
    lifted,
    ndarray,
    record,
    recorded,
    undefined,
    unwrap,
    wrap,
)
from .streams import Event, Stream, exchange_capture_mode, get_current_stream, get_elapsed_time

FUNCTIONS = """abs angle arange arccos argsort broadcast_to clip concatenate copyto diagonal exp
expm1 eye floor frexp full cos cumsum hypot isfinite ldexp log log10 maximum minimum moveaxis ones
ones_like repeat rint sort sqrt stack take take_along_axis tile triu where zeros zeros_like"""
ATTRIBUTES = {
    "MaxThreadsPerBlock": 1024,
    "MaxRegistersPerBlock": 65536,
    "MaxSharedMemoryPerBlock": 49152,
    "MultiProcessorCount": 2,
}


@recorded("empty")
def empty(shape, dtype=float):
    return wrap(undefined(shape, dtype))


@recorded("asarray")
def asarray(value, dtype=None, blocking=False):
    if isinstance(value, ndarray):
        return wrap(np.asarray(unwrap(value), dtype))
    stream = get_current_stream()
    if stream.capturing:
        raise RuntimeError("the current stream is capturing, so H2D transfers are disallowed")
    found = wrap(np.array(value, dtype))
    device_array.machine.bus_bytes += found.nbytes
    device_array.touch(found._data)
    if isinstance(value, np.ndarray) and device_array.pinned_owner(value.ctypes.data) is not None:
        device_array.read_later(value, stream)
    if blocking:
        stream.synchronize()
    return found


@recorded("cupyx.empty_pinned")
def empty_pinned(shape, dtype=float):
    array = undefined(shape, dtype)
    machine = device_array.machine
    machine.pinned = [*(ref for ref in machine.pinned if ref() is not None), weakref.ref(array)]
    return array


class Device:
    attributes = ATTRIBUTES
    compute_capability = property(lambda self: device_array.machine.capability)

    def __init__(self, *args, **kwargs):
        record("cuda.Device", args, kwargs)
        device = args[0] if args else kwargs.get("device")
        self.id = current.device if device is None else device

    def __enter__(self):
        if not 0 <= self.id < device_array.machine.devices:
            raise RuntimeError("cudaErrorInvalidDevice")
        self._before = current.device
        current.device = self.id
        return self

    def __exit__(self, *error):
        current.device = self._before

    @recorded("cuda.Device.synchronize")
    def synchronize(self):
        device_array.machine.waits += 1
        for stream in [*device_array.machine.order.streams]:
            stream.drain()


class MemoryPointer:
    def __init__(self, memory, offset):
        self.mem = memory
        self.ptr = memory.ptr + offset


@recorded("cuda.UnownedMemory")
def UnownedMemory(ptr, size, owner, device_id):
    return SimpleNamespace(ptr=ptr)


@recorded("cuda.alloc")
def alloc(size):
    array = wrap(undefined(size, np.uint8))
    return SimpleNamespace(ptr=array._data.ctypes.data, array=array)


@contextmanager
def using_allocator(allocator):
    """Here an allocator is shown the memory in place of its size, and the pool's hands it back."""
    before = current.allocator
    current.allocator = allocator
    try:
        yield
    finally:
        current.allocator = before


@recorded("cuda.runtime.pointerGetAttributes")
def pointer_attributes(address):
    return SimpleNamespace(type=int(device_array.pinned_owner(address) is not None))


def _argument(value, kind, position):
    size = int(kind[1:])
    if kind[0] == "s":
        if not isinstance(value, np.ndarray) or (value.size, value.nbytes) != (1, size):
            raise TypeError(f"argument {position} must be one NumPy item of {size} bytes")
        return value.view(np.uint8)
    if kind[0] != "p":
        if not isinstance(value, np.generic) or value.dtype != np.dtype(kind):
            raise TypeError(f"argument {position} must be {np.dtype(kind)}, not {value!r}")
        return value
    if isinstance(value, np.uint64) and value == 0:
        return value
    if not isinstance(value, ndarray):
        raise TypeError(f"argument {position} must be a device array, not {type(value)}")
    data = unwrap(value)
    if not data.flags.c_contiguous:
        raise ValueError(f"argument {position} is not contiguous")
    if size != data.itemsize:
        raise TypeError(f"argument {position} has dtype {data.dtype}, not {size}-byte items")
    return data.reshape(-1)


def _span_of(array):
    """Its bytes from the first to the last, with any gaps between its rows."""
    first, beyond = np.lib.array_utils.byte_bounds(array)
    return np.frombuffer((ctypes.c_char * (beyond - first)).from_address(first), np.uint8)


def _pointers_in_structs(values, kinds):
    """Each is (argument, offset in bytes, the array that it points to)."""
    known = device_array.machine.pointed_to
    return [
        (position, 8 * n, _span_of(known[word]))
        for position, (value, kind) in enumerate(zip(values, kinds, strict=True))
        if kind[0] == "s" and value.nbytes % 8 == 0
        for n, word in enumerate(value.view(np.uint64).tolist())
        if word in known
    ]


class RawModule:
    @recorded("RawModule")
    def __init__(self, *, code, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        edit = device_array.machine.edit
        self.code = edit(code) if edit else code
        self.options = options

    def _most_threads(self, name):
        bound = re.search(rf"__launch_bounds__\((\w+)[^)]*\)\s+{name}\(", self.code)
        defines = dict(option[2:].split("=") for option in self.options if option[:2] == "-D")
        return min(int(defines[bound[1]]), 1024) if bound else 1024

    @recorded("RawModule.get_function")
    def get_function(self, name):
        if name not in compiler.kernel_names(self.code):
            raise RuntimeError("CUDA_ERROR_NOT_FOUND")
        library = compiler.library(self.code, self.options)
        if library.shared_bytes() > ATTRIBUTES["MaxSharedMemoryPerBlock"]:
            raise compiler.CompileError("uses too much shared data")
        kinds = library.signature(name.encode()).decode().split()

        @recorded("RawKernel.__call__")
        def launch(grid, block, args):
            (blocks,) = grid
            (threads,) = block
            machine = device_array.machine
            if not (0 < blocks < 2**31 and 0 < threads <= self._most_threads(name)):
                raise ValueError(f"CUDA_ERROR_INVALID_VALUE: launch of {grid} x {block}")
            if not isinstance(args, tuple) or len(args) != len(kinds):
                raise TypeError(f"{name} takes a tuple of {len(kinds)} arguments")
            values = [_argument(*each) for each in zip(args, kinds, range(99), strict=False)]
            machine.launches.append((name, current.device, get_current_stream()))
            machine.log.append(("launch", get_current_stream()))
            pointers = _pointers_in_structs(values, kinds)
            arguments = (name, blocks, threads, values, machine.sanitizer, pointers)
            run = partial(compiler.launch, self.code, self.options, *arguments)
            run()
            if get_current_stream().is_replayed:
                get_current_stream().captured.append(run)

        return launch


def _planned(name, transform):
    """CuPy keeps a plan for each thread and shape, and each has one work area."""
    call = lifted(name, transform)

    def run(values, **options):
        plan = (threading.get_ident(), values.shape, values.dtype)
        device_array.machine.order.take_turn(plan, get_current_stream())
        return call(values, **options)

    return run


def _memory():
    machine = device_array.machine
    return machine.memory - machine.used, machine.memory


def _modules():
    cupy = ModuleType("cupy")
    cupyx = ModuleType("cupyx")
    for name in [*FUNCTIONS.split(), "ascontiguousarray"]:
        setattr(cupy, name, lifted(name, getattr(np, name)))
    runtime = SimpleNamespace(
        getDeviceCount=recorded("cuda.runtime.getDeviceCount")(
            lambda: device_array.machine.devices
        ),
        driverGetVersion=recorded("cuda.runtime.driverGetVersion")(
            lambda: device_array.machine.driver
        ),
        runtimeGetVersion=recorded("cuda.runtime.runtimeGetVersion")(
            lambda: device_array.machine.runtime
        ),
        getDevice=recorded("cuda.runtime.getDevice")(lambda: current.device),
        pointerGetAttributes=pointer_attributes,
        memoryTypeHost=1,
        memGetInfo=recorded("cuda.runtime.memGetInfo")(_memory),
        getDeviceProperties=recorded("cuda.runtime.getDeviceProperties")(
            lambda index: {"name": b"emulated"}
        ),
    )
    vars(cupy).update(
        __version__="stand-in",
        ndarray=ndarray,
        empty=empty,
        asarray=asarray,
        from_dlpack=recorded("from_dlpack")(lambda tensor: tensor.standin),
        float64=np.float64,
        complex64=np.complex64,
        uint8=np.uint8,
        RawModule=RawModule,
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0, get_limit=lambda: 0),
        fft=SimpleNamespace(
            fft=_planned("fft.fft", scipy.fft.fft), ifft=_planned("fft.ifft", scipy.fft.ifft)
        ),
        linalg=SimpleNamespace(solve=lifted("linalg.solve", np.linalg.solve)),
        cuda=SimpleNamespace(
            Device=Device,
            Stream=Stream,
            Event=Event,
            MemoryPointer=recorded("cuda.MemoryPointer")(MemoryPointer),
            UnownedMemory=UnownedMemory,
            alloc=alloc,
            get_allocator=lambda: lambda memory: memory,
            using_allocator=using_allocator,
            runtime=runtime,
            driver=SimpleNamespace(get_build_version=lambda: device_array.machine.runtime),
            nvrtc=SimpleNamespace(getVersion=lambda: device_array.machine.nvrtc),
            get_current_stream=get_current_stream,
            get_elapsed_time=get_elapsed_time,
        ),
    )
    cupyx.empty_pinned = empty_pinned
    return {"cupy": cupy, "cupyx": cupyx}


def forget_backends():
    from gpu_mimo import _backends

    _backends._works.cache_clear()
    _backends._best.cache_clear()


@contextmanager
def installed(**settings):
    """Make ``import cupy`` find the stand-in. Yields its Machine."""
    modules = _modules()
    before = {name: sys.modules.get(name) for name in modules}
    device_array.machine = Machine(**settings)
    sys.modules.update(modules)
    forget_backends()
    try:
        with mock.patch("gpu_mimo._core.capture._mode_exchanger", lambda: exchange_capture_mode):
            yield device_array.machine
        device_array.machine.order.check()
    finally:
        for name, module in before.items():
            del sys.modules[name]
            if module is not None:
                sys.modules[name] = module
        forget_backends()
