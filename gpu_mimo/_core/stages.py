"""What is done to one block of a batch: whiten it, arrange it for a back end, and restore it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import ready
from .backend import Backend, Spec
from .layout import Layout, batch_of, layout_of
from .types import Array, Shape


class Systems(NamedTuple):
    """As ``Backend.factor`` takes them."""

    layout: Layout
    channel: Array
    sigma: Array
    weights: Array | None


def whitened(backend: Backend, whitener: Array, data: Array, core: int) -> Array:
    """Vectors (``core`` 1) or matrices (2) times their whiteners; leading axes broadcast."""
    layout = layout_of(whitener.shape[:-2], batch_of(data, core))
    data = data if data.dtype == whitener.dtype else data.astype(whitener.dtype)
    data = layout.in_grid_order(data, core)
    data = backend.whiten(layout, ready(whitener), data if core == 2 else data[..., None])
    return layout.restore(data if core == 2 else data[..., 0])


def per_system(layout: Layout, value: Any, core: int, real: np.dtype[Any]) -> Any:
    """A noise level or weights, contiguous: one for all, or one for each system."""
    if value is None or isinstance(value, float):
        return value
    if math.prod(batch_of(value, core)) == 1:
        return ready(value, real)
    return layout.arrange_systems(value, core, real)


def _arranged(spec: Spec, vectors: Shape, channel: Array, sigma: Array, weights: Array) -> Systems:
    systems = np.broadcast_shapes(channel.shape[:-2], batch_of(sigma, 0), batch_of(weights, 1))
    layout = layout_of(systems, vectors)
    return Systems(
        layout,
        channel=layout.arrange_systems(channel, 2, spec.dtype),
        sigma=per_system(layout, sigma, 0, spec.real),
        weights=per_system(layout, weights, 1, spec.real),
    )


def _restored(spec: Spec, layout: Layout, results: Sequence[Array]) -> list[Array]:
    symbols, lost, deviation = results
    deviation = layout.restore(deviation) if spec.orders else deviation
    return [layout.restore(symbols), layout.restore(lost), deviation]


def factor_chunk(
    backend: Backend,
    spec: Spec,
    eps: float,
    covariance: Array | None,
    channel: Array,
    sigma: Array,
    weights: Array | None,
) -> list[Array]:
    """With a covariance, its whitener and whether it is skewed; and then the back end's state."""
    whitening: Sequence[Array] = ()
    if covariance is not None:
        whitener, skewed = backend.whiteners(covariance, spec.dtype, eps)
        channel = whitened(backend, whitener, channel, 2)
        whitening = (whitener, skewed)
    return [*whitening, *backend.factor(spec, *_arranged(spec, (), channel, sigma, weights))]


def apply_chunk(
    backend: Backend, spec: Spec, rank: int, whitener: Array, received: Array, *state: Array
) -> list[Array]:
    """Symbols, lost and deviation. The state has ``rank`` batch axes."""
    if whitener is not None:
        received = whitened(backend, whitener, received, 1)
    layout = layout_of(state[0].shape[:rank], received.shape[:-1])
    received = layout.arrange_vectors(received, 1, spec.dtype)
    return _restored(spec, layout, backend.apply(spec, layout, received, *map(ready, state)))


def detect_chunk(
    backend: Backend,
    spec: Spec,
    eps: float,
    received: Array,
    covariance: Array | None,
    channel: Array,
    sigma: Array,
    weights: Array | None,
) -> list[Array]:
    """Symbols, lost and deviation; and with a covariance, whether that is skewed."""
    verdicts = []
    in_passing = []
    if covariance is not None:
        whitener, skewed = backend.whiteners(covariance, spec.dtype, eps)
        verdicts.append(skewed)
        batch = np.broadcast_shapes(channel.shape[:-2], whitener.shape[:-2])
        layout = layout_of(batch, received.shape[:-1])
        if backend.whitens_in_passing(spec, layout, whitener.shape[:-2]):
            channel = layout.arrange_systems(channel, 2, spec.dtype)
            in_passing.append(whitener)
        else:
            channel = whitened(backend, whitener, channel, 2)
            received = whitened(backend, whitener, received, 1)
    systems = _arranged(spec, received.shape[:-1], channel, sigma, weights)
    received = systems.layout.arrange_vectors(received, 1, spec.dtype)
    detected = backend.detect(spec, *systems, received, *in_passing)
    return [*_restored(spec, systems.layout, detected), *verdicts]
