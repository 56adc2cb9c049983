"""``nr.Cell``: the SNR that it needs beside a known channel, and its time for a new schedule."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import config
from timing import interleaved, keep_freed_memory, ms, print_header, print_row
from uplink import Case, threshold

import gpu_mimo as gm
from gpu_mimo import nr
from gpu_mimo._simulation import cell as simulated
from gpu_mimo._simulation.slots import gaussian

PRBS = 24
ANTENNAS = 64
SPREAD_DB = 20
MCS = 14


class Slot(NamedTuple):
    schedule: list[nr.Pusch]
    channel: Any
    """(symbol, subcarrier, antenna, user), and 0 where a user does not send."""
    clean: Any
    noise: Any


def entry(user: int, prbs: range, port: int, dmrs: nr.Dmrs | None) -> nr.Pusch:
    return nr.Pusch(nr.Grant(user + 1, 1, MCS), prbs, [port], dmrs)


def same_blocks(rng: np.random.Generator) -> list[nr.Pusch]:
    dmrs = nr.Dmrs([2, 10], type=2, length=2, cdm_groups=3)
    return [entry(user, range(PRBS), user, dmrs) for user in range(12)]


def overlapping(rng: np.random.Generator) -> list[nr.Pusch]:
    schedule = []
    for user, whole in enumerate(same_blocks(rng)):
        width = int(rng.integers(6, 19))
        first = int(rng.integers(PRBS - width + 1))
        schedule.append(entry(user, range(first, first + width), user, whole.dmrs))
    return schedule


def ports_twice(rng: np.random.Generator) -> list[nr.Pusch]:
    both = [nr.Dmrs([2, 10], length=2, n_scid=n_scid) for n_scid in (0, 1)]
    return [entry(user, range(PRBS), user % 8, both[user // 8]) for user in range(16)]


def payloads_for(rng: np.random.Generator, cell: nr.Cell, schedule: Sequence[nr.Pusch]) -> Any:
    return [rng.integers(0, 256, code.size // 8, np.uint8) for code in cell.codes(schedule)]


def draw(rng: np.random.Generator, schedule: list[nr.Pusch]) -> Slot:
    """Urban users, evenly spread in power; the weakest has 1."""
    cell = nr.Cell(PRBS)
    sent = cell.transmit(schedule, payloads_for(rng, cell, schedule))
    drawn = Case(ANTENNAS, 1, "UMi", prbs=PRBS).channel(1, len(schedule))
    gains = 10 ** (rng.permutation(np.linspace(0, SPREAD_DB, len(schedule))) / 20)
    channel = drawn[0, 0, :, :, 0].numpy().transpose(2, 3, 0, 1) * gains.astype(np.float32)
    channel = channel * sent.any(axis=0)[:, None]
    clean = (channel @ sent[..., None])[..., 0]
    return Slot(schedule, channel, clean, gaussian(rng, *clean.shape))


def by_cell(rounds: int, slot: Slot, grid: Any, variance: float) -> list[bool]:
    return [bool(each.ok) for each in nr.Cell(PRBS, rounds=rounds).decode(grid, slot.schedule)]


def by_true_channel(slot: Slot, grid: Any, variance: float) -> list[bool]:
    first = slot.schedule[0]
    is_data = nr.Receiver([nr.User([0])], PRBS, first.dmrs).data_mask
    llrs = gm.Detector("mmse", first.modulation).detect(slot.channel, grid, variance).llrs
    found = []
    for user, code in enumerate(nr.Cell(PRBS).codes(slot.schedule)):
        pusch = slot.schedule[user]
        is_own = np.isin(np.arange(12 * PRBS) // 12, pusch.prbs)
        flips = nr.scrambling_sequence(pusch.grant.rnti, pusch.grant.n_id, code.coded_bits)
        own = llrs[is_data & is_own, user].ravel()
        found.append(bool(code.decode(np.where(flips, -own, own)).ok))
    return found


def block_errors(receive: Callable[..., list[bool]], slots: list[Slot], snr_db: float) -> float:
    variance = 10 ** (-snr_db / 10)
    right = [receive(slot, slot.clean + variance**0.5 * slot.noise, variance) for slot in slots]
    return 1 - float(np.mean(right))


def error_rates(count: int) -> None:
    print_header(["dB for 10% block errors", "true channel", "behind it, 1 round", "3 rounds"])
    for make in same_blocks, overlapping, ports_twice:
        config.seed = 0
        rng = np.random.default_rng(0)
        slots = [draw(rng, make(rng)) for _ in range(count)]
        best = threshold(cache(partial(block_errors, by_true_channel, slots)), -10, step=1)
        behind = []
        for rounds in 1, 3:
            rate = cache(partial(block_errors, partial(by_cell, rounds), slots))
            behind.append(threshold(rate, round(best) + 1, step=1) - best)
        print_row(make.__name__.replace("_", " "), *(f"{x:.1f}" for x in (best, *behind)))


def new_in_each_slot(users: int, slots: int = 400) -> Callable[[], Any]:
    """The grids are made beforehand. A first pass fills the caches, as a running cell has."""
    rng = np.random.default_rng(0)
    cell = nr.Cell(273)
    made = [simulated.draw(rng, 273, users, layers=1, antennas=4) for _ in range(slots)]
    right = [bool(each.ok) for slot in made for each in cell.decode(slot.grid, slot.schedule)]
    assert np.mean(right) > 0.95
    turns = itertools.cycle(made)

    def decode() -> None:
        slot = next(turns)
        cell.decode(slot.grid, slot.schedule)

    return decode


def speed() -> None:
    times = interleaved({users: new_in_each_slot(users) for users in (1, 12)}, rounds=101)
    print_header(["ms to bytes, 273 blocks and 4 antennas", "one user", "12 side by side", "ratio"])
    print_row("a new schedule", ms(times[1]), ms(times[12]), f"{times[12] / times[1]:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["errors", "speed"])
    parser.add_argument("--slots", type=int, default=50, help="for each error rate")
    args = parser.parse_args()
    keep_freed_memory()
    if args.only != "errors":
        speed()
    if args.only != "speed":
        error_rates(args.slots)


if __name__ == "__main__":
    main()
