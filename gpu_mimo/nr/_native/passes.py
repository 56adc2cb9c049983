"""The receiver's passes on the ``native`` back end's kernels, in the folder ``kernels``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backends.native.backend import NativeBackend
from ..._core.arrays import ready
from ..._core.backend import Detected, Spec
from ..._core.types import Array
from .._chain import Passes
from .._equalization._equalizer import Scene
from .._phase_tracking import _cpe
from .._setup._link import Link
from .._variance_check import _evm
from .estimation import NativePilotPasses, indices
from .kernel_module import kernels_of


class NativePasses(NativePilotPasses, Passes):
    backend: NativeBackend

    def __init__(self, backend: NativeBackend) -> None:
        super().__init__(backend)
        self._kernels = kernels_of(backend.module)
        self._machine = (backend.isa, backend.threads)

    def equalize(self, link: Link, scene: Scene, spec: Spec, weights: Array) -> Detected:
        if spec.iterations:
            return super().equalize(link, scene, spec, weights)
        shape = (*scene.sigma.shape, link.layers)
        detected = Detected(
            symbols=np.empty(shape, spec.dtype),
            lost=np.empty(shape[:-1], bool),
            deviation=np.empty(shape, spec.real),
        )
        self._kernels.equalize(
            *self._machine,
            plan=self.backend.plan(spec),
            data_symbols=indices(link.allocation.data_symbols),
            weights=ready(weights[:, link.allocation.data_symbols]),
            **scene._asdict(),
            **detected._asdict(),
        )
        return detected

    def _detections(self, link: Link, detected: Detected) -> Any:
        """It does not keep the arrays alive."""
        single = detected.symbols.dtype == np.complex64
        kind = self._kernels.DetectionsSingle if single else self._kernels.DetectionsDouble
        return kind(
            *self._machine,
            symbols=detected.symbols,
            lost=detected.lost,
            deviation=detected.deviation.view(detected.symbols.real.dtype),
            is_data=link.places.is_data,
            units=link.units,
            tops=link.tops,
        )

    def gains(self, link: Link, detected: Detected) -> Array | None:
        slots, _, subcarriers, layers = detected.symbols.shape
        gains = np.empty((slots, layers), detected.symbols.real.dtype)
        stride = _cpe.probe_stride(subcarriers)
        return gains if self._detections(link, detected).gains(stride, gains) else None

    def track(self, link: Link, detected: Detected) -> _cpe.Track:
        allocation = link.allocation
        slots, _, subcarriers, layers = detected.symbols.shape
        track = _cpe.Track(
            phases=np.empty((slots, len(allocation.symbols), layers)),
            slope=np.empty((slots, layers)),
        )
        self._detections(link, detected).track(
            stride=_cpe.probe_stride(subcarriers),
            with_data=allocation.with_data,
            with_dmrs=allocation.with_dmrs,
            has_one_dmrs=len(allocation.occasions) == 1,
            **track._asdict(),
        )
        return track

    def judge(
        self, link: Link, detected: Detected, to_undo: Array, phases: Array, swapped: Array
    ) -> _evm.Verdict:
        slots, rows, subcarriers, layers = detected.symbols.shape
        by_tile = (slots, rows, math.ceil(subcarriers / _evm.TILE), layers)
        verdict = _evm.Verdict(
            factor=np.empty(by_tile), added=np.empty(by_tile), unturned=np.empty_like(swapped)
        )
        self._detections(link, detected).judge(to_undo, phases, swapped, **verdict._asdict())
        return verdict

    def settle(
        self, link: Link, detected: Detected, phases: Array, verdict: _evm.Verdict
    ) -> tuple[Array, Array]:
        shape = (len(phases), link.allocation.data_elements * link.layers)
        symbols = np.empty(shape, detected.symbols.dtype)
        deviation = np.empty(shape, detected.deviation.dtype)
        self._detections(link, detected).settle(
            phases=phases,
            factor=verdict.factor,
            added=verdict.added,
            elements=link.places.elements,
            firsts=link.places.firsts,
            steps=link.places.steps,
            symbols=symbols,
            deviation=deviation.view(symbols.real.dtype),
        )
        return symbols, deviation
