"""From a codeword's LLRs to those of its data and of its control information, descrambled."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._core.types import Array
from .._standard._multiplexing import places_of
from .._standard._sequences import scrambling_sequence
from . import _control
from ._plan import Plan


def bit_places(plan: Plan, kind: str) -> Array:
    """Where in the codeword the data's bits lie, or those of one kind of control information."""
    assert plan.layout is not None
    elements = getattr(places_of(plan.layout), kind)
    return np.add.outer(plan.element_bits * elements, range(plan.element_bits)).ravel()


def _by_element(plan: Plan, kind: str, values: Array) -> Array:
    """The ``values (..., bit)`` of that kind."""
    if plan.layout is None:
        return values
    *batch, bits = values.shape
    elements = values.reshape(*batch, bits // plan.element_bits, plan.element_bits)
    taken = np.take(elements, getattr(places_of(plan.layout), kind), axis=-2)
    return taken.reshape(*batch, taken.shape[-2] * plan.element_bits)


@lru_cache(maxsize=64)
def _signs(plan: Plan) -> dict[str, Array]:
    """What descrambles each kind. It is 0 where HARQ-ACK overwrote another."""
    length = plan.share.elements * plan.element_bits
    signs = 1 - 2 * scrambling_sequence(plan.grant.rnti, plan.grant.n_id, length).view(np.int8)
    found = {}
    for kind, field in plan.fields.items():
        found[kind] = _control.descrambling(_by_element(plan, kind, signs), field)
        if kind == "ack":
            signs[bit_places(plan, kind)] = 0
    return {**found, "data": _by_element(plan, "data", signs)}


def descrambled(plan: Plan, kind: str, llrs: Array) -> Array:
    return _by_element(plan, kind, llrs) * _signs(plan)[kind]
