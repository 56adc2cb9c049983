"""What kernels/fft.cuh can transform."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._backends.cuda.tiling import DeviceLimits

_LARGEST_RADIX = 13  # whose butterfly still fits a thread's registers
_PADDING = 1 + 1 / 16 + 1 / 256  # see `padded` in the kernels


def has_transform(size: int, dtype: np.dtype[Any]) -> bool:
    """Whether a window fits shared memory, and its size has only small factors."""
    rest = size
    for factor in range(2, _LARGEST_RADIX + 1):
        while rest % factor == 0:
            rest //= factor
    return rest == 1 and size * _PADDING * dtype.itemsize <= DeviceLimits().shared_bytes
