"""Makes a PyTorch operator of work on arrays: with its shapes, a backward pass and a rule for vmap.

An operator takes its settings as the text of a Python literal, which an exported graph can hold.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core.arrays import as_array, compact, is_traced, module_of, move
from .._core.types import Array, Module, Shape

_NO_SECOND_DERIVATIVES = (
    "gpu_mimo has no second derivatives, so its backward pass cannot be differentiated, or run "
    "with create_graph=True"
)
_NARROW = (torch.complex64, torch.complex32, torch.float32)
_settings_of = lru_cache(maxsize=256)(ast.literal_eval)


class Saved(NamedTuple):
    """The tensors that a backward pass is given."""

    inputs: Sequence[Any]
    outputs: Sequence[Any]
    gradients: Sequence[Any]
    """Of the outputs that have some."""
    wanted: Sequence[bool]
    """By input."""


class Definition(NamedTuple):
    """Each function takes the settings first."""

    name: str
    inputs: dict[str, int]
    """By name, how many last axes are not batch axes. The others broadcast."""
    forward: Callable[..., Sequence[Any]]
    kinds: Callable[..., Sequence[tuple[Shape, Any]]]
    """The outputs' shapes and dtypes, from inputs that have no values."""
    backward: Callable[[Any, Saved], Sequence[Any]]
    """Each input's gradient, in any shape that the input broadcasts to."""
    kept_outputs: tuple[int, ...] = ()
    """The cores of the first outputs, as many as ``backward`` reads."""
    gradients: tuple[int, ...] = ()
    """The cores of the first outputs, as many as are differentiable."""
    broadcasts: bool = True
    """If not, vmap has to loop."""


def complex_type(*tensors: Any) -> Any:
    """As ``complex_dtype``."""
    wide = any(each.dtype not in _NARROW and each.element_size() > 2 for each in tensors)
    return torch.complex128 if wide else torch.complex64


def arrays_of(home: Module, *tensors: Any) -> list[Array]:
    return [each if each is None else move(as_array(each, ""), home) for each in tensors]


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_tensors, value))
    return isinstance(value, torch.Tensor)


def as_tensor(value: Any, name: str) -> Any:
    """What the backward pass can rely on: PyTorch notices no writes to others' memory."""
    if isinstance(value, torch.Tensor):
        is_data = not (is_traced() or value.requires_grad)
        return value.clone() if is_data and not value.untyped_storage().resizable() else value
    if value is None:
        return None
    if isinstance(value, int | float):
        return torch.full((), value, dtype=torch.float64)
    if _holds_tensors(value):
        return torch.stack(torch.broadcast_tensors(*(as_tensor(item, name) for item in value)))
    if torch.compiler.is_compiling():
        return torch.as_tensor(value).clone()
    array = as_array(value, name)
    distinct = compact(array, 0)
    copy = distinct.astype(distinct.dtype.newbyteorder("="), order="C")
    return torch.from_dlpack(np.asarray(copy) if module_of(array) is np else copy).expand(
        array.shape
    )


def _fitted(gradient: Any, tensor: Any) -> Any:
    gradient = gradient if tensor.is_complex() else gradient.real
    if gradient.shape != tensor.shape:
        gradient = gradient.sum_to_size(tensor.shape)
    if gradient.dtype != tensor.dtype or gradient.device != tensor.device:
        gradient = gradient.to(tensor.device, tensor.dtype)
    return gradient.contiguous()


def _aligned(size: int, dims: Sequence[Any], tensors: Sequence[Any], cores: Sequence[int]) -> Any:
    """The tensors with vmap's axis first, and batch axes that line up behind it."""
    moved = [
        each
        if each is None
        else each.expand(size, *each.shape)
        if dim is None
        else each.movedim(dim, 0)
        for each, dim in zip(tensors, dims, strict=True)
    ]
    pairs = list(zip(moved, cores, strict=True))
    rank = max(each.ndim - core for each, core in pairs if each is not None)
    return moved, [
        each if each is None else each[(slice(None), *[None] * (rank + core - each.ndim))]
        for each, core in pairs
    ]


def _one_by_one(call: Callable[..., Any], tensors: Sequence[Any]) -> list[Any]:
    size = len(next(each for each in tensors if each is not None))
    found = [call(*(each if each is None else each[n] for each in tensors)) for n in range(size)]
    return [torch.stack(parts) for parts in zip(*found, strict=True)]


def _schema(settings: str, names: Sequence[str]) -> str:
    return f"({settings}, {', '.join(f'Tensor? {name}' for name in names)}) -> Tensor[]"


def _tags() -> dict[str, Any]:
    """``reduce-overhead`` captures anew as it sees fit, and each capture would keep our memory."""
    can_tag = "tags" in inspect.signature(torch.library.custom_op).parameters
    tag = getattr(torch.Tag, "cudagraph_unsafe", None)
    return {"tags": (tag,)} if can_tag and tag is not None else {}


class Operator:
    """``gpu_mimo::<name>``, and ``gpu_mimo::<name>_backward``."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self._count = len(definition.inputs)
        kept = [f"output_{n}" for n in range(len(definition.kept_outputs))]
        gradients = [f"gradient_{n}" for n in range(len(definition.gradients))]
        define = partial(torch.library.custom_op, mutates_args=(), **_tags())

        schema = _schema("str settings", list(definition.inputs))
        self.forward = define(f"gpu_mimo::{definition.name}", self._run, schema=schema)
        self.forward.register_fake(self._fake)
        self.forward.register_vmap(self._mapped)
        self.forward.register_autograd(self._pull_back, setup_context=self._save)

        schema = _schema("str settings, bool[] wanted", [*definition.inputs, *kept, *gradients])
        name = f"gpu_mimo::{definition.name}_backward"
        self.backward = define(name, self._run_backward, schema=schema)
        self.backward.register_fake(self._fake_backward)
        self.backward.register_vmap(self._mapped_backward)

    def __call__(self, settings: str, *tensors: Any) -> Sequence[Any]:
        if torch._C._are_functorch_transforms_active():
            return tuple(_Transformable.apply(self, settings, *tensors))
        if is_traced():
            return tuple(self.forward(settings, *tensors))
        return tuple(_Eager.apply(self, settings, *tensors))

    def _run(self, settings: str, *tensors: Any) -> list[Any]:
        with torch.no_grad():
            outputs = self._definition.forward(_settings_of(settings), *tensors)
        return [each.contiguous() for each in outputs]

    def _fake(self, settings: str, *tensors: Any) -> list[Any]:
        given = [each for each in tensors if each is not None]
        like = max(given, key=lambda each: each.device.type != "cpu")
        kinds = self._definition.kinds(_settings_of(settings), *tensors)
        return [like.new_empty(shape, dtype=dtype) for shape, dtype in kinds]

    def _mapped(self, info: Any, dims: Any, settings: str, *tensors: Any) -> Any:
        cores = list(self._definition.inputs.values())
        moved, aligned = _aligned(info.batch_size, dims[1:], tensors, cores)
        call = partial(self.forward, settings)
        outputs = call(*aligned) if self._definition.broadcasts else _one_by_one(call, moved)
        return outputs, [0] * len(outputs)

    def _save(self, ctx: Any, inputs: Sequence[Any], output: Sequence[Any]) -> None:
        definition = self._definition
        ctx.settings, *tensors = inputs
        ctx.save_for_backward(*tensors, *output[: len(definition.kept_outputs)])

    def _input_gradients(self, backward: Any, ctx: Any, gradients: Sequence[Any]) -> list[Any]:
        wanted = list(ctx.needs_input_grad[-self._count :])
        own = gradients[: len(self._definition.gradients)]
        found = iter(backward(ctx.settings, wanted, *ctx.saved_tensors, *own))
        return [next(found) if needed else None for needed in wanted]

    def _pull_back(self, ctx: Any, gradients: Sequence[Any]) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(_NO_SECOND_DERIVATIVES)
        return None, *self._input_gradients(self.backward, ctx, gradients)

    def _run_backward(self, settings: str, wanted: Sequence[bool], *tensors: Any) -> list[Any]:
        inputs = tensors[: self._count]
        first_gradient = self._count + len(self._definition.kept_outputs)
        saved = Saved(
            inputs, tensors[self._count : first_gradient], tensors[first_gradient:], wanted
        )
        if not saved.gradients[0].numel():
            return [each.zero_() for each in self._fake_backward(settings, wanted, *tensors)]
        with torch.no_grad():
            found = self._definition.backward(_settings_of(settings), saved)
        return [
            _fitted(*pair) for *pair, needed in zip(found, inputs, wanted, strict=True) if needed
        ]

    def _fake_backward(self, settings: str, wanted: Sequence[bool], *tensors: Any) -> list[Any]:
        pairs = zip(tensors, wanted, strict=False)
        return [each.new_empty(each.shape) for each, needed in pairs if needed]

    def _mapped_backward(
        self, info: Any, dims: Any, settings: str, wanted: Sequence[bool], *tensors: Any
    ) -> Any:
        definition = self._definition
        cores = [*definition.inputs.values(), *definition.kept_outputs, *definition.gradients]
        moved, aligned = _aligned(info.batch_size, dims[2:], tensors, cores)
        call = partial(self.backward, settings, wanted)
        found = call(*aligned) if definition.broadcasts else _one_by_one(call, moved)
        shapes = [each.shape for each, needed in zip(moved, wanted, strict=False) if needed]
        found = [each.reshape(shape) for each, shape in zip(found, shapes, strict=True)]
        return found, [0] * len(found)


class _Eager(torch.autograd.Function):  # type: ignore[misc]
    """An operator that nothing records, without the dispatcher's half millisecond a step."""

    @staticmethod
    def forward(ctx: Any, operator: Operator, settings: str, *tensors: Any) -> tuple[Any, ...]:
        outputs = operator._run(settings, *tensors)
        ctx.operator = operator
        operator._save(ctx, (settings, *tensors), outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(_NO_SECOND_DERIVATIVES)
        operator = ctx.operator
        # is_grads_batched maps this pass alone, and by an older vmap than is_traced knows.
        is_mapped = any(map(torch._C._functorch.is_legacy_batchedtensor, gradients))
        backward = operator.backward if is_traced() or is_mapped else operator._run_backward
        return None, None, *operator._input_gradients(backward, ctx, gradients)


class _Transformable(torch.autograd.Function):  # type: ignore[misc]
    """An operator under ``torch.func``, which does not take its registered backward pass."""

    generate_vmap_rule = True

    @staticmethod
    def forward(operator: Operator, settings: str, *tensors: Any) -> tuple[Any, ...]:
        return tuple(operator.forward(settings, *tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Any]) -> None:
        ctx.operator = inputs[0]
        ctx.operator._save(ctx, inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        def backward(settings: str, wanted: list[bool], *tensors: Any) -> Any:
            return _Final.apply(partial(ctx.operator.backward, settings, wanted), *tensors)

        return None, None, *ctx.operator._input_gradients(backward, ctx, gradients)


class _Final(torch.autograd.Function):  # type: ignore[misc]
    """``torch.func`` builds a graph of every backward pass. That fails only if differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: Callable[..., Any], *tensors: Any) -> tuple[Any, ...]:
        return tuple(call(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        raise RuntimeError(_NO_SECOND_DERIVATIVES)
