"""From a slot's pilots to a model of their paths. Powers are relative to the square of its peak."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from ..._core.arrays import module_of
from ..._core.backend import Backend
from ..._core.types import Array
from .._noise_estimation._irc import Residuals
from .._setup._link import KEPT_LINKS, Link
from . import _dtx, _pdp
from ._least_squares import PilotEstimates


class Paths(NamedTuple):
    profile: _pdp.Profile
    estimators: Array
    """See ``_delay.path_estimators``."""
    structured: Array
    """See ``_presence.has_structure``."""


class Fit(NamedTuple):
    """A model of the pilots, and what it leaves of them."""

    paths: Paths
    residuals: Residuals


class Worth(NamedTuple):
    """How much the pilots that paths are fitted to can show."""

    snapshots: float
    """Independent ones, if all antennas are."""
    repeats: float
    """The same at one antenna."""
    peak_limit: float
    stationarity_limit: float
    """For these two, see ``_presence``."""


@lru_cache(maxsize=KEPT_LINKS)
def worth_of(link: Link, antennas: int) -> Worth:
    occasions = len(link.allocation.occasions)
    columns = occasions * antennas
    repeats = occasions * link.windows.independent(columns)
    return Worth(
        snapshots=repeats * antennas,
        repeats=repeats,
        peak_limit=_dtx.peak_limit(link.windows.model.pilots, repeats),
        stationarity_limit=_dtx.stationarity_limit(link.windows, columns),
    )


def correlate(link: Link, seen: PilotEstimates, suppressors: Array | None) -> Array:
    """The ``_delay.sample_covariance`` of enough windows."""
    xp = module_of(seen.values)
    occasions, antennas = seen.values.shape[3:]
    stride = link.windows.stride(occasions * antennas)
    pilots = link.windows.members(link.windows.per_block)[::stride]
    values = xp.take(seen.values, xp.asarray(pilots), axis=1)
    shape = values.shape
    values = values.reshape(*shape[:2], -1, antennas)
    values *= (1 / seen.peak).astype(values.real.dtype)[:, None, None, None]
    if suppressors is not None:
        values = values @ suppressors[:, ::stride]
    return _pdp.sample_covariance(link.windows.model, values.reshape(*shape[:4], -1))


def fit_pdp(backend: Backend, link: Link, sample: Array, antennas: int) -> Paths:
    worth = worth_of(link, antennas)
    model = link.windows.model
    profile = _pdp.fit_pdp(backend, model, sample, worth.snapshots)
    return Paths(
        profile,
        _pdp.path_estimators(backend, profile, len(link.allocation.occasions)),
        _dtx.has_structure(model, sample, worth.peak_limit, worth.stationarity_limit),
    )
