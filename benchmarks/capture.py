"""``gpu-mimo receive --schedule`` from a file to a pcap, beside the time that the file lasts."""

from __future__ import annotations

import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import print_header, print_row

from gpu_mimo import nr
from gpu_mimo._cli import main as command
from gpu_mimo._simulation.slots import gaussian

PRBS = 51
SIZE = 768
RATE = SIZE * 30e3
SLOT_LENGTH = 15 * SIZE
SLOTS = 2000
ANTENNAS = 4


def waves_of(grid: np.ndarray) -> np.ndarray:
    """(time, antenna), without the carrier's phase."""
    spectrum = np.zeros((14, SIZE, ANTENNAS), np.complex64)
    spectrum[:, np.arange(12 * PRBS) - 6 * PRBS] = grid
    symbols = np.fft.ifft(spectrum, axis=1, norm="ortho")
    pairs = zip(symbols, nr.cyclic_prefixes(SIZE, 30, 0), strict=True)
    return np.concatenate([part for row, prefix in pairs for part in (row[-prefix:], row)])


def write(folder: Path) -> int:
    """Three users in every fifth slot, with new resource blocks, rates and channels in each."""
    rng = np.random.default_rng(0)
    cell = nr.Cell(PRBS)
    rows = ["frame,slot,rnti,prb_start,prbs,mcs"]
    with (folder / "cell.ci16").open("wb") as file:
        for elapsed in range(SLOTS):
            frame, slot = divmod(elapsed, 20)
            samples = 0.05 * gaussian(rng, SLOT_LENGTH, ANTENNAS)
            if slot % 5 == 4:
                borders = [0, int(rng.integers(4, 22)), int(rng.integers(26, 47)), PRBS]
                schedule = []
                for user in range(3):
                    prbs = range(borders[user], borders[user + 1])
                    grant = nr.Grant(17 + user, 0, int(rng.integers(5, 25)))
                    schedule.append(nr.Pusch(grant, prbs))
                    rows.append(f"{frame},{slot},{grant.rnti},{prbs[0]},{len(prbs)},{grant.mcs}")
                payloads = [rng.bytes(code.size // 8) for code in cell.codes(schedule)]
                grid = cell.transmit(schedule, payloads, slot)
                samples += waves_of(grid @ gaussian(rng, 3, ANTENNAS))
            file.write(np.rint(1000 * samples.view(np.float32)).astype("<i2").tobytes())
    (folder / "grants.csv").write_text("\n".join(rows))
    return len(rows) - 1


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        grants = write(Path(name))
        line = f"receive {name}/cell.ci16 --antennas {ANTENNAS} --sample-rate {RATE} --frequency 0"
        line += f" --cell-id 0 --carrier-prbs {PRBS} --schedule {name}/grants.csv -o {name}/x.pcap"
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            command(line.split())
        seconds = time.perf_counter() - start
    recorded = SLOTS * SLOT_LENGTH / RATE
    print_header(["grants", "outcome", "seconds recorded", "to decode", "ratio"])
    outcome = printed.getvalue().splitlines()[-1]
    print_row(grants, outcome, recorded, f"{seconds:.2f}", f"{seconds / recorded:.2f}")


if __name__ == "__main__":
    main()
