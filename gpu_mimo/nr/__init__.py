"""The 5G uplink shared channel of 3GPP TS 38.211: from a slot's samples to each user's LLRs."""

from ._config import Dmrs, User, cyclic_prefixes, dmrs_symbols
from ._receiver import Receiver
from ._samples import demodulate
from ._sequences import scrambling_sequence
from ._slot import Slot

__all__ = [
    "Dmrs",
    "Receiver",
    "Slot",
    "User",
    "cyclic_prefixes",
    "demodulate",
    "dmrs_symbols",
    "scrambling_sequence",
]
