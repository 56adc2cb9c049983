"""The link of an error-rate simulation, and the blocks of trials that are drawn from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends.placement import Placement, Request
from .._core.arrays import Origin, as_array, move, power
from .._core.constellation import Constellation, labels_of
from .._core.types import Array, Module
from .._functions.modulation import modulate
from ..nr import TransportCode
from .random import DeviceGenerator
from .slots import gaussian, rayleigh

SNR_CONVENTIONS = {
    "stream": "SNR per stream and antenna",
    "antenna": "SNR per antenna, of all streams",
    "array": "SNR per stream, over all antennas",
    "bit": "Eb/N0 per antenna",
}
# Of the channels in a block. On the host a seed's counts depend on these.
_BLOCK_ENTRIES = 1 << 19
_BLOCK_CHANNELS = (16, 8192)
_GPU_BLOCKS = 16  # as one, so that launches and the wait for the counts take little of the time

ChannelModel = Callable[[np.random.Generator, int], Array]


class Block(NamedTuple):
    """Its arrays begin with the channel use."""

    estimate: Array
    """The channel as detectors are told it."""
    clean: Array
    noise: Array
    """Of unit variance."""
    bits: Array
    """(stream, bit)."""
    payloads: Array | None
    """(trial, stream, byte), under a code."""


def channels_of(model: ChannelModel, rng: np.random.Generator, count: int) -> Array:
    drawn = model(rng, count)
    with Origin.of(drawn).scope():
        channels = as_array(drawn, "channel")
    if channels.ndim != 3 or len(channels) != count:
        raise ValueError(
            f"channel(rng, {count}) must give ({count}, antennas, streams), not {channels.shape}"
        )
    return channels


def mean_power(channels: Array) -> float:
    found = float(power(channels.astype(complex)).mean()) if channels.size else 0.0
    if not 0 < found < math.inf:
        raise ValueError("the channels must be finite, and not all zero")
    return found


class Link(NamedTuple):
    """A trial is one received vector, or under a code those of a codeword from every stream."""

    antennas: int
    streams: int
    modulation: Any
    correlation: float = 0.0
    seed: int = 0
    channel: ChannelModel | Array | None = None
    """Or a set ``(count, antenna, stream)`` to draw from. By default, Rayleigh fading."""
    channel_power: float = 1.0
    csi_error: float = 0.0
    snr_per: str = "stream"
    payload_bits: int | None = None
    coded_bits: int | None = None
    request: Request = Request("auto")
    """Where the code runs, and under ``is_on_gpu`` everything."""
    is_on_gpu: bool = False

    @property
    def constellation(self) -> Constellation:
        return Constellation.of(self.modulation)

    @property
    def trial_channels(self) -> int:
        return self.coded_bits // self.constellation.bits if self.coded_bits else 1

    @property
    def trial_bits(self) -> int:
        return self.streams * (self.payload_bits or self.constellation.bits)

    @property
    def block_trials(self) -> int:
        channels = np.clip(_BLOCK_ENTRIES // (self.antennas * self.streams), *_BLOCK_CHANNELS)
        return max(int(channels) * (_GPU_BLOCKS if self.is_on_gpu else 1) // self.trial_channels, 1)

    @property
    def stream_power(self) -> float:
        """At one antenna."""
        return self.channel_power * self.constellation.energy

    @property
    def xp(self) -> Module:
        return Placement(self.request).backend.xp if self.is_on_gpu else np

    def noise_var(self, snr_db: float) -> float:
        signals = {
            "stream": 1,
            "antenna": self.streams,
            "array": self.antennas,
            "bit": self.trial_channels * self.streams / self.trial_bits,
        }
        return float(self.stream_power * signals[self.snr_per] * 10 ** (-snr_db / 10))

    def code(self) -> TransportCode:
        assert self.payload_bits and self.coded_bits
        # BPSK and the user's own points have no interleaver.
        is_qam = self.constellation.name not in (None, "", "bpsk")
        return TransportCode(
            self.payload_bits,
            self.payload_bits / self.coded_bits,
            self.coded_bits,
            self.modulation if is_qam else "pi/2-bpsk",
            backend=self.request.backend,
            threads=self.request.threads,
            device=self.request.device,
        )

    def _channels(self, host: np.random.Generator, rng: Any, count: int) -> Array:
        if self.channel is None:
            return rayleigh(rng, count, self.antennas, self.streams, self.correlation)
        if callable(self.channel):
            return move(channels_of(self.channel, host, count), self.xp)
        channels = move(self.channel, self.xp)
        return self.xp.take(channels, move(host.integers(len(channels), size=count), self.xp), 0)

    def points(self) -> Array:
        return modulate(labels_of(self.constellation.bits), self.modulation)

    def draw(self, number: int, trials: int) -> Block:
        """The same for a seed and a number, whatever was drawn before."""
        xp = self.xp
        host = np.random.default_rng([self.seed, number])
        rng: Any = DeviceGenerator(xp, host) if self.is_on_gpu else host
        count = trials * self.trial_channels
        shape = (count, self.streams, self.constellation.bits)
        channel = self._channels(host, rng, count)
        if self.payload_bits:
            sizes = (trials, self.streams, self.payload_bits // 8)
            payloads = rng.integers(256, size=sizes, dtype=np.uint8)
            codewords = self.code().encode(payloads).reshape(trials, self.streams, -1, shape[-1])
            bits = codewords.swapaxes(1, 2).reshape(shape)
        else:
            payloads = None
            bits = rng.integers(2, size=shape, dtype=np.uint8)
        labels = bits[..., 0].astype(np.int32)
        for bit in range(1, shape[-1]):
            labels = 2 * labels + bits[..., bit]
        sent = xp.take(move(self.points(), xp), labels)
        clean = (channel @ sent[..., None])[..., 0]
        noise = gaussian(rng, count, self.antennas)
        if self.csi_error:
            spread = (self.csi_error * self.channel_power) ** 0.5
            channel = channel + spread * gaussian(rng, *channel.shape)
        return Block(channel, clean, noise, bits, payloads)
