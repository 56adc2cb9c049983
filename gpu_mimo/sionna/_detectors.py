"""Detectors with the signatures and results of Sionna's."""

from __future__ import annotations

from typing import Any

import torch
from sionna.phy import Block, ofdm
from sionna.phy.mapping import PAM2QAM, Constellation, Demapper, SymbolDemapper
from sionna.phy.utils import expand_to_rank

from .._core.arrays import check_tensor
from .._core.constellation import BITS
from .._detector import Detector, placement_of
from .._functions.least_squares import inverse_rows
from .._result import Result
from ._equalizers import lmmse_equalizer, zf_equalizer
from ._tensors import ERASED_VARIANCE, cast, detect, uncompiled

_NAMES = {bits: name for name, bits in BITS.items() if bits > 1}


def _check_output(output: str) -> None:
    if output not in ("bit", "symbol"):
        raise ValueError(f"output must be 'bit' or 'symbol', not {output!r}")


def _bit_output(result: Result, hard_out: bool, dtype: Any) -> Any:
    """Sionna's LLRs have the other sign."""
    return result.bits.to(dtype) if hard_out else result.llrs.neg_()


class EPDetector(Block):  # type: ignore[misc]
    """In place of ``sionna.phy.mimo.EPDetector``: ``(y, h, s)`` to LLRs, logits or decisions.

    ``beta``, the damping, has to be Sionna's default.
    """

    def __init__(
        self,
        output: str,
        num_bits_per_symbol: int,
        hard_out: bool = False,
        l: int = 10,  # noqa: E741
        beta: float = 0.9,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, device=device, **kwargs)
        _check_output(output)
        if num_bits_per_symbol not in _NAMES:
            raise ValueError(f"num_bits_per_symbol must be one of {list(_NAMES)}")
        if beta != 0.9:
            raise ValueError(f"the damping is fixed at beta=0.9, not {beta}")
        self._detector = Detector("ep", _NAMES[num_bits_per_symbol], iterations=l)
        self._output, self._hard_out, where = (
            output,
            hard_out,
            {"precision": precision, "device": device},
        )
        self._levels = Constellation("pam", num_bits_per_symbol // 2, **where)().real * 0.5**0.5
        self._to_qam = PAM2QAM(num_bits_per_symbol, hard_out, **where)

    @uncompiled
    def call(self, y: Any, h: Any, s: Any) -> Any:
        result = detect(self._detector, *cast(self.precision, y=y, h=h, s=s))
        if self._output == "bit":
            return _bit_output(result, self._hard_out, self.dtype)
        with result._origin.scope():
            deviation = torch.view_as_real(result._origin.give(result._estimates.deviation))
        deviation = deviation.where(result.valid[..., None], torch.inf)[..., None]
        logits = -(
            ((torch.view_as_real(result.symbols)[..., None] - self._levels) / deviation) ** 2
        )
        axes = (logits.argmax(-1).int() if self._hard_out else logits).unbind(result.symbols.ndim)
        return self._to_qam(*axes).int() if self._hard_out else self._to_qam(*axes)


class LinearDetector(ofdm.detection.OFDMDetector):  # type: ignore[misc]
    """In place of ``sionna.phy.ofdm.LinearDetector``: ``(y, h_hat, err_var, no)`` to logits.

    ``equalizer`` is ``"lmmse"`` or ``"zf"``. The noise and the estimation error stay variances, and
    streams meant for other receivers are detected too and then dropped, so no covariance is built.
    """

    def __init__(
        self,
        equalizer: Any,
        output: str,
        demapping_method: str,
        resource_grid: Any,
        stream_management: Any,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        where = {"precision": precision, "device": device}
        super().__init__(None, output, resource_grid, stream_management, **where, **kwargs)
        _check_output(output)
        equalizer = {lmmse_equalizer: "lmmse", zf_equalizer: "zf"}.get(equalizer, equalizer)
        if equalizer not in ("lmmse", "zf"):
            raise ValueError(f"equalizer must be 'lmmse' or 'zf', not {equalizer!r}")
        if demapping_method not in ("app", "maxlog"):
            raise ValueError(
                f"demapping_method must be 'app' or 'maxlog', not {demapping_method!r}"
            )
        points = Constellation.check_or_create(
            constellation_type=constellation_type,
            num_bits_per_symbol=num_bits_per_symbol,
            constellation=constellation,
            **where,
        )
        options = {"constellation": points, "hard_out": hard_out, **where}
        self._demapper = (
            Demapper(demapping_method, **options) if output == "bit" else SymbolDemapper(**options)
        )
        fused = (output, demapping_method, points.constellation_type) == ("bit", "maxlog", "qam")
        name = _NAMES.get(points.num_bits_per_symbol) if fused and equalizer == "lmmse" else None
        self._ours, self._hard_out = (
            Detector("mmse" if equalizer == "lmmse" else "zf", name),
            hard_out,
        )

        # Each receiver's own streams, and then the others, among all that are sent.
        receivers = stream_management.num_rx
        own = torch.tensor(stream_management.detection_desired_ind).reshape(receivers, -1)
        others = torch.tensor(stream_management.detection_undesired_ind).reshape(receivers, -1)
        self._own = own.shape[1]
        order = torch.cat([own, others.long()], dim=1)
        order = order % order.shape[1]
        in_order = bool((order == torch.arange(order.shape[1])).all())
        self._order = None if in_order else order.to(self.device)[None, :, None, None, None, :]

    def _variances(self, err_var: Any, no: Any, shape: Any) -> Any:
        """(batch, receiver, symbol, subcarrier, antenna), each of length 1 where nothing varies."""
        error = expand_to_rank(torch.as_tensor(err_var, device=self.device).real, len(shape), 0)
        error = error[tuple(slice(None if step else 1) for step in error.stride())]
        repeats = shape[3] * shape[4] // (error.shape[3] * error.shape[4])
        no = expand_to_rank(torch.as_tensor(no, device=self.device).real, 5, -1)
        check_tensor(error, "err_var")
        return (no + error.sum(dim=(3, 4)) * repeats).permute(0, 1, 3, 4, 2)

    def _zero_force(self, y: Any, h: Any, noise: Any) -> tuple[Any, Any]:
        """As in Sionna, nothing is whitened: noise and other streams only enter the variance."""
        own, others = h[..., : self._own], h[..., self._own :]
        if noise.shape[-1] == 1 and not others.shape[-1]:
            result = self._ours.detect(own, y, noise)
            return result.symbols, result.noise_var
        result, rows = self._ours.detect(own, y), inverse_rows(placement_of(self._ours), own)[0]
        variance = (rows.abs() ** 2 * noise[..., None, :]).sum(-1) + (
            (rows @ others).abs() ** 2
        ).sum(-1)
        return result.symbols, variance.where(result.valid, torch.inf)

    @uncompiled
    def call(self, y: Any, h_hat: Any, err_var: Any, no: Any) -> Any:
        y, h = cast(self.precision, y=self._removed_nulled_scs(y), h_hat=h_hat)
        noise = self._variances(err_var, no, h.shape)
        y, h = y.permute(0, 1, 3, 4, 2), h.flatten(3, 4).permute(0, 1, 4, 5, 2, 3).contiguous()
        if self._order is not None:
            h = h.take_along_dim(self._order, dim=-1)
        if self._ours.method == "zf":
            symbols, variance = self._zero_force(y, h, noise)
        else:
            streams = range(self._own) if self._own < h.shape[-1] else None
            result = self._ours.detect(h, y.contiguous(), noise, streams=streams)
            if self._ours.modulation:
                return self._extract_datasymbols(_bit_output(result, self._hard_out, self.dtype))
            symbols, variance = result.symbols, result.noise_var
        found = self._demapper(symbols, variance.clamp(max=ERASED_VARIANCE))
        return self._extract_datasymbols(
            found.unflatten(-1, (self._own, -1)) if self._output == "bit" else found
        )
