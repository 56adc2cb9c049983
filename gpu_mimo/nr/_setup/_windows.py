"""Overlapping stretches of an allocation, and the model of the paths that one of them sees.

A window's pilots lie symmetrically about its middle. *Folded* there into sums and differences, a
path is a cosine and a sine, so the algebra that fits the paths is real. Delays are in cycles per
subcarrier: a delay of 1 is a whole symbol.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ..._core.arrays import module_of
from ..._core.types import Array
from .._standard._allocation import BLOCK, pilot_pattern

WINDOW = 8
"""Resource blocks. More would gain under 0.1 dB, and the cost of the fit grows with the cube."""
WINDOW_STEP = 6
"""Resource blocks from one window to the next. Its neighbours estimate a window's outer ones."""
MARGIN = (WINDOW - WINDOW_STEP) // 2
"""Resource blocks at each end of a window that are left to those neighbours."""
PREFIX = 144 / 2048
"""The normal cyclic prefix, as a delay."""
_LEAST_DELAYS = 16  # a narrow window still needs a grid that is fine enough for a strong path
PRIOR_CENTRE = -0.3  # of a prefix
PRIOR_DECAY = 0.3  # for each squared prefix from that centre
_ENOUGH_SNAPSHOTS = 1024  # with so many, a power-delay profile is known to 3%


class PathModel:
    """Paths on a grid of delays, for each of the two ports of an observation."""

    def __init__(self, dmrs_type: int, blocks: int) -> None:
        pattern = pilot_pattern(dmrs_type)
        pilots = (BLOCK * np.arange(blocks)[:, None] + pattern).ravel()
        half = len(pilots) // 2
        self.pilots = len(pilots)
        self.middle = pilots[-1] / 2
        self.positions = pilots[:half] - self.middle
        """Of the lower half's pilots, in subcarriers from the middle."""
        self.resolution = 1 / (BLOCK * blocks)

        one = np.eye(half)
        mirror = one[::-1]
        self.folding = np.block([[one, mirror], [1j * one, -1j * mirror]]) / math.sqrt(2)
        """(folded pilot, pilot), unitary."""

        # A port's delays end where they would repeat, or pass for those of its partner.
        self.span = 1 / 4 if dmrs_type == 1 else 1 / 6
        count = max(round(2 * self.span / self.resolution), _LEAST_DELAYS)
        self.delays = -PREFIX + self.span * np.arange(count) / count
        self.oversampling = count * self.resolution / self.span
        prior = 1 / (1 + PRIOR_DECAY * (self.delays / PREFIX - PRIOR_CENTRE) ** 2)
        self.prior = np.tile(prior, 2)
        """(2 x delay,): where paths are looked for first."""

        waves = math.sqrt(2) * np.exp(2j * np.pi * np.outer(self.positions, self.delays))
        cover = 1 - 2 * (np.arange(half) % 2)[:, None]
        self._waves = np.concatenate([waves, 1j * cover * waves], axis=1)
        self.responses = np.exp(-2j * np.pi * np.outer(np.arange(BLOCK * blocks), self.delays))
        """(subcarrier, delay), with the phase 0 at the window's first subcarrier."""

    def paths(self, shift: Array) -> Array:
        """(..., folded pilot, 2 x delay), with ``shift (...)`` added to the delays.

        Those of the second port, whose cover code is odd about the middle, are also divided by i.
        """
        xp = module_of(shift)
        turn = xp.exp(2j * np.pi * shift[..., None] * xp.asarray(self.positions))
        waves = turn[..., None] * xp.asarray(self._waves)
        return xp.concatenate([waves.real, waves.imag], axis=-2)


path_model = cache(PathModel)


class Windows:
    """The windows of an allocation of ``blocks`` resource blocks."""

    def __init__(self, dmrs_type: int, blocks: int) -> None:
        self.size = min(blocks, WINDOW)
        self.count = math.ceil((blocks - self.size) / WINDOW_STEP) + 1
        self.model = path_model(dmrs_type, self.size)
        self.per_block = self.model.pilots // self.size
        self.starts = np.minimum(WINDOW_STEP * np.arange(self.count), blocks - self.size)
        """Each window's first block."""
        self.owners = np.clip((np.arange(blocks) - MARGIN) // WINDOW_STEP, 0, self.count - 1)
        """For each block, the window that estimates it."""
        self.places = np.arange(blocks) - self.starts[self.owners]
        """For each block, which block it is of that window."""
        self._blocks = blocks

    def members(self, per_block: int) -> Array:
        """(window, row): the rows of each window, for so many rows to a block."""
        return per_block * self.starts[:, None] + np.arange(per_block * self.size)

    def rows(self, per_block: int) -> Array:
        """For each row of the allocation, which row it is of the window that estimates it."""
        return (per_block * self.places[:, None] + np.arange(per_block)).ravel()

    def stride(self, columns: int) -> int:
        """Paths are fitted to every so many windows, if each gives ``columns`` snapshots."""
        return max(self.count * columns // _ENOUGH_SNAPSHOTS, 1)

    def independent(self, columns: int) -> float:
        """How many windows without overlap those are worth."""
        return min(self._blocks / self.size, math.ceil(self.count / self.stride(columns)))

    def repetition(self, columns: int) -> float:
        """In how many of those windows a pair of pilots lies, on average, if it lies in one."""
        starts = self.starts[:: self.stride(columns)]
        shared = np.maximum(1 - abs(starts[:, None] - starts) / self.size, 0)
        return float((shared**2).sum() / len(starts))
