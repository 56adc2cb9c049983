"""Launches the receiver's CUDA kernels, which lie beside each step's array code."""
