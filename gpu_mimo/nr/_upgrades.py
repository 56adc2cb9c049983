"""Brings the pickles of receivers and slots that held all their workings up to today's form.

Those also name ``_allocation.Allocation``, ``_allocation.Port``, ``_delay.Windows`` and
``_estimator.Estimate``, which must stay importable.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core.arrays import module_of
from .._core.types import Array
from .._detector import placement_of
from ._allocation import BLOCK
from ._link import Reception, codewords_of


def receiver_state(state: dict[str, Any]) -> dict[str, Any]:
    if "settings" in state:
        return state
    allocation = state["_allocation"]
    detector = state["_detector"]
    slot_length, subcarriers = state["_grid_shape"]
    prb_start = state["_region"][2].start // BLOCK
    settings = {
        "users": state["_users"],
        "prbs": len(allocation.blocks),
        "dmrs": allocation.dmrs,
        "method": detector.method,
        "iterations": detector.iterations or 0,
        "prb_start": prb_start,
        "carrier_prbs": subcarriers // BLOCK,
        "carrier_start": allocation.blocks.start - prb_start,
        "symbol_start": allocation.symbols.start,
        "symbol_count": len(allocation.symbols),
        "spacing_khz": 15 << state["_numerology"],
        "extended_prefix": slot_length == 12,
        "reject_interference": state["_reject"],
    }
    return {"settings": settings, "placement": placement_of(detector)}


def slot_state(state: dict[str, Any]) -> dict[str, Any]:
    if "_found" in state:
        return state
    data = state["_data"]
    estimate = state["_estimate"]
    batch = state["_batch"]
    xp = module_of(data.symbols)
    codewords = codewords_of(state["_users"], data.lost.shape[-1])

    def flat(values: Array) -> Array:
        return values.reshape(math.prod(batch), *values.shape[len(batch) :])

    def joined(values: Array) -> Array:
        in_order = sorted(codewords, key=lambda codeword: codeword.symbols.start)
        parts = [flat(values)[..., codeword.layers] for codeword in in_order]
        return xp.concatenate([x.reshape(len(x), math.prod(x.shape[1:])) for x in parts], axis=1)

    erased = complex(np.inf, np.inf) if data.deviation.dtype.kind == "c" else np.inf
    found = Reception(
        symbols=joined(data.symbols),
        deviation=joined(xp.where(data.lost[..., None], erased, data.deviation)),
        channel=flat(estimate.channel),
        weights=flat(estimate.weights),
        noise_power=flat(state["_noise_power"]),
        delay=flat(estimate.delay),
        delay_spread=flat(estimate.delay_spread),
        offset=flat(estimate.offset),
        doppler=flat(estimate.doppler),
    )
    return {
        "_found": found,
        "_codewords": codewords,
        "_batch": batch,
        "_spacing": state["_spacing"],
        "_symbol_rate": state["_symbol_rate"],
        "_arrival": None,
        "_origin": state["_origin"],
        "_placement": placement_of(state["_detector"]),
    }
