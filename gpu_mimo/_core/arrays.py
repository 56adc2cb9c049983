"""The one module that knows about array libraries. It never imports one that is not in use."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .capture import captured_call, is_capturing
from .ownership import Transforms, upload
from .pairs import pair_of, widened
from .pinned import download
from .threads import TorchThreads
from .types import Array, Module, Shape

ANYWHERE = nullcontext()
_SINGLE = np.dtype(np.complex64)
_DOUBLE = np.dtype(np.complex128)
_PLAIN = (np.ndarray, float, type(None))
DIFFERENTIABLE = (
    "Detector.detect with 'zf' or 'mmse' and no prior, solve, inverse_vectors, precode, and the "
    "detectors and equalizers for Sionna"
)


class ArrayForm(NamedTuple):
    """All that a plan needs to know of an array."""

    shape: Shape
    strides: Shape
    dtype: np.dtype[Any]
    is_ready: bool
    """Whether kernels can read the memory as it lies."""

    def is_ready_as(self, dtype: np.dtype[Any]) -> bool:
        return self.is_ready and self.dtype == dtype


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


def fft_of(xp: Module) -> Any:
    if xp is not np:
        return Transforms(xp)
    from scipy import fft  # keeps single precision, which older NumPy does not

    return fft


def _cupy() -> Module:
    try:
        import cupy
    except ImportError as error:
        raise ImportError(
            "tensors on a GPU need CuPy: install gpu_mimo with its cuda12 or cuda13 extra"
        ) from error
    return cupy


def _tensors_in(values: Sequence[Any], torch: Module) -> list[Any]:
    """Also those in lists."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors_in(value, torch)
    return found


def requires_gradient(*values: Any) -> bool:
    """Whether any is or lists a tensor that results have to stay joined to."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_grad_enabled():
        return False
    return any([tensor.requires_grad for tensor in _tensors_in(values, torch)])  # noqa: C419


def is_compiling() -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and bool(torch.compiler.is_compiling())


def is_traced() -> bool:
    """Whether PyTorch records or transforms what is done to tensors, and may hide their values."""
    torch = sys.modules["torch"]
    return bool(
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
    )


def needs_operator(*values: Any) -> bool:
    """Whether PyTorch has to see the work on these as an operator."""
    torch = sys.modules.get("torch")
    if torch is None or not _tensors_in(values, torch):
        return False
    return requires_gradient(*values) or is_traced()


def check_differentiable(tensor: Any, name: str) -> None:
    """For a call that is not."""
    if requires_gradient(tensor):
        raise ValueError(
            f"{name} requires gradients, but this call is not differentiable. Those that are: "
            f"{DIFFERENTIABLE}. To cut the graph here, pass {name}.detach() or use torch.no_grad()"
        )


def check_tensor(tensor: Any, name: str) -> None:
    torch = sys.modules["torch"]
    check_differentiable(tensor, name)
    if torch.jit.is_tracing() or torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        raise ValueError(
            f"{name} is traced by torch.jit.trace or torch.func, but this call is no PyTorch "
            "operator. Those that are: Detector.detect, solve, inverse_vectors, precode, and the "
            "detectors and equalizers for Sionna"
        )
    if torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        raise ValueError(f"{name} is a dual tensor, but gpu_mimo has no forward-mode derivatives")
    if not (tensor.is_cuda or tensor.is_cpu):
        raise ValueError(f"{name} is on {tensor.device}; tensors must be on the CPU or on CUDA")


def _from_torch(tensor: Any, name: str) -> Array:
    check_tensor(tensor, name)
    # DLPack exports raw memory, without the flags of lazily conjugated or negated views.
    tensor = tensor.detach() if tensor.requires_grad else tensor
    if tensor.is_conj() or tensor.is_neg():
        tensor = tensor.resolve_conj().resolve_neg()
    torch = sys.modules["torch"]
    if tensor.dtype in (torch.bfloat16, torch.complex32):
        tensor = tensor.cfloat() if tensor.is_complex() else tensor.float()
    if not tensor.is_cuda:
        return np.from_dlpack(tensor)
    cuda = torch.cuda
    with cuda.device(tensor.device.index):  # PyTorch exports from its current device only
        # Otherwise a tensor that another stream allocated could be reused under our kernels.
        tensor.record_stream(cuda.current_stream(tensor.device.index))
        return _cupy().from_dlpack(tensor)


def _viewed(value: Array, name: str) -> Array:
    if type(value) is np.ndarray or is_cupy(value):
        array = value
    elif is_torch(value):
        array = _from_torch(value, name)
    elif isinstance(value, np.ma.MaskedArray):
        array = (value * np.float32(1)).filled(np.nan)  # masked means missing, which erases
    elif _is_instance(value, "jax.core", "Tracer"):
        raise TypeError(
            f"{name} is being traced by JAX, under jit, vmap or grad, and has no values yet; "
            "wrap the call in jax.pure_callback, or make it outside"
        )
    else:
        array = np.asarray(value)
    if array.dtype.kind not in "biufc" and pair_of(array.dtype) is None:
        pairs = ", or pairs of int8, int16 or float16" if array.dtype.names else ""
        raise TypeError(f"{name} must hold numbers{pairs}, not {array.dtype}")
    return array


def as_array(value: Array, name: str) -> Array:
    """``value`` as a NumPy or CuPy array of numbers, where it already lives."""
    return widened(_viewed(value, name))


def move(array: Array, xp: Module) -> Array:
    """Copy ``array`` between host and device if it is not an array of ``xp`` already."""
    if module_of(array) is xp:
        return array
    if xp is np:
        return array.get()
    return upload(xp, array)


def take(value: Array, name: str, home: Module, keep_pairs: bool = False) -> Array:
    """The caller's array as NumPy or CuPy. Host arrays are left for the blocks to upload.

    With ``keep_pairs``, a radio's pairs on the host are also left for them to widen.
    """
    if type(value) is home.ndarray and value.dtype.kind == "c":
        return value
    array = _viewed(value, name)
    if not keep_pairs or module_of(array) is not np:
        array = widened(array)
    return move(array, np) if home is np else array


def is_ready(array: Array) -> bool:
    flags = array.flags
    return flags.c_contiguous and getattr(flags, "aligned", True)


def ready(array: Array, dtype: Any = None) -> Array:
    """``array``, or a copy if kernels could not read it as ``dtype``."""
    dtype = array.dtype if dtype is None else dtype
    if isinstance(array, np.generic):
        return np.asarray(array, dtype)
    return array if array.dtype == dtype and is_ready(array) else array.astype(dtype, order="C")


@lru_cache(maxsize=256)
def _device_form(shape: Shape, strides: Shape, dtype: np.dtype[Any]) -> ArrayForm:
    """From the strides, since CuPy builds its ``flags`` anew on every access."""
    packed = (dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    in_order = all(
        n == 1 or one == other for n, one, other in zip(shape, strides, packed, strict=True)
    )
    return ArrayForm(shape, strides, dtype, in_order)


_host_form = lru_cache(maxsize=256)(ArrayForm)  # quicker than making one


def form_of(array: Array) -> ArrayForm:
    if type(array) is np.ndarray:
        return _host_form(array.shape, array.strides, array.dtype, is_ready(array))
    return _device_form(array.shape, array.strides, array.dtype)


def complex_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """complex64 if it holds each of these without loss, else complex128."""
    wide = any(dtype.itemsize > {"c": 8, "f": 4, "V": 4}.get(dtype.kind, 2) for dtype in dtypes)
    return _DOUBLE if wide else _SINGLE


def power(values: Array) -> Array:
    return (values * values.conj()).real


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def compact(array: Array, core: int) -> Array:
    """Undo ``broadcast_to`` on all but the last ``core`` axes, so that repeats cost nothing."""
    strides = array.strides[: array.ndim - core]
    if 0 not in strides:
        return array
    return array[tuple(slice(None) if stride else slice(1) for stride in strides)]


def on_device(device: int | None) -> AbstractContextManager[Any]:
    """Make this GPU current, if one is given."""
    if device is None:
        return ANYWHERE
    cuda = sys.modules["cupy"].cuda
    return ANYWHERE if cuda.runtime.getDevice() == device else cuda.Device(device)


class _TorchStream:
    """Offers CuPy the stream protocol, which PyTorch's streams lack before 2.10."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._stream.cuda_stream


class Origin(NamedTuple):
    """The kind of array the caller passed and its GPU, if any. Results go back the same way."""

    torch: bool = False
    device: int | None = None
    dask: bool = False

    @staticmethod
    def of(*values: Array) -> Origin:
        torch = dask = False
        device = None
        for value in values:
            if type(value) in _PLAIN:
                continue
            if is_cupy(value):
                here = value.device.id
            elif is_torch(value):
                torch = True
                here = value.device.index if value.is_cuda else device
            else:
                dask = dask or is_dask(value)
                here = device
            if device is not None and here != device:
                raise ValueError(f"the arrays are on different GPUs: {sorted((device, here))}")
            device = here
        return _origin(torch, device, dask)

    @property
    def xp(self) -> Module:
        return np if self.device is None else _cupy()

    def scope(self) -> AbstractContextManager[None]:
        """Make the caller's GPU and stream current, and a capture of that stream safe."""
        if self.device is None:
            return TorchThreads() if self.torch else ANYWHERE
        if not self.torch:
            cupy = sys.modules["cupy"]
            if cupy.cuda.runtime.getDevice() == self.device and not is_capturing(cupy):
                return ANYWHERE
        return self._whole_scope()

    @contextmanager
    def _whole_scope(self) -> Iterator[None]:
        cupy = _cupy()
        with ExitStack() as stack:
            stack.enter_context(on_device(self.device))
            if self.torch:
                stream = sys.modules["torch"].cuda.current_stream(self.device)
                stack.enter_context(cupy.cuda.Stream.from_external(_TorchStream(stream)))
            if is_capturing(cupy):
                stack.enter_context(captured_call(cupy))
            yield

    def give(self, array: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Return ``array`` as the caller's kind, as a broadcast view of ``shape`` if given."""
        if not hasattr(array, "__dlpack__"):  # NumPy turns 0-d results into scalars
            array = np.asarray(array)
        if (type(array) is np.ndarray) != (self.device is None):
            array = download(array) if self.device is None else move(array, self.xp)
        if self.torch:
            tensor = sys.modules["torch"].from_dlpack(array)
            if self.device is not None:
                tensor = tensor.clone()  # into PyTorch's memory; see ``ownership``
            return tensor if shape is None else tensor.expand(shape)
        return array if shape in (None, array.shape) else self.xp.broadcast_to(array, shape)


_origin = cache(Origin)
