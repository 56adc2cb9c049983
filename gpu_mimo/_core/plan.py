"""Checks and plans a call. That needs no data, so it is done once for each set of shapes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import noise
from .arrays import ArrayForm, complex_dtype
from .backend import Spec
from .blocks import Load
from .checks import check_channel, check_received
from .layout import Layout, broadcast_shapes, layout_of
from .types import Shape


class Method(NamedTuple):
    mmse: bool = False
    orders: tuple[int, ...] = ()
    """As in ``Spec``, but one may stand for all."""
    iterations: int = 0
    amplitude: float = 1.0
    """The root of the symbols' mean energy."""


class ChannelPlan(NamedTuple):
    spec: Spec
    shape: Shape
    batch: Shape
    """Of the channel and the noise together."""
    systems: Shape
    """The same without repeats: what has to be eliminated."""
    noise: noise.Form
    late_noise: bool
    """The noise plays no part in the elimination, and only scales the error afterwards."""
    picks: tuple[int, ...] | None
    """The outputs to take, if the back end does not give just the streams asked for."""
    amplitude: float

    def loads(self, batch: Shape | None) -> list[Load]:
        """The memory that blocks are sized by, with a ``batch`` of vectors if there is one."""
        m, k, size = self.spec.antennas, self.spec.columns, self.spec.dtype.itemsize
        loads = [(self.systems, (m + k) * k * size)]
        if batch is not None:
            loads.append((batch, (m + k + 4 * k * k * bool(self.spec.iterations)) * size))
        if self.noise.kind == "covariance":
            loads.append((self.noise.distinct, m * m * size))
        return loads


class Plan(NamedTuple):
    channel: ChannelPlan
    layout: Layout
    in_place_bytes: float
    """The size of the work if kernels can take the arrays as they are; else infinite."""


def _distinct(form: ArrayForm, core: int) -> Shape:
    shape, strides = form[0][:-core], form[1][:-core]
    return tuple(n if stride else min(n, 1) for n, stride in zip(shape, strides, strict=True))


@lru_cache(maxsize=256)
def plan_channel(
    method: Method,
    channel: ArrayForm,
    dtype: np.dtype[Any],
    given: noise.Form,
    streams: tuple[int, ...] | None,
) -> ChannelPlan:
    shape = channel[0]
    check_channel(shape, method.mmse)
    if given.kind == "none" and method.mmse:
        name = "EP" if method.iterations else "MMSE"
        raise ValueError(f"{name} needs the noise: pass noise_var or noise_cov")
    m, k = shape[-2:]
    wanted, picks = None, None
    if streams is not None:
        # A nonlinear method needs every stream's decision, wanted or not.
        wanted = None if method.orders else tuple(dict.fromkeys(streams)) or None
        if streams != wanted:
            picks = tuple((wanted or range(k)).index(index) for index in streams)

    what = f"the leading axes of channel {shape} and of the noise, {given.batch},"
    batch, own = broadcast_shapes(what, shape[:-2], given.batch), _distinct(channel, 2)
    systems = np.broadcast_shapes(own, given.distinct)
    late = given.kind == "white" and not (method.mmse or method.orders)
    late = late and math.prod(systems) != math.prod(own)
    orders = method.orders * k if len(method.orders) == 1 else method.orders
    noisy = given.kind != "none" and not late
    spec = Spec(dtype, m, k, method.mmse, orders, method.iterations, wanted, noisy)
    amplitude = method.amplitude if noisy else 1.0
    return ChannelPlan(spec, shape, batch, own if late else systems, given, late, picks, amplitude)


def _is_ready(form: ArrayForm, dtype: np.dtype[Any]) -> bool:
    return bool(form[2] == dtype and form[3])


@lru_cache(maxsize=256)
def plan_vectors(channel: ChannelPlan, received: ArrayForm) -> Plan:
    batch = check_received(channel.shape, channel.batch, received[0]).batch
    layout = layout_of(channel.systems, batch)
    in_place = (
        _is_ready(received, channel.spec.dtype)
        and 0 < math.prod(batch) == math.prod(received[0][:-1])
        and layout.axes is None
    )
    size = sum(math.prod(shape) * each for shape, each in channel.loads(batch))
    return Plan(channel, layout, size if in_place else math.inf)


@lru_cache(maxsize=256)
def plan_detection(
    method: Method,
    channel: ArrayForm,
    received: ArrayForm,
    given: noise.Form,
    streams: tuple[int, ...] | None,
) -> Plan:
    dtype = complex_dtype(channel[2], received[2])
    plan = plan_vectors(plan_channel(method, channel, dtype, given, streams), received)
    in_place = (
        _is_ready(channel, dtype)
        and math.prod(plan.channel.systems) == math.prod(channel[0][:-2])
        and not method.iterations  # its triangles pass through memory
    )
    return plan if in_place else plan._replace(in_place_bytes=math.inf)
