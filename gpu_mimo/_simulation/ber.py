"""Monte Carlo error counts, which are the same for a seed wherever the blocks run."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import as_array, move, on_device
from .._core.constellation import search
from .._core.threads import default_threads
from .._core.types import Array
from .._detector import Detector
from .._result import Result
from .link import Block, Link

_Z = 1.959964  # 95% of a normal distribution
_ONES_IN_BYTE = np.array([byte.bit_count() for byte in range(256)])

Detect = Detector | Callable[[Array, Array, float], Any]


class Point(NamedTuple):
    """Of a curve."""

    snr_db: float
    method: str


@dataclass
class Tally:
    trials: int = 0
    bits: int = 0
    errors: int = 0
    squares: int = 0
    """The sum over trials of each one's error count, squared."""
    symbol_errors: int = 0
    block_errors: int = 0

    def add(self, other: Tally) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    @property
    def rate(self) -> float:
        return self.errors / self.bits

    def interval(self) -> tuple[float, float]:
        """A 95% Wilson interval that allows for errors coming in bursts, on faded channels.

        The bits count as the number of independent ones that would vary as much as the trials'
        error counts do. With no errors to tell by, each trial counts as one.
        """
        p = self.rate
        spread = self.squares - self.errors**2 / self.trials
        n = min(p * (1 - p) * self.bits**2 / spread, self.bits) if spread > 0 else self.trials
        centre = p + _Z**2 / (2 * n)
        half = _Z * (p * (1 - p) / n + _Z**2 / (4 * n * n)) ** 0.5
        low, high = ((centre + sign * half) / (1 + _Z**2 / n) for sign in (-1, 1))
        return max(low, 0.0) if self.errors else 0.0, min(high, 1.0)


def _bits_or_llrs(link: Link, name: str, found: Any, block: Block) -> Array:
    """From whatever a detector returned."""
    if isinstance(found, Result):
        return found.llrs if link.payload_bits else found.bits
    found = move(as_array(found, f"the result of {name}"), link.xp)
    shape = block.bits.shape
    is_symbols = found.shape == shape[:-1]
    if not is_symbols and (found.shape != shape or found.dtype.kind == "c"):
        raise ValueError(
            f"{name} must return symbols {shape[:-1]}, or integer bits or real LLRs {shape}, "
            f"not {found.dtype} {found.shape}"
        )
    if link.payload_bits and (is_symbols or found.dtype.kind != "f"):
        raise ValueError(f"under a code, {name} must return LLRs as floats, or a Result")
    if is_symbols:
        xp = link.xp
        points = move(link.points(), xp)
        return search(xp, found.astype(complex), xp.ones(1), points, np.dtype("f4"), 1.0)
    return found


def _count(link: Link, block: Block, found: Array) -> Array:
    """The last four of a ``Tally``, where the arrays are."""
    wrong = (found < 0 if found.dtype.kind == "f" else found) != block.bits
    in_symbol: Array = sum(wrong[..., bit].astype(np.int8) for bit in range(wrong.shape[-1]))
    symbol_errors = (in_symbol != 0).sum()
    if block.payloads is None:
        by_stream = in_symbol
    else:
        trials, streams, _ = block.payloads.shape
        llrs = found.reshape(trials, -1, *found.shape[1:]).swapaxes(1, 2)
        payloads = link.code().decode(llrs.reshape(trials, streams, -1), scale=1).payload
        by_stream = link.xp.take(move(_ONES_IN_BYTE, link.xp), payloads ^ block.payloads).sum(-1)
    errors = by_stream.sum(axis=-1)
    block_errors = (by_stream != 0).sum()
    return link.xp.stack([errors.sum(), (errors * errors).sum(), symbol_errors, block_errors])


def run_block(
    link: Link, detectors: Mapping[str, Detect], points: Sequence[Point], block: Block
) -> dict[Point, Tally]:
    """Every method and every SNR sees the same channels, bits and noise shape."""
    counts = {}
    for snr_db, at_this_snr in itertools.groupby(points, lambda point: point.snr_db):
        noise_var = link.noise_var(snr_db)
        received = block.noise * noise_var**0.5 + block.clean
        told = noise_var + link.csi_error * link.streams * link.stream_power
        for point in at_this_snr:
            detector = detectors[point.method]
            if isinstance(detector, Detector):
                found = detector.detect(block.estimate, received, told)
            else:  # which may write into its arguments
                found = detector(block.estimate.copy(), received.copy(), told)
            counts[point] = _count(link, block, _bits_or_llrs(link, point.method, found, block))
    trials = len(block.bits) // link.trial_channels
    read = move(link.xp.stack(list(counts.values())), np).tolist()
    tallies = (Tally(trials, trials * link.trial_bits, *numbers) for numbers in read)
    return dict(zip(counts, tallies, strict=True))


class Sweep(NamedTuple):
    link: Link
    detectors: Mapping[str, Detect]
    levels: Sequence[float]
    """Of SNR, in dB."""
    target_errors: int
    """Of bits, or under a code of blocks."""
    max_bits: int

    @property
    def most_trials(self) -> int:
        return -(-self.max_bits // self.link.trial_bits)

    def blocks(self) -> Iterator[tuple[int, int]]:
        """The number of each, and its trials."""
        step = self.link.block_trials
        total = self.most_trials
        return enumerate(min(step, total - start) for start in range(0, total, step))

    def share_done(self, tally: Tally) -> float:
        errors = tally.block_errors if self.link.payload_bits else tally.errors
        return min(max(errors / self.target_errors, tally.trials / self.most_trials), 1)


Counts = Iterator[dict[Point, Tally]]


def _draw_and_run(
    sweep: Sweep, points: list[Point], number: int, trials: int
) -> dict[Point, Tally]:
    link = sweep.link
    with on_device(link.request.device if link.is_on_gpu else None):
        return run_block(link, sweep.detectors, points, link.draw(number, trials))


def _in_turn(sweep: Sweep, active: list[Point]) -> Counts:
    link = sweep.link
    if link.is_on_gpu and isinstance(link.channel, np.ndarray):
        with on_device(link.request.device):
            sweep = sweep._replace(link=link._replace(channel=move(link.channel, link.xp)))
    return (_draw_and_run(sweep, active, *block) for block in sweep.blocks())


def _drawn_in_threads(sweep: Sweep, active: list[Point]) -> Counts:
    """NumPy draws in one thread, and would leave the other cores idle."""
    link = sweep.link
    threads = link.request.threads or default_threads()
    blocks = sweep.blocks()
    with ThreadPoolExecutor(threads) as pool:
        while chosen := list(itertools.islice(blocks, threads)):
            for block in list(pool.map(lambda each: link.draw(*each), chosen)):
                yield run_block(link, sweep.detectors, active, block)


def _on_cluster(sweep: Sweep, active: list[Point], client: Any) -> Counts:
    """Blocks run ahead, but are counted in order, and those beyond a point's stop are dropped.

    So neither the number of workers nor the loss of one changes a count.
    """
    window = 2 * max(sum(client.nthreads().values()), 1)
    shared = client.submit(partial(_keep, sweep), pure=False)  # so that channels are sent once
    blocks = sweep.blocks()
    pending: deque[Any] = deque()
    while True:
        for block in itertools.islice(blocks, window - len(pending)):
            pending.append(client.submit(_draw_and_run, shared, list(active), *block, pure=False))
        if not pending:
            return
        yield pending.popleft().result()


def _keep(sweep: Sweep) -> Sweep:
    return sweep


def measure(
    sweep: Sweep, client: Any = None, progress: Callable[[float], object] = lambda share: None
) -> Iterator[tuple[Point, Tally]]:
    """Each point in order, once it has its errors or its bits. A block is drawn once for all."""
    tallies = {Point(*each): Tally() for each in itertools.product(sweep.levels, sweep.detectors)}
    active = list(tallies)
    unreported = deque(tallies)
    if client is not None:
        counts = _on_cluster(sweep, active, client)
    elif sweep.link.is_on_gpu or callable(sweep.link.channel):
        counts = _in_turn(sweep, active)
    else:
        counts = _drawn_in_threads(sweep, active)
    while active:
        counted = next(counts)
        for point in active:
            tallies[point].add(counted[point])
        active[:] = [point for point in active if sweep.share_done(tallies[point]) < 1]
        progress(min(map(sweep.share_done, tallies.values())))
        while unreported and unreported[0] not in active:
            point = unreported.popleft()
            yield point, tallies[point]
