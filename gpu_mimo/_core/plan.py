"""Checks and plans a call. That needs no data, so it is done once for each set of shapes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import noise
from .arrays import ArrayForm, complex_dtype
from .backend import DAMPING, Spec
from .checks import check_channel, check_received
from .chunks import Load
from .constellation import bits_in, standard_labels
from .layout import Layout, broadcast_shapes, layout_of
from .types import Shape

_PATHS_IN_A_PASS = 4
_MOST_LIST_BYTES = 1 << 30  # for one vector, of which each thread has one


class Method(NamedTuple):
    mmse: bool = False
    orders: tuple[int, ...] = ()
    """As in ``Spec``, but one may stand for all."""
    iterations: int = 0
    amplitude: float = 1.0
    """The root of the symbols' mean energy."""
    turn: complex = 1
    """For a nonlinear method: the points are this times those of the 3GPP constellation."""
    damping: float = DAMPING
    list_size: int = 0
    labels: bytes = b""
    is_real: bool = False
    """Only the real part of the received vectors counts."""

    @property
    def passes(self) -> int:
        """Roughly its cost, in those of a linear method."""
        return 1 + self.iterations + self.list_size // _PATHS_IN_A_PASS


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
    turn: complex

    @property
    def whitener_bytes(self) -> int:
        return self.spec.antennas**2 * self.spec.dtype.itemsize

    def loads(self, batch: Shape | None) -> list[Load]:
        """The memory that blocks are sized by, with a ``batch`` of vectors if there is one."""
        m = self.spec.antennas
        k = self.spec.columns
        size = self.spec.dtype.itemsize
        loads = [(self.systems, (m + k) * k * size)]
        if batch is not None:
            loads.append(
                (
                    batch,
                    (m + k + 4 * k * k * bool(self.spec.iterations)) * size + self.spec.list_bytes,
                )
            )
        if self.noise.kind == "covariance":
            loads.append((self.noise.distinct, self.whitener_bytes))
        return loads


class Plan(NamedTuple):
    channel: ChannelPlan
    layout: Layout
    in_place_bytes: float
    """The size of the work if kernels can take the arrays as they are; else infinite."""


def _distinct(form: ArrayForm, core: int) -> Shape:
    axes = zip(form.shape[:-core], form.strides[:-core], strict=True)
    return tuple(length if stride else min(length, 1) for length, stride in axes)


def _with_list(spec: Spec, method: Method) -> Spec:
    paths = 1 << bits_in(spec.orders[0]) * spec.columns
    labels = method.labels or standard_labels(spec.orders[0])
    spec = spec._replace(list_size=min(method.list_size, paths), labels=labels)
    if spec.list_bytes > _MOST_LIST_BYTES:
        most = _MOST_LIST_BYTES * spec.list_size // spec.list_bytes
        raise ValueError(
            f"list_size={method.list_size} would take {spec.list_bytes / 1e9:.3g} GB for each "
            f"vector; with {spec.columns} streams of this modulation the most is {most}"
        )
    return spec


@lru_cache(maxsize=256)
def plan_channel(
    method: Method,
    channel: ArrayForm,
    dtype: np.dtype[Any],
    given: noise.Form,
    streams: tuple[int, ...] | None,
) -> ChannelPlan:
    shape = channel.shape
    check_channel(shape, method.mmse)
    if given.kind == "none" and method.mmse:
        name = "EP" if method.iterations else "K-best" if method.list_size else "MMSE"
        raise ValueError(f"{name} needs the noise: pass noise_var or noise_cov")
    m, k = shape[-2:]
    wanted = picks = None
    if streams is not None:
        # A nonlinear method needs every stream's decision, wanted or not.
        wanted = None if method.orders else tuple(dict.fromkeys(streams)) or None
        if streams != wanted:
            picks = tuple((wanted or range(k)).index(index) for index in streams)

    what = f"the leading axes of channel {shape} and of the noise, {given.batch},"
    batch = broadcast_shapes(what, shape[:-2], given.batch)
    own = _distinct(channel, 2)
    systems = np.broadcast_shapes(own, given.distinct)
    late = given.kind == "white" and not (method.mmse or method.orders)
    late = late and math.prod(systems) != math.prod(own)
    orders = method.orders * k if len(method.orders) == 1 else method.orders
    noisy = given.kind != "none" and not late
    spec = Spec(dtype, m, k, method.mmse, orders, method.iterations, wanted, noisy)
    spec = _with_list(spec, method) if method.list_size else spec._replace(damping=method.damping)
    return ChannelPlan(
        spec,
        shape,
        batch,
        systems=own if late else systems,
        noise=given,
        late_noise=late,
        picks=picks,
        amplitude=method.amplitude if noisy else 1.0,
        turn=method.turn,
    )


@lru_cache(maxsize=256)
def plan_vectors(channel: ChannelPlan, received: ArrayForm) -> Plan:
    batch = check_received(channel.shape, channel.batch, received.shape).batch
    layout = layout_of(channel.systems, batch)
    in_place = (
        received.is_ready_as(channel.spec.dtype)
        and 0 < math.prod(batch) == math.prod(received.shape[:-1])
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
    dtype = complex_dtype(channel.dtype, received.dtype)
    plan = plan_vectors(plan_channel(method, channel, dtype, given, streams), received)
    in_place = (
        channel.is_ready_as(dtype)
        and math.prod(plan.channel.systems) == math.prod(channel.shape[:-2])
        and not (method.iterations or method.list_size)  # whose state passes through memory
    )
    return plan if in_place else plan._replace(in_place_bytes=math.inf)
