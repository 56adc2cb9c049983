"""Times the native back end beside its peers, with the same threads, and prints Markdown tables."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import channels
import machine
import numpy as np
import peers
import torch
from threadpoolctl import threadpool_limits
from timing import interleaved, keep_freed_memory, ms, print_header, print_row

import gpu_mimo as gm
from gpu_mimo._simulation.bench import describe_machine, exact_symbols
from gpu_mimo._simulation.slots import Slot, rayleigh, transmit

# Antennas, streams, symbols and subcarriers.
CASES = [
    (4, 4, 14, 3276),
    (32, 8, 14, 3276),
    (64, 16, 1, 3276),
    (64, 16, 14, 3276),
    (128, 32, 14, 3276),
    (256, 64, 14, 816),
]
AVX2 = {
    "GPU_MIMO_ISA": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}
PEERS = ["PyTorch Gram + Cholesky", "PyTorch gels", "NumPy Gram + solve", "Sionna"]


def make_slot(m: int, k: int, symbols: int = 14, count: int = 3276, **link: Any) -> Slot:
    rng = np.random.default_rng(0)
    link = {"modulation": "64qam", "snr_db": 8, **link}
    return transmit(rng, rayleigh(rng, count, m, k), symbols, **link)


def ours(
    slot: Slot, threads: int, method: str = "zf", field: str = "symbols", **options: Any
) -> Callable[[], Any]:
    modulation = f"{2 ** slot.bits.shape[-1]}qam"
    detector = gm.Detector(method, modulation, options.pop("backend", "native"), threads=threads)
    noise = None if method == "zf" else slot.noise_var
    return lambda: getattr(detector.detect(slot.channel, slot.received, noise, **options), field)


def fastest_forms(forms: Iterable[peers.Form], expected: Any) -> dict[str, peers.Form]:
    """Each peer's quickest form, after checking that every form solves the same problem."""
    forms = list(forms)
    for form in forms:
        got = form.symbols(form.run())[:, : expected.shape[1]]
        if not np.median(abs(got - expected)) < 1e-3 * np.median(abs(expected)):
            raise AssertionError(f"{form.peer} ({form.variant}) gives another answer")
    times = interleaved({form: form.run for form in forms}, 3)
    return {form.peer: form for form in sorted(forms, key=times.__getitem__, reverse=True)}


def zero_forcing(threads: int, rounds: int) -> None:
    peak, bandwidth = machine.limits(threads)
    print(f"FMA peak {peak / 1e9:.0f} GFLOP/s, read bandwidth {bandwidth / 1e9:.1f} GB/s")
    print_header(
        ["M x K, symbols", "native", *PEERS, "ratio", "from cold", "share of limit", "fastest form"]
    )
    for m, k, symbols, count in CASES:
        slot = make_slot(m, k, symbols, count)
        exact = exact_symbols(slot.channel[:16], slot.received[:, :16])
        own = peers.Form("native", "", ours(slot, threads), np.asarray)
        forms = [own, *peers.zero_forcing(slot, threads), *peers.sionna_zero_forcing(slot)]
        best = fastest_forms(forms, exact)
        times = interleaved({peer: form.run for peer, form in best.items()}, rounds)
        rival = min(PEERS, key=times.__getitem__)
        rivals = sorted(PEERS, key=times.__getitem__)[:2]
        cold = interleaved({peer: best[peer].run for peer in ["native", *rivals]}, rounds, True)
        # The least that the method needs: with the short cut, a symbol costs 8 M K.
        arithmetic = count * 8 * m * k * (k + symbols) / peak
        traffic = count * 8 * (m * k + symbols * (m + k)) / bandwidth
        bound = "FMA" if arithmetic > traffic else "memory"
        print_row(
            f"{m}x{k}, {symbols}",
            *(ms(times[name]) for name in ["native", *PEERS]),
            f"{times[rival] / times['native']:.1f}",
            f"{min(cold[peer] for peer in rivals) / cold['native']:.1f}",
            f"{max(arithmetic, traffic) / times['native']:.0%} ({bound})",
            f"{rival.split()[0]}: {best[rival].variant}",
        )


def ratios(rounds: int) -> Callable[[str, Callable[[], Any], str, Callable[[], Any]], None]:
    """Starts a table, and returns what adds a row to it."""
    print_header(["A", "ms", "B", "ms", "A / B"])

    def pair(first: str, a: Callable[[], Any], second: str, b: Callable[[], Any]) -> None:
        one, two = interleaved({1: a, 2: b}, rounds).values()
        print_row(first, ms(one), second, ms(two), f"{one / two:.2f}")

    return pair


def in_practice(threads: int, rounds: int) -> None:
    """Correlated channels, coloured noise, and a channel for each resource block."""
    pair = ratios(rounds)
    rng = np.random.default_rng(1)
    slot = make_slot(64, 16)
    for name, channel in {
        "correlation 0.8": rayleigh(rng, 3276, 64, 16, 0.8),
        "3GPP urban": channels.urban_slot(3276, 16),
    }.items():
        other = transmit(rng, channel, 14, "64qam", 8)
        soft = [ours(each, threads, "mmse", "llrs") for each in (other, slot)]
        pair(f"MMSE with LLRs, {name}", soft[0], "Rayleigh", soft[1])
        pair(
            f"ZF with no noise given, {name}", ours(other, threads), "Rayleigh", ours(slot, threads)
        )

    detector = gm.Detector("mmse", "64qam", "native", threads=threads)
    h = slot.channel.reshape(273, 12, 64, 16)
    y = slot.received.reshape(14, 273, 12, 64)
    for name, count in ("resource block", 1), ("subcarrier", 12):
        jammers = rayleigh(rng, 273 * count, 64, 2).reshape(273, count, 64, 2)
        covariance = jammers @ jammers.conj().mT + np.eye(64, dtype=np.float32) * slot.noise_var
        coloured = partial(detector.detect, h, y, noise_cov=covariance)
        white = partial(detector.detect, h, y, slot.noise_var)
        pair(f"MMSE, a `noise_cov` per {name}", coloured, "`noise_var`", white)

    blocks = make_slot(64, 16, 168, 273)
    exact = exact_symbols(blocks.channel[:16], blocks.received[:, :16])
    peer = fastest_forms(peers.resource_blocks(blocks, threads), exact)["PyTorch"]
    y = np.ascontiguousarray(blocks.received.reshape(14, 12, 273, 64).swapaxes(1, 2))
    zf = partial(gm.Detector(backend="native", threads=threads).detect, blocks.channel[:, None], y)
    pair(f"PyTorch with weights ({peer.variant})", peer.run, "ZF, a channel per block", zf)


def other_ratios(threads: int, rounds: int) -> None:
    pair = ratios(rounds)
    slot = make_slot(64, 16)
    zf = ours(slot, threads)
    soft = ours(slot, threads, "mmse", "llrs")
    sionna = fastest_forms(peers.sionna_detector(slot), soft())["Sionna"]
    pair("Sionna `LinearDetector`", sionna.run, "MMSE with 64-QAM LLRs", soft)
    for (m, k), (round_m, round_k) in (
        ((61, 13), (64, 16)),
        ((31, 7), (32, 8)),
        ((65, 17), (64, 16)),
    ):
        odd, even = (ours(make_slot(*size), threads) for size in ((m, k), (round_m, round_k)))
        pair(f"{m}x{k}", odd, f"{round_m}x{round_k}", even)
    for m, k in (64, 16), (4, 4):
        small = make_slot(m, k, count=12)
        columns = np.ascontiguousarray(small.received.transpose(1, 2, 0))
        gram = partial(peers.numpy_gram, small.channel, columns)
        name = f"NumPy Gram + solve, {m}x{k}, 12 subcarriers"
        pair(name, gram, "native", ours(small, threads))
    pair("1 thread", ours(slot, 1), "2 threads", ours(slot, 2))
    pinv = partial(np.linalg.pinv, slot.channel)
    array = ours(slot, threads, backend="numpy")
    pair("`numpy.linalg.pinv` alone", pinv, "the numpy back end", array)
    for backend in "native", "numpy":
        tenfold = ours(make_slot(64, 16, count=32760), threads, backend=backend)
        once = ours(slot, threads, backend=backend)
        pair(f"32760 subcarriers, {backend}", tenfold, "3276", once)
    for symbols in 1, 14:
        square = make_slot(16, 16, symbols, modulation="16qam", snr_db=13)
        sic, linear = (ours(square, threads, method) for method in ("mmse-sic", "mmse"))
        pair(f"`mmse-sic`, 16x16, {symbols}", sic, "`mmse`", linear)
    pair("`streams=[3]`", ours(slot, threads, streams=[3]), "all 16 streams", zf)
    one = gm.Detector(backend="native", threads=threads).prepare(slot.channel, streams=[3])
    prepared = gm.Detector(backend="native", threads=threads).prepare(slot.channel)
    pair("`prepared.detect`", partial(prepared.detect, slot.received), "`detect`", zf)
    single, every = (partial(each.detect, slot.received) for each in (one, prepared))
    pair("prepared, `streams=[3]`", single, "all 16 streams", every)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--only", choices=["zf", "practice", "other"])
    parser.add_argument("--avx2", action="store_true", help="hold every contender to AVX2")
    args = parser.parse_args()
    if args.avx2 and not AVX2.items() <= os.environ.items():  # libraries read these as they load
        os.execve(sys.executable, [sys.executable, *sys.argv], {**os.environ, **AVX2})
    keep_freed_memory()
    torch.set_num_threads(args.threads)
    print(describe_machine(), "PyTorch", torch.__version__)
    with threadpool_limits(args.threads), torch.no_grad():
        for name, table in ("zf", zero_forcing), ("practice", in_practice), ("other", other_ratios):
            if args.only in (None, name):
                table(args.threads, args.rounds)


if __name__ == "__main__":
    main()
