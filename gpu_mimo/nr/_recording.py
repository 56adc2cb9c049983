"""From recordings to the grids of the slots that they hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import complex_dtype, module_of
from .._core.types import Array
from ._allocation import Allocation
from ._offset import common_offset
from ._samples import Timing, excerpt, transform
from ._search import margin, reference_of, sight


class Wanted(NamedTuple):
    """The slot to look for in one recording."""

    number: int
    timing: Timing
    start: int | None


class Cuts(NamedTuple):
    """For each recording. All but the grids are on the host."""

    grids: Array
    """(symbol, subcarrier, antenna), over the allocation."""
    found: Array
    start: Array
    offset: Array
    """In subcarriers: what was taken out."""


def _check_start(wanted: Wanted, available: int) -> None:
    latest = available - wanted.timing.length
    slack = margin(wanted.timing)
    if wanted.start is not None and not -slack <= wanted.start <= latest + slack:
        raise ValueError(
            f"too few samples: a slot of {wanted.timing.length} cannot begin at start="
            f"{wanted.start} in a recording of {available}"
        )


def cut_slots(
    allocation: Allocation, first_bin: int, samples: Array, slots: Sequence[Wanted]
) -> Cuts:
    """From ``samples (..., antenna, time)``, whose batch is taken in order, one at a time."""
    antennas = samples.shape[-2]
    shape = (len(slots), *allocation.is_data.shape, antennas)
    cuts = Cuts(
        grids=module_of(samples).empty(shape, complex_dtype(samples.dtype)),
        found=np.empty(len(slots), bool),
        start=np.empty(len(slots), np.int64),
        offset=np.empty(len(slots)),
    )
    symbols = np.array(allocation.symbols)
    bins = first_bin + np.arange(allocation.is_data.shape[1])
    for n, (index, wanted) in enumerate(zip(np.ndindex(samples.shape[:-2]), slots, strict=True)):
        _check_start(wanted, samples.shape[-1])
        recording = samples[index]
        timing = wanted.timing
        reference = reference_of(allocation, first_bin, wanted.number, antennas)
        seen = sight(recording, timing, reference, wanted.start)
        start = seen.start if wanted.start is None else wanted.start
        offset = common_offset(recording, timing, allocation, reference, seen)
        slot = excerpt(recording, start, timing.length)
        cuts.grids[n] = transform(slot, timing, symbols, bins, offset)
        cuts.found[n] = seen.found or wanted.start is not None
        cuts.start[n] = start
        cuts.offset[n] = offset
    return cuts
