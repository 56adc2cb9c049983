"""What _synchronization/fft.cuh can transform."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._backends.cuda.tiling import DeviceLimits

_LARGEST_RADIX = 13  # whose butterfly still fits a thread's registers
_VOTES = 8  # real numbers beside the window in `despread`: one for each warp


def shared_bytes(size: int, dtype: np.dtype[Any]) -> int:
    """Of the largest kernel that holds a window; see `padded` in the kernels."""
    return (size + size // 16 + size // 256 + _VOTES // 2) * dtype.itemsize


def has_transform(size: int, dtype: np.dtype[Any]) -> bool:
    """Whether a window fits shared memory, and its size has only small factors."""
    rest = size
    for factor in range(2, _LARGEST_RADIX + 1):
        while rest % factor == 0:
            rest //= factor
    return rest == 1 and shared_bytes(size, dtype) <= DeviceLimits().shared_bytes
