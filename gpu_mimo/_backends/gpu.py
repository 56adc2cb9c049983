"""Reaching a GPU through CuPy, and the ``cupy`` back end."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

from .._core.arrays import on_device
from .._core.backend import Backend, BackendUnavailableError
from .._core.types import Module
from .array.backend import ArrayBackend


def load_cupy(backend: str, device: int | None) -> Module:
    """Import CuPy, or say why ``backend`` cannot run on ``device``."""
    prefix = f"the {backend} back end is unavailable"
    try:
        import cupy
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        reason = "CuPy is not installed" if missing else f"CuPy does not import ({error})"
        raise BackendUnavailableError(
            f"{prefix}: {reason}. In the gpu_mimo checkout run pip install '.[cuda13]', or "
            "'.[cuda12]' if nvidia-smi shows CUDA 12; never both"
        ) from error
    try:
        count, reason = cupy.cuda.runtime.getDeviceCount(), "none is visible"
    except RuntimeError as error:
        count, reason = 0, str(error)
    if count == 0:
        raise BackendUnavailableError(
            f"{prefix}: CuPy finds no GPU ({reason}). Install an NVIDIA driver so that nvidia-smi "
            "lists the card; start a container with --gpus all"
        )
    if device is not None and not 0 <= device < count:
        raise BackendUnavailableError(
            f"{prefix}: there is no GPU {device}; choose a device from 0 to {count - 1}"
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
    block_bytes = streamed_bytes = 64 << 20  # many small launches need large blocks
