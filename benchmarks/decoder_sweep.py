"""Blocks that our decoder loses, of those that belief propagation in floats decodes.

Each seeded setting has true LLRs of uneven strength: layers that differ, fades, stronger parts or
erasures; with retransmissions at any redundancy version, and the limited buffer. Its SNR is set so
that all tries together carry a little more information than the code needs.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from float_decoder import FloatDecoder
from timing import print_header, print_row

from gpu_mimo import nr

SIZES = (104, 256, 552, 1032, 2088, 3824, 5120, 8424)
ORDERS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
BLOCKS = 16
MARGINS_DB = (1.0, 5.0)
"""Over the capacity, which is 0.7 to 2.5 dB under where decoding begins."""
ITERATIONS = 20
"""Ours by default, and Sionna's. Flooding needs about twice as many to match a layered decoder."""
WRONG_SCALES = (1e-3, 20.0)
Gains = Callable[[np.random.Generator, tuple[int, int, int]], Any]


def _layers(rng: np.random.Generator, shape: tuple[int, int, int]) -> Any:
    return rng.uniform(0, 30, (1, shape[1], 1))


def _fades(rng: np.random.Generator, shape: tuple[int, int, int]) -> Any:
    width = int(rng.choice([1, 12, shape[0] // 6 + 1]))
    powers = rng.exponential(size=(shape[0] // width + 1, shape[1], 1))
    return 10 * np.log10(np.repeat(powers, width, axis=0)[: shape[0]])


def _part(rng: np.random.Generator, elements: int, most: float) -> Any:
    """A run of elements, or as many that lie scattered."""
    is_hit = np.arange(elements) < rng.uniform(0.05, most) * elements
    is_hit = np.roll(is_hit, rng.integers(elements))
    return (rng.permutation(is_hit) if rng.random() < 0.5 else is_hit)[:, None, None]


def _stronger_part(rng: np.random.Generator, shape: tuple[int, int, int]) -> Any:
    return _part(rng, shape[0], 0.7) * rng.uniform(10, 40)


def _erasures(rng: np.random.Generator, shape: tuple[int, int, int]) -> Any:
    return np.where(_part(rng, shape[0], 0.3), rng.choice([-np.inf, -20]), 0)


KINDS: dict[str, Gains] = {
    "uneven layers": _layers,
    "fades": _fades,
    "a stronger part": _stronger_part,
    "erasures": _erasures,
}
"""Each gives decibels by (element, layer, bit)."""


class Try(NamedTuple):
    code: nr.TransportCode
    rv: int
    llrs: Any


class Setting(NamedTuple):
    kind: str
    order: int
    limited_buffer: int | None
    payloads: Any
    tries: list[Try]


def _information(snrs: Any) -> float:
    """That of so many bits of BPSK, by a fit that is good to a few per cent."""
    return float((1 - np.exp(-0.66 * snrs)).sum())


def _level_for(snrs: Any, bits: int) -> float:
    """The factor on these SNRs at which they carry so many bits."""
    levels = 10 ** (np.arange(-60, 20, 0.25) / 10)
    return float(next((x for x in levels if _information(x * snrs) >= bits), levels[-1]))


def setting_of(seed: int, backend: str = "auto") -> Setting:
    rng = np.random.default_rng(seed)
    kind = [*KINDS][seed % len(KINDS)]
    size = int(rng.choice(SIZES))
    rate = rng.uniform(0.26 if size > 3824 else 0.12, 0.9)
    modulation = str(rng.choice([*ORDERS]))
    order = ORDERS[modulation]
    layers = int(rng.integers(1 + (kind == "uneven layers"), 5))
    shape = (int((size + 24) / rate / order / layers) + 1, layers, order)
    limited_buffer = 8 * int(size * rng.uniform(1, 1.6) / 8) if rng.random() < 0.25 else None
    versions = [0, *rng.integers(0, 4, rng.choice([0, 0, 1, 2])).tolist()]
    payloads = rng.integers(0, 256, (BLOCKS, size // 8), np.uint8)

    # In QAM each pair of bits is less reliable than the one before.
    by_bit = -4.0 * (np.arange(order) // 2)
    decibels = [KINDS[kind](rng, shape) + by_bit + rng.uniform(0, 25) for _ in versions]
    snrs = np.array([np.broadcast_to(10 ** (each / 10), shape).ravel() for each in decibels])
    # A strong try may carry enough by itself and still be of no use, since it is only parity.
    counted = snrs[:1] * len(snrs) if rng.random() < 0.5 else snrs
    snrs *= _level_for(counted, size + 24) * 10 ** (rng.uniform(*MARGINS_DB) / 10)

    tries = []
    for rv, snr in zip(versions, snrs, strict=True):
        options: dict[str, Any] = {"limited_buffer": limited_buffer, "backend": backend}
        code = nr.TransportCode(size, rate, len(snr), modulation, layers, rv, **options)
        signs = 1 - 2.0 * code.encode(payloads)
        tries.append(Try(code, rv, 2 * snr * signs + 2 * snr**0.5 * rng.normal(size=signs.shape)))
    return Setting(kind, order, limited_buffer, payloads, tries)


def by_floats(setting: Setting) -> Any:
    """The iterations that each block takes."""
    decoder = FloatDecoder(setting.tries[0].code, BLOCKS, setting.limited_buffer)
    for _, rv, llrs in setting.tries:
        decoder.add(llrs, rv, setting.order)
    return decoder.iterations_for(setting.payloads, 2 * ITERATIONS)


def by_ours(setting: Setting, factor: float = 1.0, **options: Any) -> Any:
    """Which blocks some try delivered."""
    block = None
    delivered = np.zeros(BLOCKS, bool)
    for code, _, llrs in setting.tries:
        block = code.decode(factor * llrs, block, **options)
        delivered |= block.ok & (block.payload == setting.payloads).all(axis=1)
    return delivered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", type=int, default=600)
    parser.add_argument("--worst", action="store_true", help="name the seeds that lose most")
    args = parser.parse_args()
    counts: dict[str, Counter[str]] = {kind: Counter() for kind in [*KINDS, "all"]}
    lost_by_seed: Counter[int] = Counter()
    for seed in range(args.settings):
        setting = setting_of(seed)
        iterations = by_floats(setting)
        floats = iterations <= ITERATIONS
        with_more = np.isfinite(iterations)
        ours = by_ours(setting)
        found = {
            "floats decode": floats.sum(),
            "lost": (floats & ~ours).sum(),
            "with scale=1": (floats & ~by_ours(setting, scale=1)).sum(),
            **{f"LLRs times {x:g}": (floats & ~by_ours(setting, x)).sum() for x in WRONG_SCALES},
            "only ours": (ours & ~floats).sum(),
            f"floats in {2 * ITERATIONS} iterations": with_more.sum(),
            "lost of those": (with_more & ~ours).sum(),
        }
        counts[setting.kind].update(found)
        counts["all"].update(found)
        lost_by_seed[seed] = found["lost"]
    print_header(["", *counts["all"]])
    for kind, count in counts.items():
        print_row(kind, *count.values())
    if args.worst:
        print("\nseed, lost:", *lost_by_seed.most_common(10))


if __name__ == "__main__":
    main()
