"""What the 5G receiver asks of a GPU, under real CuPy on the virtual GPU of ``instructions.py``.

A count is a floor and not a time. Everything is from a grid on the device to LLRs.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from instructions import counted, cupy, virtual_gpu
from timing import interleaved, print_header, print_row

from gpu_mimo import nr
from gpu_mimo._backends.cuda import backend
from gpu_mimo._simulation import uplink
from gpu_mimo._simulation.slots import gaussian

COUNTED_BLOCKS = 48
FRAME_SLOTS = 20


class Case(NamedTuple):
    antennas: int
    layers: int
    method: str = "mmse"
    interferer: bool = False

    def __str__(self) -> str:
        return f"{self.method} {self.antennas}x{self.layers}" + ", interferer" * self.interferer

    def receiver(self, blocks: int) -> nr.Receiver:
        users = [nr.User([port], "64qam") for port in range(self.layers)]
        dmrs = uplink.dmrs_for(self.layers)
        return nr.Receiver(users, blocks, dmrs, self.method, backend="cuda")

    def grid(self, blocks: int) -> Any:
        rng = np.random.default_rng(0)
        grid = uplink.send(rng, self.receiver(blocks), self.antennas, snr_db=8).grid(blocks)
        if self.interferer:
            grid += 3 * gaussian(rng, *grid.shape[:2], 1) * gaussian(rng, self.antennas)
        return cupy.asarray(grid)


CASES = [
    Case(64, 8),
    Case(64, 8, interferer=True),
    Case(64, 8, "mmse-sic"),
    Case(32, 12),
    Case(16, 4),
]


def llrs(receiver: nr.Receiver, grid: Any, slot: Any = 0) -> Any:
    return receiver.receive(grid, slot).llrs


@contextmanager
def by_kernel() -> Iterator[Counter[str]]:
    """Counts the instructions of each of our kernels."""
    counts: Counter[str] = Counter()
    compiled = backend._kernel

    def counting(*key: Any) -> Any:
        def launch(*args: Any) -> None:
            counts[key[-1]] += counted("issued", partial(compiled(*key), *args))

        return launch

    with mock.patch.object(backend, "_kernel", counting):
        yield counts


def instructions(kernels: bool) -> None:
    print_header(["case", "launches", f"warp instructions a subcarrier, {COUNTED_BLOCKS} blocks"])
    subcarriers = 12 * COUNTED_BLOCKS
    for case in CASES[: 2 if kernels else None]:
        call = partial(llrs, case.receiver(COUNTED_BLOCKS), case.grid(COUNTED_BLOCKS))
        launches = virtual_gpu.var("launches").value
        with by_kernel() as counts:
            issued = counted("issued", call)
        print_row(case, virtual_gpu.var("launches").value - launches, f"{issued // subcarriers:,}")
        for name, count in counts.items() if kernels else ():
            print_row(f"- {name}", "", f"{count // subcarriers:,}")


def host() -> None:
    """With launches that return at once."""
    virtual_gpu.var("idle").value = 1
    case = CASES[0]
    grid = cupy.zeros((14, 12 * 273, case.antennas), np.complex64)
    call = partial(llrs, case.receiver(273), grid)
    call()
    print_header(["273 blocks", "count"])
    print_row("compilations", backend._module.cache_info().currsize)
    for title, name in ("cuBLAS calls", "gemms"), ("uploads", "copies"), ("waits", "syncs"):
        print_row(title, counted(name, call))
    calls: dict[str, Callable[[], Any]] = {
        "repeated": call,
        "new": lambda: llrs(case.receiver(273), grid),
        "unit": lambda: grid + grid,
    }
    seconds = interleaved(calls, 21)
    print_row("host time over that of `y + y`", f"{seconds['repeated'] / seconds['unit']:.0f}")
    print_row("the same with a new `Receiver`", f"{seconds['new'] / seconds['unit']:.0f}")

    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    frame = cupy.zeros((FRAME_SLOTS, *grid.shape), grid.dtype)
    llrs(case.receiver(273), frame, np.arange(FRAME_SLOTS))
    pooled = pool.total_bytes() - before
    print_row(f"GB pooled for {FRAME_SLOTS} slots, with grids and results", f"{pooled / 1e9:.2f}")
    virtual_gpu.var("idle").value = 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernels", action="store_true", help="each kernel's instructions")
    args = parser.parse_args()
    if not args.kernels:
        host()
    instructions(args.kernels)


if __name__ == "__main__":
    main()
