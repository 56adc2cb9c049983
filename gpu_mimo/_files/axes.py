"""Gives every axis of a file's arrays a name, and reads parts of them in the library's order."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Array, Shape
from .iq import HINT, IQ, along_axis
from .variable import FileError, Variable

Names = tuple[str, ...]
ANTENNA = "antenna"
STREAM = "stream"
ADVICE = (
    "name the axes in the file's order, as in --channel-axes antenna,stream,subcarrier "
    "--received-axes antenna,subcarrier,symbol"
)


def _lengths(names: Sequence[str], stored: Sequence[str | None], shape: Shape) -> dict[str, int]:
    pairs = list(zip(stored, shape, strict=True))
    return {name: math.prod(n for axis, n in pairs if axis == name) for name in names}


class Labelled(NamedTuple):
    variable: Variable
    lengths: dict[str, int]
    """By name, in the file's order. ``antenna`` and ``stream`` may each span several axes."""
    stored: tuple[str | None, ...]
    """The name of each axis in the file; None for one that only MATLAB's two-axis minimum added."""

    def __str__(self) -> str:
        axes = ", ".join(f"{name} {length}" for name, length in self.lengths.items())
        return f"{self.variable} as {axes or 'a scalar'}"

    @property
    def batch(self) -> Names:
        return tuple(name for name in self.lengths if name not in (ANTENNA, STREAM))

    def read(self, tile: Mapping[str, slice], order: Sequence[str]) -> Array:
        """The part in ``tile``, with the axes ``order``; length 1 along those it does not have."""
        spans = tuple(
            tile.get(name, slice(None)) if name and self.lengths[name] != 1 else slice(None)
            for name in self.stored
        )
        values = self.variable.read(spans)
        present = [name for name in self.stored if name]
        lengths = _lengths(present, self.stored, values.shape)
        values = values.reshape(
            [n for name, n in zip(self.stored, values.shape, strict=True) if name]
        )
        values = values.transpose(
            np.argsort([order.index(name) for name in present], kind="stable")
        )
        return values.reshape([lengths.get(name, 1) for name in order])


def parse(text: str | None, flag: str, needed: Names, allowed: Names) -> Names | None:
    if text is None:
        return None
    names = tuple(name.strip().lower() for name in text.split(","))
    single = [name for name in names if name not in (ANTENNA, STREAM)]
    if "" in names or len(set(single)) < len(single):
        raise ValueError(
            f"{flag} needs distinct names between commas, not {text!r}; "
            "only antenna and stream may repeat"
        )
    for name in ANTENNA, STREAM:
        if (name in needed and name not in names) or (name in names and name not in allowed):
            raise ValueError(f"{flag} must {'' if name in needed else 'not '}name the axis {name}")
    return names


def _is_vector(variable: Variable) -> bool:
    return variable.matlab and len(variable.shape) == 2 and 1 in variable.shape


def _label(variable: Variable, names: Names, flag: str) -> Labelled:
    if IQ in names:
        variable = along_axis(variable, names.index(IQ), flag)
        names = tuple(name for name in names if name != IQ)
    shape: Shape = variable.shape
    stored: tuple[str | None, ...] = names
    if not names and math.prod(shape) == 1:
        stored = (None,) * len(shape)
    elif len(names) == 1 and _is_vector(variable):
        stored = (None, names[0]) if shape[0] == 1 else (names[0], None)
    elif variable.matlab and len(names) > len(shape):
        stored = names[: len(shape)]
    if len(stored) != len(shape):
        raise FileError(f"{variable} has {len(shape)} axes, but {flag} names {len(names)}")
    return Labelled(variable, _lengths(names, stored, shape), stored)


def _aligned(count: int, known: Names) -> Names:
    """Names for ``count`` batch axes that line up with ``known`` from the right, as in NumPy."""
    extra = tuple(f"axis[-{i}]" for i in range(count, len(known), -1))
    return extra + known[max(len(known) - count, 0) :]


def _batch_of(names: Names | None) -> Names:
    return tuple(name for name in names or () if name not in (ANTENNA, STREAM, IQ))


def advice(*arrays: Labelled) -> str:
    paired = any(each.variable.is_real and 2 in each.variable.shape for each in arrays)
    return f"{ADVICE}; {HINT}" if paired else ADVICE


def label_channel(channel: Variable, names: Names | None, batch: Names = ()) -> Labelled:
    """Without ``names``, its leading axes are called as the last ones of ``batch``."""
    if names is None:
        if len(channel.shape) < 2:
            raise FileError(f"the channel, {channel}, needs an antenna axis and a stream axis")
        names = (*_aligned(len(channel.shape) - 2, batch), ANTENNA, STREAM)
    return _label(channel, names, "--channel-axes")


def label_pair(
    channel: Variable, received: Variable, channel_axes: Names | None, received_axes: Names | None
) -> tuple[Labelled, Labelled, dict[str, int]]:
    """Both arrays labelled, and the lengths of the output's batch axes, in its order."""
    h = label_channel(channel, channel_axes, _batch_of(received_axes))
    if received_axes is None:
        if not received.shape:
            raise FileError(f"the received array, {received}, needs an antenna axis")
        lone = _is_vector(received) and h.lengths[ANTENNA] > 1
        received_axes = (*_aligned(0 if lone else len(received.shape) - 1, h.batch), ANTENNA)
    y = _label(received, received_axes, "--received-axes")

    lengths = {name: h.lengths[name] for name in h.batch if name not in y.lengths}
    for name, length in y.lengths.items():
        other = h.lengths.get(name, 1)
        if length != other and (name == ANTENNA or 1 not in (length, other)):
            raise FileError(f"the shapes do not fit: channel {h}; received {y}; {advice(h, y)}")
        if name != ANTENNA:
            lengths[name] = other if length == 1 else length
    return h, y, lengths


def label_noise(
    noise: Variable, axes: Names | None, lengths: Mapping[str, int], named: bool
) -> Labelled:
    """``lengths`` are the batch axes, then the antennas. ``named`` if the user named any axes."""
    order = tuple(lengths)
    shape = noise.shape
    if axes is not None or math.prod(shape) == 1:
        readings = [axes or ()]
    else:
        readings = [(ANTENNA,)] if _is_vector(noise) else []
        if len(shape) <= len(order) and not (_is_vector(noise) and shape[0] == 1):
            readings.append(order[-len(shape) :])
    labelled = [_label(noise, names, "--noise-axes") for names in readings]
    fits = [
        each
        for each in labelled
        if all(n in (1, lengths.get(name)) and name in order for name, n in each.lengths.items())
    ]
    if len(fits) != 1 or (named and axes is None and fits[0].batch):
        choices = ", ".join(f"{name} {length}" for name, length in lengths.items())
        raise FileError(f"cannot place the axes of {noise}; give --noise-axes, from: {choices}")
    return fits[0]


def label_covariance(
    covariance: Variable, axes: Names | None, batch: Mapping[str, int], antennas: int, named: bool
) -> Labelled:
    """Its rows and then its columns are both called ``antenna``."""
    guess = (*_aligned(len(covariance.shape) - 2, tuple(batch)), ANTENNA, ANTENNA)
    found = _label(covariance, axes or guess, "--noise-axes")
    fits = all(
        found.lengths[name] in (1, batch.get(name)) and name in batch for name in found.batch
    )
    if (
        not fits
        or found.lengths.get(ANTENNA) != antennas**2
        or (named and not axes and found.batch)
    ):
        choices = "".join(f"{name} {length}, " for name, length in batch.items())
        raise FileError(
            f"cannot place the axes of {covariance}; give --noise-axes, from: {choices}and "
            f"antenna {antennas} twice, for rows and then columns"
        )
    return found
