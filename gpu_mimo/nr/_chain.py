"""The order of the receiver's stages. Array code and C++ run them, and CUDA records launches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from ._setup._link import Link


class Stages(Protocol):
    """Each leaves what it finds for those after it. docs/receiver-method.md has the formulas.

    They may be those of a table of allocations, and then each takes the ones that need it.
    """

    def estimate_pilots(self) -> None:
        """The least-squares channel at each pilot."""

    def fit_pdp(self) -> None:
        """The power delay profile of each pair of ports, past the suppressors if there are any."""

    def estimate_noise(self) -> None:
        """From what those paths leave of the pilots."""

    def find_suppressors(self) -> bool:
        """Against an interferer or noisy antennas. False if there surely are none."""

    def smooth(self) -> None:
        """The channel at each DMRS, filtered across frequency."""

    def interpolate_in_time(self) -> None:
        """The weights that take it to each symbol, and DTX detection."""

    def whiten(self) -> None:
        """For interference rejection combining; and each element's noise."""

    def equalize(self) -> None:
        """By the linear method."""

    def despread(self) -> None:
        """Undo transform precoding."""

    def correct_gain(self) -> None:
        """Between the data and the DMRS."""

    def track_cpe(self) -> None:
        """Each symbol's common phase error."""

    def detect(self) -> None:
        """By the nonlinear method, with that phase in the channel."""

    def check_variances(self) -> None:
        """Against the EVM. It leaves the symbols in the codewords' order."""


def estimate(stages: Stages, links: Sequence[Link]) -> None:
    stages.estimate_pilots()
    stages.fit_pdp()
    stages.estimate_noise()
    # Smoothing treats all antennas alike, so the interference that it lets through is rejected
    # later with the rest. Its filters should therefore be those for what is left after that.
    if any(link.reject for link in links) and stages.find_suppressors():
        stages.fit_pdp()
        stages.estimate_noise()
    stages.smooth()
    stages.interpolate_in_time()


def correct(stages: Stages, links: Sequence[Link]) -> None:
    if any(link.allocation.is_precoded for link in links):
        stages.despread()
    stages.correct_gain()
    stages.track_cpe()
    # A nonlinear method needs the right phase before it decides anything.
    if any(link.method.orders for link in links):
        stages.detect()
    stages.check_variances()


def run(stages: Stages, links: Sequence[Link]) -> None:
    """A cell runs the two halves itself, about one equalizer for allocations that overlap."""
    estimate(stages, links)
    stages.whiten()
    stages.equalize()
    correct(stages, links)
