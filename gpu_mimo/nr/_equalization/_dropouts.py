"""Leaves out an antenna where it holds only zeros, as after a fronthaul packet was lost."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import ready
from ..._core.backend import Backend, Detected, Spec
from ..._core.layout import layout_of
from ..._core.types import Array
from .._standard._allocation import BLOCK
from ._equalizer import EqualizerInput


def detect_around(
    backend: Backend,
    inputs: EqualizerInput,
    rows: Array,
    spec: Spec,
    weights: Array,
    detected: Detected,
) -> None:
    """Detect anew, on the host, each resource block's symbol in which some antennas are silent.

    A GPU would have to wait to see which they are, so its ``equalize`` has left those out already.
    """
    if backend.xp is not np:
        return
    may_be_silent = inputs.grid[:, :, ::BLOCK] == 0
    if not may_be_silent.any():
        return
    gains = inputs.antenna_weights
    if gains is None:
        gains = np.ones((len(inputs.grid), spec.antennas), spec.real)
    is_live = gains > 0
    slot, row, prb = np.nonzero((may_be_silent[:, rows] & is_live[:, None, None]).any(axis=-1))
    subcarriers = BLOCK * prb[:, None] + np.arange(BLOCK)
    received = inputs.grid[slot[:, None], rows[row, None], subcarriers]
    is_heard = received.any(axis=1) & is_live[slot]
    is_partial = is_heard.any(axis=1) & (is_heard != is_live[slot]).any(axis=1)
    if not is_partial.any():
        return
    slot, row, prb, subcarriers, received, is_heard = (
        each[is_partial] for each in (slot, row, prb, subcarriers, received, is_heard)
    )

    kept = (gains[slot] * is_heard)[:, None]
    received = np.where(kept > 0, received * kept, 0)
    known = inputs.channel[slot[:, None], subcarriers]
    channel = np.einsum("nfkdm,ndk->nfmk", known, weights[slot, rows[row]]) * kept[..., None]
    if inputs.whitener is not None:
        whitener = inputs.whitener[slot, prb]
        received = received @ whitener
        channel = whitener.swapaxes(1, 2)[:, None] @ channel
    place = (slot[:, None], row[:, None], subcarriers)
    sigma = ready(inputs.sigma[place])
    layout = layout_of(sigma.shape, ())
    found = backend.serving(spec).detect(spec, layout, ready(channel), sigma, None, ready(received))
    for target, values in zip(detected, found, strict=True):
        target[place] = values
