"""Detects a slot's data from its estimates, rejecting the interference that the residuals show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import module_of, ready
from ..._core.backend import Backend, Detected, Spec
from ..._core.layout import layout_of
from ..._core.stages import whitened
from ..._core.types import Array
from .._setup._link import Link
from .._standard._allocation import BLOCK

_HOST_BYTES = 16 << 20  # of channels at a time


class EqualizerInput(NamedTuple):
    """All that detection needs but the way from the DMRS to each symbol. Each begins with slots."""

    grid: Array
    """(symbol, subcarrier, antenna), over the allocation."""
    channel: Array
    """(subcarrier, layer, DMRS, antenna)."""
    sigma: Array
    """(data symbol, subcarrier)."""
    antenna_weights: Array | None
    """(antenna,), 0 for one that is dead. None if all are known to be 1."""
    whitener: Array | None
    """(block, antenna, antenna), which follows those weights."""
    coloured: Array | None
    """(block,): False where that is the identity."""


def interpolate(known: Array, weights: Array) -> Array:
    """The channel (slot, symbol, subcarrier, antenna, layer) from that at the DMRS.

    ``known`` is (slot, subcarrier, layer, DMRS, antenna), and ``weights`` (slot, symbol, DMRS,
    layer).
    """
    known = ready(known.transpose(0, 1, 3, 4, 2))
    channel = known[:, None, :, 0] * weights[:, :, 0, None, None]
    for dmrs in range(1, known.shape[2]):
        channel += known[:, None, :, dmrs] * weights[:, :, dmrs, None, None]
    return ready(channel)


def _in_white_noise(
    backend: Backend, inputs: EqualizerInput, rows: Array, blocks: slice
) -> tuple[Array, Array]:
    """The channel at the DMRS and the data of these blocks, weighted and whitened."""
    xp = backend.xp
    band = slice(BLOCK * blocks.start, BLOCK * blocks.stop)
    channel = inputs.channel[:, band]
    received = inputs.grid[:, xp.asarray(rows), band]
    if inputs.antenna_weights is not None:
        weights = inputs.antenna_weights[:, None, None]
        channel = channel * weights[:, None]
        received = xp.where(weights > 0, received * weights, 0)
    if inputs.whitener is not None:
        whitener = inputs.whitener[:, blocks, None]
        by_block = channel.reshape(*whitener.shape[:2], -1, channel.shape[-1])
        channel = whitened(backend, whitener, by_block, 1).reshape(channel.shape)
        by_block = received.reshape(*received.shape[:2], -1, BLOCK, received.shape[-1])
        received = whitened(backend, whitener[:, None], by_block, 1).reshape(received.shape)
    return channel, ready(received)


def equalize(
    backend: Backend, inputs: EqualizerInput, rows: Array, spec: Spec, weights: Array
) -> Detected:
    """The grid's symbols ``rows``, by the channel's ``weights (slot, symbol, DMRS, layer)``."""
    xp = backend.xp
    weights = xp.take(weights, xp.asarray(rows), axis=1)
    count = inputs.sigma.shape[-1] // BLOCK
    channel_bytes = inputs.sigma.size * spec.antennas * spec.columns * spec.dtype.itemsize
    step = max(_HOST_BYTES * count // channel_bytes, 1) if xp is np else count
    parts = []
    for first in range(0, count, step):
        known, received = _in_white_noise(backend, inputs, rows, slice(first, first + step))
        sigma = ready(inputs.sigma[:, :, BLOCK * first : BLOCK * (first + step)])
        layout = layout_of(sigma.shape, ())
        channel = interpolate(known, weights)
        parts.append(backend.serving(spec).detect(spec, layout, channel, sigma, None, received))
    if len(parts) == 1:
        return Detected(*parts[0])
    return Detected(*(xp.concatenate(field, axis=2) for field in zip(*parts, strict=True)))


def variance_of(link: Link, detected: Detected, stride: int = 1) -> Array:
    """Of every ``stride``-th subcarrier's symbols; inf where there is none to be had.

    A symbol of exactly 0 comes from a resource element that someone erased.
    """
    xp = module_of(detected.symbols)
    deviation = detected.deviation[:, :, ::stride]
    variance = deviation.real**2
    if deviation.dtype.kind == "c":
        variance = (variance + deviation.imag**2) / 2
    is_data = xp.asarray(link.places.is_data[:, ::stride])
    present = (is_data & ~detected.lost[:, :, ::stride])[..., None]
    return xp.where(present & (detected.symbols[:, :, ::stride] != 0), variance, np.inf)
