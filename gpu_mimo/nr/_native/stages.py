"""The receiver's stages on the ``native`` back end's kernels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._core.arrays import ready
from ..._core.backend import Detected, Spec
from ..._core.types import Array
from .._equalization._equalizer import EqualizerInput
from .._kernel_settings import MOST_LAYERS, MOST_OCCASIONS
from .._phase_tracking import _cpe
from .._variance_check import _evm
from .estimation import NativeEstimation, indices


class NativeStages(NativeEstimation):
    def _equalized(
        self, inputs: EqualizerInput, rows: Array, spec: Spec, weights: Array
    ) -> Detected:
        if spec.iterations or spec.columns > MOST_LAYERS or weights.shape[2] > MOST_OCCASIONS:
            return super()._equalized(inputs, rows, spec, weights)
        shape = (*inputs.sigma.shape, spec.columns)
        detected = Detected(
            symbols=np.empty(shape, spec.dtype),
            lost=np.empty(shape[:-1], bool),
            deviation=np.empty(shape, spec.real),
        )
        self._kernels.equalize(
            *self._machine,
            plan=self.backend.plan(spec),
            data_symbols=indices(rows),
            weights=ready(weights[:, rows]),
            **inputs._asdict(),
            **detected._asdict(),
        )
        return detected

    def _detections(self) -> Any:
        """It does not keep the arrays alive."""
        detected = self.detected
        single = detected.symbols.dtype == np.complex64
        kind = self._kernels.DetectionsSingle if single else self._kernels.DetectionsDouble
        return kind(
            *self._machine,
            symbols=detected.symbols,
            lost=detected.lost,
            deviation=detected.deviation.view(detected.symbols.real.dtype),
            is_data=self.link.places.is_data,
            units=self.link.units,
            tops=self.link.tops,
        )

    def _gains(self) -> Array | None:
        detected = self.detected
        slots, _, subcarriers, layers = detected.symbols.shape
        gains = np.empty((slots, layers), detected.symbols.real.dtype)
        stride = _cpe.probe_stride(subcarriers)
        return gains if self._detections().gains(stride, gains) else None

    def track_cpe(self) -> None:
        allocation = self.link.allocation
        slots, _, subcarriers, layers = self.detected.symbols.shape
        track = _cpe.Track(
            phases=np.empty((slots, len(allocation.symbols), layers)),
            slope=np.empty((slots, layers)),
        )
        self._detections().track(
            stride=_cpe.probe_stride(subcarriers),
            with_data=allocation.with_data,
            with_dmrs=allocation.with_dmrs,
            has_one_dmrs=len(allocation.occasions) == 1,
            **track._asdict(),
        )
        self.track = track

    def _judged(self, to_undo: Array, phases: Array, swapped: Array) -> _evm.VarianceCheck:
        slots, rows, subcarriers, layers = self.detected.symbols.shape
        by_tile = (slots, rows, math.ceil(subcarriers / _evm.TILE), layers)
        check = _evm.VarianceCheck(
            factor=np.empty(by_tile), added=np.empty(by_tile), unturned=np.empty_like(swapped)
        )
        self._detections().judge(to_undo, phases, swapped, **check._asdict())
        return check

    def _corrected(self, phases: Array, check: _evm.VarianceCheck) -> tuple[Array, Array]:
        detected = self.detected
        shape = (len(phases), self.link.allocation.data_elements * self.link.layers)
        symbols = np.empty(shape, detected.symbols.dtype)
        deviation = np.empty(shape, detected.deviation.dtype)
        self._detections().correct_variances(
            phases=phases,
            factor=check.factor,
            added=check.added,
            elements=self.link.places.elements,
            firsts=self.link.places.firsts,
            steps=self.link.places.steps,
            symbols=symbols,
            deviation=deviation.view(symbols.real.dtype),
        )
        return symbols, deviation
