"""Puts the drop-ins under Sionna's own names."""

from __future__ import annotations

import importlib
from typing import Any

_DETECTORS = ("LinearDetector", "EPDetector", "KBestDetector", "MMSEPICDetector")
_NAMES = {
    "mimo": ("lmmse_equalizer", "zf_equalizer", *_DETECTORS),
    "ofdm": ("LMMSEEqualizer", "ZFEqualizer", *_DETECTORS),
    "fec.ldpc": ("LDPCBPDecoder", "LDPC5GDecoder"),
    "nr": ("TBDecoder", "PUSCHReceiver"),
}
_replaced: dict[tuple[Any, str], Any] = {}


def patch() -> None:
    """Give Sionna's names to the drop-ins, for all that a script imports from it afterwards.

    Raises:
        ImportError: If Sionna is not installed.
    """
    drop_ins = importlib.import_module(__package__ or "")
    ours = {name: getattr(drop_ins, name) for names in _NAMES.values() for name in names}
    for package, names in _NAMES.items():
        public = importlib.import_module(f"sionna.phy.{package}")
        for name in names:
            original = getattr(public, name)
            if original is ours[name]:
                continue
            for module in public, importlib.import_module(original.__module__):
                _replaced[module, name] = original
                setattr(module, name, ours[name])


def unpatch() -> None:
    """Undo ``patch``. Names that were imported meanwhile, and blocks that were built, stay ours."""
    while _replaced:
        (module, name), original = _replaced.popitem()
        setattr(module, name, original)
