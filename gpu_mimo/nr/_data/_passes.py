"""The passes over all data symbols, as array code. ``_native`` has them compiled."""

from __future__ import annotations

from ..._core.backend import Backend, Detected, Spec
from ..._core.types import Array
from .._setup._link import Link
from . import _equalizer, _gain, _tracking, _verdict


class DataPasses:
    backend: Backend

    def equalize(self, link: Link, scene: _equalizer.Scene, spec: Spec, weights: Array) -> Detected:
        return _equalizer.equalize(self.backend, link, scene, spec, weights)

    def gains(self, link: Link, detected: Detected) -> Array | None:
        return _gain.gains(link, detected)

    def track(self, link: Link, detected: Detected) -> _tracking.Track:
        return _tracking.follow(link, _tracking.score(link, detected))

    def judge(
        self, link: Link, detected: Detected, to_undo: Array, phases: Array, swapped: Array
    ) -> _verdict.Verdict:
        """``to_undo`` are those of the ``phases`` that the detection has not taken out."""
        return _verdict.judge(link, _verdict.tally(link, detected, to_undo), phases, swapped)

    def settle(
        self, link: Link, detected: Detected, phases: Array, verdict: _verdict.Verdict
    ) -> tuple[Array, Array]:
        return _verdict.settle(link, detected, phases, verdict)
