"""The receiver's stages on the ``native`` back end, for a table of allocations at once.

The buffers are those of allocation.hpp. Array code works on views of them for the rare steps that
have no kernel: despreading, expectation propagation and dropouts.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._backends.native.backend import NativeBackend, compiled_plan
from ..._core.backend import Detected, Spec
from ..._core.types import Array
from .. import _chain, _kernel_settings
from .._channel_estimation import _least_squares
from .._channel_estimation._estimator import Estimated
from .._equalization import _despreading, _dropouts, _equalizer
from .._equalization._equalizer import EqualizerInput
from .._setup._link import KEPT_LINKS, Corner, Link, Placed, Reception
from .._standard._allocation import BLOCK
from .._workspace import Buffer, Results
from .kernel_module import kernels_of

_NEIGHBOURS = _least_squares.NEIGHBOURS.astype(np.int32)


class _Settings(NamedTuple):
    """The compiled module's forms of a link."""

    packed: bytes
    linear_plan: Any
    plan: Any


@lru_cache(maxsize=KEPT_LINKS)
def _settings(link: Link, dtype: np.dtype[Any], antennas: int, isa: str) -> _Settings:
    """The native rules are in double precision, and read no grid."""
    form = _kernel_settings.GridForm(np.dtype(np.complex128), 0, 0, antennas, Corner())
    linear, own = (link.spec(dtype, antennas, linear) for linear in (True, False))
    packed = _kernel_settings.packed(link, form).tobytes()
    return _Settings(packed, compiled_plan(isa, linear), compiled_plan(isa, own))


def _viewed_buffers(link: Link, dtype: np.dtype[Any], antennas: int) -> dict[str, Buffer]:
    allocation = link.allocation
    real = np.finfo(dtype).dtype
    blocks = len(allocation.blocks)
    elements = (len(allocation.data_symbols), BLOCK * blocks)
    by_window_row = Buffer((len(allocation.symbols), BLOCK * link.windows.size), np.float64)
    return {
        "peak": Buffer((), np.float64),
        "dead": Buffer((antennas,), bool),
        "independent": Buffer((), np.float64),
        "level": Buffer((blocks,), np.float64),
        "weights": Buffer((len(allocation.symbols), len(allocation.occasions), link.layers), dtype),
        "interpolation_error": by_window_row,
        "estimation_noise": by_window_row,
        "sigma": Buffer(elements, real),
        "antenna_weights": Buffer((antennas,), real),
        "whitener": Buffer((blocks, antennas, antennas), dtype),
        "coloured": Buffer((blocks,), bool),
        "symbols": Buffer((*elements, link.layers), dtype),
        "lost": Buffer(elements, bool),
        "deviation": Buffer((*elements, link.layers), real),
    }


class NativeStages:
    """See ``_chain.Stages``. The allocations have one type of DMRS."""

    def __init__(
        self,
        backend: NativeBackend,
        grid: Array,
        table: Sequence[Placed],
        descramblers: Sequence[Array],
    ) -> None:
        """The ``descramblers`` are those of each allocation's band."""
        self._backend = backend
        self._grid = grid
        self._placed = table
        self._descramblers = descramblers
        self._links = links = [each.link for each in table]
        self._is_refit = False

        kernels = kernels_of(backend.module)
        kind = kernels.TableSingle if grid.dtype == np.complex64 else kernels.TableDouble
        self._table = kind(backend.isa, backend.threads, grid)
        form = (grid.dtype, grid.shape[-1], backend.isa)
        self._settings = [_settings(link, *form) for link in links]
        for placed, settings, sequences in zip(table, self._settings, descramblers, strict=True):
            self._table.add(*settings, *placed.corner, sequences, placed.first_pilot)
        self._workings = np.empty(self._table.working_bytes(), np.uint8)
        self.results = Results(np, links, grid)
        mending = _least_squares.mending_filters(links[0].allocation.dmrs.type)
        self._table.place(self._workings, _NEIGHBOURS, mending, **self.results.arrays)

    def _views(self, index: int, is_per_axis: bool = False) -> dict[str, Array]:
        grid = self._grid
        buffers = _viewed_buffers(self._links[index], grid.dtype, grid.shape[-1])
        if is_per_axis:
            buffers["deviation"] = buffers["symbols"]
        return {
            name: np.ndarray(
                (len(grid), *buffers[name].shape), buffers[name].dtype, self._workings, at
            )
            for name, at in self._table.offsets(index).items()
        }

    def _detected(self, index: int, is_per_axis: bool = False) -> Detected:
        views = self._views(index, is_per_axis)
        return Detected(views["symbols"], views["lost"], views["deviation"])

    def _replace_detected(self, index: int, found: Detected) -> None:
        targets = self._detected(index, is_per_axis=found.deviation.dtype.kind == "c")
        for target, values in zip(targets, found, strict=True):
            target[...] = values

    def _equalizer_arguments(self, index: int, is_linear: bool) -> tuple[Any, Array, Spec, Array]:
        """Those that ``_equalizer.equalize`` takes after the back end."""
        link, corner, *_ = self._placed[index]
        views = self._views(index)
        inputs = EqualizerInput(
            grid=link.region(self._grid, corner),
            channel=self.results.field(index, "channel"),
            sigma=views["sigma"],
            antenna_weights=views.get("antenna_weights"),
            whitener=views.get("whitener"),
            coloured=views.get("coloured"),
        )
        spec = link.spec(self._grid.dtype, self._grid.shape[-1], is_linear)
        weights = views["weights"] if is_linear else self.results.field(index, "weights")
        return inputs, link.allocation.data_symbols, spec, weights

    def _detect_around_dropouts(self, indices: Sequence[int], is_linear: bool) -> None:
        for index in indices:
            inputs, rows, spec, weights = self._equalizer_arguments(index, is_linear)
            detected = self._detected(index, is_per_axis=spec.iterations > 0)
            with np.errstate(all="ignore"):
                _dropouts.detect_around(self._backend, inputs, rows, spec, weights, detected)

    def estimate_pilots(self) -> None:
        self._table.estimate_pilots()

    def fit_pdp(self) -> None:
        self._table.fit_pdp(self._is_refit)

    def estimate_noise(self) -> None:
        self._table.estimate_noise(self._is_refit)

    def find_suppressors(self) -> bool:
        self._is_refit = bool(self._table.find_suppressors())
        return self._is_refit

    def smooth(self) -> None:
        self._table.smooth()

    def interpolate_in_time(self) -> None:
        self._table.interpolate_in_time()

    def whiten(self) -> None:
        self._table.whiten()

    def equalize(self) -> None:
        self._detect_around_dropouts(self._table.equalize(True), is_linear=True)

    def despread(self) -> None:
        for index, link in enumerate(self._links):
            if link.allocation.is_precoded:
                with np.errstate(all="ignore"):
                    despread = _despreading.despread(link, self._detected(index))
                self._replace_detected(index, despread)

    def correct_gain(self) -> None:
        self._table.correct_gain()

    def track_cpe(self) -> None:
        self._table.track_cpe()

    def detect(self) -> None:
        doubted = self._table.equalize(False)
        for index, link in enumerate(self._links):
            if link.method.iterations:
                arguments = self._equalizer_arguments(index, is_linear=False)
                with np.errstate(all="ignore"):
                    self._replace_detected(index, _equalizer.equalize(self._backend, *arguments))
        self._detect_around_dropouts(doubted, is_linear=False)

    def check_variances(self) -> None:
        self._table.check_variances()

    def measure(self) -> None:
        self._table.measure()

    # The rest are for a table of one allocation, as ``ArrayStages`` has them.

    def receive(self) -> Reception:
        _chain.run(self, self._links)
        return self.results.reception(0)

    def estimated(self) -> Estimated:
        views = {**self._views(0), "channel": self.results.field(0, "channel")}
        return Estimated(*(views[name] for name in Estimated._fields))

    def noise_level(self) -> Array:
        return self._views(0)["level"]

    def resume(self, detected: Detected) -> Reception:
        self._replace_detected(0, detected)
        _chain.correct(self, self._links)
        return self.results.reception(0)
