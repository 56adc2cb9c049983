"""The 5G uplink shared channel of 3GPP TS 38.211: from a slot's samples to each user's bytes."""

from .._core.names import publish as _publish
from . import _upgrades
from ._capture import Received
from ._cell import Cell
from ._demodulate import demodulate
from ._receiver import Receiver
from ._slot import Slot
from ._standard._config import Dmrs, User, cyclic_prefixes, dmrs_symbols
from ._standard._grant import Grant, Uci
from ._standard._pusch import Pusch
from ._standard._scheduled import Scheduled
from ._standard._sequences import scrambling_sequence
from ._transport import TransportCode
from ._transport_block import Control, TransportBlock

__all__ = [
    "Cell",
    "Control",
    "Dmrs",
    "Grant",
    "Pusch",
    "Received",
    "Receiver",
    "Scheduled",
    "Slot",
    "TransportBlock",
    "TransportCode",
    "Uci",
    "User",
    "cyclic_prefixes",
    "demodulate",
    "dmrs_symbols",
    "scrambling_sequence",
]
_publish(globals())
_upgrades.answer_to_former_names()
