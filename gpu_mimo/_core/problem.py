"""Drives a back end through a planned call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import noise as noises
from .arrays import compact, complex_dtype, form_of, module_of, move, ready
from .backend import Backend
from .checks import check_channel, parse_streams
from .chunks import Load, Operand, Work, run
from .constants import constant
from .covariance import check_hermitian, find_skewed, precision_of
from .estimates import Estimates
from .layout import layout_of
from .pairs import widened
from .plan import ChannelPlan, Method, Plan, plan_channel, plan_detection, plan_vectors
from .stages import apply_chunk, detect_chunk, factor_chunk, per_system
from .types import Array, Module, Shape


class Problem(NamedTuple):
    """A call's arguments but the received vectors, checked."""

    method: Method
    channel: Array
    noise: noises.Noise
    streams: tuple[int, ...] | None

    @staticmethod
    def of(
        backend: Backend,
        method: Method,
        channel: Array,
        noise_var: Any,
        noise_cov: Any,
        streams: Any,
    ) -> Problem:
        shape = channel.shape
        if len(shape) < 2 or not 0 < shape[-1] <= shape[-2]:
            check_channel(shape, method.mmse)
        noise = noises.parse(backend, noise_var, noise_cov, shape[-2])
        streams = None if streams is None else parse_streams(streams, shape[-1])
        return Problem(method, channel, noise, streams)

    def noise_at(self, home: Module) -> Any:
        """The noise's value, brought to the host if that is where the results are assembled."""
        value = self.noise.value
        return move(value, np) if home is np and hasattr(value, "shape") else value


def _levels(
    backend: Backend, plan: ChannelPlan, noise: Any, systems: Shape | None = None
) -> tuple[Array, Array | None]:
    """sigma and weights. Back ends take symbols to have unit energy, so the noise makes up."""
    if plan.late_noise or plan.noise.kind == "covariance":
        return 1 / plan.amplitude, None
    if noise is None or isinstance(noise, float):
        return math.sqrt(noise or 0) / plan.amplitude, None
    sigma, weights = backend.noise_levels(noise, plan.spec.real, systems)
    return sigma if plan.amplitude == 1 else sigma / plan.amplitude, weights


def _channel_operands(
    backend: Backend, home: Module, plan: ChannelPlan, channel: Array, noise: Any
) -> tuple[float, list[Operand]]:
    """The rounding of the covariance, if any, and what ``factor_chunk`` takes."""
    spec = plan.spec
    sigma, weights = _levels(backend, plan, noise)
    covariance = Operand(None, 2, None)
    eps = 0.0
    if plan.noise.kind == "covariance":
        dtype, eps = precision_of(noise.dtype, spec.dtype)
        covariance = Operand(noise, 2, dtype)
        if module_of(noise) is np and home is not np:  # the device's verdict would need a wait
            check_hermitian(find_skewed(noise))
    return eps, [
        covariance,
        Operand(compact(channel, 2), 2, spec.dtype),
        Operand(sigma, 0, spec.real),
        Operand(weights, 1, spec.real),
    ]


def _vectors(plan: Plan, received: Array) -> Operand:
    one_for_each = layout_of((), plan.layout.batch).in_grid_order(received, 1)
    return Operand(one_for_each, 1, plan.channel.spec.dtype)


def _result_batches(plan: Plan) -> list[Shape]:
    batch = plan.layout.batch
    return [batch, batch, batch if plan.channel.spec.orders else plan.layout.systems]


def _nothing(home: Module, plan: Plan) -> Estimates:
    system = plan.channel
    outputs = system.spec.outputs if system.picks is None else len(system.picks)
    symbols = home.zeros((*plan.layout.batch, outputs), system.spec.dtype)
    lost = home.zeros(plan.layout.batch, bool)
    estimates = Estimates(symbols, lost, symbols.real, system.noise.kind != "none")
    if not system.spec.list_size:
        return estimates
    llrs = home.zeros((*symbols.shape, system.spec.reliabilities - 1), system.spec.real)
    return estimates._replace(llrs=llrs)


def _unturned(method: Method, received: Array) -> Array:
    """As if the symbols were those of the 3GPP constellation, which the back ends decide on."""
    if method.turn == 1:
        return received
    received = widened(received)
    dtype = complex_dtype(received.dtype)
    with np.errstate(all="ignore"):
        if method.is_real:
            received = received.real + 0 * received.imag  # what is not finite still erases
        return received.astype(dtype, copy=False) * (1 / method.turn)


def _finish(backend: Backend, plan: ChannelPlan, results: Sequence[Array], noise: Any) -> Estimates:
    symbols, lost, deviation = results
    llrs = None
    if plan.spec.list_size:
        by_stream = deviation.reshape(*symbols.shape, -1)
        deviation = ready(by_stream[..., 0])
        llrs = ready(by_stream[..., 1:])
    if plan.late_noise:
        noise = move(noise, module_of(symbols))
        symbols, lost, deviation = backend.add_noise(symbols, lost, deviation, noise)
    if plan.amplitude != 1:
        deviation = (deviation.view(plan.spec.real) * plan.amplitude).view(deviation.dtype)
    if plan.turn != 1:
        symbols = symbols * plan.turn
    if plan.picks is not None:
        picks = constant(module_of(symbols), np.array, plan.picks, np.intp)
        symbols = symbols[..., picks]
        deviation = deviation[..., picks]
        llrs = None if llrs is None else llrs[..., picks, :]
    if plan.late_noise or plan.picks is not None:
        lost = ready(lost)
    return Estimates(symbols, lost, deviation, plan.noise.kind != "none", backend.name, llrs)


def _detect_in_place(
    backend: Backend, plan: Plan, channel: Array, received: Array, noise: Any
) -> Sequence[Array]:
    """In one call of the kernels, which take the caller's arrays as they are."""
    spec = plan.channel.spec
    sigma, weights = _levels(backend, plan.channel, noise, plan.layout.systems)
    if not isinstance(sigma, float):
        sigma = per_system(plan.layout, move(sigma, backend.xp), 0, spec.real)
    if weights is not None:
        weights = per_system(plan.layout, move(weights, backend.xp), 1, spec.real)
    return backend.detect(spec, plan.layout, channel, sigma, weights, received)


def _loads(backend: Backend, plan: Plan) -> list[Load]:
    """The memory that sizes the blocks: none, if the batch is best taken whole."""
    system = plan.channel
    covariances = system.noise.distinct
    only_whiteners_take_memory = (
        plan.in_place_bytes <= backend.in_place_bytes
        and system.noise.kind == "covariance"
        and backend.whitens_in_passing(system.spec, plan.layout, covariances)
    )
    # Blocks would have to be copied out, which is worth avoiding for twice their size.
    few = math.prod(covariances) * system.whitener_bytes <= 2 * backend.chunk_bytes
    return [] if only_whiteners_take_memory and few else system.loads(plan.layout.batch)


def _detect_in_blocks(
    backend: Backend, home: Module, plan: Plan, channel: Array, received: Array, noise: Any
) -> Sequence[Array]:
    """For arrays that have to be converted, moved or whitened on their way to the kernels."""
    eps, operands = _channel_operands(backend, home, plan.channel, channel, noise)
    work = Work(
        partial(detect_chunk, backend, plan.channel.spec, eps),
        operands=[_vectors(plan, received), *operands],
        results=[*_result_batches(plan), plan.channel.noise.distinct],
        loads=_loads(backend, plan),
        resident=backend.xp is not np,
    )
    symbols, lost, deviation, *skewed = run(backend, home, plan.layout.batch, work)
    if skewed and home is np:
        check_hermitian(move(skewed[0], np))
    return symbols, lost, deviation


def detect(backend: Backend, home: Module, problem: Problem, received: Array) -> Estimates:
    """``home`` is CuPy if caller and back end are both on a GPU. Results stay there if they fit."""
    method, channel, (given, _), streams = problem
    received = _unturned(method, received)
    plan = plan_detection(method, form_of(channel), form_of(received), given, streams)
    noise = problem.noise_at(home)
    backend = backend.serving(plan.channel.spec)
    is_there = type(channel) is type(received) is backend.xp.ndarray
    if is_there and plan.in_place_bytes <= backend.in_place_bytes and given.kind != "covariance":
        results = _detect_in_place(backend, plan, channel, received, noise)
    elif 0 in plan.layout.batch:
        return _nothing(home, plan)
    else:
        results = _detect_in_blocks(backend, home, plan, channel, received, noise)
    return _finish(backend, plan.channel, results, noise)


class Factored(NamedTuple):
    """Eliminated channels, for vectors that arrive later. It keeps none of its inputs."""

    method: Method
    plan: ChannelPlan
    late_noise: Array | None
    whitener: Array | None
    state: Sequence[Array]
    state_format: str
    """See ``Backend.state_format``."""

    @staticmethod
    def of(backend: Backend, home: Module, problem: Problem) -> Factored:
        method, channel, (given, _), streams = problem
        plan = plan_channel(method, form_of(channel), complex_dtype(channel.dtype), given, streams)
        noise = problem.noise_at(home)
        backend = backend.serving(plan.spec)
        late_noise = noise.copy() if plan.late_noise else None
        factored = Factored(method, plan, late_noise, None, (), backend.state_format)
        if 0 in plan.systems:
            return factored

        eps, operands = _channel_operands(backend, home, plan, channel, noise)
        whitens = given.kind == "covariance"
        work = Work(
            partial(factor_chunk, backend, plan.spec, eps),
            operands,
            results=[given.distinct, given.distinct, plan.systems] if whitens else [plan.systems],
            loads=plan.loads(None),
            in_place=not whitens and form_of(channel).is_ready_as(plan.spec.dtype),
            resident=True,
        )
        results = run(backend, home, plan.systems, work)
        if not whitens:
            return factored._replace(state=results)
        whitener, skewed, *state = results
        if home is np:
            check_hermitian(move(skewed, np))
        return factored._replace(whitener=whitener, state=state)

    def detect(self, backend: Backend, home: Module, received: Array) -> Estimates:
        received = _unturned(self.method, received)
        plan = plan_vectors(self.plan, form_of(received))
        spec = self.plan.spec
        backend = backend.serving(spec)
        if backend.state_format != self.state_format:
            raise ValueError(
                f"this channel was prepared for '{self.state_format}', and cannot be used by "
                f"'{backend.state_format}'; call prepare on this machine"
            )
        if 0 in plan.layout.batch:
            return _nothing(home, plan)
        is_there = type(received) is type(self.state[0]) is backend.xp.ndarray
        results: Sequence[Array]
        if is_there and plan.in_place_bytes <= backend.in_place_bytes and self.whitener is None:
            results = backend.apply(spec, plan.layout, received, *self.state)
        else:
            results = run(backend, home, plan.layout.batch, self._work(backend, plan, received))
        return _finish(backend, self.plan, results, self.late_noise)

    def _work(self, backend: Backend, plan: Plan, received: Array) -> Work:
        spec = self.plan.spec
        rank = len(plan.layout.systems)
        state = [Operand(part, part.ndim - rank, part.dtype) for part in self.state]
        return Work(
            partial(apply_chunk, backend, spec, rank),
            operands=[Operand(self.whitener, 2, spec.dtype), _vectors(plan, received), *state],
            results=_result_batches(plan),
            loads=self.plan.loads(plan.layout.batch),
            resident=backend.xp is not np,
        )
