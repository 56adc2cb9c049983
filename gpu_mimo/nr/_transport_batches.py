"""Takes a batch of transport blocks through a back end's encoder or decoder, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._core.arrays import move, ready
from .._core.backend import Backend
from .._core.chunks import Operand, Work, run
from .._core.types import Array, Module
from ._backends import kernels_for
from ._coding._codec import Codec
from ._coding._schedule import Codewords, Decoded, Progress, Schedule
from ._cuda.ldpc import CudaCodec


def _in_pieces(
    codec: Codec | CudaCodec,
    home: Module,
    compute: Callable[..., Sequence[Array]],
    operands: list[Operand],
    working_bytes: int,
) -> Sequence[Array]:
    """Each operand and result begins with the transport blocks. Results stay with the codec."""
    if codec.backend.xp is np:
        home = np
        operands = [each._replace(value=move(each.value, np)) for each in operands]
    first: Array = operands[0].value
    batch = (len(first),)
    loads = [(batch, working_bytes)]
    work = Work(
        compute, operands, results=[batch], loads=loads, resident=True, budget=codec.chunk_bytes
    )
    return run(codec.backend, home, batch, work)


def encode(backend: Backend, home: Module, schedule: Schedule, payloads: Array) -> Array:
    """(transport block, coded bit) from ``payloads (transport block, byte)``."""
    coded_bits = schedule.sent.coded_bits
    if not len(payloads):
        return home.zeros((0, coded_bits), np.uint8)
    codec = kernels_for(backend).codec()
    byte = np.dtype(np.uint8)

    def compute(part: Array) -> tuple[Array]:
        return (codec.encode(schedule, ready(part, byte)),)

    working_bytes = coded_bits + 2 * schedule.segments.blocks * schedule.coverage.reach
    (coded,) = _in_pieces(codec, home, compute, [Operand(payloads, 1, byte)], working_bytes)
    return coded


def decode(
    backend: Backend, home: Module, schedule: Schedule, llrs: Array, earlier: Progress | None
) -> Decoded:
    """From ``llrs (transport block, coded bit)``. The results stay with the back end."""
    if not len(llrs):
        return Decoded(*map(home.zeros, Decoded.shapes(schedule, 0), Decoded.dtypes()))
    codec = kernels_for(backend).codec()
    dtype = np.dtype(np.int8 if llrs.dtype == np.int8 else np.float32)

    def compute(part: Array, *progress: Array) -> Decoded:
        return codec.decode(schedule, ready(part, dtype), Progress(*progress) if progress else None)

    operands = [Operand(llrs, 1, dtype)]
    operands += [Operand(each, each.ndim - 1, each.dtype) for each in earlier or ()]
    with np.errstate(over="ignore"):
        return Decoded(*_in_pieces(codec, home, compute, operands, schedule.working_bytes))


def decode_on_host(backend: Backend, codewords: Sequence[Codewords]) -> list[Decoded]:
    """Several batches of float32 or float64 on the host, all at once if memory allows."""
    codec = kernels_for(backend).codec()
    total = sum(len(each.llrs) * each.schedule.working_bytes for each in codewords)
    if not (isinstance(codec, Codec) and 0 < total <= codec.chunk_bytes):
        return [decode(backend, np, *each) for each in codewords]
    with np.errstate(over="ignore"):
        return codec.decode_together(
            [
                Codewords(schedule, ready(llrs, np.float32), earlier and earlier.moved(np))
                for schedule, llrs, earlier in codewords
            ]
        )
