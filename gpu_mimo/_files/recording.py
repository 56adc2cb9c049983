"""A channel, received vectors and noise in files, read a tile at a time."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._core.types import Array
from .axes import ANTENNA, STREAM, Labelled
from .variable import FileError, Variable, size_text

TILE_BYTES = 48 << 20
_SAMPLED_TILES = 4
_PLAUSIBLE_COMPRESSION = 2000  # twice what deflate can reach

Tile = dict[str, slice]


def default_memory() -> int:
    total = 8 << 30
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):  # a container's limit
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total // 3


def check_memory(variables: Sequence[Variable], limit: int) -> int:
    """Refuse, before reading, what cannot fit or is not really there. Returns the bytes left."""
    left = limit
    for variable in variables:
        claim = f"{variable.path} claims {size_text(variable.nbytes)} for {variable}"
        stored = variable.stored_bytes
        if stored is not None and variable.nbytes > max(stored * _PLAUSIBLE_COMPRESSION, limit):
            raise FileError(
                f"{claim}, more than --max-memory ({size_text(limit)}), but stores only "
                f"{size_text(stored)}"
            )
        left -= 0 if variable.streams else variable.nbytes
        if left < 0:
            raise FileError(
                f"{claim}, too much for --max-memory ({size_text(limit)}); "
                ".npy, HDF5 and MATLAB v7.3 files stream at any size"
            )
    return left


class Recording:
    def __init__(self, channel: Labelled, received: Labelled, batch: dict[str, int]) -> None:
        self.channel = channel
        self.received = received
        self.batch = batch
        self.antennas = channel.lengths[ANTENNA]
        self.streams = channel.lengths[STREAM]
        single = channel.variable.single and received.variable.single
        self.dtype: np.dtype[Any] = np.dtype(np.complex64 if single else np.complex128)
        self.system_bytes = self.antennas * self.streams * self.dtype.itemsize
        self.covariance: Labelled | None = None

    def tiles(self) -> list[Tile]:
        """The same for the same data in any container. A channel's vectors stay together."""
        shared = [name for name in self.batch if self.channel.lengths.get(name, 1) == 1]
        own = [name for name in self.batch if name not in shared]
        vector_bytes = (self.antennas + 4 * self.streams) * self.dtype.itemsize
        system_bytes = self.system_bytes
        steps = {}
        if self.covariance:
            matrix = self.antennas**2 * self.dtype.itemsize
            changes_often = any(self.covariance.lengths.get(name, 1) > 1 for name in shared)
            vector_bytes += matrix * changes_often
            system_bytes += matrix
        size = vector_bytes
        for names, added in (shared, 0), (own, system_bytes):
            size += added
            for name in reversed(names):
                steps[name] = max(min(TILE_BYTES // size, self.batch[name]), 1)
                size *= steps[name]
        spans = {
            name: [slice(at, at + steps[name]) for at in range(0, self.batch[name], steps[name])]
            for name in own + shared
        }
        return [dict(zip(spans, each, strict=True)) for each in itertools.product(*spans.values())]

    def read(self, tile: Tile) -> tuple[Array, Array]:
        channel = self.channel.read(tile, (*self.batch, ANTENNA, STREAM))
        received = self.received.read(tile, (*self.batch, ANTENNA))
        return np.asarray(channel, self.dtype), np.asarray(received, self.dtype)

    def estimate_noise(self, estimator: Callable[[Array, Array], Array]) -> tuple[float, int]:
        """The mean over a few tiles spread through the recording, and how many vectors gave it."""
        tiles = self.tiles()
        total = 0.0
        count = 0
        for tile in tiles[:: max(math.ceil(len(tiles) / _SAMPLED_TILES), 1)]:
            channel, received = self.read(tile)
            each = estimator(channel, received)
            each = each[np.isfinite(each) & received.any(axis=-1)]  # silence is unrecorded time
            total += float(each.sum())
            count += each.size
        return total / max(count, 1), count
