"""Finds the variables that a user names, in the notation of MATLAB or of HDF5."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cache

import numpy as np

from .variable import FileError, Variable, reading

USUAL = {
    "channel": ("H", "channel"),
    "received": ("y", "received"),
    "noise-var": ("noise_var",),
    "noise-cov": ("noise_cov",),
}
_INDEXED = re.compile(r"(.+?)[({]\s*(:|\d+(?:\s*,\s*\d+)*)\s*[)}](.*)")


def listing(variables: Sequence[Variable], most: int = 300) -> str:
    more = f" and {len(variables) - most} more" if len(variables) > most else ""
    return ", ".join(map(str, variables[:most])) + more or "no variables"


def _called(variables: Sequence[Variable], name: str) -> list[Variable]:
    """The closest spelling wins."""
    plain = name.strip("/")
    spellings = {plain, plain.replace(".", "/")}
    tails = tuple(f"/{spelling}".lower() for spelling in spellings)
    return (
        [v for v in variables if v.name in spellings or str(v.path) == name]
        or [v for v in variables if f"/{v.name}".lower() in tails]
        or [v for v in variables if f"/{v.name}".lower().endswith(tails)]
        # Octave's HDF5 keeps a variable's numbers in a dataset that is called value.
        or (_called(variables, plain[:-6]) if plain.endswith(("/value", ".value")) else [])
    )


def _element(whole: Variable, index: int, rest: str) -> list[Variable]:
    """What ``rest`` names within one element of a cell or struct array."""
    assert whole.element is not None
    with reading(whole.path):
        found = list(whole.element("element", index))
    chosen = _resolve(found, f"element{rest}")
    if not chosen:
        fields = ", ".join(
            v.name.removeprefix("element").replace("/", ".") or "one array" for v in found
        )
        raise FileError(
            f"element {index + 1} of {whole} has no {rest or 'array'}; it has {fields or 'nothing'}"
        )
    return chosen


def _stacked(whole: Variable, rest: str) -> Variable:
    parts = [usable(_element(whole, index, rest)[0]) for index in range(math.prod(whole.shape))]
    if len({part.shape for part in parts}) != 1:
        raise FileError(f"the elements of {whole} differ in shape, so they cannot be stacked")
    shape = (len(parts), *parts[0].shape)
    single = all(part.single for part in parts)
    dtype = np.result_type(
        np.float32 if single else np.float64, *(1j for part in parts if not part.is_real)
    )
    load = cache(
        lambda: np.array([part.read((slice(None),) * len(part.shape)) for part in parts], dtype)
    )
    return Variable(whole.path, whole.name, shape, dtype, lambda at: load()[at], True, False)


def _resolve(variables: Sequence[Variable], name: str) -> list[Variable]:
    found = _called(variables, name)
    indexed = _INDEXED.fullmatch(name)
    if found or not indexed:
        return found
    base, subscripts, rest = indexed.groups()
    wholes = [v for v in _called(variables, base) if v.element]
    if not wholes:  # a struct of one element is listed by its fields
        return _resolve(variables, base + rest) if subscripts in ("1", ":") and rest else []
    for whole in wholes:
        if subscripts == ":":
            found.append(_stacked(whole, rest))
        else:
            at = [int(subscript) - 1 for subscript in subscripts.split(",")]
            shape = (math.prod(whole.shape),) if len(at) == 1 else whole.shape
            if len(at) != len(shape) or not all(0 <= i < n for i, n in zip(at, shape, strict=True)):
                raise FileError(f"{name} lies outside {whole}; indices count from 1")
            found += _element(whole, int(np.ravel_multi_index(at, shape, order="F")), rest)
        found[-1].name = name
        found[-1].parts = (whole,)
    return found


def matches(variables: Sequence[Variable], role: str, name: str | None) -> list[Variable]:
    """Those called ``name``, or else by the role's usual names."""
    if name is not None:
        return _resolve(variables, name)
    usual = {each.lower() for each in USUAL[role]}
    return [v for v in variables if v.name.rpartition("/")[2].lower() in usual]


def choose(variables: Sequence[Variable], role: str, name: str | None) -> Variable:
    found = matches(variables, role, name)
    if len(found) != 1:
        wanted = repr(name) if name else " or ".join(USUAL[role])
        doubt = "more than one variable is" if found else "no variable is"
        raise FileError(
            f"{doubt} called {wanted}; choose with --{role} NAME from: {listing(variables)}"
        )
    return usable(found[0])


def usable(variable: Variable) -> Variable:
    if variable.problem:
        raise FileError(f"{variable.name} in {variable.path} holds {variable.problem}")
    return variable


def choose_pair(
    variables: Sequence[Variable], channel: str | None, received: str | None
) -> tuple[Variable, Variable]:
    """Two ``.npy`` files whose names do not say otherwise are the channel, then the received."""
    if len(variables) == 2 and all(v.name == v.path.stem for v in variables):
        first, second = variables
        named = matches([second], "channel", channel), matches([first], "received", received)
        if not (channel or received or any(named)):
            return usable(first), usable(second)
    return choose(variables, "channel", channel), choose(variables, "received", received)
