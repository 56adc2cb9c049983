"""The backward pass in white noise on the ``native`` back end's ``kernels/backward.hpp``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backends.native.backend import NativeBackend
from .._core.arrays import ready
from .._core.plan import Method
from .._core.types import Array

MOST_VECTORS = 32
"""To a channel. More are quicker as whole matrix products, in the array code."""


class WhiteSystems(NamedTuple):
    """n systems in white noise, with S vectors each."""

    channel: Array
    received: Array
    """(n, S, M)."""
    estimates_gradient: Array
    errors_gradient: Array
    """These two are (n, S, K)."""
    sigma: Array


class WhiteGradients(NamedTuple):
    """For n systems."""

    channel: Array
    received: Array
    variance: Array | None
    """(n, 1)."""
    ordinary: Array
    """(n,): False for a system that is not finite or nearly singular. Its gradients are no use."""


def backward(
    backend: NativeBackend, method: Method, systems: WhiteSystems, wants_variance: bool
) -> WhiteGradients:
    channel, received, estimates_gradient, errors_gradient, sigma = systems
    found = WhiteGradients(
        channel=np.empty(channel.shape, received.dtype),
        received=np.empty(received.shape, received.dtype),
        variance=np.empty((len(channel), 1), sigma.dtype) if wants_variance else None,
        ordinary=np.empty(len(channel), bool),
    )
    backend.module.backward(
        backend.isa,
        backend.threads,
        channel=ready(channel),
        received=ready(received),
        sigma=ready(sigma),
        loading=method.mmse / method.amplitude**2,
        estimates_gradient=ready(estimates_gradient),
        errors_gradient=ready(errors_gradient.sum(axis=1)),
        channel_gradient=found.channel,
        received_gradient=found.received,
        variance_gradient=found.variance,
        ordinary=found.ordinary,
    )
    return found
