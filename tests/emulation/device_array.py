"""The stand-in's device array: NumPy inside, with CuPy's refusals and a simulated device."""

import ctypes
import math
import threading
import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from .ordering import Order


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Machine:
    """The simulated GPUs, and a record of what was asked of them."""

    devices: int = 2
    capability: str = "80"
    driver: int = 13000
    runtime: int = 12090
    nvrtc: tuple = (12, 9)
    memory: int = 1 << 40
    sanitizer: str | None = None
    edit: object = None
    """Changes kernel source on its way to the compiler."""
    used: int = 0
    peak: int = 0
    waits: int = 0
    """Times the host had to wait for the device."""
    launches: list = field(default_factory=list)
    array_operations: int = 0
    log: list = field(default_factory=list)
    pinned: list = field(default_factory=list)
    bus_bytes: int = 0
    order: Order = field(default_factory=Order)
    per_thread_streams: bool = False
    """As with CUPY_CUDA_PER_THREAD_DEFAULT_STREAM."""
    pointed_to: dict = field(default_factory=weakref.WeakValueDictionary)


machine = Machine()
calls = set()
"""Every (dotted name, positional count, keywords) that was used, to check against real CuPy."""


class Current(threading.local):
    device = 0
    allocator = None

    def __init__(self):
        self.streams = []


current = Current()


def record(name, args=(), kwargs=()):
    calls.add((name, len(args), tuple(sorted(kwargs))))


def recorded(name):
    def decorate(function):
        def call(*args, **kwargs):
            record(name, args, kwargs)
            return function(*args, **kwargs)

        return call

    return decorate


def _release(owner, size):
    owner.used -= size


def undefined(shape, dtype):
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = 1 if array.dtype == bool else 0xFF
    return array


def wrap(value):
    if isinstance(value, tuple | list):
        return tuple(map(wrap, value))
    if not isinstance(value, np.ndarray | np.generic):
        return value
    value = np.asarray(value)
    if value.dtype.kind not in "biufcV" or not value.dtype.isnative:
        raise ValueError(f"Unsupported dtype {value.dtype}")
    root = root_of(value)
    if id(root) not in _homes:
        if machine.used + root.nbytes > machine.memory:
            raise OutOfMemoryError(f"Out of memory allocating {root.nbytes} bytes")
        if current.allocator:
            current.allocator(root)
        machine.used += root.nbytes
        machine.peak = max(machine.peak, machine.used)
        _homes[id(root)] = current.device
        weakref.finalize(root, _homes.pop, id(root))
        weakref.finalize(root, _release, machine, root.nbytes)
        machine.order.allocate(root, current_stream())
    return ndarray.of(value, _homes[id(root)])


_homes = {}
current_stream = None
"""A function, which the module of streams puts here."""


def root_of(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def touch(array, stream=None):
    """Work on the array is queued."""
    machine.order.touch(root_of(array), stream or current_stream())


def unwrap(value, computing=True):
    if isinstance(value, ndarray):
        if computing and value._device != current.device:
            raise ValueError(f"an array of device {value._device} used on {current.device}")
        if computing:
            touch(value._data)
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(unwrap(item, computing) for item in value)
    return value


VIEWS = {"reshape", "transpose", "swapaxes", "broadcast_to", "moveaxis", "diagonal", "view"}


def lifted(name, function):
    """``function`` of NumPy, on device arrays only."""
    computing = name.rpartition(".")[2] not in VIEWS

    def call(*args, **kwargs):
        record(name, args, kwargs)
        machine.array_operations += computing
        options = {key: unwrap(value) for key, value in kwargs.items()}
        with np.errstate(all="ignore"):
            found = wrap(function(*unwrap(args, computing), **options))
        if computing and isinstance(found, ndarray):
            touch(found._data)
        return found

    return call


class Flags:
    def __init__(self, flags):
        self.c_contiguous = flags.c_contiguous
        self.f_contiguous = flags.f_contiguous


class DeviceId:
    def __init__(self, index):
        self.id = index


class ndarray:
    __array_ufunc__ = None

    def __init__(self, shape, dtype, memptr=None):
        record("ndarray", (shape, dtype, memptr))
        self._device = current.device
        if memptr is None:
            self._data = wrap(undefined(shape, dtype))._data
            return
        # It ends where the array does, so that the sanitizers still see each one's bounds.
        size = math.prod(shape) * np.dtype(dtype).itemsize
        memory = (ctypes.c_char * size).from_address(memptr.ptr)
        self._data = np.frombuffer(memory, dtype).reshape(shape)

    @classmethod
    def of(cls, data, device):
        array = cls.__new__(cls)
        array._data = data
        array._device = device
        return array

    nbytes = property(lambda self: self._data.nbytes)
    itemsize = property(lambda self: self._data.itemsize)
    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    dtype = property(lambda self: self._data.dtype)
    strides = property(lambda self: self._data.strides)
    flags = property(lambda self: Flags(self._data.flags))
    device = property(lambda self: DeviceId(self._device))
    real = property(lambda self: wrap(self._data.real))
    imag = property(lambda self: wrap(self._data.imag))
    T = property(lambda self: wrap(self._data.T))

    @property
    def data(self):
        """Notes the address, so that a launch can find the array from a pointer in a struct."""
        data = unwrap(self)
        if data.ndim and data.shape[-1] > 1 and data.strides[-1] != data.itemsize:
            raise ValueError("a pointer to an array whose rows are not contiguous")
        address = data.ctypes.data
        if self.size:
            machine.pointed_to[address] = data
        return SimpleNamespace(ptr=address)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __dlpack__(self, **kwargs):
        raise BufferError("the stand-in has no device memory to export")

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def _index(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
            machine.waits += 1  # the size of the result depends on the data
        return unwrap(key)

    def __getitem__(self, key):
        return wrap(self._data[self._index(key)])

    def __setitem__(self, key, value):
        machine.array_operations += 1
        if self._device != current.device:
            raise ValueError(f"an array of device {self._device} used on {current.device}")
        machine.order.touch(root_of(self._data), current_stream(), reads=False)
        self._data[self._index(key)] = unwrap(value)

    def _read(self):
        machine.waits += 1
        touch(self._data)
        current_stream().drain()
        return self._data

    def __bool__(self):
        return bool(self._read())

    def __int__(self):
        return int(self._read())

    def __float__(self):
        return float(self._read())

    def tolist(self):
        return self._read().tolist()

    def get(self, stream=None, order="C", out=None, blocking=True):
        record("ndarray.get", (self,), ("stream", "out", "blocking"))
        machine.bus_bytes += self.nbytes
        if out is None:
            return np.array(self._read(), order=order)
        self._check_host(out)
        if blocking:
            out[...] = self._read()
            return out
        _require_pinned(out)
        touch(self._data, stream)
        snapshot = self._data.copy()
        out.reshape(-1).view(np.uint8)[:] = 0xA5  # undefined until the stream gets there
        stream.pending.append(lambda: np.copyto(out, snapshot))
        machine.log.append(("download", stream))
        return out

    def set(self, arr, stream=None):
        record("ndarray.set", (self, arr), ("stream",))
        self._check_host(arr)
        self._data[...] = arr
        machine.bus_bytes += self.nbytes
        if stream is None:
            machine.waits += 1
            touch(self._data)
            current_stream().drain()
            return
        _require_pinned(arr)
        touch(self._data, stream)
        read_later(arr, stream)

    def _check_host(self, array):
        if not isinstance(array, np.ndarray):
            raise TypeError("Only numpy.ndarray can be copied to or from")
        if (array.shape, array.dtype) != (self.shape, self.dtype):
            raise ValueError("Shape or dtype mismatch")
        if not (array.flags.c_contiguous and self.flags.c_contiguous):
            raise RuntimeError("Cannot copy a non-contiguous array asynchronously")


def read_later(pinned, stream):
    """The stream copies from this pinned array when it gets there."""
    owner = weakref.ref(pinned_owner(pinned.ctypes.data))
    address = pinned.ctypes.data
    sent = pinned.tobytes()

    def check_untouched():
        if owner() is None or ctypes.string_at(address, len(sent)) != sent:
            raise RuntimeError("a pinned buffer was reused before its copy had finished")

    stream.pending.append(check_untouched)
    machine.log.append(("upload", stream))


def pinned_owner(address):
    """The pinned array that holds this address, if any does."""
    for array in (pinned() for pinned in machine.pinned):
        if array is not None and 0 <= address - array.ctypes.data <= max(array.nbytes - 1, 0):
            return array
    return None


def _require_pinned(array):
    if pinned_owner(array.ctypes.data) is None:
        raise RuntimeError("an asynchronous copy of pageable memory would block")


_METHODS = "all any argmin astype conj copy max mean min reshape sum swapaxes transpose view"
_OPERATORS = "add sub mul truediv pow matmul and or floordiv mod xor"
for _name in _METHODS.split():
    setattr(ndarray, _name, lifted(f"ndarray.{_name}", getattr(np.ndarray, _name)))
for _name in [
    *(side + name for name in _OPERATORS.split() for side in ("", "r", "i")),
    *("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"),
]:
    if hasattr(np.ndarray, f"__{_name}__"):
        _operator = getattr(np.ndarray, f"__{_name}__")
        setattr(ndarray, f"__{_name}__", lifted(f"ndarray.__{_name}__", _operator))
