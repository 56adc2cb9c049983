"""Joins values that are already computed to PyTorch's graph, by a backward pass on arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from .._backends.placement import Placement
from .._core.arrays import Origin, as_array, is_torch, move
from .._core.backend import Backend
from .._core.types import Array, Module


class Saved(NamedTuple):
    """What a backward pass is given. The arrays belong to ``home``."""

    backend: Backend
    home: Module
    outputs: list[Array]
    gradients: list[Array]
    """Of the outputs."""
    inputs: list[Array]


BackwardPass = Callable[[Saved], Sequence[Array | None]]
"""Gives each input's gradient, in any shape that the input broadcasts to."""


class _Node(NamedTuple):
    placement: Placement
    origin: Origin
    backward: BackwardPass
    outputs: Sequence[Any]


def _fitted(gradient: Any, tensor: Any) -> Any:
    gradient = gradient if tensor.is_complex() else gradient.real
    return gradient.sum_to_size(tensor.shape).to(tensor.device, tensor.dtype)


class _Attach(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, node: _Node, *inputs: Any) -> tuple[Any, ...]:
        outputs = tuple(output.detach() for output in node.outputs)
        context.node = node._replace(outputs=())
        context.constants = [None if is_torch(each) else each for each in inputs]
        context.save_for_backward(*outputs, *(each if is_torch(each) else None for each in inputs))
        return outputs

    @staticmethod
    def backward(context: Any, *gradients: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "gpu_mimo has no second derivatives, so its backward pass cannot run with "
                "create_graph=True"
            )
        placement, origin, backward, _ = context.node
        outputs = context.saved_tensors[: len(gradients)]
        tensors = context.saved_tensors[len(gradients) :]
        wanted = context.needs_input_grad[1:]
        if not outputs[0].numel():
            zeros = zip(tensors, wanted, strict=True)
            return None, *(torch.zeros_like(each) if needed else None for each, needed in zeros)

        pairs = zip(tensors, context.constants, strict=True)
        inputs = [constant if tensor is None else tensor for tensor, constant in pairs]
        scope, home = placement.place(origin)

        def arrays(values: Sequence[Any]) -> list[Array]:
            return [each if each is None else move(as_array(each, ""), home) for each in values]

        with scope:
            saved = Saved(
                placement.backend, home, arrays(outputs), arrays(gradients), arrays(inputs)
            )
            found = zip(backward(saved), tensors, wanted, strict=True)
            return None, *(
                _fitted(origin.give(gradient), tensor) if needed else None
                for gradient, tensor, needed in found
            )


def attach(
    placement: Placement, outputs: Sequence[Any], inputs: Sequence[Any], backward: BackwardPass
) -> tuple[Any, ...]:
    """The tensors ``outputs``, with gradients that ``backward`` takes to ``inputs``."""
    with torch.enable_grad():
        node = _Node(placement, Origin.of(*outputs), backward, outputs)
        return tuple(_Attach.apply(node, *inputs))
