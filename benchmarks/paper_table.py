"""Repeats Table 2 of the paper: square real Gaussian systems, solved five ways on one thread."""

from __future__ import annotations

import statistics
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import lsmr, lsqr
from threadpoolctl import threadpool_limits
from timing import ms, print_header, print_row

import gpu_mimo as gm

SYSTEMS = 9


def kaczmarz(a: Any, b: Any, sweeps: int = 100) -> Any:
    x = np.zeros(len(b))
    steps = a / (a * a).sum(axis=1, keepdims=True)
    for _ in range(sweeps):
        for row, step, target in zip(a, steps, b, strict=True):
            x += (target - row @ x) * step
    return x


def main() -> None:
    detector = gm.Detector("zf", backend="native", threads=1)
    converge = {"atol": 1e-14, "btol": 1e-14, "conlim": 0}
    solvers: dict[str, Callable[[Any, Any], Any]] = {
        "elimination": lambda a, b: detector.detect(a, b).symbols.real,
        "Householder QR": lambda a, b: lapack.dgels(a, b, lwork=64 * len(b))[1],
        "LSQR": lambda a, b: lsqr(a, b)[0],
        "LSMR": lambda a, b: lsmr(a, b)[0],
        "Kaczmarz": kaczmarz,
        "LSMR to convergence": lambda a, b: lsmr(a, b, maxiter=50 * len(b), **converge)[0],
    }
    print(f"Each cell: residual norm, error norm, ms. Medians of {SYSTEMS} systems.")
    print_header(["N", *solvers])
    rng = np.random.default_rng(0)
    for n in range(20, 201, 20):
        results: dict[str, list[Any]] = {name: [] for name in solvers}
        for _ in range(SYSTEMS):
            a = rng.normal(size=(n, n))
            x = rng.normal(size=n)
            b = a @ x
            for name, solver in solvers.items():
                found = solver(a, b)
                seconds = timeit.timeit(partial(solver, a, b), number=1)
                results[name].append(
                    (np.linalg.norm(a @ found - b), np.linalg.norm(found - x), seconds)
                )
        medians = (
            [statistics.median(x) for x in zip(*rows, strict=True)] for rows in results.values()
        )
        print_row(n, *(f"{residual:.0e}, {error:.0e}, {ms(t)}" for residual, error, t in medians))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
