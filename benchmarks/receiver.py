"""Block errors, time and memory of ``gpu_mimo.nr`` beside Sionna's receiver."""

from __future__ import annotations

import argparse
import tracemalloc
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from channels import CARRIER_HZ
from sionna.phy import SPEED_OF_LIGHT, config, nr
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL
from timing import interleaved, keep_freed_memory, ms, print_header, print_row
from uplink import A, B, Case, noisy, threshold, through

import gpu_mimo as gm
from gpu_mimo._cli.plots import figure
from gpu_mimo._simulation import uplink as simulated
from gpu_mimo._simulation.slots import gaussian
from gpu_mimo.sionna._pilots import receiver_for

# Each with an SNR near which to look for our threshold.
CASES = {
    "A": (A, -5.5),
    "B": (B, -10.0),
    "TDL-A, 30 ns, 3 km/h": (Case(16, 1, "A", 30, 3), -3.0),
    "TDL-A, 30 ns, 150 km/h": (Case(16, 1, "A", 30, 150), -2.0),
    "TDL-C, 1000 ns, 3 km/h": (Case(16, 1, "C", 1000, 3), -2.0),
    "TDL-C, 1000 ns, 150 km/h": (Case(16, 1, "C", 1000, 150), -1.0),
    "TDL-D, 100 ns, 60 km/h": (Case(16, 1, "D", 100, 60), 8.0),
    "TDL-C, 300 ns, one block": (Case(16, 1, "C", prbs=1), -1.0),
}
BATCH = 8


def receivers(transmitter: Any) -> dict[str, Callable[..., Any]]:
    ours = gm.sionna.PUSCHReceiver(transmitter)
    return {
        "true channel": gm.sionna.PUSCHReceiver(transmitter, "perfect", None, ours._tb_decoder),
        "gpu_mimo": ours,
        "Sionna's default": sionnas_default(transmitter),
    }


def sionnas_default(transmitter: Any) -> Any:
    """Its estimator and detector, in front of the decoder that the others have."""
    decoder = gm.sionna.TBDecoder(transmitter._tb_encoder, in_integers=True)
    return nr.PUSCHReceiver(transmitter, tb_decoder=decoder)


def drop_in(receiver: Any, transmitter: Any) -> Any:
    grid = transmitter.resource_grid
    streams = receiver._stream_management
    return gm.sionna.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4)


def draw(case: Case, slots: int, interferer: float = 0) -> tuple[Any, list[tuple[Any, Any, Any]]]:
    """The transmitter, and batches of bits, channels and noiseless grids."""
    config.seed = 0
    transmitter = case.transmitter()
    batches = []
    for _ in range(slots // BATCH):
        x, bits = transmitter(BATCH)
        h = case.channel(BATCH)
        y = through(h, x)
        if interferer:
            y += through(case.channel(BATCH, 1), interferer**0.5 * torch.randn_like(x[:, :1]))
        batches.append((bits, h, y))
    return transmitter, batches


def block_errors(receiver: Callable[..., Any], batches: list[Any], snr_db: float) -> float:
    torch.manual_seed(1)
    wrong = [(receiver(*noisy(y, snr_db), h) != bits).any(-1) for bits, h, y in batches]
    return float(torch.cat(wrong).float().mean())


def error_rates(slots: int, plot: Path | None) -> None:
    print_header(["SNR for 10% block errors, dB", "true channel", "gpu_mimo", "Sionna's default"])
    curves: dict[str, dict[str, Any]] = {}
    for name, (case, start) in CASES.items():
        transmitter, batches = draw(case, slots if name in "AB" else slots // 2)
        found = []
        for (who, receiver), offset in zip(receivers(transmitter).items(), (-1, 0, 4), strict=True):
            rate = cache(partial(block_errors, receiver, batches))
            found.append(threshold(rate, start + offset))
            if plot and name in "AB":
                points = [round(2 * found[-1]) / 2 + step / 2 for step in range(-2, 3)]
                curves.setdefault(name, {})[who] = points, [rate(snr) or None for snr in points]
        print_row(name, *(f"{snr:.1f}" for snr in found))
    if not plot:
        return
    with figure(plot, (9, 3.6)) as drawing:
        for axes, (name, lines) in zip(drawing.subplots(1, 2), curves.items(), strict=True):
            for who, line in lines.items():
                axes.semilogy(*line, "o-", label=who)
            axes.set(title=f"case {name}", xlabel="SNR (dB)", ylabel="block error rate")
            axes.grid(alpha=0.3, which="both")
        axes.legend()


def interference(slots: int) -> None:
    print_header(["interferer over the noise, A at 5 dB", "gpu_mimo", "taken as white", "Sionna"])
    for decibels in 10, 30:
        transmitter, batches = draw(A, slots // 2, 10 ** ((decibels - 5) / 10))
        rivals = [
            gm.sionna.PUSCHReceiver(transmitter),
            gm.sionna.PUSCHReceiver(transmitter, reject_interference=False),
            sionnas_default(transmitter),
        ]
        lost = (round(block_errors(receiver, batches, 5) * 2 * slots) for receiver in rivals)
        print_row(f"{decibels} dB", *(f"{count} of {2 * slots}" for count in lost))


class Requirement(NamedTuple):
    """A row of TS 38.104 table 8.2.1.2-3: 106 blocks at 15 kHz, and two antennas."""

    channel_name: str
    mcs: int
    layers: int
    model: str
    spread_ns: int
    doppler_hz: int
    snr_db: float
    """Of all layers together, at one antenna."""

    def transmitter(self) -> Any:
        pusch = nr.PUSCHConfig()
        pusch.carrier.subcarrier_spacing = 15
        pusch.carrier.n_size_grid = CONFORMANCE_BLOCKS
        pusch.num_antenna_ports = self.layers
        pusch.num_layers = self.layers
        pusch.dmrs.additional_position = 1
        pusch.dmrs.dmrs_port_set = list(range(self.layers))
        pusch.tb.mcs_index = self.mcs
        return nr.PUSCHTransmitter(pusch)

    def channel(self, batch: int) -> Any:
        speed = self.doppler_hz * SPEED_OF_LIGHT / CARRIER_HZ
        model = TDL(
            f"{self.model}{self.spread_ns}",
            self.spread_ns / 1e9,
            CARRIER_HZ,
            min_speed=speed,
            max_speed=speed,
            num_rx_ant=2,
            num_tx_ant=self.layers,
        )
        frequencies = subcarrier_frequencies(12 * CONFORMANCE_BLOCKS, 15e3)
        return cir_to_ofdm_channel(frequencies, *model(batch, 14, 14e3)) / self.layers**0.5


CONFORMANCE_BLOCKS = 106
CONFORMANCE_SLOTS = 400
REQUIREMENTS = [
    Requirement("G-FR1-A4-10", 16, 1, "C", 300, 100, 10.0),
    Requirement("G-FR1-A5-10", 20, 1, "A", 30, 10, 12.4),
    Requirement("G-FR1-A4-24", 16, 2, "C", 300, 100, 18.3),
]


def conformance() -> None:
    """Without HARQ. The standard asks for 70% of the throughput with it."""
    print_header(["reference channel", "layers", "channel", "SNR, dB", "blocks right"])
    for row in REQUIREMENTS:
        config.seed = 0
        transmitter = row.transmitter()
        batches = []
        for _ in range(CONFORMANCE_SLOTS):
            x, bits = transmitter(1)
            batches.append((bits, None, through(row.channel(1), x)))
        right = 1 - block_errors(gm.sionna.PUSCHReceiver(transmitter), batches, row.snr_db)
        channel = f"TDL{row.model}{row.spread_ns}-{row.doppler_hz}"
        print_row(row.channel_name, row.layers, channel, row.snr_db, f"{right:.0%}")


def as_grid(y: Any) -> Any:
    """From Sionna's axes to ours."""
    return y[:, 0].permute(0, 2, 3, 1).contiguous().numpy()


def detection(receiver: gm.nr.Receiver, grid: Any) -> Callable[[], Any]:
    """The detector's part alone: the data symbols to LLRs, with each symbol's channel given."""
    is_data = receiver.data_mask
    channel = receiver.receive(grid).channel[:, is_data]
    received = grid[:, is_data]
    detector = gm.Detector("mmse", "16qam")
    return lambda: detector.detect(channel, received, 1.0).llrs


def peak_megabytes(call: Callable[[], Any]) -> float:
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def own_speed(rounds: int) -> None:
    print_header(
        [
            "blocks",
            "receiver",
            "detection alone",
            "ratio",
            "taken as white",
            "with an interferer",
            "MB",
        ]
    )
    for prbs in 4, 24, 273:
        case = B._replace(prbs=prbs)
        transmitter = case.transmitter()
        x, _ = transmitter(1)
        y, _ = noisy(through(case.channel(1), x), 0)
        grid = as_grid(y)
        jammed = as_grid(y + through(case.channel(1, 1), 3 * torch.randn_like(x[:, :1])))
        ours = receiver_for(transmitter)
        calls: dict[str, Callable[[], Any]] = {
            "ours": partial(llrs, ours, grid),
            "detection": detection(ours, grid),
            "white": partial(llrs, receiver_for(transmitter, reject_interference=False), grid),
            "jammed": partial(llrs, ours, jammed),
        }
        seconds = interleaved(calls, rounds)
        print_row(
            prbs,
            ms(seconds["ours"]),
            ms(seconds["detection"]),
            f"{seconds['ours'] / seconds['detection']:.1f}",
            ms(seconds["white"]),
            ms(seconds["jammed"]),
            f"{peak_megabytes(calls['jammed']):.0f}",
        )


def from_samples(prbs: int, antennas: int, layers: int, snr_db: float, rounds: int) -> float:
    """``receive_samples`` on a recording of two slots, over ``receive`` on its grid."""
    rng = np.random.default_rng(0)
    users = [gm.nr.User([port], "16qam") for port in range(layers)]
    receiver = gm.nr.Receiver(users, prbs, simulated.dmrs_for(layers))
    sent = simulated.send(rng, receiver, antennas, snr_db)
    length = round(sent.sample_rate * simulated.SLOT_SECONDS)
    recording = gaussian(rng, antennas, 2 * length)
    burst = sent.samples[:, sent.start :][:, : length + length // 14]
    recording[:, length // 3 :][:, : burst.shape[1]] = burst
    radio = (sent.sample_rate, simulated.CARRIER_HZ)
    calls: dict[str, Callable[[], Any]] = {
        "grid": partial(llrs, receiver, sent.grid(prbs)),
        "samples": lambda: receiver.receive_samples(recording, *radio).llrs,
    }
    seconds = interleaved(calls, rounds)
    return seconds["samples"] / seconds["grid"]


def speed_from_samples(rounds: int) -> None:
    widths = (4, 24, 106, 273)
    print_header(["antennas x layers", "SNR, dB", *(f"{prbs} blocks" for prbs in widths)])
    for antennas, layers, snr_db in (64, 8, 0), (16, 4, 5), (16, 4, -5), (4, 1, 5):
        ratios = (from_samples(prbs, antennas, layers, snr_db, rounds) for prbs in widths)
        print_row(f"{antennas}x{layers}", snr_db, *(f"{ratio:.1f}" for ratio in ratios))


def speed_beside_sionna(rounds: int) -> None:
    titles = ["blocks", "gpu_mimo", "Sionna", "ratio", "our `LinearDetector`", "Sionna's", "ratio"]
    print_header(titles)
    for prbs in 24, 106, 273:
        case = B._replace(prbs=prbs)
        transmitter = case.transmitter()
        x, _ = transmitter(1)
        y, variance = noisy(through(case.channel(1), x), 0)
        noise = torch.tensor(variance)
        theirs = nr.PUSCHReceiver(transmitter)
        estimated = (y, *theirs._channel_estimator(y, noise), noise)
        calls = {
            "ours": partial(llrs, receiver_for(transmitter), as_grid(y)),
            "estimator": partial(theirs._channel_estimator, y, noise),
            "detector": partial(theirs._mimo_detector, *estimated),
            "drop-in": partial(drop_in(theirs, transmitter), *estimated),
        }
        seconds = interleaved(calls, rounds if prbs < 273 else 3)
        both = seconds["estimator"] + seconds["detector"]
        print_row(
            prbs,
            ms(seconds["ours"]),
            ms(both),
            f"{both / seconds['ours']:.0f}",
            ms(seconds["drop-in"]),
            ms(seconds["detector"]),
            f"{seconds['detector'] / seconds['drop-in']:.0f}",
        )


def speed_to_bits(rounds: int) -> None:
    """Both with their own decoders, at an SNR at which both get the blocks right."""
    print_header(["24 blocks, 16 antennas, 4 users", "gpu_mimo", "Sionna", "ratio"])
    case = Case(16, 1, "C", prbs=24)
    transmitter = case.transmitter()
    for slots in 1, BATCH:
        x, bits = transmitter(slots)
        y, variance = noisy(through(case.channel(slots), x), 4)
        rivals = {"ours": gm.sionna.PUSCHReceiver, "theirs": nr.PUSCHReceiver}
        calls = {name: partial(kind(transmitter), y, variance) for name, kind in rivals.items()}
        assert all(torch.equal(call(), bits) for call in calls.values())
        ours, theirs = interleaved(calls, rounds).values()
        print_row(f"batches of {slots}", ms(ours), ms(theirs), f"{theirs / ours:.0f}")


def llrs(receiver: gm.nr.Receiver, grid: Any) -> Any:
    return receiver.receive(grid).llrs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=64, help="of four blocks, for cases A and B")
    parser.add_argument(
        "--only", choices=["errors", "interference", "conformance", "speed", "sionna", "bits"]
    )
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    keep_freed_memory()
    with torch.no_grad():
        if args.only in (None, "errors"):
            error_rates(args.slots, args.plot)
        if args.only in (None, "interference"):
            interference(args.slots)
        if args.only in (None, "conformance"):
            conformance()
        if args.only in (None, "speed"):
            own_speed(21)
            speed_from_samples(21)
        if args.only in (None, "sionna"):
            speed_beside_sionna(7)
        if args.only in (None, "bits"):
            speed_to_bits(5)


if __name__ == "__main__":
    main()
