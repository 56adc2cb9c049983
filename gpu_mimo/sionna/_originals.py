"""Sionna's names as they were at our import, since a script may then put drop-ins under them."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import sionna.phy.fec.ldpc
import sionna.phy.nr

mimo: Any = SimpleNamespace(**vars(sionna.phy.mimo))
ofdm: Any = SimpleNamespace(**vars(sionna.phy.ofdm))
ldpc: Any = SimpleNamespace(**vars(sionna.phy.fec.ldpc))
sionna_nr: Any = SimpleNamespace(**vars(sionna.phy.nr))
