"""Drop-ins for Sionna 2.2, with its signatures and results::

    bits = gpu_mimo.sionna.PUSCHReceiver(transmitter)(y)

A stream that cannot be recovered gets symbol 0 and a huge finite variance, which makes its LLRs 0.
The classes derive from Sionna's, and import it when they are first named.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .._core.names import publish as _publish
from ._equalizers import lmmse_equalizer, zf_equalizer
from ._fallback import FallbackWarning
from ._patching import patch, unpatch

if TYPE_CHECKING:
    from ._belief_propagation import LDPCBPDecoder
    from ._decoders import LDPC5GDecoder, TBDecoder
    from ._detectors import EPDetector, KBestDetector, MMSEPICDetector
    from ._linear import LinearDetector
    from ._pusch import PUSCHReceiver
    from ._resource_grid import LMMSEEqualizer, ZFEqualizer

__all__ = [
    "EPDetector",
    "FallbackWarning",
    "KBestDetector",
    "LDPC5GDecoder",
    "LDPCBPDecoder",
    "LMMSEEqualizer",
    "LinearDetector",
    "MMSEPICDetector",
    "PUSCHReceiver",
    "TBDecoder",
    "ZFEqualizer",
    "lmmse_equalizer",
    "patch",
    "unpatch",
    "zf_equalizer",
]

_CLASSES = {
    "LDPCBPDecoder": "_belief_propagation",
    "LMMSEEqualizer": "_resource_grid",
    "ZFEqualizer": "_resource_grid",
    "LDPC5GDecoder": "_decoders",
    "TBDecoder": "_decoders",
    "EPDetector": "_detectors",
    "KBestDetector": "_detectors",
    "MMSEPICDetector": "_detectors",
    "LinearDetector": "_linear",
    "PUSCHReceiver": "_pusch",
}


def __getattr__(name: str) -> Any:
    if name not in _CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = importlib.import_module(f".{_CLASSES[name]}", __name__)
    except ModuleNotFoundError as error:
        raise ImportError(f"{name} needs Sionna: install gpu_mimo with its sionna extra") from error
    globals()[name] = getattr(module, name)
    _publish(globals())
    return globals()[name]
