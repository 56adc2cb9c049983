"""Block errors and speed of the LDPC decoder, beside Sionna's and, if given, another.

One code block of BPSK in white noise. All decoders see the same noise.

``--peer`` takes a shared library with this function, which decodes ``count`` blocks on one thread.
Each has ``length`` LLRs, from its third column on and with its filler bits, at 5 to the unit and
within 120. It writes the first ``bytes`` of each message:

    void decode(const int8_t* llrs, int count, int length, int graph, int lifting, int fillers,
                int crc_bits, int iterations, uint8_t* messages, int bytes);
"""

from __future__ import annotations

import argparse
import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from timing import interleaved, keep_freed_memory, print_header, print_row

import gpu_mimo as gm
from gpu_mimo import nr

CASES = [
    (40, 0.2),
    (40, 0.5),
    (256, 0.2),
    (256, 0.8),
    (1024, 0.5),
    (1024, 0.92),
    (3840, 0.2),
    (8448, 0.34),
    (8448, 0.5),
    (8448, 0.92),
]
"""The bits of a code block with its CRC, and the rate."""
WATERFALL = 0.1
FLOOR_BLOCKS = 100_000
PEER_STEPS = 5
PEER_CERTAIN = 120
PEER_ITERATIONS = (6, 25)
Decode = Callable[[Any], Any]


class Link:
    def __init__(self, bits: int, rate: float, blocks: int | None = None) -> None:
        self.bits = bits
        self.crc_bits = 16 if bits <= 3840 else 24
        self.settings = (bits - self.crc_bits, rate, int(bits / rate) // 2 * 2, "pi/2-bpsk")
        self.code = nr.TransportCode(*self.settings)
        self.rng = np.random.default_rng(0)
        blocks = blocks or min(max(1_000_000 // bits, 256), 4000)
        self.payloads = self.rng.integers(0, 256, (blocks, self.code.size // 8), np.uint8)
        self.sent = 1 - 2 * self.code.encode(self.payloads).astype(np.float32)
        self.draw_noise()

    def __str__(self) -> str:
        return f"{self.bits}, {self.settings[1]}"

    def draw_noise(self) -> None:
        self.noise = self.rng.standard_normal(self.sent.shape, np.float32)

    def llrs(self, snr_db: float) -> Any:
        variance = 10 ** (-snr_db / 10)
        return (self.sent + variance**0.5 * self.noise) * (2 / variance)

    def ours(self, **options: Any) -> Decode:
        code = nr.TransportCode(*self.settings, **options)
        return lambda llrs: code.decode(llrs).payload

    def errors(self, payloads: Any) -> float:
        return float((payloads[:, : self.payloads.shape[1]] != self.payloads).any(axis=1).mean())

    def snr_for(self, decode: Decode, errors: float = WATERFALL) -> float:
        low = -8.0
        high = 12.0
        while high - low > 0.005:
            middle = (low + high) / 2
            if self.errors(decode(self.llrs(middle))) > errors:
                low = middle
            else:
                high = middle
        return high


def beside_sionna() -> None:
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    print_header(
        ["bits, rate", "dB for 10% errors", "dB behind Sionna", "Mbit/s", "Sionna's", "ratio"]
    )
    for case in CASES:
        link = Link(*case)
        encoder = LDPC5GEncoder(link.bits, link.code.coded_bits, bg=f"bg{link.code.base_graph}")
        sionna = LDPC5GDecoder(encoder)
        drop_in: Any = gm.sionna.LDPC5GDecoder(encoder, in_integers=True)

        def theirs(logits: Any, sionna: Any = sionna) -> Any:
            pieces = logits.split(max(60_000 // logits.shape[1], 2))  # which stay in the cache
            return torch.cat([sionna(piece) for piece in pieces])

        snr = link.snr_for(link.ours())
        bits = theirs(torch.from_numpy(-link.llrs(snr))).numpy()
        behind = link.snr_for(link.ours(), link.errors(np.packbits(bits > 0, axis=1))) - snr

        logits = torch.from_numpy(-link.llrs(snr + 1))
        few = logits[: len(logits) // 8]
        calls = {
            "ours": partial(drop_in, logits),
            "theirs": partial(theirs, few),
        }
        seconds = interleaved(calls, 3)
        ours = len(logits) * link.bits / seconds["ours"] / 1e6
        peer = len(few) * link.bits / seconds["theirs"] / 1e6
        print_row(
            link, f"{snr:.2f}", f"{behind:.2f}", f"{ours:.0f}", f"{peer:.3f}", f"{ours / peer:.0f}"
        )


def floors() -> None:
    steps = (1, 2, 3, 6)
    print_header([f"wrong of {FLOOR_BLOCKS:,}, over the waterfall by", *(f"{n} dB" for n in steps)])
    for case in CASES:
        link = Link(*case, blocks=500)
        decode = link.ours()
        snr = link.snr_for(decode)
        wrong = np.zeros(len(steps))
        for _ in range(FLOOR_BLOCKS // len(link.sent)):
            link.draw_noise()
            wrong += [link.errors(decode(link.llrs(snr + step))) * len(link.sent) for step in steps]
        print_row(link, *np.rint(wrong).astype(int))


class Peer:
    def __init__(self, library: Any, link: Link, iterations: int) -> None:
        code = link.code
        self._library = library
        self._unsent = 2 * code.lifting_size
        self._bits = link.bits
        self._fillers = (22 if code.base_graph == 1 else 10) * code.lifting_size - link.bits
        self._settings = (
            code.base_graph,
            code.lifting_size,
            self._fillers,
            link.crc_bits,
            iterations,
        )

    def prepared(self, llrs: Any) -> Any:
        """Quantized and laid out, which is not timed."""
        steps = np.rint(np.clip(PEER_STEPS * llrs, -PEER_CERTAIN, PEER_CERTAIN)).astype(np.int8)
        steps = np.insert(steps, [self._bits - self._unsent] * self._fillers, 127, axis=1)
        least = self._bits + self._fillers + self._unsent
        padding = max(least - steps.shape[1], -steps.shape[1] % (self._unsent // 2))
        return np.ascontiguousarray(np.pad(steps, [(0, 0), (0, padding)]))

    def decode(self, steps: Any) -> Any:
        messages = np.empty((len(steps), self._bits // 8), np.uint8)
        source, target = (ctypes.c_void_p(array.ctypes.data) for array in (steps, messages))
        self._library.decode(source, *steps.shape, *self._settings, target, messages.shape[1])
        return messages

    def __call__(self, llrs: Any) -> Any:
        return self.decode(self.prepared(llrs))


def beside_peer(path: str) -> None:
    """At the peer's waterfall, where ours gets the fewest iterations that err no more."""
    library = ctypes.CDLL(path)
    titles = ["its dB", "its Mbit/s", "ours", "ratio"]
    print_header(["bits, rate", *(f"{n} iterations: {t}" for n in PEER_ITERATIONS for t in titles)])
    for case in CASES:
        link = Link(*case)
        cells = []
        for iterations in PEER_ITERATIONS:
            peer = Peer(library, link, iterations)
            snr = link.snr_for(peer)
            llrs = link.llrs(snr)
            errors = link.errors(peer(llrs))
            candidates = (
                link.ours(iterations=n, threads=1, backend="native") for n in range(1, 99)
            )
            ours = next(each for each in candidates if link.errors(each(llrs)) <= errors)
            calls = {"peer": partial(peer.decode, peer.prepared(llrs)), "ours": partial(ours, llrs)}
            theirs, own = (len(llrs) * link.bits / t / 1e6 for t in interleaved(calls, 5).values())
            cells += [f"{snr:.2f}", f"{theirs:.1f}", f"{own:.0f}", f"{own / theirs:.1f}"]
        print_row(link, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--floors", action="store_true", help="count errors above the waterfall")
    parser.add_argument("--peer", metavar="LIBRARY")
    args = parser.parse_args()
    keep_freed_memory()
    if args.peer:
        beside_peer(args.peer)
    elif args.floors:
        floors()
    else:
        beside_sionna()


if __name__ == "__main__":
    main()
