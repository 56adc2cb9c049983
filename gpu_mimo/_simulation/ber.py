"""Monte Carlo bit error rates, with the same counts for a seed wherever the blocks run."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.constellation import BITS
from .._detector import Detector
from .slots import rayleigh, transmit

_BLOCK_ENTRIES = 1 << 19
_Z = 1.959964  # 95% of a normal distribution


class Link(NamedTuple):
    antennas: int
    streams: int
    modulation: str
    correlation: float
    seed: int
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    iterations: int | None = None

    @property
    def bits_per_channel(self) -> int:
        return self.streams * BITS[self.modulation]

    @property
    def block_channels(self) -> int:
        return min(max(_BLOCK_ENTRIES // (self.antennas * self.streams), 16), 8192)


@dataclass
class Tally:
    channels: int = 0
    bits: int = 0
    errors: int = 0
    squares: int = 0
    """The sum over channels of each one's error count, squared."""

    def add(self, other: Tally) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    @property
    def rate(self) -> float:
        return self.errors / self.bits

    def interval(self) -> tuple[float, float]:
        """A 95% Wilson interval that allows for errors coming in bursts, on faded channels.

        The bits count as the number of independent ones that would vary as much as the channels'
        error counts do. With no errors to tell by, each channel counts as one.
        """
        p = self.rate
        spread = self.squares - self.errors**2 / self.channels
        n = min(p * (1 - p) * self.bits**2 / spread, self.bits) if spread > 0 else self.channels
        centre = p + _Z**2 / (2 * n)
        half = _Z * (p * (1 - p) / n + _Z**2 / (4 * n * n)) ** 0.5
        low, high = ((centre + sign * half) / (1 + _Z**2 / n) for sign in (-1, 1))
        return max(low, 0.0) if self.errors else 0.0, min(high, 1.0)


def run_block(
    link: Link, methods: list[str], snr_db: float, number: int, channels: int
) -> dict[str, Tally]:
    """Every method and every SNR sees the same channels, bits and noise shape in a block."""
    rng = np.random.default_rng([link.seed, number])
    channel = rayleigh(rng, channels, link.antennas, link.streams, link.correlation)
    slot = transmit(rng, channel, 1, link.modulation, snr_db)
    tallies = {}
    for method in methods:
        iterations = link.iterations if method == "ep" else None
        hardware = {"threads": link.threads, "device": link.device}
        detector = Detector(
            method, link.modulation, link.backend, iterations=iterations, **hardware
        )
        bits = detector.detect(channel, slot.received, slot.noise_var).bits
        wrong = (bits != slot.bits).sum(axis=(0, 2, 3))
        tallies[method] = Tally(channels, bits.size, int(wrong.sum()), int(wrong @ wrong))
    return tallies


def measure(
    link: Link,
    methods: list[str],
    snr_db: float,
    target_errors: int,
    max_bits: int,
    client: Any = None,
    progress: Callable[[float], object] = lambda share: None,
) -> dict[str, Tally]:
    """Run blocks until each method has ``target_errors``, or ``max_bits`` are sent.

    A Dask ``client`` runs blocks ahead, but they are counted in order, and those beyond a method's
    stop are dropped. So neither the number of workers nor the loss of one changes a count.
    """
    tallies = {method: Tally() for method in methods}
    total = -(-max_bits // link.bits_per_channel)
    step = link.block_channels
    blocks = enumerate(min(step, total - start) for start in range(0, total, step))
    window = 2 * max(sum(client.nthreads().values()), 1) if client else 1
    pending: deque[Any] = deque()
    while active := [method for method in methods if tallies[method].errors < target_errors]:
        for number, channels in itertools.islice(blocks, window - len(pending)):
            job = (link, active, snr_db, number, channels)
            pending.append(client.submit(run_block, *job, pure=False) if client else job)
        if not pending:
            break
        counted = pending.popleft().result() if client else run_block(*pending.popleft())
        for method in active:
            tallies[method].add(counted[method])
        slowest = min((tallies[method] for method in active), key=lambda tally: tally.errors)
        progress(min(max(slowest.errors / target_errors, slowest.channels / total), 1))
    return tallies
