"""5G uplink cases, with Sionna's transmitter and channels, and the receivers to compare on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import channels
import torch
from sionna.phy import nr
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL

SYMBOL_RATE = 28e3


class Case(NamedTuple):
    """Four users at 30 kHz and 3.5 GHz, with DMRS type 1 and one additional position."""

    antennas: int
    layers: int
    model: str
    """``UMi``, or the letter of a TDL model."""
    spread_ns: float = 300
    kmh: float = 30
    prbs: int = 8
    mcs: int = 14

    def transmitter(self) -> Any:
        configs = []
        for user in range(4):
            config = nr.PUSCHConfig()
            config.carrier.subcarrier_spacing = 30
            config.carrier.n_size_grid = self.prbs
            config.num_antenna_ports = config.num_layers = config.dmrs.length = self.layers
            config.dmrs.additional_position = 1
            config.tb.mcs_index = self.mcs
            config.dmrs.dmrs_port_set = list(range(user * self.layers, (user + 1) * self.layers))
            config.n_rnti = user + 1
            configs.append(config)
        return nr.PUSCHTransmitter(configs)

    def channel(self, batch: int, users: int = 4) -> Any:
        """(batch, 1, antenna, user, layer, symbol, subcarrier), each link at unit mean power."""
        if self.model == "UMi":
            model = channels.urban(users, 2, self.antennas // 4, batch, self.kmh)
            links = [model(14, SYMBOL_RATE)]
        else:
            speed = self.kmh / 3.6
            ends = {"num_rx_ant": self.antennas, "num_tx_ant": self.layers}
            model = TDL(
                self.model,
                self.spread_ns * 1e-9,
                channels.CARRIER_HZ,
                min_speed=speed,
                max_speed=speed,
                **ends,
            )
            links = [model(batch, 14, SYMBOL_RATE) for _ in range(users)]
        frequencies = subcarrier_frequencies(12 * self.prbs, channels.SPACING_HZ)
        return torch.cat(
            [cir_to_ofdm_channel(frequencies, *link, normalize=True) for link in links], dim=3
        )


A = Case(32, 1, "UMi")
B = Case(64, 2, "C")


def through(h: Any, x: Any) -> Any:
    return (h * x[:, None, None]).sum(dim=(3, 4))


def noisy(y: Any, snr_db: float) -> tuple[Any, float]:
    no = 10 ** (-snr_db / 10)
    return y + no**0.5 * torch.randn_like(y), no


def threshold(error_rate: Callable[[float], float], start: float, step: float = 0.5) -> float:
    """The SNR of 10% block errors, between the two points of a grid that straddle it."""
    snr = start
    rate = error_rate(start)
    step = step if rate > 0.1 else -step
    for _ in range(40):
        next_rate = error_rate(snr + step)
        if (next_rate > 0.1) != (rate > 0.1):
            return snr + step * (rate - 0.1) / (rate - next_rate)
        snr = snr + step
        rate = next_rate
    return float("inf")
