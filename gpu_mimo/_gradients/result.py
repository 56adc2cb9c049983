"""A result whose symbols, variances and LLRs carry gradients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from .._backends.placement import Placement
from .._core.arrays import as_array, compact, move, requires_gradient
from .._core.problem import Problem
from .._core.types import Array
from .._result import Result, once
from . import demapping, detection
from .autograd import Saved, attach


def _noise_gradient(noise_var: Any, noise_cov: Any) -> detection.NoiseGradient | None:
    if requires_gradient(noise_cov):
        return "covariance"
    if not requires_gradient(noise_var):
        return None
    return "variances" if noise_var.ndim and noise_var.shape[-1] > 1 else "variance"


class TrackedResult(Result):
    """``plain`` was detected without gradients, from ``problem`` and the caller's arguments."""

    def __init__(
        self,
        plain: Result,
        placement: Placement,
        problem: Problem,
        channel: Any,
        received: Any,
        noise_var: Any,
        noise_cov: Any,
    ) -> None:
        vars(self).update(vars(plain))
        self._placement = placement
        noise_gradient = _noise_gradient(noise_var, noise_cov)
        if not requires_gradient(channel):
            problem = problem._replace(channel=compact(problem.channel, 2))
        is_valid = plain.valid

        def backward(saved: Saved) -> Sequence[Array | None]:
            symbols, variance = saved.outputs
            valid = move(as_array(is_valid, "valid"), saved.home)
            outputs = detection.Outputs(symbols, variance, valid, *saved.gradients)
            _, vectors, _ = saved.inputs
            return detection.backward(
                saved.backend, saved.home, problem, vectors, outputs, noise_gradient
            )

        variance = plain.noise_var
        if variance is None:
            variance = torch.zeros_like(plain.symbols.real)
        inputs = (channel, received, noise_var if noise_cov is None else noise_cov)
        self._symbols, self._variance = attach(
            placement, (plain.symbols, variance), inputs, backward
        )

    @property
    def noise_var(self) -> Array | None:
        return self._variance if self._estimates.has_noise else None

    @property
    @once
    def llrs(self) -> Array:
        values = self._demap(None)
        constellation = self._constellation
        assert constellation is not None

        def backward(saved: Saved) -> Sequence[Array]:
            arrays = (*saved.inputs, *saved.outputs, *saved.gradients)
            return demapping.backward(saved.backend, saved.home, constellation, *arrays)

        (llrs,) = attach(self._placement, [values], (self._symbols, self._variance), backward)
        return llrs
