"""PyTorch's operators and their gradients. docs/gradients.md has the formulas.

The forward pass is the usual one. The backward pass is array code on the back end's own
elimination, with kernels for the usual case. Only ``operator``, ``detection_operators`` and
``result`` import PyTorch.
"""
