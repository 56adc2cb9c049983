"""Successive cancellation, through the lower block of an eliminated stack."""

from __future__ import annotations

from ..._core.constellation import nearest
from ..._core.types import Array, Module


def cancel(
    xp: Module, bits: int, lower: Array, block: Array, stream: Array, gain: Array, feedback: Array
) -> None:
    """From the last column back, replace each estimate by its decision in the streams before it."""
    systems = xp.arange(len(lower))
    for j in range(stream.shape[1] - 1, 0, -1):
        own = (systems, stream[:, j])
        entry = lower[systems, :, stream[:, j]]
        decision = nearest(xp, entry * gain[own][:, None], bits)
        change = decision * feedback[own][:, :1] + entry * feedback[own][:, 1:]
        column = block[:, j].copy()
        column[own] = 0
        lower -= change[:, :, None] * column[:, None, :]
