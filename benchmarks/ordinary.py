"""How many ordinary slots the receiver loses, of those that the true channel decodes.

Each seed draws an allocation, users, grants and a fading channel. The noise is 3 to 6 dB under that
at which the true channel just decodes every user, but each user reaches an antenna at most 6 dB
under it: below that no receiver learns a narrow channel. Half of the slots come as samples.
"""

from __future__ import annotations

import argparse
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from timing import print_header, print_row
from tqdm import tqdm

import gpu_mimo as gm
from gpu_mimo import nr
from gpu_mimo._backends import get_backend
from gpu_mimo._core.arrays import Origin
from gpu_mimo._core.constellation import BITS
from gpu_mimo._simulation import uplink
from gpu_mimo._simulation.slots import gaussian
from gpu_mimo.nr import _slot_decoding
from gpu_mimo.nr._coding._demultiplexing import bit_places
from gpu_mimo.nr._coding._plan import plan_of, shares_of
from gpu_mimo.nr._standard._mcs import scheme_of

NAMES = {bits: name for name, bits in BITS.items()}
LEAST_SNR_DB = -6
SPREADS = (30e-9, 100e-9, 300e-9)  # seconds
LARGEST_OFFSET = 1500  # hertz, of the radio


def draw_receiver(rng: np.random.Generator, antennas: int) -> tuple[nr.Receiver, list[nr.Grant]]:
    kind = int(rng.integers(1, 3))
    length = int(rng.choice([1, 1, 1, 2]))
    groups = int(rng.integers(1, kind + 2))
    symbols = nr.dmrs_symbols(int(rng.integers(4 if length == 1 else 2)), length=length)
    ports = [port for port in range(2 * (kind + 1) * length) if port // 2 % (kind + 1) < groups]
    layers = int(rng.integers(1, min(len(ports), max(antennas // 2, 1), 8) + 1))
    count = int(rng.integers(-(-layers // 4), layers + 1))
    table = int(rng.integers(1, 3))
    mcs = int(rng.integers(28))
    modulation = NAMES[scheme_of(str(table), mcs).bits]
    users = [nr.User(own.tolist(), modulation) for own in np.array_split(ports[:layers], count)]
    grants = []
    for user in range(count):
        uci = nr.Uci(int(rng.integers(1, 5)), int(rng.choice([0, 7])), ack_beta=5, alpha=0.5)
        grants.append(nr.Grant(100 + user, 1, mcs, table, uci=uci if rng.random() < 0.25 else None))
    prbs = round(273 ** rng.random())
    dmrs = nr.Dmrs(symbols, kind, length, groups, n_id=int(rng.integers(1008)))
    return nr.Receiver(users, prbs, dmrs), grants


def scrambled_codeword(rng: np.random.Generator, plan: Any, code: nr.TransportCode) -> Any:
    """With random control information, but for the ones that fill a short HARQ-ACK's symbols."""
    length = plan.share.elements * plan.element_bits
    bits = rng.integers(0, 2, length, np.uint8)
    data = bit_places(plan, "data") if plan.layout else slice(None)
    bits[data] = code.encode(rng.integers(0, 256, code.size // 8))
    bits ^= nr.scrambling_sequence(plan.grant.rnti, plan.grant.n_id, length)
    if plan.layout and plan.grant.uci.ack_bits <= 2:
        ack = bit_places(plan, "ack").reshape(-1, BITS[plan.share.modulation])
        bits[ack[:, :2]] = rng.integers(0, 2, ack[:, :2].shape)
        bits[ack[:, 2:]] = 1
    return bits


def fading(rng: np.random.Generator, subcarriers: int, antennas: int, layers: int) -> Any:
    lags = np.linspace(0, 3, 12)
    gains = np.exp(-lags / 2)[:, None] * gaussian(rng, 12, antennas * layers)
    turns = np.outer(np.arange(subcarriers) * 30e3, lags * rng.choice(SPREADS))
    channel = (np.exp(-2j * np.pi * turns) @ gains).reshape(subcarriers, antennas, layers)
    return (channel / np.mean(abs(channel) ** 2, axis=(0, 1)) ** 0.5).astype(np.complex64)


class Trial(NamedTuple):
    receiver: nr.Receiver
    grants: list[nr.Grant]
    shares: list[Any]
    channel: Any
    clean: Any
    noise: Any

    @staticmethod
    def of(rng: np.random.Generator) -> Trial:
        antennas = 2 ** int(rng.integers(7))
        receiver, grants = draw_receiver(rng, antennas)
        grid = receiver.dmrs_grid()
        shares = shares_of(receiver._link.codewords, grid.shape[1] // 12, receiver._pattern)
        data = []
        for grant, share, code in zip(grants, shares, receiver.codes(grants), strict=True):
            bits = scrambled_codeword(rng, plan_of(grant, share), code)
            bits = bits.reshape(share.elements, share.layers, -1)
            data.append(gm.modulate(bits, share.modulation))
        grid[receiver.data_mask] = np.hstack(data)
        channel = fading(rng, grid.shape[1], antennas, grid.shape[2])
        clean = (channel @ grid.transpose(1, 2, 0)).transpose(2, 0, 1)
        return Trial(receiver, grants, shares, channel, clean, gaussian(rng, *clean.shape))

    def grid(self, snr_db: float) -> Any:
        return self.clean + np.float32(10 ** (-snr_db / 20)) * self.noise

    def decodes_with_the_true_channel(self, snr_db: float) -> bool:
        detector = gm.Detector("mmse", self.shares[0].modulation)
        llrs = detector.detect(self.channel, self.grid(snr_db), 10 ** (-snr_db / 10)).llrs
        ends = np.cumsum([share.layers for share in self.shares])[:-1]
        parts = np.split(llrs[self.receiver.data_mask], ends, axis=1)
        by_user = {user: part.reshape(1, -1) for user, part in enumerate(parts)}
        decoder = partial(_slot_decoding.decode_llrs, get_backend("auto"), by_user)
        blocks = _slot_decoding.decode(decoder, Origin(), (), self.shares, self.grants, None, 20)
        return all(block is not None and block.ok for block in blocks)

    def needed_db(self) -> float | None:
        low = LEAST_SNR_DB - 6.0
        high = 52.0
        while high - low > 0.3:
            middle = (low + high) / 2
            if self.decodes_with_the_true_channel(middle):
                high = middle
            else:
                low = middle
        return high if high < 52 else None

    def from_samples(self, rng: np.random.Generator, snr_db: float) -> nr.Slot:
        waves, rate = uplink._modulate(self.clean.transpose(2, 0, 1))
        before = int(rng.integers(waves.shape[1]))
        waves = np.pad(waves, [(0, 0), (before, waves.shape[1] - before)])
        hertz = rng.uniform(-LARGEST_OFFSET, LARGEST_OFFSET)
        waves *= np.exp(2j * np.pi * hertz * np.arange(waves.shape[1]) / rate).astype(np.complex64)
        waves += np.float32(10 ** (-snr_db / 20)) * gaussian(rng, *waves.shape)
        return self.receiver.receive_samples(waves, rate, uplink.CARRIER_HZ)


def outcome(seed: int) -> tuple[str, str | None] | None:
    """The kind of input, and a description if the slot was lost. None if no SNR decodes it."""
    rng = np.random.default_rng(seed)
    trial = Trial.of(rng)
    needed = trial.needed_db()
    if needed is None:
        return None
    snr_db = max(needed + rng.uniform(3, 6), LEAST_SNR_DB)
    kind = "samples" if seed % 2 else "grid"
    slot = (
        trial.from_samples(rng, snr_db) if seed % 2 else trial.receiver.receive(trial.grid(snr_db))
    )
    if all(block is not None and block.ok for block in slot.decode(trial.grants)):
        return kind, None
    subcarriers, antennas, layers = trial.channel.shape
    dmrs = trial.receiver._settings.dmrs
    return kind, (
        f"seed {seed}, {kind}: {subcarriers // 12} blocks, {antennas}x{layers}, "
        f"{trial.shares[0].modulation}, DMRS type {dmrs.type} at {list(dmrs.symbols)} with "
        f"{dmrs.cdm_groups} groups, {snr_db:.1f} dB ({snr_db - needed:.1f} over); "
        f"SINR {min(slot.sinr_db):.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    tried: Counter[str] = Counter()
    lost: Counter[str] = Counter()
    for seed in tqdm(range(args.first_seed, args.first_seed + args.slots), disable=None):
        if found := outcome(seed):
            kind, fault = found
            tried[kind] += 1
            if fault:
                lost[kind] += 1
                tqdm.write(fault)
    print_header(["from", "slots", "lost"])
    for kind in tried:
        print_row(kind, tried[kind], lost[kind])


if __name__ == "__main__":
    main()
