"""Massive-MIMO OFDM detection by projection elimination, on GPU and CPU."""

from . import nr, ofdm, sionna
from ._backends import available_backends
from ._core.backend import BackendUnavailableError
from ._core.capture import release_graph_memory
from ._core.names import publish as _publish
from ._detector import Detector, Prepared
from ._functions.iq import from_iq
from ._functions.least_squares import inverse_vectors, qr, solve
from ._functions.modulation import modulate
from ._functions.noise import estimate_covariance, estimate_noise
from ._functions.precoding import precode
from ._functions.registration import register_operators
from ._result import Result
from ._simulation.error_rates import ErrorRate, simulate

__version__ = "0.1.0"

__all__ = [
    "BackendUnavailableError",
    "Detector",
    "ErrorRate",
    "Prepared",
    "Result",
    "available_backends",
    "estimate_covariance",
    "estimate_noise",
    "from_iq",
    "inverse_vectors",
    "modulate",
    "nr",
    "ofdm",
    "precode",
    "qr",
    "register_operators",
    "release_graph_memory",
    "simulate",
    "sionna",
    "solve",
]
_publish(globals())
