"""The ``cuda`` back end: fused kernels, compiled by CuPy."""
