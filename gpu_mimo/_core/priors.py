"""Soft interference cancellation with MMSE (Studer, Fateh and Seethaler, 2011).

Priors give each symbol a mean m and a variance v. Then y - H m = (H sqrt(v)) u + n for unknowns u
of unit energy, which is a plain MMSE problem for the back end's elimination. A stream's unbiased
estimate does not depend on its own prior, so it is extrinsic.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from . import noise as noises
from .arrays import complex_dtype, form_of, module_of, ready
from .backend import Backend
from .chunks import Operand, Work, run
from .constellation import Constellation
from .estimates import Estimates
from .layout import broadcast_shapes
from .plan import Method, plan_detection
from .problem import Problem, detect
from .soft import Alphabet
from .threads import serial_blas
from .types import Array, Module, Shape

_HOST_BYTES = 4 << 20  # of channels at a time, so that their scaled copies stay in the cache


def _block(
    backend: Backend,
    problem: Problem,
    constellation: Constellation,
    channel: Array,
    received: Array,
    prior: Array,
    noise: Any,
) -> list[Array]:
    xp = backend.xp
    dtype = complex_dtype(channel.dtype, received.dtype)
    real = np.finfo(dtype).dtype
    prior = xp.broadcast_to(prior.astype(real, copy=False), received.shape[:-1] + prior.shape[-2:])
    channel = channel.astype(dtype, copy=False)
    received = received.astype(dtype, copy=False)
    mean, root, scaled, left = backend.soften(
        constellation, problem.method.amplitude, channel, received, prior
    )
    plain = Problem(Method(mmse=True), scaled, _noise_of(backend, problem, noise), None)
    found = detect(backend, xp, plain, left)

    deviation = xp.where(found.lost[..., None], np.inf, found.deviation * root)
    symbols = ready(xp.where(deviation < np.inf, mean + found.symbols * root, 0))
    return [symbols, deviation, backend.extrinsic(constellation, symbols, deviation, prior)]


def _noise_of(backend: Backend, problem: Problem, block: Any) -> noises.Noise:
    antennas = problem.channel.shape[-2]
    if problem.noise.form.kind == "covariance":
        return noises.from_covariance(backend, block, antennas)
    return noises.from_variance(block, antennas)


def _for_all_streams(problem: Problem, prior: Array, bits: int) -> Array:
    """Streams that are not wanted have no prior."""
    streams = problem.channel.shape[-1]
    wanted = range(streams) if problem.streams is None else problem.streams
    if prior.dtype.kind not in "if" or prior.shape[-2:] != (len(wanted), bits):
        raise ValueError(
            f"prior must be real LLRs of shape (..., {len(wanted)} streams, {bits} bits), not "
            f"{prior.dtype} {prior.shape}"
        )
    if problem.streams is None:
        return prior
    whole = module_of(prior).zeros((*prior.shape[:-2], streams, bits), prior.dtype)
    for place, stream in enumerate(wanted):
        whole[..., stream, :] = prior[..., place, :]
    return whole


def cancel(
    backend: Backend,
    home: Module,
    problem: Problem,
    received: Array,
    prior: Array,
    constellation: Constellation,
) -> tuple[Estimates, Array]:
    """The estimates and their extrinsic LLRs, as arrays of ``home``."""
    method, channel, (form, _), streams = problem
    plan = plan_detection(method, form_of(channel), form_of(received), form, streams)
    prior = _for_all_streams(problem, prior, constellation.bits)
    what = f"the leading axes of prior {prior.shape} and of the rest, {plan.layout.batch},"
    batch: Shape = broadcast_shapes(what, prior.shape[:-2], plan.layout.batch)
    dtype = plan.channel.spec.dtype
    real = plan.channel.spec.real
    antennas, count = channel.shape[-2:]
    noise = problem.noise_at(home)
    values = len(Alphabet.of(constellation).values)
    work = Work(
        partial(_block, backend, problem, constellation),
        operands=[
            Operand(channel, 2, dtype),
            Operand(home.broadcast_to(received, (*batch, antennas)), 1, dtype),
            Operand(prior, 2, real),
            Operand(noise, 1 + (form.kind == "covariance"), getattr(noise, "dtype", None)),
        ],
        results=[batch],
        loads=[(batch, (antennas + values) * count * dtype.itemsize)],
        budget=_HOST_BYTES if backend.xp is np else None,
    )
    if 0 in batch:
        shape = (*batch, count)
        symbols = home.zeros(shape, dtype)
        deviation = home.zeros(shape, real)
        llrs = home.zeros((*shape, constellation.bits), real)
    else:
        with np.errstate(all="ignore"), serial_blas():
            symbols, deviation, llrs = run(backend, home, batch, work)
    if streams is not None:
        picks = home.asarray(np.array(streams, np.intp))
        symbols, deviation = (home.take(each, picks, axis=-1) for each in (symbols, deviation))
        llrs = home.take(llrs, picks, axis=-2)
    return Estimates(symbols, home.zeros(batch, bool), deviation, True, backend.name), llrs
