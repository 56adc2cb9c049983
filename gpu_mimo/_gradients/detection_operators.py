"""Detection and demapping as PyTorch operators."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import _detection
from .._backends.placement import Placement, Request
from .._core.arrays import Origin, compact
from .._core.constellation import Constellation
from .._core.estimates import Estimates
from .._core.plan import Method
from .._core.problem import Problem
from .._core.types import Shape
from .._detection import Call
from .._result import Result, deviation_of
from . import demapping, detection
from .operator import Definition, Operator, Saved, arrays_of, complex_type

_DTYPES = {"uint8": torch.uint8, "int8": torch.int8}


class _Settings(NamedTuple):
    method: Method
    constellation: Constellation | None
    placement: Placement
    own: tuple[Any, ...]
    """What is the operator's own."""


@lru_cache(maxsize=256)
def _parsed(settings: tuple[Any, ...]) -> _Settings:
    (method, constellation), request, *own = settings
    points = constellation and Constellation(*constellation)
    return _Settings(Method(*method), points, Placement(Request(*request)), tuple(own))


def _call_of(own: tuple[Any, ...], tensors: Sequence[Any]) -> Call:
    streams, may_be_noiseless = own
    call = Call(*tensors)._replace(streams=streams)
    if may_be_noiseless and call.noise_cov is not None and _detection.is_noiseless(call.noise_cov):
        return call._replace(noise_var=call.noise_cov.diagonal(0, -2, -1).real, noise_cov=None)
    return call


def has_own_llrs(method: Method, call: Call) -> bool:
    return call.prior is not None or method.list_size > 0


def _detect(settings: Any, *tensors: Any) -> list[Any]:
    """Symbols, variances, valid and deviations; and the LLRs of K-best or with a prior."""
    method, constellation, placement, own = _parsed(settings)
    call = _call_of(own, tensors)
    result = _detection.detect(method, constellation, placement, Origin.of(*tensors), call)
    variance = result.noise_var
    if variance is None:
        variance = torch.zeros_like(result.symbols.real)
    deviation = torch.where(result.valid, deviation_of(result), torch.inf)
    found = [result.symbols, variance, result.valid, deviation]
    return [*found, result.llrs] if has_own_llrs(method, call) else found


def _detected_kinds(settings: Any, *tensors: Any) -> list[tuple[Shape, Any]]:
    method, constellation, _, (streams, _) = _parsed(settings)
    call = Call(*tensors)
    given = zip(tensors, _DETECT_INPUTS.values(), strict=True)
    batch = torch.broadcast_shapes(*(x.shape[:-core] for x, core in given if x is not None))
    shape = (*batch, call.channel.shape[-1] if streams is None else len(streams))
    dtype = complex_type(call.channel, call.received)
    real = dtype.to_real()
    deviation = dtype if method.iterations else real
    kinds = [(shape, dtype), (shape, real), (shape, torch.bool), (shape, deviation)]
    if constellation is None or not has_own_llrs(method, call):
        return kinds
    return [*kinds, ((*shape, constellation.bits), real)]


def _noise_gradient(call: Call, is_wanted: bool) -> detection.NoiseGradient | None:
    if not is_wanted:
        return None
    if call.noise_cov is not None:
        return "covariance"
    return "variances" if call.noise_var.shape[-1] > 1 else "variance"


def _telling_of_divergence(name: str, tensor: Any, gradient: Any, is_whole: bool) -> Any:
    """What is erased has no gradient, which would hide a model that has diverged."""
    if tensor.is_cuda:  # where a warning would have to wait for the device
        return gradient + (tensor - tensor)
    if not (is_whole or tensor.isfinite().all()):
        warnings.warn(
            f"{name} requires gradients and is not finite: has the model diverged? What the NaN or "
            "Inf touches was erased, and adds nothing to the loss or the gradients",
            RuntimeWarning,
            stacklevel=2,
        )
    return gradient


def _detect_backward(settings: Any, saved: Saved) -> list[Any]:
    method, constellation, placement, own = _parsed(settings)
    call = _call_of(own, saved.inputs)
    wanted = Call(*saved.wanted)
    origin = Origin.of(*saved.inputs)
    scope, home = placement.place(origin)
    with scope:
        channel, received = arrays_of(home, call.channel, call.received)
        backend = placement.sized(origin, channel.size + received.size).backend
        problem = Problem.of(
            backend,
            _detection.method_on(method, constellation, channel),
            channel if wanted.channel else compact(channel, 2),
            call.noise_var,
            call.noise_cov,
            call.streams,
        )
        outputs = detection.Outputs(*arrays_of(home, *saved.outputs, *saved.gradients))
        kind = _noise_gradient(call, wanted.noise_var or wanted.noise_cov)
        found = detection.backward(backend, home, problem, received, outputs, kind)
        of_channel = origin.give(found.channel)
        of_received = origin.give(found.received)
        of_noise: Any = None if found.noise is None else origin.give(found.noise)
    if wanted.noise_cov and call.noise_cov is None:
        of_noise = torch.diag_embed(of_noise.expand(*of_noise.shape[:-1], channel.shape[-2]))
        of_noise = of_noise.to(saved.inputs[3].dtype)
    gradients = (of_channel, of_received, of_noise, of_noise, None)
    is_whole = home is np and bool(outputs.valid.all())
    every = zip(_DETECT_INPUTS, saved.inputs, gradients, saved.wanted, strict=True)
    return [
        _telling_of_divergence(name, tensor, gradient, is_whole) if needed else None
        for name, tensor, gradient, needed in every
    ]


def _demap(settings: Any, symbols: Any, variance: Any, deviation: Any) -> list[Any]:
    """The variance is there for its gradient. The deviation has the range, and an axis for EP."""
    _, constellation, placement, (dtype, scale) = _parsed(settings)
    origin = Origin.of(symbols)
    scope, home = placement.place(origin)
    with scope:
        values, spreads = arrays_of(home, symbols, deviation)
        estimates = Estimates(values, home.zeros(values.shape[:-1], bool), spreads, True)
        backend = placement.sized(origin, values.size).current_backend
        result = Result(estimates, origin, constellation, backend)
    return [result._demapped(dtype and np.dtype(dtype), scale)]


def _demapped_kinds(settings: Any, symbols: Any, *spreads: Any) -> list[tuple[Shape, Any]]:
    _, constellation, _, (dtype, _) = _parsed(settings)
    assert constellation is not None
    return [((*symbols.shape, constellation.bits), _DTYPES.get(dtype, symbols.dtype.to_real()))]


def _demap_backward(settings: Any, saved: Saved) -> list[Any]:
    """It makes the LLRs again, since the caller may have edited them."""
    _, constellation, placement, _ = _parsed(settings)
    assert constellation is not None
    symbols, variance, _ = saved.inputs
    (llrs,) = _demap(settings, *saved.inputs)
    origin = Origin.of(symbols)
    scope, home = placement.place(origin)
    with scope:
        arrays = arrays_of(home, symbols, variance, llrs, *saved.gradients)
        backend = placement.sized(origin, symbols.numel()).backend
        return [*map(origin.give, demapping.backward(backend, home, constellation, *arrays)), None]


_DETECT_INPUTS = {"channel": 2, "received": 1, "noise_var": 1, "noise_cov": 2, "prior": 2}
detect = Operator(
    Definition(
        "detect",
        _DETECT_INPUTS,
        _detect,
        _detected_kinds,
        _detect_backward,
        kept_outputs=(1, 1, 1),
        gradients=(1, 1),
    )
)
demap = Operator(
    Definition(
        "demap",
        {"symbols": 1, "variance": 1, "deviation": 1},
        _demap,
        _demapped_kinds,
        _demap_backward,
        gradients=(2,),
    )
)
