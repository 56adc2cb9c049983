"""Error against condition number, for us and for the peers: 64x16, complex64, no noise."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from peers import numpy_gram
from sionna.phy.mimo import zf_equalizer
from timing import print_header, print_row

import gpu_mimo as gm
from gpu_mimo._cli.plots import figure
from gpu_mimo._simulation.bench import exact_symbols
from gpu_mimo._simulation.slots import gaussian

SYSTEMS = 500
M = 64
K = 16


def errors_at(condition: float) -> dict[str, float]:
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(gaussian(rng, SYSTEMS, n, K).astype(complex))[0] for n in (M, K))
    channel = ((left * np.geomspace(1, 1 / condition, K)) @ right).astype(np.complex64)
    columns = channel @ gaussian(rng, SYSTEMS, K, 1)
    received = columns[..., 0]
    h = torch.from_numpy(channel)
    y = torch.from_numpy(columns)
    answers: dict[str, Any] = {
        "gpu_mimo native": gm.solve(channel, received, backend="native"),
        "gpu_mimo numpy": gm.solve(channel, received, backend="numpy"),
        "LAPACK gels": torch.linalg.lstsq(h, y, driver="gels").solution[..., 0],
        "NumPy Gram + solve": numpy_gram(channel, columns)[..., 0],
        "Sionna zf_equalizer": zf_equalizer(y[..., 0], h, torch.eye(M))[0],
    }
    exact = exact_symbols(channel, received[None])[0]
    size = np.linalg.norm(exact, axis=1)
    gaps = {name: np.linalg.norm(np.asarray(x) - exact, axis=1) for name, x in answers.items()}
    return {
        name: float(np.median(np.nan_to_num(gap, nan=np.inf) / size)) for name, gap in gaps.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE")
    args = parser.parse_args()
    conditions = np.logspace(0, 5, 11)
    rows = [errors_at(condition) for condition in conditions]
    print_header(["condition number", *rows[0]])
    for condition, row in list(zip(conditions, rows, strict=True))[2::2]:
        print_row(f"{condition:.0e}", *(f"{error:.1e}" for error in row.values()))
    if args.plot:
        with figure(args.plot, (6.5, 3.6)) as drawing:
            axes = drawing.add_subplot(xlabel="condition number", ylabel="median relative error")
            for name in (name for name in rows[0] if name != "gpu_mimo numpy"):
                width = 3 if name.startswith("gpu_mimo") else 1.3
                axes.loglog(conditions, [row[name] for row in rows], label=name, linewidth=width)
            axes.set(ylim=(5e-8, 3), xlim=(1, 1e5), title="Zero forcing, 64x16, complex64, CPU")
            axes.grid(alpha=0.3)
            axes.legend()


if __name__ == "__main__":
    main()
