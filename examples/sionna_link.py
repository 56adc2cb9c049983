"""A 5G LDPC-coded uplink over a 3GPP CDL-C channel in Sionna, with its equalizer and with ours.

Both see the same transmissions. Needs Sionna 2.2.
"""

from __future__ import annotations

import argparse
import time
from collections import Counter
from typing import Any

import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import gpu_mimo.sionna

CARRIER_HZ = 3.5e9
STREAMS = 4
BITS_PER_SYMBOL = 4


def array(antennas: int, pattern: str) -> Any:
    return AntennaArray(1, antennas // 2, "dual", "cross", pattern, CARRIER_HZ)


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--antennas", type=int, default=32)
    parser.add_argument("--snr", type=float, default=0.0, help="dB per stream and antenna")
    parser.add_argument("--batches", type=int, default=5, help="of 16 slots each")
    args = parser.parse_args()
    config.seed = 1

    grid = ofdm.ResourceGrid(
        num_ofdm_symbols=14,
        fft_size=48,
        subcarrier_spacing=30e3,
        num_streams_per_tx=STREAMS,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11],
    )
    streams = mimo.StreamManagement(np.array([[1]]), STREAMS)
    coded = int(grid.num_data_symbols) * BITS_PER_SYMBOL
    encoder = LDPC5GEncoder(coded // 2, coded)
    decoder = LDPC5GDecoder(encoder, hard_out=True)
    mapper = mapping.Mapper("qam", BITS_PER_SYMBOL)
    placer = ofdm.ResourceGridMapper(grid)
    demapper = mapping.Demapper("app", "qam", BITS_PER_SYMBOL)
    model = CDL(
        "C", 100e-9, CARRIER_HZ, array(STREAMS, "omni"), array(args.antennas, "38.901"), "uplink"
    )
    air = channel.OFDMChannel(model, grid, normalize_channel=True)
    estimator = ofdm.LSChannelEstimator(grid, interpolation_type="lin_time_avg")
    equalizers = {
        "Sionna": ofdm.OFDMEqualizer(mimo.lmmse_equalizer, grid, streams),
        "gpu_mimo": ofdm.OFDMEqualizer(gpu_mimo.sionna.lmmse_equalizer, grid, streams),
    }

    noise = torch.tensor(10 ** (-args.snr / 10), device=config.device)
    errors: Counter[str] = Counter()
    times: dict[str, list[float]] = {name: [] for name in equalizers}
    for _ in range(args.batches):
        bits = mapping.BinarySource()([16, 1, STREAMS, coded // 2])
        received = air(placer(mapper(encoder(bits))), noise)
        estimate, estimate_variance = estimator(received, noise)
        for name, equalizer in equalizers.items():
            start = now()
            symbols, variance = equalizer(received, estimate, estimate_variance, noise)
            times[name].append(now() - start)
            errors[name] += int((decoder(demapper(symbols, variance)) != bits).any(-1).sum())

    blocks = args.batches * 16 * STREAMS
    for name in equalizers:
        print(
            f"{name:9} block error rate {errors[name] / blocks:.3f} ({errors[name]} of {blocks}), "
            f"OFDMEqualizer {np.median(times[name]) * 1e3:.0f} ms a batch"
        )


if __name__ == "__main__":
    main()
