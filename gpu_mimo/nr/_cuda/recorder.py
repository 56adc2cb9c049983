"""Records the receiver's launches from ``_chain``, for allocations of a few kinds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends.cuda.arguments import NULL
from ..._backends.cuda.backend import CudaBackend
from ..._backends.cuda.programs import Program
from ..._core.backend import Spec
from ..._core.constants import constant
from ..._core.types import Array, Module
from .. import _chain
from .._channel_estimation._least_squares import mending_filters
from .._kernel_settings import GridForm
from .._setup._link import Link
from .._standard._allocation import BLOCK
from .._synchronization._recording import roots
from . import gram, programs
from .programs import THREADS


class Step(NamedTuple):
    """A launch, but for its size."""

    program: Program
    kernel: str
    blocks: str
    """The field of ``ThreadBlocks``."""
    threads: int
    others: dict[str, str]
    """See ``launch_of``."""
    kinds: tuple[int, ...]
    """Those of the allocations that take part."""


def _mending(dmrs_type: int, real: np.dtype[Any]) -> Array:
    return mending_filters(dmrs_type).astype(real)


class Recorder:
    """A ``_chain.Stages``. Each link stands for a kind, and all have one DMRS type and method."""

    def __init__(self, backend: CudaBackend, links: Sequence[Link], form: GridForm) -> None:
        self._backend = backend
        self._links = links
        self._form = form
        self._real = np.finfo(form.dtype).dtype
        self._dmrs_type = links[0].allocation.dmrs.type
        self._estimation = programs.estimation(self._real, self._dmrs_type)
        self._rejection = programs.rejection(form.dtype, form.antennas)
        self._checking = programs.checking(self._real)
        self._suppressed = "null"
        self._transform_sizes: set[int] = set()
        self.steps: list[Step] = []
        self.before_propagation = 0
        """So many steps come before expectation propagation, which is the detector's own."""
        _chain.run(self, links)
        self._fixed = self._fixed_arguments()

    def _spec(self, link: Link, linear: bool = False) -> Spec:
        return link.spec(self._form.dtype, self._form.antennas, linear)

    def _fixed_arguments(self) -> dict[str, Any]:
        link = self._links[0]
        spec = self._spec(link)
        fixed = {
            "null": NULL,
            "linear_rounding": spec.real.type(self._spec(link, linear=True).hidden_rounding),
            "own_rounding": spec.real.type(spec.hidden_rounding),
            "axes": np.int32(2 if spec.iterations else 1),
            "is_turned": np.int32(bool(spec.orders)),
        }
        if not link.reject:
            fixed["suppressed"] = NULL
        if self._real == np.float32:  # whose matrices fit shared memory
            fixed["spare_matrices"] = NULL
        return fixed

    def arguments(self, cupy: Module, workings: dict[str, Array]) -> dict[str, Any]:
        """All but the results, the inputs and the allocations."""
        named = {**workings, **self._fixed}
        named["mending"] = constant(cupy, _mending, self._dmrs_type, self._real)
        # They are done with before the blocks' whiteners are made, and are fewer.
        named["suppressors"] = workings["whiteners"]
        for size in self._transform_sizes:
            named[f"roots_{size}"] = constant(cupy, roots, size, self._form.dtype)
        return named

    def _add(
        self, program: Program, kernel: str, blocks: str, threads: int = THREADS, **others: str
    ) -> None:
        kinds = tuple(range(len(self._links)))
        self.steps.append(Step(program, kernel, blocks, threads, others, kinds))

    def _kinds_by(self, key_of: Callable[[Link], Any]) -> dict[Any, tuple[int, ...]]:
        found: dict[Any, tuple[int, ...]] = {}
        for kind, link in enumerate(self._links):
            found[key_of(link)] = (*found.get(key_of(link), ()), kind)
        return found

    def estimate_pilots(self) -> None:
        self._add(self._estimation, "estimate_pilots", "resource_blocks")

    def fit_pdp(self) -> None:
        fitting = programs.pdp_fitting(self._real, self._dmrs_type)
        self._add(self._estimation, "correlate", "correlate", suppressed=self._suppressed)
        self._add(fitting, "fit_pdp", "observations", suppressed=self._suppressed)

    def estimate_noise(self) -> None:
        filtering = programs.filtering(self._real, self._dmrs_type, "residuals")
        self._add(filtering, "leave_residuals", "leave_residuals", suppressed=self._suppressed)
        self._add(self._rejection, "measure_blocks", "resource_blocks", suppressed=self._suppressed)

    def find_suppressors(self) -> bool:
        """The host cannot know. The kernels of the second fit return at once in white noise."""
        self._add(self._rejection, "suppress", "windows")
        self._suppressed = "suppressed"
        return True

    def smooth(self) -> None:
        self._add(self._estimation, "design", "design")
        self._add(programs.filtering(self._real, self._dmrs_type, "channel"), "smooth", "smooth")

    def interpolate_in_time(self) -> None:
        self._add(self._estimation, "measure_fading", "resource_blocks")
        self._add(self._estimation, "interpolate_in_time", "layers", programs.INTERPOLATION_THREADS)

    def whiten(self) -> None:
        self._add(self._rejection, "prepare", "resource_blocks")

    def _eliminate(self, spec: Spec, kinds: tuple[int, ...], only: str = "null") -> None:
        tiling = self._backend.tiling(spec)
        others = {
            "weights": "turned_weights" if spec.orders else "unturned_weights",
            "hidden_rounding": "own_rounding" if spec.orders else "linear_rounding",
            "doubted": only,
        }
        blocks = "elimination" if spec.orders else "linear_elimination"
        program = programs.equalization(spec, tiling)
        self.steps.append(Step(program, "equalize", blocks, tiling.threads, others, kinds))

    def equalize(self) -> None:
        """In double precision the normal equations would not fit a thread's registers."""
        for spec, kinds in self._kinds_by(lambda link: self._spec(link, linear=True)).items():
            if self._real != np.float32:
                self._eliminate(spec, kinds)
                continue
            program = programs.normal_equations(spec)
            threads = gram.GRAM_THREADS
            self.steps.append(Step(program, "solve_normal", "solve_normal", threads, {}, kinds))
            self._eliminate(spec, kinds, only="doubted")

    def despread(self) -> None:
        for size, kinds in self._kinds_by(transform_size).items():
            if size:
                program = programs.despreading(self._real, size)
                others = {"roots": f"roots_{size}"}
                self.steps.append(Step(program, "despread", "row_layers", THREADS, others, kinds))
                self._transform_sizes.add(size)

    def correct_gain(self) -> None:
        self._add(self._checking, "rescale", "layers", programs.ROW_THREADS)

    def track_cpe(self) -> None:
        self._add(self._checking, "score", "row_layers")
        self._add(self._checking, "track_cpe", "layers", programs.ROW_THREADS)

    def detect(self) -> None:
        if not self._links[0].method.iterations:
            for spec, kinds in self._kinds_by(self._spec).items():
                self._eliminate(spec, kinds)
            return
        (link,) = self._links
        expansion = programs.expansion(self._spec(link, linear=True))
        self._add(expansion, "expand", "expand", weights="turned_weights")
        self.before_propagation = len(self.steps)

    def check_variances(self) -> None:
        for kernel in "measure_evm", "correct_variances":
            self._add(self._checking, kernel, "row_layers", programs.EVM_THREADS)

    def measure(self) -> None:
        self._add(self._checking, "measure", "layers")


def transform_size(link: Link) -> int:
    """0 without transform precoding."""
    return BLOCK * len(link.allocation.blocks) * link.allocation.is_precoded
