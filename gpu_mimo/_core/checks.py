"""Checks of a call's shapes and settings. Each error names the cause."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np

from .arrays import as_array, is_torch, move
from .layout import Layout, layout_of
from .types import Shape


def _one_number(name: str, value: Any) -> float | None:
    if is_torch(value):
        value = move(as_array(value, name), np)
    try:
        number = np.asarray(value).item()
    except (ValueError, TypeError):
        return None
    return number if type(number) in (int, float) else None


def whole_number(name: str, value: Any, least: float, most: float = math.inf) -> int:
    """A size as it may arrive from a file: of any number type, alone or as an array's one item."""
    if type(value) is int and least <= value <= most:
        return value
    number = _one_number(name, value)
    if number is None or not (least <= number <= most and number % 1 == 0):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {span}, not {value!r}")
    return int(number)


def real_number(name: str, value: Any) -> float:
    """A finite number that is not negative, alone or as an array's one item."""
    number = _one_number(name, value)
    if number is None or not 0 <= number < math.inf:
        raise ValueError(f"{name} must be one number, finite and 0 or more, not {value!r}")
    return float(number)


def whole_numbers(name: str, values: Any, least: float, most: float = math.inf) -> tuple[int, ...]:
    """The same for a list, which may be one number, or a MATLAB row or column."""
    if hasattr(values, "shape"):
        values = np.squeeze(move(as_array(values, name), np)).tolist()
    items = values if np.iterable(values) else [values]
    each = f"each of {name}"
    return tuple([whole_number(each, item, least, most) for item in items])


def check_channel(shape: Shape, mmse: bool) -> None:
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(f"channel must have shape (..., antennas, streams), not {shape}")
    if shape[-1] > shape[-2] and not mmse:
        raise ValueError(
            f"zero forcing cannot separate {shape[-1]} streams with {shape[-2]} antennas (channel "
            f"shape {shape}); use method='mmse', or check whether the last two axes are swapped"
        )


def check_received(channel: Shape, batch: Shape, received: Shape) -> Layout:
    """``batch`` is the channel's batch shape together with that of the noise."""
    if received[-1:] != channel[-2:-1]:
        cure = "received[..., 0]" if received[-1:] == (1,) else "received.swapaxes(-1, -2)"
        cure = f", so pass {cure}" if received[-2:-1] == channel[-2:-1] else ""
        raise ValueError(
            f"received must have shape (..., {channel[-2]}) to match channel {channel}, "
            f"not {received}: the antenna axis comes last{cure}"
        )
    try:
        return layout_of(batch, received[:-1])
    except ValueError:
        noise = "" if batch == channel[:-2] else f" (with the noise, {batch})"
        raise ValueError(
            f"the leading axes of channel {channel}{noise} and received {received} do not "
            "broadcast; they align from the right, as in channel (F, M, K), received (S, F, M)"
        ) from None


def parse_streams(streams: Any, count: int) -> tuple[int, ...]:
    if hasattr(streams, "tolist"):
        streams = streams.squeeze().tolist()
    try:
        items = list(streams) if np.iterable(streams) else [streams]
        if any(isinstance(item, bool | np.bool_) for item in items):
            raise TypeError
        whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in items)
        indices = [operator.index(item) for item in whole]
    except TypeError:
        raise ValueError(f"streams must be a list of integer indices, not {streams!r}") from None
    if not all(-count <= index < count for index in indices):
        raise ValueError(f"streams {indices} out of range: the channel has {count} streams")
    return tuple(index % count for index in indices)
