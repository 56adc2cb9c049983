"""Detects a slot's data from its estimates, rejecting the interference that the residuals show."""

from __future__ import annotations

import math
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


def _whitened(backend: Backend, whitener: Array | None, vectors: Array, axis: int) -> Array:
    """``vectors (slot, ..., antenna)``, whose subcarriers lie along ``axis``."""
    if whitener is None:
        return vectors
    slots, blocks, antennas, _ = whitener.shape
    by_block = vectors.reshape(slots, math.prod(vectors.shape[1:axis]), blocks, -1, antennas)
    return whitened(backend, whitener[:, None, :, None], by_block, 1).reshape(vectors.shape)


def _is_heard(received: Array) -> Array:
    """False at an antenna that alone is silent on a resource block's symbol; see ``_dropouts``."""
    xp = module_of(received)
    slots, rows, _, antennas = received.shape
    is_heard = (received != 0).reshape(slots, rows, -1, BLOCK, antennas).any(axis=3)
    return xp.repeat(is_heard | ~is_heard.any(axis=-1, keepdims=True), BLOCK, axis=2)


def _in_white_noise(
    backend: Backend, inputs: EqualizerInput, rows: Array, weights: Array, blocks: slice
) -> tuple[Array, Array]:
    """The channel and the data of these blocks on each of the ``rows``, weighted and whitened."""
    xp = backend.xp
    band = slice(BLOCK * blocks.start, BLOCK * blocks.stop)
    known = inputs.channel[:, band]
    received = inputs.grid[:, xp.asarray(rows), band]
    if inputs.antenna_weights is not None:
        gains = inputs.antenna_weights[:, None, None]
        known = known * gains[:, None]
        received = xp.where(gains > 0, received * gains, 0)
    whitener = None if inputs.whitener is None else inputs.whitener[:, blocks]
    if xp is np:
        channel = interpolate(_whitened(backend, whitener, known, 1), weights)
    else:
        columns = (interpolate(known, weights) * _is_heard(received)[..., None]).swapaxes(-1, -2)
        channel = _whitened(backend, whitener, ready(columns), 2).swapaxes(-1, -2)
    return ready(channel), ready(_whitened(backend, whitener, received, 2))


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
        blocks = slice(first, first + step)
        channel, received = _in_white_noise(backend, inputs, rows, weights, blocks)
        sigma = ready(inputs.sigma[:, :, BLOCK * first : BLOCK * (first + step)])
        layout = layout_of(sigma.shape, ())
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
    is_data = xp.asarray(link.is_data[:, ::stride])
    present = (is_data & ~detected.lost[:, :, ::stride])[..., None]
    return xp.where(present & (detected.symbols[:, :, ::stride] != 0), variance, np.inf)
