"""Makes our operators known to PyTorch."""

from __future__ import annotations


def register_operators() -> None:
    """Before a traced or exported model is loaded. A call that needs them does this itself."""
    from .._gradients import detection_operators  # noqa: F401
    from . import operators  # noqa: F401
