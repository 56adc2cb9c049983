"""The public OFDM demodulator."""

from __future__ import annotations

import numpy as np

from .._backends import get_backend
from .._core.arrays import Origin, as_array, complex_dtype, move, take
from .._core.checks import whole_number
from .._core.types import Array
from ._backends import kernels_for, on_cpu
from ._standard._allocation import BLOCK
from ._standard._config import MOST_BLOCKS, numerology, warn_of_extended_prefix
from ._synchronization._timing import Timing, check_samples, grid_cut


def demodulate(
    samples: Array,
    sample_rate: float,
    frequency: float,
    prbs: int,
    spacing_khz: int = 30,
    slot: int = 0,
    *,
    extended_prefix: bool = False,
) -> Array:
    """The grid of a 5G slot, for one or several ``Receiver.receive``.

    It undoes the phase of TS 38.211 section 5.4, and starts each FFT inside the cyclic prefix.
    Delays still count from the slot's start.

    Args:
        samples: ``(..., antenna, time)``, complex, beginning with the slot. Later ones are ignored.
        sample_rate: In hertz: the spacing times a multiple of 128.
        frequency: The carrier's centre in hertz; 0 for a simulator that leaves the phase out.
        prbs: The carrier's resource blocks, which lie evenly about that centre.
        spacing_khz: The subcarrier spacing.
        slot: The slot's number in its frame.
        extended_prefix: True for slots of 12 symbols, which 5G has only at 60 kHz.

    Returns:
        ``(..., symbol, subcarrier, antenna)``. The FFT is unitary, so it keeps the noise variance.

    Raises:
        ValueError: If the rate fits no FFT, or the samples are too few or not complex.

    >>> demodulate(np.zeros((2, 11520), np.complex64), 23.04e6, 3427.5e6, prbs=51).shape
    (14, 612, 2)
    """
    subcarriers = BLOCK * whole_number("prbs", prbs, 1, MOST_BLOCKS)
    mu = numerology(spacing_khz)
    warn_of_extended_prefix(15 << mu, extended_prefix)
    timing = Timing(
        sample_rate,
        frequency,
        spacing_khz=15 << mu,
        slot=whole_number("slot", move(as_array(slot, "slot"), np), 0, (10 << mu) - 1),
        subcarriers=subcarriers,
        extended=extended_prefix,
    )
    origin = Origin.of(samples)
    with origin.scope():
        samples = take(samples, "samples", origin.xp, keep_pairs=True)
        check_samples(samples, timing.length)
        symbols = np.arange(len(timing.starts))
        cut = grid_cut(timing, symbols, np.arange(subcarriers) - subcarriers // 2)
        batch = samples.shape[:-2]
        shape = (*batch, len(symbols), subcarriers, samples.shape[-2])
        grids = origin.xp.empty(shape, complex_dtype(samples.dtype))
        kernels = kernels_for(on_cpu() if origin.device is None else get_backend("auto"))
        for index in np.ndindex(batch):
            with kernels.opened(samples[index], timing) as recording:
                recording.fill_grid(cut, grids[index])
        return origin.give(grids)
