"""Complex numbers from parts that are stored apart."""

from __future__ import annotations

import numpy as np

from .._core.arrays import Origin, as_array, complex_dtype, module_of, move
from .._core.checks import whole_number
from .._core.types import Array


def from_iq(values: Array, imag: Array | None = None, *, axis: int = -1) -> Array:
    """Join real and imaginary parts: along an ``axis`` of length 2, or ``values`` with ``imag``.

    The result is complex64 if that holds the parts exactly, as for int16 and float16.

    Raises:
        ValueError: If ``axis`` does not have length 2, or the parts are complex or differ in shape.

    >>> from_iq([[1, 2], [3, 4]]).tolist(), from_iq([1, 3], [2, 4]).tolist()
    ([(1+2j), (3+4j)], [(1+2j), (3+4j)])
    """
    origin = Origin.of(values, imag)
    with origin.scope():
        real = as_array(values, "values")
        if imag is None:
            axis = whole_number("axis", axis, -real.ndim, real.ndim - 1)
            if real.shape[axis] != 2:
                raise ValueError(f"axis {axis} of {real.shape} must have length 2: real, imaginary")
            parts = module_of(real).moveaxis(real, axis, 0)
            real = parts[0, ...]
            imag = parts[1, ...]
        real, imag = (move(as_array(part, "imag"), origin.xp) for part in (real, imag))
        if real.shape != imag.shape or "c" in (real.dtype.kind, imag.dtype.kind):
            raise ValueError(
                f"the parts must be real and of one shape, not {real.dtype} {real.shape} and "
                f"{imag.dtype} {imag.shape}"
            )
        dtype = complex_dtype(real.dtype, imag.dtype)
        both = origin.xp.empty((*real.shape, 2), np.finfo(dtype).dtype)
        both[..., 0] = real
        both[..., 1] = imag
        return origin.give(both.view(dtype)[..., 0])
