"""The receiver's part of the compiled module."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..._core import shrinkage
from .. import _kernel_settings
from .._channel_estimation import _doppler, _dtx, _estimator, _least_squares, _pdp
from .._coding import _ldpc, _scaling
from .._noise_estimation import _antennas, _irc
from .._phase_tracking import _cpe, _gain
from .._setup import _windows
from .._standard import _base_graphs
from .._synchronization import _recording
from .._variance_check import _evm


@cache
def kernels_of(module: Any) -> Any:
    """With the array code's constants set; see constants.hpp."""
    estimation = (_windows, _least_squares, _pdp, _dtx, _doppler, _estimator)
    noise = (_antennas, _irc, shrinkage)
    data = (_gain, _cpe, _evm)
    coding = (_base_graphs, _scaling, _ldpc)
    constants = _kernel_settings.constants(
        _kernel_settings, _recording, *estimation, *noise, *data, *coding
    )
    module.uplink.set_constants(constants)
    return module.uplink
