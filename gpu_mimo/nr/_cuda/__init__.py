"""The receiver as CUDA kernels of its own, on the ``cuda`` back end."""
