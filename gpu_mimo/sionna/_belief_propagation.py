"""Sionna's decoder for any parity-check matrix, with its iterations in a native kernel."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .._backends.native.backend import NativeBackend
from .._core.arrays import requires_gradient
from .._core.threads import TorchThreads
from ..nr._backends import on_cpu
from ._fallback import ALTERED, GRADIENTS, fall_back
from ._originals import ldpc
from ._tensors import is_altered, uncompiled, with_steps

CHECK_RULES = (
    ldpc.cn_update_phi,
    ldpc.cn_update_tanh,
    ldpc.cn_update_minsum,
    ldpc.cn_update_offset_minsum,
)


@with_steps
class LDPCBPDecoder(ldpc.LDPCBPDecoder):  # type: ignore[misc]
    """``sionna.phy.fec.ldpc.LDPCBPDecoder``, with the same numbers but for rounding.

    For callbacks, an update rule of your own, gradients or tensors on a GPU, it is Sionna's.
    """

    @cached_property
    def _graph(self) -> dict[str, Any]:
        starts = self._cn_row_splits.cpu().numpy().astype(np.int32)
        places = self._v2c_perm.cpu().numpy().astype(np.int32)
        return {
            "check_starts": starts,
            "variable_of": self._vn_idx[places].astype(np.int32),
            "place_of": places,
            "most_degree": int(np.diff(starts).max()),
        }

    def _obstacle(self, logits: Any, state: Any) -> str | None:
        if self._v2c_callbacks or self._c2v_callbacks:
            return "it has callbacks"
        if self._cn_update not in CHECK_RULES or self._vn_update is not ldpc.vn_update_sum:
            return "its update rule is not a built-in one that decodes"
        if requires_gradient(logits, state):
            return GRADIENTS
        if is_altered(self, LDPCBPDecoder):
            return ALTERED
        if logits.device.type != "cpu":
            return "the LLRs are on a GPU, where ours needs in_integers=True"
        if not isinstance(on_cpu(), NativeBackend):
            return "the native back end is not built"
        return None

    @uncompiled
    def _in_floats(self, logits: Any, iterations: int, state: Any) -> Any:
        backend: Any = on_cpu()
        words = logits.detach().to(self.dtype).reshape(-1, self._num_vns).contiguous()
        if state is not None:
            state = state.detach().to(self.dtype).expand(len(words), self._num_edges).contiguous()
        posterior = torch.empty_like(words)
        final = words.new_empty(len(words), self._num_edges) if self._return_state else None
        is_single = self.dtype == torch.float32
        kernel = backend.module.beliefs_single if is_single else backend.module.beliefs_double
        with TorchThreads():
            kernel(
                backend.isa,
                backend.threads,
                **self._graph,
                schedule=None if self._scheduling == "flooding" else self._steps_of_schedule(),
                iterations=iterations,
                rule=CHECK_RULES.index(self._cn_update),
                llr_limit=math.inf if self._llr_max is None else self._llr_max,
                llrs=words.numpy(),
                state_in=None if state is None else state.numpy(),
                posterior=posterior.numpy(),
                state_out=None if final is None else final.numpy(),
            )
        found = (posterior >= 0).to(self.dtype) if self._hard_out else posterior
        found = found.reshape(logits.shape)
        return (found, final) if self._return_state else found

    def _steps_of_schedule(self) -> Any:
        steps = np.ascontiguousarray(self._cn_schedule.cpu().numpy(), np.int32)
        if steps.ndim != 2 or not 0 <= steps.min() <= steps.max() < self._num_cns:
            raise ValueError(f"cn_schedule must hold rows of checks below {self._num_cns}")
        return steps

    def call(self, llr_ch: Any, /, *, num_iter: Any = None, msg_v2c: Any = None) -> Any:
        iterations = int(self._num_iter if num_iter is None else num_iter)
        if obstacle := self._obstacle(llr_ch, msg_v2c):
            fall_back(self, obstacle)
        elif iterations > 0 and llr_ch.numel():
            return self._in_floats(llr_ch, iterations, msg_v2c)
        return super().call(llr_ch, num_iter=num_iter, msg_v2c=msg_v2c)
