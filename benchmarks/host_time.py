"""What the host spends around the GPU's kernels, under real CuPy on the virtual GPU.

Its launches and its copies by DMA return at once, so this is an infinitely fast GPU on a free bus.
Put the virtual GPU's folder on PYTHONPATH.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from timing import interleaved, print_header, print_row
from virtual import counted, cupy, virtual_gpu

import gpu_mimo as gm
from gpu_mimo import nr
from gpu_mimo._simulation import cell as simulated
from gpu_mimo._simulation import uplink

SUBCARRIERS = 3276
FRAME_SLOTS = 20
PAIRS = np.dtype([("re", "i2"), ("im", "i2")])
ROUNDS = 41


def receiver() -> nr.Receiver:
    users = [nr.User([port], "64qam") for port in range(8)]
    return nr.Receiver(users, SUBCARRIERS // 12, uplink.dmrs_for(8), backend="cuda")


def pinned(array: Any) -> Any:
    import cupyx

    copy = cupyx.empty_pinned(array.shape, array.dtype)
    copy[...] = array
    return copy


def from_host(title: str, llrs: Callable[..., Any], *shapes: tuple[int, ...]) -> None:
    for dtype, name in (np.dtype(np.complex64), "complex64"), (PAIRS, "int16"):
        inputs = [np.ones(shape, dtype) for shape in shapes]
        spares = [array.view(np.uint8).copy() for array in inputs]

        def copy(inputs: list[Any] = inputs, spares: list[Any] = spares) -> None:
            for spare, array in zip(spares, inputs, strict=True):
                np.copyto(spare, array.view(np.uint8))

        calls: dict[str, Callable[[], Any]] = {
            "ordinary": partial(llrs, *inputs),
            "pinned": partial(llrs, *map(pinned, inputs)),
            "copy": copy,
        }
        least = sum(array.nbytes for array in (*inputs, *calls["ordinary"]()))
        bus = counted("bus_bytes", calls["ordinary"]) / least
        seconds = interleaved(calls, ROUNDS)
        ratios = [f"{seconds[memory] / seconds['copy']:.2f}" for memory in ("ordinary", "pinned")]
        print_row(f"{title}, {name}", f"{bus:.2f}", *ratios)


def host_arrays() -> None:
    print_header(["to 64-QAM LLRs", "bytes over the least", "ordinary memory", "pinned memory"])
    detector = gm.Detector("mmse", "64qam", "cuda")
    for antennas, streams in (64, 16), (32, 8):
        from_host(
            f"detector, {antennas}x{streams}",
            lambda channel, received: [detector.detect(channel, received, 0.1).llrs],
            (SUBCARRIERS, antennas, streams),
            (14, SUBCARRIERS, antennas),
        )
    cell = receiver()
    from_host("receiver, 64x8", lambda grid: cell.receive(grid).llrs, (14, SUBCARRIERS, 64))


def new_schedules(users: int = 12, slots: int = 3000) -> Callable[[], Any]:
    """To bytes. The first of them fill the caches, and none comes twice."""
    rng = np.random.default_rng(0)
    prbs = SUBCARRIERS // 12
    schedules = (simulated.side_by_side(rng, prbs, users, layers=1) for _ in itertools.count())
    cell = nr.Cell(prbs, backend="cuda")
    grid = cupy.zeros((14, SUBCARRIERS, 4), np.complex64)
    for schedule in itertools.islice(schedules, slots):
        cell.decode(grid, schedule)
    made = iter([*itertools.islice(schedules, 10 * slots)])
    return lambda: cell.decode(grid, next(made))


def device_arrays() -> None:
    print_header(
        ["to LLRs, or as named", "launches", "uploads", "waits", "host time over that of `y + y`"]
    )
    channel = cupy.zeros((SUBCARRIERS, 64, 16), np.complex64)
    frame = cupy.zeros((FRAME_SLOTS, 14, SUBCARRIERS, 64), np.complex64)
    grid = frame[0]
    detector = gm.Detector("mmse", "64qam", "cuda")
    cell = receiver()
    calls: dict[str, Callable[[], Any]] = {
        "detector": lambda: detector.detect(channel, grid, 0.1).llrs,
        "receiver": lambda: cell.receive(grid).llrs,
        "a new `Receiver` for each slot": lambda: receiver().receive(grid).llrs,
        f"{FRAME_SLOTS} slots": lambda: cell.receive(frame, np.arange(FRAME_SLOTS)).llrs,
        "a cell of 12 users, with a new schedule, to bytes": new_schedules(),
    }
    for title, call in calls.items():
        seconds = interleaved({"call": call, "unit": lambda: grid + grid}, 5 * ROUNDS)
        counts = [counted(name, call) for name in ("launches", "copies", "syncs")]
        print_row(title, *counts, f"{seconds['call'] / seconds['unit']:.0f}")


def main() -> None:
    for switch in "idle", "noexec", "nocopy":
        virtual_gpu.var(switch).value = 1
    host_arrays()
    device_arrays()


if __name__ == "__main__":
    main()
