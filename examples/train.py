"""Train a channel denoiser through the detector, with a loss on the LLRs.

Four users send 16-QAM to eight antennas. The receiver has a noisy estimate of the channel on each
subcarrier. A small network learns to smooth it, and is told nothing but the bits that were sent.
"""

from __future__ import annotations

import argparse
import math
from typing import Any, NamedTuple

import torch

import gpu_mimo as gm

ANTENNAS = 8
USERS = 4
SUBCARRIERS = 48
TAPS = 4
NOISE_VAR = 0.1
ESTIMATE_VAR = 0.1
DETECTOR = gm.Detector("mmse", "16qam")


class Batch(NamedTuple):
    estimate: Any
    """(slot, subcarrier, antenna, user)."""
    received: Any
    bits: Any


def gaussian(*shape: int) -> Any:
    return torch.randn(shape, dtype=torch.complex64)


def draw(slots: int) -> Batch:
    taps = gaussian(slots, TAPS, ANTENNAS, USERS) / math.sqrt(TAPS)
    channel = torch.fft.fft(taps, n=SUBCARRIERS, dim=1)
    bits = torch.randint(2, (slots, SUBCARRIERS, USERS, 4))
    received = (channel @ gm.modulate(bits, "16qam")[..., None])[..., 0]
    return Batch(
        estimate=channel + ESTIMATE_VAR**0.5 * gaussian(*channel.shape),
        received=received + NOISE_VAR**0.5 * gaussian(*received.shape),
        bits=bits.float(),
    )


class Denoiser(torch.nn.Module):  # type: ignore[misc]
    """Convolutions along the subcarriers. It also learns the noise variance for the detector."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.correction = torch.nn.Sequential(
            torch.nn.Conv1d(2, width, 9, padding=4, padding_mode="circular"),
            torch.nn.Tanh(),
            torch.nn.Conv1d(width, 2, 5, padding=2, padding_mode="circular"),
        )
        torch.nn.init.zeros_(self.correction[-1].weight)  # so that it begins by changing nothing
        torch.nn.init.zeros_(self.correction[-1].bias)
        self.log_noise = torch.nn.Parameter(
            torch.tensor(math.log(NOISE_VAR + USERS * ESTIMATE_VAR))
        )

    def forward(self, batch: Batch) -> Any:
        """The LLRs."""
        parts = torch.view_as_real(batch.estimate).movedim(1, -1)  # subcarriers last
        parts = parts + self.correction(parts.flatten(0, 2)).reshape(parts.shape)
        channel = torch.view_as_complex(parts.movedim(-1, 1).contiguous())
        return DETECTOR.detect(channel, batch.received, self.log_noise.exp()).llrs


def error_rate(model: Denoiser, batch: Batch) -> float:
    with torch.no_grad():
        return float(((model(batch) < 0) != batch.bits).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    args = parser.parse_args()

    torch.manual_seed(0)
    model = Denoiser()
    test = draw(200)
    before = error_rate(model, test)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    for _ in range(args.steps):
        batch = draw(8)
        # Our LLRs are ln P(0)/P(1), and a logit is the opposite.
        loss = torch.nn.functional.binary_cross_entropy_with_logits(-model(batch), batch.bits)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    print(f"bit error rate before and after: {before:.4f} {error_rate(model, test):.4f}")


if __name__ == "__main__":
    main()
