"""Brings earlier releases' pickles of receivers and slots up to today's form.

Today's name only public classes. The earlier ones name the private modules of ``MOVED``, and in
them ``User``, ``Dmrs``, ``Allocation``, ``Port``, ``Windows``, ``Estimate``, ``Codeword`` and
``Reception``. Those must stay, and the named tuples must still take the fields that they had.
"""

from __future__ import annotations

import importlib
import math
import sys
from typing import Any

import numpy as np

from .._core.arrays import module_of, ready
from .._core.types import Array
from .._detector import placement_of
from ._setup._link import Reception, codewords_of
from ._standard._allocation import BLOCK

MOVED = {
    "_config": "_standard._config",
    "_allocation": "_standard._allocation",
    "_windows": "_setup._windows",
    "_link": "_setup._link",
    "_delay": "_channel_estimation._pdp",
    "_estimator": "_channel_estimation._estimator",
}


def answer_to_former_names() -> None:
    for former, present in MOVED.items():
        module = importlib.import_module(f"{__package__}.{present}")
        sys.modules[f"{__package__}.{former}"] = module


def receiver_state(state: dict[str, Any]) -> dict[str, Any]:
    if "request" in state:
        return state
    if "settings" in state:
        return {"settings": state["settings"], "request": state["placement"].request}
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
    return {"settings": settings, "request": placement_of(detector).request}


def to_stored(found: Reception) -> Reception:
    """Every release's pickles have the channel as (slot, subcarrier, DMRS, antenna, layer)."""
    return found._replace(channel=ready(found.channel.transpose(0, 1, 3, 4, 2)))


def from_stored(found: Reception) -> Reception:
    return found._replace(channel=ready(found.channel.transpose(0, 1, 4, 2, 3)))


def slot_state(state: dict[str, Any]) -> dict[str, Any]:
    if "_found" in state:
        return {**state, "_found": from_stored(state["_found"])}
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
        "_found": from_stored(found),
        "_codewords": codewords,
        "_batch": batch,
        "_spacing": state["_spacing"],
        "_symbol_rate": state["_symbol_rate"],
        "_arrival": None,
        "_origin": state["_origin"],
        "_placement": placement_of(state["_detector"]),
    }
