"""The one module that knows about array libraries. It never imports one that is not in use."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from .types import Array, Module


def _is_instance(value: object, library: str, name: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, getattr(module, name, ()))


def is_cupy(value: object) -> bool:
    return _is_instance(value, "cupy", "ndarray")


def is_torch(value: object) -> bool:
    return _is_instance(value, "torch", "Tensor")


def is_dask(value: object) -> bool:
    return _is_instance(value, "dask.array", "Array")


def module_of(array: Array) -> Module:
    return np if type(array) is np.ndarray or not is_cupy(array) else sys.modules["cupy"]


def _cupy() -> Module:
    try:
        import cupy
    except ImportError as error:
        raise ImportError(
            "tensors on a GPU need CuPy: install gpu_mimo with its cuda12 or cuda13 extra"
        ) from error
    return cupy


def check_tensor(tensor: Any, name: str) -> None:
    if tensor.requires_grad:
        raise ValueError(
            f"{name} requires gradients, and gpu_mimo is not differentiable; "
            f"pass {name}.detach() if cutting the graph here is what you want"
        )
    if tensor.device.type not in ("cpu", "cuda"):
        raise ValueError(f"{name} is on {tensor.device}; tensors must be on the CPU or on CUDA")


def _from_torch(tensor: Any, name: str) -> Array:
    check_tensor(tensor, name)
    # DLPack exports raw memory, without the flags of lazily conjugated or negated views.
    tensor = tensor.resolve_conj().resolve_neg()
    if str(tensor.dtype) in ("torch.bfloat16", "torch.complex32"):
        tensor = tensor.cfloat() if tensor.is_complex() else tensor.float()
    return (_cupy() if tensor.is_cuda else np).from_dlpack(tensor)


def as_array(value: Array, name: str) -> Array:
    """View ``value`` as a NumPy or CuPy array of numbers, where it already lives."""
    if type(value) is np.ndarray or is_cupy(value):
        array = value
    elif is_torch(value):
        array = _from_torch(value, name)
    elif isinstance(value, np.ma.MaskedArray):
        array = (value * np.float32(1)).filled(np.nan)  # masked means missing, which erases
    else:
        array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    return array


def move(array: Array, xp: Module) -> Array:
    """Copy ``array`` between host and device if it is not an array of ``xp`` already."""
    if module_of(array) is xp:
        return array
    if xp is np:
        return array.get()
    return xp.asarray(np.asarray(array, array.dtype.newbyteorder("="), order="C"))


def complex_dtype(*arrays: Array) -> np.dtype[Any]:
    """complex64 if it holds every input without loss, else complex128."""
    for array in arrays:
        dtype = array.dtype
        if dtype.itemsize > {"c": 8, "f": 4}.get(dtype.kind, 2):
            return np.dtype(np.complex128)
    return np.dtype(np.complex64)


def power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def compact(array: Array, core: int) -> Array:
    """Undo ``broadcast_to`` on all but the last ``core`` axes, so that repeats cost nothing."""
    strides = array.strides[: array.ndim - core]
    if 0 not in strides:
        return array
    return array[tuple(slice(None) if stride else slice(1) for stride in strides)]


class Origin(NamedTuple):
    """The kind of array the caller passed and its GPU, if any. Results go back the same way."""

    torch: bool = False
    device: int | None = None

    @staticmethod
    def of(*values: Array) -> Origin:
        torch = False
        devices = set()
        for value in values:
            if type(value) is np.ndarray:
                continue
            if is_cupy(value):
                devices.add(value.device.id)
            elif is_torch(value):
                torch = True
                if value.is_cuda:
                    devices.add(value.device.index)
        if len(devices) > 1:
            raise ValueError(f"the arrays are on different GPUs: {sorted(devices)}")
        return Origin(torch, devices.pop() if devices else None)

    def scope(self) -> AbstractContextManager[None]:
        """Make the caller's GPU and stream current."""
        return nullcontext() if self.device is None else self._device_scope()

    @contextmanager
    def _device_scope(self) -> Iterator[None]:
        cuda = _cupy().cuda
        with cuda.Device(self.device):
            if self.torch:
                stream = sys.modules["torch"].cuda.current_stream(self.device)
                with cuda.Stream.from_external(stream):
                    yield
            else:
                yield

    def give(self, array: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Return ``array`` as the caller's kind, as a broadcast view of ``shape`` if given."""
        if self == HOST and shape is None and type(array) is np.ndarray:
            return array
        xp = np if self.device is None else _cupy()
        if not hasattr(array, "__dlpack__"):  # NumPy turns 0-d results into scalars
            array = np.asarray(array)
        array = move(array, xp)
        if self.torch:
            tensor = sys.modules["torch"].from_dlpack(array)
            return tensor if shape is None else tensor.expand(shape)
        return array if shape in (None, array.shape) else xp.broadcast_to(array, shape)


HOST = Origin()
