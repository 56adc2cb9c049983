"""Forward and backward through ``lmmse_equalizer``, beside Sionna's and a Gram matrix in PyTorch.

The channels and the received vectors want gradients. Each resource element has a channel and a
covariance of its own, as in Sionna's OFDM receivers.
"""

from __future__ import annotations

import argparse
import multiprocessing
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from sionna.phy import mimo
from timing import interleaved, keep_freed_memory, ms, print_header, print_row

import gpu_mimo as gm
from gpu_mimo._simulation.slots import gaussian, rayleigh

ELEMENTS = 3276
NOISE_VAR = 0.1


class Case(NamedTuple):
    antennas: int
    streams: int
    correlation: float = 0.0
    coloured: bool = False

    def __str__(self) -> str:
        channel = f"correlation {self.correlation}" if self.correlation else "Rayleigh"
        return f"{self.antennas}x{self.streams}, {channel}" + ", an interferer" * self.coloured

    def tensors(self) -> tuple[Any, Any, Any]:
        rng = np.random.default_rng(0)
        h = rayleigh(rng, ELEMENTS, self.antennas, self.streams, self.correlation)
        y = (h @ gaussian(rng, ELEMENTS, self.streams, 1))[..., 0]
        y += NOISE_VAR**0.5 * gaussian(rng, *y.shape)
        interferer = gaussian(rng, ELEMENTS, self.antennas, 1) * self.coloured
        s = interferer * interferer.conj().swapaxes(1, 2)
        s += NOISE_VAR * np.eye(self.antennas, dtype=np.float32)
        return (
            torch.tensor(y, requires_grad=True),
            torch.tensor(h, requires_grad=True),
            torch.from_numpy(s),
        )


CASES = [
    Case(64, 16),
    Case(64, 16, 0.8),
    Case(64, 16, coloured=True),
    Case(16, 4),
    Case(16, 4, 0.8),
]


def gram_cholesky(y: Any, h: Any, s: Any) -> tuple[Any, Any]:
    """Told that the noise is white, so it does not read ``s``."""
    gram = h.mH @ h + NOISE_VAR * torch.eye(h.shape[-1])
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram))
    error = NOISE_VAR * inverse.diagonal(dim1=-2, dim2=-1).real
    return (inverse @ (h.mH @ y[..., None]))[..., 0] / (1 - error), error / (1 - error)


EQUALIZERS: dict[str, Callable[..., Any]] = {
    "gpu_mimo": gm.sionna.lmmse_equalizer,
    "Sionna": mimo.lmmse_equalizer,
    "Gram": gram_cholesky,
}


def step(name: str, y: Any, h: Any, s: Any) -> Any:
    x, variance = EQUALIZERS[name](y, h, s)
    return torch.autograd.grad(x.real.sum() + variance.sum(), (y, h))


def _peak_megabytes(name: str, case: Case) -> float:
    """The growth of a new process's resident memory, once a small step has loaded everything."""
    tensors = case.tensors()
    step(name, *(tensor[:8] for tensor in tensors))
    with open("/proc/self/clear_refs", "w") as counters:
        counters.write("5")  # which resets the peak
    before = _resident_peak()
    step(name, *tensors)
    return (_resident_peak() - before) / 1e3


def _resident_peak() -> int:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def memory() -> None:
    print_header(["peak MB", *EQUALIZERS])
    for case in CASES[0], CASES[3]:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            peaks = [pool.apply(_peak_megabytes, (name, case)) for name in EQUALIZERS]
        print_row(case, *(f"{peak:.0f}" for peak in peaks))


def speed() -> None:
    keep_freed_memory()
    print_header(["ms", "gpu_mimo", "Sionna", "ratio", "Gram + Cholesky", "ratio"])
    for case in CASES:
        tensors = case.tensors()
        names = [name for name in EQUALIZERS if name != "Gram" or not case.coloured]
        seconds = interleaved({name: partial(step, name, *tensors) for name in names}, 7)
        ours = seconds.pop("gpu_mimo")
        cells = [cell for peer in seconds.values() for cell in (ms(peer), f"{peer / ours:.1f}")]
        print_row(case, ms(ours), *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "memory"])
    args = parser.parse_args()
    if args.only != "memory":
        speed()
    if args.only != "speed":
        memory()


if __name__ == "__main__":
    main()
