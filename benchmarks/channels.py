"""3GPP channels, from Sionna."""

from __future__ import annotations

from typing import Any

import numpy as np

CARRIER_HZ = 3.5e9
SPACING_HZ = 30e3


def urban(users: int, rows: int, columns: int, batch: int, kmh: float = 30) -> Any:
    """TR 38.901 UMi without path loss or shadowing, to a cross-polarised panel; newly drawn."""
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import AntennaArray, UMi

    model = UMi(
        carrier_frequency=CARRIER_HZ,
        o2i_model="low",
        ut_array=AntennaArray(1, 1, "single", "V", "omni", CARRIER_HZ),
        bs_array=AntennaArray(rows, columns, "dual", "cross", "38.901", CARRIER_HZ),
        direction="uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
    )
    speeds = {"min_ut_velocity": kmh / 3.6, "max_ut_velocity": kmh / 3.6}
    model.set_topology(*gen_single_sector_topology(batch, users, "umi", **speeds))
    return model


def urban_slot(subcarriers: int, users: int) -> Any:
    """(subcarrier, 64, user) at one instant, each user at unit mean power."""
    from sionna.phy import config
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

    config.seed = 0
    gains, delays = urban(users, 4, 8, 1)(1, 1.0)
    frequencies = subcarrier_frequencies(subcarriers, SPACING_HZ)
    response = cir_to_ofdm_channel(frequencies, gains, delays, normalize=True)
    return np.ascontiguousarray(response[0, 0, :, :, 0, 0].numpy().transpose(2, 0, 1))
