"""Reaching a GPU through CuPy, and the ``cupy`` back end."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from .._core.arrays import on_device
from .._core.backend import Backend, BackendUnavailableError
from .._core.types import Module
from .array.backend import ArrayBackend

_LEAST_FOR_CUDA_13 = 75  # compute capability, times ten
_OLDEST_CUDA = 12


class GpuSetupError(BackendUnavailableError):
    """CuPy is installed but cannot work as it is set up, which ``auto`` should not hide."""


class Versions(NamedTuple):
    """Each is (major, minor)."""

    driver: tuple[int, int]
    runtime: tuple[int, int]
    nvrtc: tuple[int, int]

    def __str__(self) -> str:
        return "CUDA driver {}.{}, runtime {}.{}, NVRTC {}.{}".format(
            *self.driver, *self.runtime, *self.nvrtc
        )

    @property
    def mismatch(self) -> str | None:
        if self.nvrtc[0] == self.runtime[0]:
            return None
        return (
            f"CuPy is built for CUDA {self.runtime[0]} but has loaded NVRTC {self.nvrtc[0]}, as "
            "happens when wheels of both are installed, for instance with PyTorch's. Take the same "
            "CUDA for gpu_mimo's extra as PyTorch has, or give each an environment of its own"
        )


def versions(cupy: Module) -> Versions:
    runtime = cupy.cuda.runtime
    driver, built = (
        divmod(n // 10, 100) for n in (runtime.driverGetVersion(), runtime.runtimeGetVersion())
    )
    return Versions(driver, built, cupy.cuda.nvrtc.getVersion())


def _check_driver(cupy: Module, prefix: str) -> None:
    """A driver that is too old for CuPy shows no GPU, just as a missing one does."""
    try:
        driver = cupy.cuda.runtime.driverGetVersion() // 1000  # 0 if there is none
        built = cupy.cuda.driver.get_build_version() // 1000
    except RuntimeError:
        return
    if not 0 < driver < built:
        return
    cure = "Update the NVIDIA driver"
    if driver >= _OLDEST_CUDA:
        cure = (
            f"Run pip uninstall cupy-cuda{built}x, and then pip install '.[cuda{driver}]' in the "
            f"gpu_mimo checkout; or build the container with --build-arg CUDA_VERSION={driver}"
        )
    raise GpuSetupError(
        f"{prefix}: CuPy is built for CUDA {built}, but the driver runs only CUDA {driver}. {cure}"
    )


def load_cupy(backend: str, device: int | None) -> Module:
    """Import CuPy, or say why ``backend`` cannot run on ``device``."""
    prefix = f"the {backend} back end is unavailable"
    try:
        import cupy
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        reason = "CuPy is not installed" if missing else f"CuPy does not import ({error})"
        raise BackendUnavailableError(
            f"{prefix}: {reason}. In the gpu_mimo checkout run pip install '.[cuda13]'; or "
            "'.[cuda12]' if nvidia-smi shows CUDA 12, or the GPU's compute capability is below 7.5 "
            "(V100, P100, GTX 10xx); never both"
        ) from error
    except Exception as error:
        cure = "; set CUPY_CACHE_DIR to a folder that can be written" * isinstance(error, OSError)
        raise GpuSetupError(f"{prefix}: CuPy does not import ({error}){cure}") from error
    reason = "none is visible"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        count = 0
        reason = str(error)
    if count == 0:
        _check_driver(cupy, prefix)
        raise BackendUnavailableError(
            f"{prefix}: CuPy finds no GPU ({reason}). Install an NVIDIA driver so that nvidia-smi "
            "lists the card; start a container with --gpus all"
        )
    if device is not None and not 0 <= device < count:
        raise BackendUnavailableError(
            f"{prefix}: there is no GPU {device}; choose a device from 0 to {count - 1}"
        )
    if cupy.cuda.runtime.runtimeGetVersion() >= 13000:
        capability = int(cupy.cuda.Device(device).compute_capability)
        if capability < _LEAST_FOR_CUDA_13:
            raise GpuSetupError(
                f"{prefix}: CUDA 13 cannot compile for this GPU, of compute capability "
                f"{capability / 10}. Run pip uninstall cupy-cuda13x, and then pip install "
                "'.[cuda12]' in the gpu_mimo checkout"
            )
    return cupy


class GpuBackend(Backend):
    def __init__(self, device: int | None) -> None:
        self.xp = load_cupy(self.name, device)
        self._device = device

    def scope(self) -> AbstractContextManager[Any]:
        return on_device(self._device)

    def describe(self) -> str:
        with self.scope():
            index = self.xp.cuda.Device().id
        name = self.xp.cuda.runtime.getDeviceProperties(index)["name"].decode()
        return f"GPU {index}, {name}, CuPy {self.xp.__version__}"


class CupyBackend(GpuBackend, ArrayBackend):
    name = "cupy"
    chunk_bytes = streamed_bytes = 64 << 20  # many small launches need large blocks
