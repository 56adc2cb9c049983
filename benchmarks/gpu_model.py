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
from gpu_mimo._simulation import uplink
from gpu_mimo._simulation.slots import gaussian
from gpu_mimo.nr._standard._mcs import block_size

os.environ["PROFILE"] = "1"  # which the virtual GPU reads when it is imported
cupy = importlib.import_module("virtual").cupy
profiler = importlib.import_module("profiler")

DEVICES = {
    "V100": profiler.V100,
    "V100, as written": dataclasses.replace(profiler.V100, lookahead=1),
    "A100": profiler.A100,
}
INTERFERER_AMPLITUDE = 10**0.5  # 10 dB over each layer
DATA_SYMBOLS = 10  # of a slot with two double DMRS
BITS_OF_64QAM = 6
DECODER_RATE = 0.5
DECODER_SNR_DB = 2.0  # of QPSK: 1 dB over that rate's waterfall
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
    """As many coded bits as the receiver's layers carry, in one block for each."""
    rng = np.random.default_rng(0)
    coded_bits = 12 * size.prbs * DATA_SYMBOLS * BITS_OF_64QAM
    bits = block_size(coded_bits * DECODER_RATE, DECODER_RATE)
    code = nr.TransportCode(bits, DECODER_RATE, coded_bits, "qpsk", backend="cuda")
    sent = 1 - 2.0 * code.encode(rng.integers(0, 256, (size.layers, bits // 8), np.uint8))
    llrs = sent + 10 ** (-DECODER_SNR_DB / 20) * rng.normal(size=sent.shape)
    return partial(code.decode, cupy.asarray(llrs, np.float32))


CASES: dict[str, Callable[[argparse.Namespace], Call]] = {
    "detector": detector,
    "receiver": receiver,
    "interferer": partial(receiver, is_jammed=True),
    "decoder": decoder,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, nargs="+", default=list(CASES))
    parser.add_argument("--prbs", type=int, default=273)
    parser.add_argument("--antennas", type=int, default=64)
    parser.add_argument("--layers", type=int, default=8, help="the detector gets twice as many")
    parser.add_argument("--snr-db", type=float, default=8, help="of a layer at one antenna")
    parser.add_argument("--kernels", action="store_true", help="what bounds each kernel")
    args = parser.parse_args()
    one_block = argparse.Namespace(**{**vars(args), "prbs": 1})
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
