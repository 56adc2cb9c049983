"""What the kernels are told: the array code's constants, and a receiver's settings as a ``Link``.

A file named ``*_rule.hpp`` holds a step's scalar decisions, which the C++ and the CUDA kernels both
compile. Its names in capitals are these constants, so that the back ends cannot drift apart.
``Real``, ``Cx`` and ``DEVICE`` come from ``_cuda/rules.cuh`` or ``_native/rules.hpp``.
"""

from __future__ import annotations

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array
from ._channel_estimation import _doppler
from ._channel_estimation._pdp_fit import worth_of
from ._noise_estimation import _antennas
from ._phase_tracking import _cpe
from ._setup._link import Corner, Link
from ._setup._windows import PREFIX
from ._standard._allocation import BLOCK

MOST_SYMBOLS = 14
MOST_LAYERS = 12
MOST_OCCASIONS = 4
"""Of the DMRS, as in the standard's tables. A receiver with more runs as array code."""
_MOST_SHARES = 32  # of an observation's sample covariance. One thread block has to add them up


class GridForm(NamedTuple):
    """The grids that a call brings."""

    dtype: np.dtype[Any]
    symbols: int
    subcarriers: int
    antennas: int
    corner: Corner

    @staticmethod
    def of(grids: Array, corner: Corner | None = None) -> GridForm:
        _, symbols, subcarriers, antennas = grids.shape
        return GridForm(grids.dtype, symbols, subcarriers, antennas, corner or Corner())


def constants(*modules: ModuleType) -> dict[str, int | float]:
    """The public numbers of these modules."""
    return {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if name.isupper() and name[0] != "_" and isinstance(value, int | float)
    }


def sampled_blocks(link: Link) -> range:
    return _antennas.sampled_blocks(len(link.allocation.blocks), samples_in_block(link))


def samples_in_block(link: Link) -> int:
    allocation = link.allocation
    return link.windows.per_block * allocation.observations * len(allocation.occasions)


def shares(link: Link, antennas: int) -> int:
    """The thread blocks that make an observation's sample covariance."""
    occasions = len(link.allocation.occasions)
    windows = math.ceil(link.windows.count / link.windows.stride(occasions * antennas))
    return min(windows * occasions, _MOST_SHARES)


def _bits(flags: Array) -> Array:
    """The last axis as the bits of a number, the lowest first."""
    return flags @ (1 << np.arange(flags.shape[-1]))


def _padded(values: Array, length: int) -> Array:
    padded = np.zeros(length, np.int32)
    padded[: len(values)] = values
    return padded


def _whole_numbers(link: Link, form: GridForm) -> dict[str, Any]:
    allocation = link.allocation
    windows = link.windows
    blocks = len(allocation.blocks)
    sampled = sampled_blocks(link)
    is_data = allocation.is_data[allocation.data_symbols, :BLOCK]
    elements = blocks * is_data.sum(axis=1)
    first_places, place_steps = link.layer_places
    return {
        "antennas": form.antennas,
        "layers": link.layers,
        "blocks": blocks,
        "symbols": len(allocation.symbols),
        "rows": len(allocation.data_symbols),
        "grid_symbols": form.symbols,
        "grid_subcarriers": form.subcarriers,
        "first_symbol": form.corner.symbol,
        "first_subcarrier": form.corner.subcarrier,
        "dmrs_type": allocation.dmrs.type,
        "groups": allocation.dmrs.cdm_groups,
        "length": allocation.dmrs.length,
        "occasions": len(allocation.occasions),
        "observations": allocation.observations,
        "per_block": windows.per_block,
        "declared": _bits(allocation.declared.ravel()),
        "windows": windows.count,
        "window_blocks": windows.size,
        "window_stride": windows.stride(len(allocation.occasions) * form.antennas),
        "shares": shares(link, form.antennas),
        "delays": len(windows.model.delays),
        "early_delays": np.count_nonzero(windows.model.delays <= PREFIX),
        "first_sampled": sampled.start,
        "sampled_step": sampled.step,
        "sampled_blocks": len(sampled),
        "predictors": _antennas.predictors(form.antennas, samples_in_block(link)),
        "fading_stride": _doppler.probe_stride(blocks),
        "phase_stride": _cpe.probe_stride(BLOCK * blocks),
        "elements": allocation.data_elements,
        "reject": link.reject,
        "swappable": _bits(allocation.swappable),
        "with_data": allocation.with_data,
        "with_dmrs": allocation.with_dmrs,
        "dmrs_starts": _padded(allocation.occasions[:, 0], MOST_OCCASIONS),
        "data_symbols": _padded(allocation.data_symbols, MOST_SYMBOLS),
        "data_masks": _padded(_bits(is_data), MOST_SYMBOLS),
        "first_elements": _padded(np.cumsum(elements) - elements, MOST_SYMBOLS),
        "sources": _padded(allocation.sources, MOST_LAYERS),
        "covers": _padded(allocation.covers, MOST_LAYERS),
        "tops": _padded(link.tops, MOST_LAYERS),
        "first_places": _padded(first_places, MOST_LAYERS),
        "place_steps": _padded(place_steps, MOST_LAYERS),
    }


def _real_numbers(link: Link, antennas: int) -> dict[str, float]:
    model = link.windows.model
    return {
        **worth_of(link, antennas)._asdict(),
        "dmrs_gap": _doppler.dmrs_gap(link.allocation),
        "delay_step": model.span / len(model.delays),
    }


def packed(link: Link, form: GridForm) -> Array:
    """The fields are in the order of the struct's."""
    whole = _whole_numbers(link, form)
    real = _real_numbers(link, form.antennas)
    fields: list[Any] = [(name, np.int32, np.shape(value)) for name, value in whole.items()]
    fields += [(name, np.finfo(form.dtype).dtype, ()) for name in real]
    return np.array([(*whole.values(), *real.values())], np.dtype(fields, align=True))
