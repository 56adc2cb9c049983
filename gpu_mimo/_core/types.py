"""Names shared by every layer."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
"""A NumPy or CuPy array; at the public interface also PyTorch, Dask or any array-like."""

Module: TypeAlias = Any
"""The ``numpy`` or the ``cupy`` module."""

Shape: TypeAlias = tuple[int, ...]
