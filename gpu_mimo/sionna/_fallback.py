"""How a drop-in says that it is not doing the work."""

from __future__ import annotations

import warnings
from typing import Any

from ._tensors import uncompiled

ALTERED = "a subclass replaces one of its steps"
GRADIENTS = "gradients are wanted"


class FallbackWarning(UserWarning):
    """A drop-in runs Sionna's own code, at Sionna's speed."""


@uncompiled
def fall_back(block: Any, reason: str, instead: str = "runs Sionna's own code") -> None:
    """Once for each block and reason."""
    said = vars(block).setdefault("_said", set())
    if reason not in said:
        said.add(reason)
        warnings.warn(f"{type(block).__name__} {instead}, since {reason}", FallbackWarning, 3)


def falls_back(block: Any, obstacles: dict[str, bool]) -> bool:
    """Whether one of these reasons holds. It says the first."""
    for reason, holds in obstacles.items():
        if holds:
            fall_back(block, reason)
            return True
    return False
