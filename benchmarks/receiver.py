"""Block errors, time and memory of ``gpu_mimo.nr`` beside Sionna's receiver."""

from __future__ import annotations

import argparse
import tracemalloc
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from sionna.phy import config, nr
from timing import interleaved, keep_freed_memory, ms, print_header, print_row
from uplink import A, B, Case, noisy, threshold, through

import gpu_mimo as gm
from gpu_mimo._cli.plots import figure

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
    default = nr.PUSCHReceiver(transmitter)
    return {
        "true channel": nr.PUSCHReceiver(transmitter, "perfect", drop_in(default, transmitter)),
        "gpu_mimo": ours,
        "Sionna's default": default,
    }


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
            nr.PUSCHReceiver(transmitter),
        ]
        lost = (round(block_errors(receiver, batches, 5) * 2 * slots) for receiver in rivals)
        print_row(f"{decibels} dB", *(f"{count} of {2 * slots}" for count in lost))


def speed(rounds: int) -> None:
    titles = ["blocks", "gpu_mimo", "Sionna", "ratio", "taken as white", "with an interferer", "MB"]
    print_header([*titles, "our `LinearDetector`", "Sionna's", "ratio"])
    for prbs in 24, 106, 273:
        case = B._replace(prbs=prbs)
        transmitter = case.transmitter()
        x = transmitter(1)[0]
        y, no = noisy(through(case.channel(1), x), 0)
        jammed = y + through(case.channel(1, 1), 3 * torch.randn_like(x[:, :1]))
        grid, other = (each[:, 0].permute(0, 2, 3, 1).contiguous().numpy() for each in (y, jammed))
        ours, white = (
            gm.sionna.PUSCHReceiver(transmitter, reject_interference=on)._receiver
            for on in (True, False)
        )
        theirs = nr.PUSCHReceiver(transmitter)
        noise = torch.tensor(no)
        estimated = (y, *theirs._channel_estimator(y, noise), noise)
        calls = {
            "ours": partial(llrs, ours, grid),
            "estimator": partial(theirs._channel_estimator, y, noise),
            "detector": partial(theirs._mimo_detector, *estimated),
            "white": partial(llrs, white, grid),
            "jammed": partial(llrs, ours, other),
            "drop-in": partial(drop_in(theirs, transmitter), *estimated),
        }
        t = interleaved(calls, rounds if prbs < 273 else 3)
        tracemalloc.start()
        calls["jammed"]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        both = t["estimator"] + t["detector"]
        print_row(
            *(
                prbs,
                ms(t["ours"]),
                ms(both),
                f"{both / t['ours']:.0f}",
                ms(t["white"]),
                ms(t["jammed"]),
                f"{peak / 1e6:.0f}",
            ),
            *(ms(t["drop-in"]), ms(t["detector"]), f"{t['detector'] / t['drop-in']:.0f}"),
        )


def llrs(receiver: gm.nr.Receiver, grid: Any) -> Any:
    return receiver.receive(grid).llrs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=64, help="of four blocks, for cases A and B")
    parser.add_argument("--only", choices=["errors", "interference", "speed"])
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    keep_freed_memory()
    with torch.no_grad():
        if args.only in (None, "errors"):
            error_rates(args.slots, args.plot)
        if args.only in (None, "interference"):
            interference(args.slots)
        if args.only in (None, "speed"):
            speed(7)


if __name__ == "__main__":
    main()
