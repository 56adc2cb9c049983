"""A model's times for one 100 MHz slot on a GPU, from the traced kernels. None is a measurement.

The model comes with the virtual GPU of ``virtual.py``. It is optimistic: it assumes a host that
keeps ahead of the launches, and a compiler that issues loads early, which "as written" does not.
"""

from __future__ import annotations

import argparse
import dataclasses
import importlib
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from timing import print_header, print_row

import gpu_mimo as gm
from gpu_mimo import nr
from gpu_mimo._core.constellation import BITS
from gpu_mimo._simulation import cell as simulated
from gpu_mimo._simulation import uplink
from gpu_mimo._simulation.slots import frequency_selective, gaussian

os.environ["PROFILE"] = "1"  # which the virtual GPU reads when it is imported
cupy = importlib.import_module("virtual").cupy
profiler = importlib.import_module("profiler")

DEVICES = {
    "V100": profiler.V100,
    "V100, as written": dataclasses.replace(profiler.V100, lookahead=1),
    "A100": profiler.A100,
}
INTERFERER_AMPLITUDE = 10**0.5  # 10 dB over each layer
DECODER_ITERATIONS = 10
DECODER_SNR_DB = 0.5  # of QPSK
FIRST_MCS = 17
CELL_USERS = 6
CELL_ANTENNAS = 4
Call = Callable[[], Any]


def detector(size: argparse.Namespace) -> Call:
    rng = np.random.default_rng(0)
    channel = cupy.asarray(gaussian(rng, 12 * size.prbs, size.antennas, 2 * size.layers))
    received = cupy.asarray(gaussian(rng, 14, 12 * size.prbs, size.antennas))
    return lambda: gm.Detector("mmse", "64qam", "cuda").detect(channel, received, 0.1).llrs


def receiver(size: argparse.Namespace, is_jammed: bool = False) -> Call:
    rng = np.random.default_rng(0)
    users = [nr.User([port], "64qam") for port in range(size.layers)]
    cell = nr.Receiver(users, size.prbs, uplink.dmrs_for(size.layers), backend="cuda")
    grid = uplink.send(rng, cell, size.antennas, size.snr_db).grid(size.prbs)
    if is_jammed:
        jamming = gaussian(rng, *grid.shape[:2], 1) * gaussian(rng, size.antennas)
        grid += INTERFERER_AMPLITUDE * jamming
    grid = cupy.asarray(grid)
    return lambda: cell.receive(grid).llrs


def decoder(size: argparse.Namespace) -> Call:
    """Code blocks of the largest size, under the waterfall, so that each takes every iteration."""
    rng = np.random.default_rng(0)
    code = nr.TransportCode(8424, 0.5, 16896, iterations=DECODER_ITERATIONS, backend="cuda")
    payloads = rng.integers(0, 256, (size.code_blocks, code.size // 8), np.uint8)
    sent = 1 - 2.0 * code.encode(payloads)
    variance = 10 ** (-DECODER_SNR_DB / 10)
    llrs = (sent + variance**0.5 * rng.normal(size=sent.shape)) * (2 / variance)
    return partial(code.decode, cupy.asarray(llrs, np.float32))


def to_bytes(size: argparse.Namespace) -> Call:
    """``Slot.decode``, for users who each have an MCS of their own."""
    rng = np.random.default_rng(0)
    users = [nr.User([port], "64qam") for port in range(size.layers)]
    cell = nr.Receiver(users, size.prbs, uplink.dmrs_for(size.layers), backend="cuda")
    grants = [nr.Grant(1 + user, 1, FIRST_MCS + user) for user in range(size.layers)]
    sent = cell.dmrs_grid()
    for user, (grant, code) in enumerate(zip(grants, cell.codes(grants), strict=True)):
        bits = code.encode(rng.integers(0, 256, code.size // 8, np.uint8))
        bits ^= nr.scrambling_sequence(grant.rnti, grant.n_id, code.coded_bits)
        sent[cell.data_mask, user] = gm.modulate(bits.reshape(-1, BITS["64qam"]), "64qam")
    channel = frequency_selective(rng, sent.shape[1], size.antennas, size.layers)
    grid = np.einsum("fmk,sfk->sfm", channel, sent)
    grid += 10 ** (-size.bytes_snr_db / 20) * gaussian(rng, *grid.shape)
    slot = cell.receive(cupy.asarray(grid))
    assert all(block is not None and block.ok for block in slot.decode(grants))
    return partial(slot.decode, grants)


def whole_cell(size: argparse.Namespace) -> Call:
    """From the grid to bytes, for users side by side who have two layers each."""
    users = min(CELL_USERS, size.prbs)
    slot = simulated.draw(np.random.default_rng(0), size.prbs, users, 2, CELL_ANTENNAS)
    cell = nr.Cell(size.prbs, backend="cuda")
    decode = partial(cell.decode, cupy.asarray(slot.grid), slot.schedule)
    assert all(block.ok for block in decode())
    return decode


CASES: dict[str, Callable[[argparse.Namespace], Call]] = {
    "detector": detector,
    "receiver": receiver,
    "interferer": partial(receiver, is_jammed=True),
    "decoder": decoder,
    "bytes": to_bytes,
    "cell": whole_cell,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, nargs="+", default=list(CASES))
    parser.add_argument("--prbs", type=int, default=273)
    parser.add_argument("--antennas", type=int, default=64)
    parser.add_argument("--layers", type=int, default=8, help="the detector gets twice as many")
    parser.add_argument("--snr-db", type=float, default=8, help="of a layer at one antenna")
    parser.add_argument("--bytes-snr-db", type=float, default=0, help="the same, for Slot.decode")
    parser.add_argument("--code-blocks", type=int, default=96, help="for the decoder alone")
    parser.add_argument("--kernels", action="store_true", help="what bounds each kernel")
    args = parser.parse_args()
    one_block = argparse.Namespace(
        **{**vars(args), "prbs": 1, "code_blocks": 1, "bytes_snr_db": 20}
    )
    rows = []
    for name in args.only:
        warm_up = CASES[name](one_block)
        warm_up()  # in which the kernels check themselves
        launches = profiler.record(CASES[name](args))
        times = [profiler.microseconds(launches, device) for device in DEVICES.values()]
        rows.append([name, len(launches), *(f"{time:.0f}" for time in times)])
        if args.kernels:
            profiler.report(launches, *list(DEVICES.values())[:2])
    print_header(["modelled microseconds", "launches", *DEVICES])
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    main()
