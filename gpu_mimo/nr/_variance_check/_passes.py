"""The passes over all data symbols, as array code. ``_native`` has them compiled."""

from __future__ import annotations

from ..._core.backend import Backend, Detected, Spec
from ..._core.types import Array
from .._equalization import _equalizer
from .._phase_tracking import _cpe, _gain
from .._setup._link import Link
from . import _evm


class DataPasses:
    backend: Backend

    def equalize(self, link: Link, scene: _equalizer.Scene, spec: Spec, weights: Array) -> Detected:
        return _equalizer.equalize(self.backend, link, scene, spec, weights)

    def gains(self, link: Link, detected: Detected) -> Array | None:
        return _gain.gains(link, detected)

    def track(self, link: Link, detected: Detected) -> _cpe.Track:
        return _cpe.follow(link, _cpe.score(link, detected))

    def judge(
        self, link: Link, detected: Detected, to_undo: Array, phases: Array, swapped: Array
    ) -> _evm.Verdict:
        """``to_undo`` are those of the ``phases`` that the detection has not taken out."""
        return _evm.judge(link, _evm.tally(link, detected, to_undo), phases, swapped)

    def settle(
        self, link: Link, detected: Detected, phases: Array, verdict: _evm.Verdict
    ) -> tuple[Array, Array]:
        return _evm.settle(link, detected, phases, verdict)
