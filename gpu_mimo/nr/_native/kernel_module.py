"""The receiver's part of the compiled module."""

from __future__ import annotations

from functools import cache
from typing import Any

from .. import _rules
from .._coding import _ldpc, _scaling
from .._data import _gain, _tracking, _verdict
from .._estimation import _antennas, _delay, _doppler, _presence
from .._radio import _recording
from .._rules import settings
from .._setup import _windows
from .._standard import _base_graphs


@cache
def kernels_of(module: Any) -> Any:
    """With the array code's constants set; see kernels/constants.hpp."""
    estimation = (_windows, _delay, _antennas, _presence, _doppler)
    data = (_gain, _tracking, _verdict)
    coding = (_base_graphs, _scaling, _ldpc)
    constants = _rules.constants(settings, _recording, *estimation, *data, *coding)
    module.uplink.set_constants(constants)
    return module.uplink
