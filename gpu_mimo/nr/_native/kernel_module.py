"""The receiver's part of the compiled module."""

from __future__ import annotations

from functools import cache
from typing import Any

from .. import _rules
from .._data import _gain, _tracking, _verdict
from .._estimation import _antennas, _delay, _doppler, _presence
from .._radio import _recording
from .._rules import settings
from .._setup import _windows


@cache
def kernels_of(module: Any) -> Any:
    """With the array code's constants set; see kernels/constants.hpp."""
    estimation = (_windows, _delay, _antennas, _presence, _doppler)
    data = (_gain, _tracking, _verdict)
    module.uplink.set_constants(_rules.constants(settings, _recording, *estimation, *data))
    return module.uplink
