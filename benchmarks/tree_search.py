"""K-best with a list of 64 beside Sionna's and our other methods, without a code and with one.

Every vector has a channel of its own, and the SNR is that of all streams at one antenna.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from sionna.phy.mimo import KBestDetector
from timing import interleaved, keep_freed_memory, ms, print_header, print_row

import gpu_mimo as gm
from gpu_mimo._simulation.slots import rayleigh, transmit

LIST_SIZE = 64
VECTORS = 2048
CODEWORDS = 512
PIECE = 64  # vectors that Sionna takes at a time, whose candidates then stay in the cache
OURS = {name: gm.Detector(name, "16qam") for name in ("mmse", "ep", "kbest")}
RATES = (0.75, 0.5)
# Antennas, streams, correlation between antennas, and the SNR without a code and at each rate.
CASES = [
    (4, 4, 0, (20, 16, 11)),
    (8, 8, 0, (19, 16, 11.5)),
    (16, 16, 0, (19, 16, 12)),
    (16, 8, 0.8, (17, 13, 9.5)),
]


def sionnas(streams: int) -> Any:
    """With hard output, which is its fastest."""
    detector = KBestDetector("bit", streams, LIST_SIZE, "qam", 4, hard_out=True)

    def detect(channel: Any, received: Any, noise_var: float) -> Any:
        y, h = torch.from_numpy(received), torch.from_numpy(channel)
        covariance = noise_var * torch.eye(y.shape[-1], dtype=y.dtype)
        pieces = zip(y.split(PIECE), h.split(PIECE), strict=True)
        return torch.cat([detector(*piece, covariance) for piece in pieces]).int()

    return detect


def main() -> None:
    keep_freed_memory()
    print("Symbol errors; block errors at rate 3/4 and 1/2; microseconds a vector, ours with LLRs")
    print_header(["case", *OURS, "Sionna K-best", "its time over ours"])
    for m, k, correlation, levels in CASES:
        uncoded_db, *coded_db = levels
        theirs = sionnas(k)
        link: Any = {"antennas": m, "streams": k, "correlation": correlation, "snr_per": "antenna"}
        run: Any = partial(gm.simulate, **link, target_errors=10**9)
        uncoded = run({**OURS, "Sionna": theirs}, uncoded_db, max_bits=400_000)
        coded = [
            run(OURS, snr, code_rate=rate, max_bits=CODEWORDS * int(1152 * rate))
            for snr, rate in zip(coded_db, RATES, strict=True)
        ]
        rng = np.random.default_rng(0)
        slot = transmit(rng, rayleigh(rng, VECTORS, m, k, correlation), 1, "16qam", 10)
        given = (slot.channel, slot.received[0], slot.noise_var)
        calls = {name: partial(llrs, detector, *given) for name, detector in OURS.items()}
        times = interleaved({**calls, "Sionna": partial(theirs, *given)}, 3)
        blocks = [f"{high.bler:.0%}, {low.bler:.0%}; " for high, low in zip(*coded, strict=True)]
        cells = (
            f"{point.ser:.2%}; {block}{ms(times[point.method] * 1e3 / VECTORS)}"
            for point, block in zip(uncoded, [*blocks, ""], strict=True)
        )
        case = f"{m}x{k}{' correlated' * bool(correlation)}, {', '.join(map(str, levels))} dB"
        print_row(case, *cells, f"{times['Sionna'] / times['kbest']:.0f}")


def llrs(detector: gm.Detector, *given: Any) -> Any:
    return detector.detect(*given).llrs


if __name__ == "__main__":
    with torch.no_grad():
        main()
