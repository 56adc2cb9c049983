"""The receiver's scalar decisions, as C++ that both the ``native`` and the CUDA kernels compile.

Each file names the array code that it is tested against. The names in capitals are that code's
constants, so that the back ends cannot drift apart. ``Real``, ``Cx``, ``DEVICE`` and a few small
functions come from ``_cuda/kernels/rules.cuh`` or ``_native/kernels/rules.hpp``.
"""

from __future__ import annotations

from pathlib import Path
from types import ModuleType

FOLDER = Path(__file__).parent


def constants(*modules: ModuleType) -> dict[str, int | float]:
    """The public numbers of these modules."""
    return {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if name.isupper() and name[0] != "_" and isinstance(value, int | float)
    }
