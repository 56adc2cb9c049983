"""The public transport-channel code."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._backends.placement import Placement, Request
from .._core.arrays import Origin, module_of, take
from .._core.checks import whole_number
from .._core.types import Array
from .._result import check_scale
from . import _transport_batches
from ._coding._schedule import ITERATIONS, Coverage, schedule_of
from ._standard._config import bits_of, uplink_modulation
from ._standard._grant import block_bits, code_rate
from ._standard._segments import Transmission, segments_of
from ._transport_block import (
    History,
    TransportBlock,
    borrowed,
    check_same_block,
    history_of,
    likelier,
)


def parse_iterations(iterations: Any) -> int:
    return ITERATIONS if iterations is None else whole_number("iterations", iterations, 1, 1000)


def _are_bytes(values: Array) -> bool:
    if values.dtype == np.uint8:
        return True
    return values.dtype.kind in "iu" and not (values != values.astype(np.uint8)).any()


class TransportCode:
    """The code of TS 38.212 section 6.2: from a payload to unscrambled bits, and back.

    Args:
        size: The payload's bits.
        rate: The target code rate, which chooses the base graph.
        coded_bits: How many are sent.
        modulation: ``"pi/2-bpsk"``, ``"qpsk"``, or ``"16qam"`` to ``"1024qam"``.
        layers: Those that the codeword is spread over.
        rv: The redundancy version.
        limited_buffer: TBS_LBRM in bits, if limited-buffer rate matching is on.
        iterations: The most that the decoder takes; 20 by default.
        backend, threads, device: As for ``Detector``.

    Raises:
        ValueError: If a number is out of range, or the coded bits do not fill whole elements.

    >>> import numpy as np
    >>> code = TransportCode(size=24, rate=0.25, coded_bits=160, modulation="qpsk")
    >>> block = code.decode(1.0 - 2 * code.encode(np.array([1, 2, 3], "uint8")))
    >>> bool(block.ok), block.payload.tolist()
    (True, [1, 2, 3])
    """

    def __init__(
        self,
        size: int,
        rate: float,
        coded_bits: int,
        modulation: str = "qpsk",
        layers: int = 1,
        rv: int = 0,
        *,
        limited_buffer: int | None = None,
        iterations: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        device: int | None = None,
    ) -> None:
        if limited_buffer is not None:
            limited_buffer = block_bits("limited_buffer", limited_buffer, 8)
        self._configure(
            size=block_bits("size", size, 8),
            rate=code_rate(rate),
            coded_bits=whole_number("coded_bits", coded_bits, 1, 1 << 26),
            modulation=uplink_modulation(modulation),
            layers=whole_number("layers", layers, 1, 4),
            rv=whole_number("rv", rv, 0, 3),
            limited_buffer=limited_buffer,
            iterations=parse_iterations(iterations),
        )
        self._placement = Placement.of(backend, threads, device)

    def _configure(self, **settings: Any) -> None:
        self._settings = settings
        self._sent = Transmission(
            segments_of(settings["size"], settings["rate"], settings["limited_buffer"]),
            coded_bits=settings["coded_bits"],
            order=bits_of(settings["modulation"]),
            layers=settings["layers"],
            version=settings["rv"],
        ).checked()

    def __getstate__(self) -> dict[str, Any]:
        return {"settings": self._settings, "request": tuple(self._placement.request)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._configure(**state["settings"])
        self._placement = Placement(Request(*state["request"]))

    def __repr__(self) -> str:
        return f"TransportCode({', '.join(f'{k}={v!r}' for k, v in self._settings.items())})"

    @property
    def size(self) -> int:
        """The payload's bits."""
        return self._sent.segments.size

    @property
    def coded_bits(self) -> int:
        """The bits that are sent."""
        return self._sent.coded_bits

    @property
    def base_graph(self) -> int:
        """1 or 2."""
        return self._sent.segments.graph

    @property
    def lifting_size(self) -> int:
        """Z_c."""
        return self._sent.segments.lifting

    @property
    def code_blocks(self) -> int:
        """C."""
        return self._sent.segments.blocks

    def encode(self, payload: Array) -> Array:
        """``(..., coded_bits)`` uint8 from ``payload (..., size // 8)``, or from ``bytes``.

        A byte's first bit is its most significant. Nothing waits for uint8 that is on a GPU.

        Raises:
            ValueError: If the payload has another length, or does not hold bytes.
        """
        if isinstance(payload, bytes | bytearray):
            payload = np.frombuffer(payload, np.uint8)
        origin = Origin.of(payload)
        scope, home = self._placement.place(origin)
        with scope:
            values = take(payload, "payload", home)
            if values.shape[-1:] != (self.size // 8,):
                raise ValueError(
                    f"payload must have shape (..., {self.size // 8}) in bytes, not "
                    f"{values.shape}; np.packbits(bits, axis=-1) packs bits"
                )
            if not _are_bytes(values):
                raise ValueError("payload must hold whole numbers from 0 to 255")
            payloads = values.reshape(-1, self.size // 8)
            schedule = schedule_of(self._sent, Coverage(), ITERATIONS, None)
            backend = self._placement.sized(origin, values.size).backend
            bits = _transport_batches.encode(backend, home, schedule, payloads)
            return origin.give(bits.reshape(*values.shape[:-1], self.coded_bits))

    def decode(
        self, llrs: Array, previous: TransportBlock | None = None, *, scale: float | None = None
    ) -> TransportBlock:
        """Decode ``llrs (..., coded_bits)``: ln P(0)/P(1), as floats or int8, at any scale.

        Args:
            llrs: Descrambled. 0 and NaN count as erased.
            previous: An earlier try at the same blocks, whose LLRs had the same scale. Its base
                graph is kept.
            scale: What the true LLRs were multiplied by, if you know: 1, or the argument of
                ``quantized_llrs``. Without it, a block that fails is tried at other scales too.

        Raises:
            ValueError: If the shape is another, or ``previous`` is not of these blocks.
        """
        scale = None if scale is None else check_scale(scale)
        origin = Origin.of(llrs)
        scope, home = self._placement.place(origin)
        with scope:
            llrs = take(llrs, "llrs", home)
            if llrs.shape[-1:] != (self.coded_bits,):
                raise ValueError(f"llrs must have shape (..., {self.coded_bits}), not {llrs.shape}")
            if llrs.dtype.kind not in "if":
                raise ValueError(
                    f"llrs must be signed and real, not {llrs.dtype}; for hard bits pass "
                    "1.0 - 2 * bits"
                )
            backend = self._placement.sized(origin, llrs.size).backend
            batch = llrs.shape[:-1]
            rows = llrs.reshape(math.prod(batch), self.coded_bits)

            def block(rate: float, earlier: History | None) -> TransportBlock:
                segments = segments_of(self.size, rate, self._settings["limited_buffer"])
                check_same_block(earlier, segments)
                schedule = schedule_of(
                    self._sent._replace(segments=segments).checked(),
                    earlier.coverage if earlier else Coverage(),
                    self._settings["iterations"],
                    scale,
                )
                decoded = _transport_batches.decode(
                    backend, home, schedule, rows, earlier and earlier.progress
                )
                return TransportBlock(
                    ok=origin.give(decoded.ok.reshape(batch)),
                    payload=origin.give(decoded.payload.reshape(*batch, self.size // 8)),
                    history=History.of(schedule, rate, decoded.progress),
                    is_resident=origin.device is None and module_of(decoded.soft) is not np,
                )

            alone = partial(block, self._settings["rate"], None)
            earlier = history_of(previous, batch)
            if earlier is None:
                return alone()
            with borrowed([earlier]):
                combined = block(earlier.rate, earlier)
            is_same_code = earlier.segments == self._sent.segments
            return combined if is_same_code else likelier(combined, alone)
