"""Drives a back end through a planned call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from . import noise as noises
from .arrays import compact, complex_dtype, form_of, module_of, move, ready
from .backend import Backend, Spec
from .blocks import Operand, Work, run
from .checks import check_channel, parse_streams
from .covariance import check_hermitian, find_skewed, precision_of
from .estimates import Estimates
from .layout import Layout, batch_of, layout_of
from .plan import ChannelPlan, Method, Plan, plan_channel, plan_detection, plan_vectors
from .types import Array, Module


def whitened(backend: Backend, whitener: Array, data: Array, core: int) -> Array:
    """Vectors (``core`` 1) or matrices (2) times their whiteners; leading axes broadcast."""
    layout = layout_of(whitener.shape[:-2], batch_of(data, core))
    data = data if data.dtype == whitener.dtype else data.astype(whitener.dtype)
    data = layout.in_grid_order(data, core)
    data = backend.whiten(layout, ready(whitener), data if core == 2 else data[..., None])
    return layout.restore(data if core == 2 else data[..., 0])


def _per_system(layout: Layout, value: Any, core: int, real: np.dtype[Any]) -> Any:
    if value is None or isinstance(value, float):
        return value
    if math.prod(batch_of(value, core)) == 1:
        return ready(value, real)
    return layout.arrange_systems(value, core, real)


def _arranged(
    spec: Spec, vectors: tuple[int, ...], channel: Array, sigma: Array, weights: Array
) -> tuple[Layout, Array, Array, Array]:
    systems = np.broadcast_shapes(channel.shape[:-2], batch_of(sigma, 0), batch_of(weights, 1))
    layout = layout_of(systems, vectors)
    channel = layout.arrange_systems(channel, 2, spec.dtype)
    sigma = _per_system(layout, sigma, 0, spec.real)
    return layout, channel, sigma, _per_system(layout, weights, 1, spec.real)


def _restored(spec: Spec, layout: Layout, results: Sequence[Array]) -> list[Array]:
    symbols, lost, deviation = results
    deviation = layout.restore(deviation) if spec.orders else deviation
    return [layout.restore(symbols), layout.restore(lost), deviation]


def _factor_block(
    backend: Backend, spec: Spec, eps: float, covariance: Array, channel: Array, *levels: Array
) -> list[Array]:
    whitening: Sequence[Array] = ()
    if covariance is not None:
        whitening = backend.whiteners(covariance, spec.dtype, eps)
        channel = whitened(backend, whitening[0], channel, 2)
    return [*whitening, *backend.factor(spec, *_arranged(spec, (), channel, *levels))]


def _apply_block(
    backend: Backend, spec: Spec, rank: int, whitener: Array, received: Array, *state: Array
) -> list[Array]:
    if whitener is not None:
        received = whitened(backend, whitener, received, 1)
    layout = layout_of(state[0].shape[:rank], received.shape[:-1])
    received = layout.arrange_vectors(received, 1, spec.dtype)
    return _restored(spec, layout, backend.apply(spec, layout, received, *map(ready, state)))


def _detect_block(
    backend: Backend,
    spec: Spec,
    eps: float,
    received: Array,
    covariance: Array,
    channel: Array,
    *levels: Array,
) -> list[Array]:
    skewed, in_passing = [], []
    if covariance is not None:
        whitener, *skewed = backend.whiteners(covariance, spec.dtype, eps)
        systems = np.broadcast_shapes(channel.shape[:-2], whitener.shape[:-2])
        layout = layout_of(systems, received.shape[:-1])
        if backend.whitens_in_passing(spec, layout, whitener.shape[:-2]):
            channel, in_passing = layout.arrange_systems(channel, 2, spec.dtype), [whitener]
        else:
            channel, received = (
                whitened(backend, whitener, channel, 2),
                whitened(backend, whitener, received, 1),
            )
    layout, *system = _arranged(spec, received.shape[:-1], channel, *levels)
    received = layout.arrange_vectors(received, 1, spec.dtype)
    arrays = *system, received, *in_passing
    results = backend.detect(spec, layout, *arrays)
    return [*_restored(spec, layout, results), *skewed]


def _parse(
    method: Method, shape: tuple[int, ...], noise_var: Any, noise_cov: Any, streams: Any
) -> tuple[noises.Noise, tuple[int, ...] | None]:
    if len(shape) < 2 or not 0 < shape[-1] <= shape[-2]:
        check_channel(shape, method.mmse)
    noise = noises.parse(noise_var, noise_cov, shape[-2])
    return noise, None if streams is None else parse_streams(streams, shape[-1])


def _levels(backend: Backend, plan: ChannelPlan, noise: Any) -> tuple[Array, Array | None]:
    """sigma and weights. Back ends take symbols to have unit energy, so the noise makes up."""
    if plan.late_noise or plan.noise.kind == "covariance":
        return 1 / plan.amplitude, None
    if noise is None or isinstance(noise, float):
        return math.sqrt(noise or 0) / plan.amplitude, None
    sigma, weights = backend.noise_levels(noise, plan.spec.real)
    return sigma if plan.amplitude == 1 else sigma / plan.amplitude, weights


def _channel_operands(
    backend: Backend, home: Module, plan: ChannelPlan, channel: Array, noise: Any
) -> tuple[float, list[Operand]]:
    """The rounding of the covariance, if any, and what ``_factor_block`` takes."""
    spec, (sigma, weights) = plan.spec, _levels(backend, plan, noise)
    covariance, eps = Operand(None, 2, None), 0.0
    if plan.noise.kind == "covariance":
        dtype, eps = precision_of(noise.dtype, spec.dtype)
        covariance = Operand(noise, 2, dtype)
        if module_of(noise) is np and home is not np:  # the device's verdict would need a wait
            check_hermitian(find_skewed(noise))
    levels = Operand(sigma, 0, spec.real), Operand(weights, 1, spec.real)
    return eps, [covariance, Operand(compact(channel, 2), 2, spec.dtype), *levels]


def _results(plan: Plan) -> list[tuple[int, ...]]:
    batch = plan.layout.batch
    return [batch, batch, batch if plan.channel.spec.orders else plan.layout.systems]


def _nothing(home: Module, plan: Plan) -> Estimates:
    spec, picks, batch = plan.channel.spec, plan.channel.picks, plan.layout.batch
    symbols = home.zeros((*batch, spec.outputs if picks is None else len(picks)), spec.dtype)
    return Estimates(
        symbols, home.zeros(batch, bool), symbols.real, plan.channel.noise.kind != "none"
    )


def _finish(backend: Backend, plan: ChannelPlan, results: Sequence[Array], noise: Any) -> Estimates:
    symbols, lost, deviation = results
    if plan.late_noise:
        noise = move(noise, module_of(symbols))
        symbols, lost, deviation = backend.add_noise(symbols, lost, deviation, noise)
    if plan.amplitude != 1:
        deviation = deviation * plan.amplitude
    if plan.picks is not None:
        picks = module_of(symbols).asarray(plan.picks, dtype=np.intp)
        symbols, deviation = symbols[..., picks], deviation[..., picks]
    if plan.late_noise or plan.picks is not None:
        lost = ready(lost)
    return Estimates(symbols, lost, deviation, plan.noise.kind != "none")


def _at_home(noise: Any, home: Module) -> Any:
    return move(noise, np) if home is np and hasattr(noise, "shape") else noise


def detect(
    backend: Backend,
    home: Module,
    method: Method,
    channel: Array,
    received: Array,
    noise_var: Array | None = None,
    noise_cov: Array | None = None,
    streams: Any = None,
) -> Estimates:
    """``home`` is where results are assembled: on the GPU if caller and back end are both there."""
    (given, noise), streams = _parse(method, channel.shape, noise_var, noise_cov, streams)
    plan = plan_detection(method, form_of(channel), form_of(received), given, streams)
    system, layout, size = plan
    spec, noise = system.spec, _at_home(noise, home)
    backend = backend.serving(spec)
    in_place = size <= backend.in_place_bytes
    if (
        in_place
        and given.kind != "covariance"
        and type(channel) is type(received) is backend.xp.ndarray
    ):
        sigma, weights = _levels(backend, system, noise)
        if not isinstance(sigma, float):
            sigma = _per_system(layout, move(sigma, home), 0, spec.real)
        if weights is not None:
            weights = _per_system(layout, move(weights, home), 1, spec.real)
        results = backend.detect(spec, layout, channel, sigma, weights, received)
        return _finish(backend, system, results, noise)
    if 0 in layout.batch:
        return _nothing(home, plan)
    eps, operands = _channel_operands(backend, home, system, channel, noise)
    loads = system.loads(layout.batch)
    if (
        in_place
        and given.kind == "covariance"
        and backend.whitens_in_passing(spec, layout, given.distinct)
    ):
        # Only the whiteners take memory, unless they make blocks that have to be copied out.
        whole = math.prod(given.distinct) * loads[-1][1] <= 2 * backend.block_bytes
        loads = [] if whole else loads
    work = Work(
        partial(_detect_block, backend, spec, eps),
        [Operand(layout_of((), layout.batch).in_grid_order(received, 1), 1, spec.dtype), *operands],
        [*_results(plan), given.distinct],
        loads,
    )
    results = run(backend, home, layout.batch, work)
    if results[3:] and home is np:
        check_hermitian(results[3])
    return _finish(backend, system, results[:3], noise)


class Factored:
    """Eliminated channels, for vectors that arrive later. It keeps none of its inputs."""

    def __init__(
        self,
        backend: Backend,
        home: Module,
        method: Method,
        channel: Array,
        noise_var: Array | None,
        noise_cov: Array | None,
        streams: Any,
    ) -> None:
        (given, noise), streams = _parse(method, channel.shape, noise_var, noise_cov, streams)
        form, noise = form_of(channel), _at_home(noise, home)
        plan = self._plan = plan_channel(method, form, complex_dtype(channel.dtype), given, streams)
        self._backend = backend = backend.serving(plan.spec)
        self._late_noise = noise.copy() if plan.late_noise else None
        self._whitener: Array | None = None
        self._state: Sequence[Array] = ()
        if 0 in plan.systems:
            return
        eps, operands = _channel_operands(backend, home, plan, channel, noise)
        whitens = given.kind == "covariance"
        work = Work(
            partial(_factor_block, backend, plan.spec, eps),
            operands,
            [given.distinct] * 2 * whitens + [plan.systems],
            plan.loads(None),
            in_place=not whitens and form[2:] == (plan.spec.dtype, True),
            resident=True,
        )
        self._state = run(backend, home, plan.systems, work)
        if whitens:
            self._whitener, skewed, *self._state = self._state
            if home is np:
                check_hermitian(move(skewed, np))

    def detect(self, home: Module, received: Array) -> Estimates:
        plan = plan_vectors(self._plan, form_of(received))
        backend, spec, (_, layout, size) = self._backend, self._plan.spec, plan
        kind, rank = backend.xp.ndarray, len(layout.systems)
        if 0 in layout.batch:
            return _nothing(home, plan)
        in_place = size <= backend.in_place_bytes and self._whitener is None
        if in_place and type(received) is type(self._state[0]) is kind:
            results = backend.apply(spec, layout, received, *self._state)
        else:
            received = layout_of((), layout.batch).in_grid_order(received, 1)
            operands = [Operand(self._whitener, 2, spec.dtype), Operand(received, 1, spec.dtype)]
            operands += [Operand(x, x.ndim - rank, x.dtype) for x in self._state]
            compute = partial(_apply_block, backend, spec, rank)
            work = Work(compute, operands, _results(plan), self._plan.loads(layout.batch))
            results = run(backend, home, layout.batch, work)
        return _finish(backend, self._plan, results, self._late_noise)
