"""Each method's coded error rate and time, beside Sionna's expectation propagation.

Every vector has a Rayleigh channel of its own, and each stream a 5G LDPC codeword of 1152 bits. The
noise variance is K / 10^(SNR/10).
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import EPDetector
from timing import interleaved, keep_freed_memory, ms, print_header, print_row
from uplink import threshold

import gpu_mimo as gm

LENGTH = 1152
# Antennas, streams, correlation at both ends, bits per symbol, and MMSE's rough thresholds.
CASES = [
    (4, 4, 0, 4, (12.5, 18.5)),
    (8, 8, 0, 4, (13.5, 20.0)),
    (16, 16, 0, 4, (13.5, 20.5)),
    (32, 16, 0.7, 4, (12.5, 17.5)),
    (8, 8, 0, 2, (5.0, 11.0)),
    (8, 8, 0, 6, (20.0, 27.5)),
]
METHODS = ("mmse", "mmse-sic", "ep")
Detect = Callable[[Any, Any, float], Any]


def detectors(bits: int) -> dict[str, Detect]:
    """Each takes y, h and the noise variance, and gives Sionna's logits."""

    def ours(detector: gm.Detector, y: Any, h: Any, noise: float) -> Any:
        return -detector.detect(h, y, noise).llrs

    def theirs(y: Any, h: Any, noise: float) -> Any:
        covariance = noise * torch.eye(y.shape[-1], dtype=y.dtype)
        pieces = zip(y.split(512), h.split(512), strict=True)  # which stay in the cache
        return torch.cat([sionna(*piece, covariance) for piece in pieces])

    sionna = EPDetector("bit", bits)
    found = {name: partial(ours, gm.Detector(name, f"{2**bits}qam")) for name in METHODS}
    return {**found, "Sionna EP": theirs}


class Link:
    def __init__(
        self, m: int, k: int, correlation: float, bits: int, rate: float, blocks: int
    ) -> None:
        def root(size: int) -> Any:
            distance = (torch.arange(size)[:, None] - torch.arange(size)).abs()
            return torch.linalg.cholesky(torch.tensor(float(correlation)) ** distance).cfloat()

        torch.manual_seed(0)
        encoder = LDPC5GEncoder(int(LENGTH * rate), LENGTH)
        self.decoder = gm.sionna.LDPC5GDecoder(encoder, in_integers=True)
        self.sent = torch.randint(2, (blocks // k, k, encoder.k)).float()
        x = Mapper("qam", bits)(encoder(self.sent)).mT.reshape(-1, k, 1)
        self.h = root(m) @ torch.randn(len(x), m, k, dtype=x.dtype) @ root(k).T
        self.clean = (self.h @ x)[..., 0]
        self.noise = torch.randn(len(x), m, dtype=x.dtype)

    def arguments(self, snr_db: float) -> tuple[Any, Any, float]:
        noise = self.h.shape[-1] / 10 ** (snr_db / 10)
        return self.clean + noise**0.5 * self.noise, self.h, noise

    def block_errors(self, detect: Detect, snr_db: float) -> float:
        logits = detect(*self.arguments(snr_db)).unflatten(0, (len(self.sent), -1)).transpose(1, 2)
        return float((self.decoder(logits.flatten(2)) != self.sent).any(-1).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=256)
    blocks = parser.parse_args().blocks
    keep_freed_memory()
    print("Each cell: dB for 10% block errors at rate 1/2 and at 3/4; microseconds a vector")
    print_header(["case", *METHODS, "Sionna EP", "its time over ours"])
    for m, k, correlation, bits, starts in CASES:
        rivals = detectors(bits)
        found: dict[str, list[str]] = {name: [] for name in rivals}
        for rate, start in zip((0.5, 0.75), starts, strict=True):
            link = Link(m, k, correlation, bits, rate, blocks)
            for name, detect in rivals.items():
                snr = threshold(partial(link.block_errors, detect), start)
                found[name].append(f"{snr:.1f}")
                start = round(2 * snr) / 2
        given = link.arguments(start)
        times = interleaved({name: partial(call, *given) for name, call in rivals.items()}, 3)
        cells = (
            f"{', '.join(found[name])}; {ms(times[name] * 1e3 / len(link.h))}" for name in rivals
        )
        case = f"{m}x{k}{' correlated' * bool(correlation)}, {2**bits}-QAM"
        print_row(
            case.replace(" 4-QAM", " QPSK"), *cells, f"{times['Sionna EP'] / times['ep']:.0f}"
        )


if __name__ == "__main__":
    with torch.no_grad():
        main()
