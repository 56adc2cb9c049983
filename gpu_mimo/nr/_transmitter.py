"""What one user sends: TS 38.212 section 6.2.7, and TS 38.211 sections 6.3.1 and 6.4.1.1."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._backends.placement import Request
from .._core.arrays import fft_of, take
from .._core.constellation import map_bits
from .._core.types import Array
from ._cell_layout import Placing, Rectangle
from ._coding import _control
from ._coding._demultiplexing import bit_places
from ._coding._plan import Plan
from ._slot_decoding import code_of
from ._standard._sequences import scrambling_sequence


def symbols_of(plan: Plan, data: Array | None, messages: Mapping[str, Array | None]) -> Array:
    """(element, layer), from the ``data``'s coded bits. A message of None leaves silence."""
    length = plan.share.elements * plan.element_bits
    flips = scrambling_sequence(plan.grant.rnti, plan.grant.n_id, length)
    bits = flips.copy()
    is_silent = np.zeros(length, bool)
    if data is not None:
        bits[slice(None) if plan.layout is None else bit_places(plan, "data")] ^= data
    for kind, field in reversed(plan.fields.items()):  # HARQ-ACK last, since it may overwrite
        places = bit_places(plan, kind)
        message = messages[kind]
        if message is None:
            is_silent[places] = True
            continue
        is_flipped = _control.descrambling(1 - 2 * flips[places].view(np.int8), field) < 0
        bits[places] = _control.encode(message, field, len(places)) ^ is_flipped
        is_silent[places] = False

    values = np.arange(1 << plan.order)[:, None] >> np.arange(plan.order) & 1
    labels = bits.reshape(-1, plan.order) @ (1 << np.arange(plan.order, dtype=np.uint16))
    symbols = map_bits(np, values)[labels]
    if plan.order == 1:
        symbols[1::2] *= 1j
    symbols[is_silent[:: plan.order]] = 0
    return symbols.reshape(-1, plan.share.layers)


def mapped(placing: Placing, symbols: Array, slot: int) -> Iterator[tuple[Rectangle, Array]]:
    """Each of the user's rectangles, and its ``(symbol, subcarrier, layer)`` with the DMRS."""
    if placing.order is not None:
        by_rectangle = np.empty_like(symbols)
        by_rectangle[placing.order] = symbols
        symbols = by_rectangle
    for rectangle, placed in zip(placing.rectangles, placing.placed, strict=True):
        allocation = placed.link.allocation
        own, symbols = np.split(symbols, [allocation.data_elements])
        if rectangle.is_precoded:
            by_symbol = own.reshape(-1, allocation.is_data.shape[1])
            own = fft_of(np).fft(by_symbol, norm="ortho").reshape(-1, 1)
        grid = placed.dmrs_grid(slot)
        grid[allocation.is_data] = own
        yield rectangle, grid


def coded_bits(name: str, plan: Plan, payload: Any, request: Request) -> Array | None:
    """Of a payload, on the host. Errors begin with the user's ``name``."""
    if plan.sent is None:
        return None
    if not isinstance(payload, bytes | bytearray):
        payload = take(payload, "payloads", np)
    try:
        coded = code_of(plan, request).encode(payload)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if coded.ndim != 1:
        raise ValueError(f"{name}: a slot carries one payload, not a batch of {coded.shape[:-1]}")
    return coded
