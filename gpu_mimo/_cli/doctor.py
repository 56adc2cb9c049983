"""Check each back end against known answers, and say how to get the missing ones."""

from __future__ import annotations

import argparse
import platform
import sys

import numpy as np

from .. import __version__
from .._backends import NAMES, get_backend, gpu
from .._backends.selftest import SelfTestError, check
from .._core.backend import BackendUnavailableError, Spec
from . import options

_SINGLE = np.dtype(np.complex64)
_DOUBLE = np.dtype(np.complex128)
_CHECKS = (
    Spec(_SINGLE, 64, 16),
    Spec(_SINGLE, 61, 13, mmse=True),
    Spec(_SINGLE, 16, 16, mmse=True, orders=(4,) * 16),
    Spec(_SINGLE, 8, 4, mmse=True, orders=(4,) * 4, iterations=3),
    Spec(_DOUBLE, 12, 5),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_hardware(parser, backend=False)


def _report_versions() -> bool:
    """Returns True if they do not go together."""
    cupy = sys.modules.get("cupy")
    if cupy is None:
        return False
    try:
        found = gpu.versions(cupy)
    except Exception as error:  # NVRTC is only looked for now
        print(
            f"CuPy {cupy.__version__}: cannot tell its CUDA versions "
            f"({' '.join(str(error).split())[:200]})"
        )
        return False
    print(
        f"CuPy {cupy.__version__}, {found}"
        + (f"\nMISMATCH: {found.mismatch}" if found.mismatch else "")
    )
    return bool(found.mismatch)


def run(args: argparse.Namespace) -> int:
    print(f"gpu_mimo {__version__}, Python {platform.python_version()}, {platform.platform()}")
    working = []
    failed = False
    for name in NAMES:
        try:
            backend = get_backend(name, args.threads, args.device)
            for spec in _CHECKS:
                check(backend, spec)
        except BackendUnavailableError as error:
            print(f"{name:7} unavailable  {str(error).split('unavailable: ', 1)[-1]}")
        except SelfTestError as error:
            print(f"{name:7} FAILED       {error}")
            failed = True
        else:
            print(f"{name:7} ok           {backend.describe()}; {len(_CHECKS)} known answers right")
            working.append(name)
    failed |= _report_versions()
    print(f"best that works: {working[0] if working else 'none'}")
    return int(failed)
