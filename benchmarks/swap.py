"""Drop-ins that give Sionna's own numbers, beside Sionna's blocks and in whole links."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.fec import ldpc
from timing import interleaved, keep_freed_memory, ms, print_header, print_row

import gpu_mimo as gm


def compare(name: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> None:
    times = interleaved({"ours": ours, "theirs": theirs}, rounds=3)
    ratio = times["theirs"] / times["ours"]
    print_row(name, ms(times["ours"]), ms(times["theirs"]), f"{ratio:.1f}")


def decoders() -> None:
    encoder = ldpc.LDPC5GEncoder(1024, 2048)
    logits = 4 * encoder(torch.randint(2, (64, 1024)).float()) - 2 + 2 * torch.randn(64, 2048)
    for options in (
        {},
        {"cn_update": "boxplus"},
        {"cn_update": "minsum", "hard_out": False},
        {"cn_schedule": "layered", "num_iter": 3},
    ):
        kinds: Any = gm.sionna.LDPC5GDecoder, ldpc.LDPC5GDecoder
        compare(
            f"decoder {options}", *(partial(kind(encoder, **options), logits) for kind in kinds)
        )


def equalizers() -> None:
    grid = ofdm.ResourceGrid(14, 192, 30e3, 16, 1, 0, (0, 0), False, "kronecker", [2, 11])
    streams = mimo.StreamManagement(np.ones((1, 16), int), 1)
    h = torch.randn(1, 1, 64, 16, 1, 14, 192, dtype=torch.complex64)
    inputs = h.sum(dim=(3, 4)), h, torch.tensor(0.01), torch.tensor(0.1)
    for name in "LMMSEEqualizer", "ZFEqualizer":
        blocks = (getattr(module, name)(grid, streams) for module in (gm.sionna, ofdm))
        compare(f"{name}, 64x16", *(partial(block, *inputs) for block in blocks))


def link(antennas: int, users: int) -> Callable[[], float]:
    """A script written against Sionna's names. It gives a batch's bit error rate."""
    config.seed = 0  # for the pilots
    grid = ofdm.ResourceGrid(14, 64, 30e3, users, 1, 0, (0, 0), False, "kronecker", [2, 11])
    streams = mimo.StreamManagement(np.ones((1, users), int), 1)
    encoder = ldpc.LDPC5GEncoder(2 * grid.num_data_symbols, 4 * grid.num_data_symbols)
    decoder = ldpc.LDPC5GDecoder(encoder)
    air = channel.OFDMChannel(channel.RayleighBlockFading(1, antennas, users, 1), grid)
    estimator = ofdm.LSChannelEstimator(grid)
    equalizer = ofdm.LMMSEEqualizer(grid, streams)
    mapper = mapping.Mapper("qam", 4)
    demapper = mapping.Demapper("app", "qam", 4)
    to_grid = ofdm.ResourceGridMapper(grid)
    no = torch.tensor(antennas / 18)  # in the waterfall

    def run() -> float:
        config.seed = 0
        bits = mapping.BinarySource()([64 // users, users, 1, encoder.k])
        y = air(to_grid(mapper(encoder(bits))), no)
        found = decoder(demapper(*equalizer(y, *estimator(y, no), no)))
        return float((found != bits).float().mean())

    return run


def links() -> None:
    for antennas, users in (8, 4), (32, 8):
        theirs = link(antennas, users)
        gm.sionna.patch()
        ours = link(antennas, users)
        gm.sionna.unpatch()
        compare(f"link {antennas}x{users}, BER {ours():.5f} and {theirs():.5f}", ours, theirs)


def main() -> None:
    keep_freed_memory()
    print_header(["ms", "gpu_mimo", "Sionna", "ratio"])
    decoders()
    equalizers()
    links()


if __name__ == "__main__":
    main()
