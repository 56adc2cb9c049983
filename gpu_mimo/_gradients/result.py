"""A result that PyTorch's operators made, so that it carries gradients and can be traced."""

from __future__ import annotations

from typing import Any

import torch

from .._backends.placement import Placement
from .._core.arrays import Origin, as_array, check_differentiable, compact, is_traced
from .._core.checks import parse_streams
from .._core.constellation import Constellation
from .._core.covariance import diagonal_of
from .._core.plan import Method
from .._core.types import Array
from .._detection import Call
from .._result import Result, check_demapping, check_scale, from_extrinsic
from . import detection_operators
from .operator import as_tensor


def _without_zeros(placement: Placement, call: Call) -> Call:
    """Diagonal covariances as variances, so that the backward pass need not look at them again."""
    covariance = call.noise_cov
    is_data = isinstance(covariance, torch.Tensor) and not (covariance.requires_grad or is_traced())
    if not is_data or covariance.is_cuda or call.noise_var is not None:
        return call
    if covariance.shape[-2:] != getattr(call.received, "shape", (0,))[-1:] * 2:  # a bad call
        return call
    power = diagonal_of(placement.backend, compact(as_array(covariance, "noise_cov"), 2))
    if power is None:
        return call
    if power.size and (power == power.flat[0]).all():  # one number, which is the least to check
        power = power.reshape(-1)[:1]
    variance = torch.tensor(power).expand(*covariance.shape[:-2], power.shape[-1])
    return call._replace(noise_var=variance, noise_cov=None)


class TrackedResult(Result):
    """Its fields are copies, so that editing one in place leaves the backward pass as it was."""

    def __init__(
        self,
        method: Method,
        constellation: Constellation | None,
        placement: Placement,
        call: Call,
        may_be_noiseless: bool = False,
    ) -> None:
        call = _without_zeros(placement, call)
        names = ("channel", "received", "noise_var", "noise_cov", "prior")
        tensors = Call(*[as_tensor(*pair) for pair in zip(call.arrays, names, strict=True)])
        if method.orders or call.prior is not None:
            for tensor, name in zip(tensors.arrays, names, strict=True):
                check_differentiable(tensor, name)
        if tensors.noise_var is not None and tensors.noise_var.ndim == 0:
            tensors = tensors._replace(noise_var=tensors.noise_var[None])
        streams = None
        if call.streams is not None:
            streams = parse_streams(call.streams, int(tensors.channel.shape[-1]))

        self._constellation = constellation
        self._placement = placement
        self._inputs = (tensors.channel, tensors.received, method.passes)
        self._has_noise = call.noise_var is not None or call.noise_cov is not None
        points = None if constellation is None else tuple(constellation)
        self._settings = f"({tuple(method)}, {points}), {tuple(placement.request)}"
        found = detection_operators.detect(
            f"{self._settings}, {streams}, {may_be_noiseless}", *tensors.arrays
        )
        symbols, variance, valid, deviation = found[:4]
        self._kept = (symbols, variance, deviation.detach())
        self._copies = (symbols.clone(), variance.clone(), valid.clone())
        self._extrinsic = found[4] if detection_operators.has_own_llrs(method, call) else None
        self._llrs: Any = None
        self._bits: Any = None

    def __repr__(self) -> str:
        return f"Result(symbols: {tuple(self.symbols.shape)} {self.symbols.dtype})"

    def __sizeof__(self) -> int:
        return int(self.symbols.nbytes)

    @property
    def backend(self) -> str:
        channel, received, passes = self._inputs
        entries = (channel.numel() + received.numel()) * passes
        return self._placement.sized(Origin.of(channel, received), entries).backend.name

    @property
    def symbols(self) -> Array:
        return self._copies[0]

    @property
    def noise_var(self) -> Array | None:
        return self._copies[1] if self._has_noise else None

    @property
    def valid(self) -> Array:
        return self._copies[2]

    def _deviation(self) -> Array:
        return self._kept[2]

    def _by_operator(self, dtype: str | None, scale: float = 1.0) -> Array:
        check_demapping(self._constellation, self._has_noise or dtype == "uint8")
        if self._extrinsic is not None:
            return from_extrinsic(self._extrinsic, dtype, scale)
        kept = self._kept if dtype is None else [each.detach() for each in self._kept]
        with torch.enable_grad():  # as it was when the symbols were made, if they want gradients
            return detection_operators.demap(f"{self._settings}, {dtype!r}, {scale}", *kept)[0]

    @property
    def llrs(self) -> Array:
        if self._llrs is None:
            self._llrs = self._by_operator(None)
        return self._llrs

    @property
    def bits(self) -> Array:
        if self._bits is None:
            self._bits = self._by_operator("uint8")
        return self._bits

    def quantized_llrs(self, scale: float) -> Array:
        return self._by_operator("int8", check_scale(scale))
