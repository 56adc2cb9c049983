"""Sionna's 5G decoders, with ours doing the work wherever it gives what they were asked for."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .._backends.placement import Placement
from .._core.arrays import Origin, requires_gradient, take
from .._core.types import Array
from ..nr import _transport_batches
from ..nr._coding._schedule import Coverage, schedule_of
from ..nr._standard._crc import CRC16, CRC24A
from ..nr._standard._segments import Segments, Transmission, bare_block
from ._belief_propagation import LDPCBPDecoder
from ._originals import ldpc, sionna_nr
from ._tensors import is_altered, uncompiled, with_steps

_LLR_MAX = 20.0  # Sionna's default. Another is a study of clipping, which ours would not show
_BELIEF_PROPAGATION = (ldpc.cn_update_phi, ldpc.cn_update_tanh)


def _is_plain(decoder: Any) -> bool:
    """Whether an LDPC decoder is to give just the message's bits, by belief propagation."""
    hooks = (
        decoder._v2c_callbacks,
        decoder._c2v_callbacks,
        decoder.return_state,
        decoder._harq_mode,
    )
    return (
        decoder._cn_update in _BELIEF_PROPAGATION
        and decoder._vn_update is ldpc.vn_update_sum
        and decoder._hard_out
        and decoder._return_infobits
        and decoder.llr_max == _LLR_MAX
        and not any(hooks)
    )


def _graph_of(encoder: Any) -> int:
    return int(encoder._bg[-1])


def _unpacked(packed: Any, count: int, dtype: Any) -> Any:
    if not packed.is_cuda:
        return torch.from_numpy(np.unpackbits(packed.numpy(), axis=-1, count=count)).to(dtype)
    shifts = torch.arange(7, -1, -1, dtype=torch.uint8, device=packed.device)
    return (packed[..., None] >> shifts & 1).flatten(-2)[..., :count].to(dtype)


def _decode(sent: Transmission, iterations: int, llrs: Any, dtype: Any) -> tuple[Any, Any]:
    """The bits and the CRCs' verdicts, from LLRs of our sign."""
    batch = llrs.shape[:-1]
    origin = Origin.of(llrs)
    placement = Placement.of("auto").sized(origin, llrs.numel())
    scope, home = placement.place(origin)
    with scope:
        rows: Array = take(llrs, "llrs", home).reshape(math.prod(batch), sent.coded_bits)
        schedule = schedule_of(sent, Coverage(), iterations, scale=1.0)
        decoded = _transport_batches.decode(placement.backend, home, schedule, rows, None)
        bits = _unpacked(origin.give(decoded.payload), sent.segments.size, dtype)
        return bits.reshape(*batch, sent.segments.size), origin.give(decoded.ok).reshape(batch)


@with_steps
class LDPC5GDecoder(ldpc.LDPC5GDecoder, LDPCBPDecoder):  # type: ignore[misc]
    """``sionna.phy.fec.ldpc.LDPC5GDecoder``, with the same numbers but for rounding.

    The further keyword ``in_integers=True`` asks for our receiver's decoder, which is far faster
    and runs on a GPU too. Its numbers differ: it is layered, and stops once a word is found. It
    serves for hard information bits under the default rule and ``llr_max``, with no schedule given.
    """

    _in_integers = False

    def __init__(self, encoder: Any, *args: Any, in_integers: bool = False, **kwargs: Any) -> None:
        super().__init__(encoder, *args, **kwargs)
        has_schedule = len(args) > 2 or "cn_schedule" in kwargs
        self._in_integers = in_integers and not has_schedule

    __init__.__wrapped__ = ldpc.LDPC5GDecoder.__init__  # type: ignore[attr-defined]

    @uncompiled
    def _by_ours(self, logits: Any, iterations: int) -> Any:
        encoder = self.encoder
        segments = bare_block(encoder.k, _graph_of(encoder), int(encoder.z))
        sent = Transmission(segments, encoder.n, int(encoder.num_bits_per_symbol or 1))
        bits, _ = _decode(sent, iterations, -logits, self.dtype)
        return bits

    def call(
        self, llr_ch: Any, /, *, rv: Any = None, num_iter: Any = None, msg_v2c: Any = None
    ) -> Any:
        iterations = int(self.num_iter if num_iter is None else num_iter)
        is_usual = self._in_integers and msg_v2c is None and iterations > 0
        is_usual = is_usual and not (requires_gradient(llr_ch) or is_altered(self, LDPC5GDecoder))
        if is_usual and _is_plain(self) and llr_ch.shape[-1] == self.encoder.n:
            return self._by_ours(llr_ch, iterations)
        return ldpc.LDPC5GDecoder.call(self, llr_ch, rv=rv, num_iter=num_iter, msg_v2c=msg_v2c)


@with_steps
class TBDecoder(sionna_nr.TBDecoder):  # type: ignore[misc]
    """``sionna.phy.nr.TBDecoder`` on our decoder: logits to bits, and whether the CRC is right.

    It takes ``in_integers`` as ``LDPC5GDecoder`` does.
    """

    _in_integers = False

    def __init__(self, *args: Any, in_integers: bool = False, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._decoder.__class__ = LDPC5GDecoder  # which adds no state, and saves a second graph
        self._in_integers = in_integers

    __init__.__wrapped__ = sionna_nr.TBDecoder.__init__  # type: ignore[attr-defined]

    @cached_property
    def _sent(self) -> Transmission:
        encoder = self._tb_encoder
        code = encoder.ldpc_encoder
        crc = CRC16 if encoder.tb_crc_encoder.crc_length == 16 else CRC24A
        segments = Segments(encoder.tb_size, crc, _graph_of(code), int(code.z), encoder.num_cbs)
        return Transmission(segments, encoder.n, encoder._num_bits_per_symbol, encoder._num_layers)

    @cached_property
    def _signs(self) -> Any:
        """(transmitter, bit): what descrambles the logits, and gives them our sign."""
        signs = -torch.ones(
            1, self._tb_encoder.num_tx, self.n, dtype=self.dtype, device=self.device
        )
        return (signs if self._descrambler is None else self._descrambler(signs))[0]

    @uncompiled
    def _by_ours(self, logits: Any) -> tuple[Any, Any]:
        llrs = (logits.reshape(-1, *self._signs.shape) * self._signs).reshape(logits.shape)
        bits, ok = _decode(self._sent, int(self._decoder.num_iter), llrs, self.dtype)
        padding = self._tb_encoder.k_padding
        return (torch.nn.functional.pad(bits, (0, -padding)) if padding else bits), ok

    def call(self, inputs: Any) -> Any:
        inner = self._decoder
        is_usual = self._in_integers and type(inner) is LDPC5GDecoder
        is_usual = is_usual and _is_plain(inner) and inner.num_iter > 0
        is_usual = is_usual and not (requires_gradient(inputs) or is_altered(self, TBDecoder))
        if is_usual and inputs.shape[-1] == self.n and self._sent.segments.size % 8 == 0:
            return self._by_ours(inputs)
        return super().call(inputs)
