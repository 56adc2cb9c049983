"""Detectors with the signatures and results of Sionna's."""

from __future__ import annotations

from typing import Any

import torch
from sionna.phy import Block, mimo, ofdm
from sionna.phy.mapping import Constellation, Demapper, SymbolDemapper
from sionna.phy.utils import expand_to_rank

from .._core.checks import whole_number
from .._core.constellation import BITS
from .._detector import Detector, placement_of
from .._functions.least_squares import inverse_rows
from .._result import Result, estimates_of
from ._equalizers import lmmse_equalizer, zf_equalizer
from ._tensors import ERASED_VARIANCE, cast, detect, uncompiled

_NAMES = {bits: name for name, bits in BITS.items() if bits > 1}
_DAMPING = 0.9


def _check_output(output: str) -> None:
    if output not in ("bit", "symbol"):
        raise ValueError(f"output must be 'bit' or 'symbol', not {output!r}")


def _equalizer_name(equalizer: Any) -> str:
    names = {
        lmmse_equalizer: "lmmse",
        zf_equalizer: "zf",
        mimo.lmmse_equalizer: "lmmse",
        mimo.zf_equalizer: "zf",
    }
    name = names.get(equalizer, equalizer)
    if name not in ("lmmse", "zf"):
        raise ValueError(f"equalizer must be 'lmmse' or 'zf', not {equalizer!r}")
    return str(name)


def _is_for_ofdm(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Sionna has each detector's name in both ``mimo`` and ``ofdm``. The latter's take a grid."""
    return any(isinstance(each, ofdm.ResourceGrid) for each in (*args, *kwargs.values()))


def _bit_output(result: Result, hard_out: bool, dtype: Any) -> Any:
    """Sionna's LLRs have the other sign."""
    if hard_out:
        return result.bits.to(dtype)
    return -result.llrs if result.llrs.requires_grad else result.llrs.neg_()


def _ofdm_ep_detector(
    output: str,
    resource_grid: Any,
    stream_management: Any,
    num_bits_per_symbol: Any = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    detector = EPDetector(output, num_bits_per_symbol, *args, **kwargs)
    where = {"precision": detector.precision, "device": detector.device}
    return ofdm.detection.OFDMDetector(detector, output, resource_grid, stream_management, **where)


def _mimo_linear_detector(equalizer: Any, *args: Any, **kwargs: Any) -> Any:
    ours = lmmse_equalizer if _equalizer_name(equalizer) == "lmmse" else zf_equalizer
    return mimo.LinearDetector(ours, *args, **kwargs)


class EPDetector(Block):  # type: ignore[misc]
    """In place of ``sionna.phy.mimo.EPDetector``: ``(y, h, s)`` to LLRs, logits or decisions.

    Given the arguments of ``sionna.phy.ofdm.EPDetector``, it stands for that.

    Raises:
        ValueError: If ``beta``, the damping, is not Sionna's default; or when it is called, if a
            tensor requires gradients.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if _is_for_ofdm(args, kwargs):
            return _ofdm_ep_detector(*args, **kwargs)
        return super().__new__(cls)

    def __init__(
        self,
        output: str,
        num_bits_per_symbol: int,
        hard_out: bool = False,
        l: int = 10,  # noqa: E741
        beta: float = _DAMPING,
        precision: str | None = None,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, device=device, **kwargs)
        _check_output(output)
        bits = whole_number("num_bits_per_symbol", num_bits_per_symbol, 1)
        if bits not in _NAMES:
            raise ValueError(f"num_bits_per_symbol must be one of {list(_NAMES)}")
        if beta != _DAMPING:
            raise ValueError(f"the damping is fixed at beta={_DAMPING}, not {beta}")
        self._detector = Detector("ep", _NAMES[bits], iterations=l)
        self._output = output
        self._hard_out = hard_out
        self._points = Constellation("qam", bits, precision=precision, device=device)()
        self._place_values = 2 ** torch.arange(bits - 1, -1, -1, device=self.device)

    def _symbol_logits(self, result: Result) -> Any:
        """Each axis has a deviation of its own."""
        estimates, origin = estimates_of(result)
        with origin.scope():
            deviation = origin.give(estimates.deviation)[..., None]
        gap = result.symbols[..., None] - self._points
        distance = (gap.real / deviation.real) ** 2 + (gap.imag / deviation.imag) ** 2
        return -distance.where(result.valid[..., None], 0)

    @uncompiled
    def call(self, y: Any, h: Any, s: Any) -> Any:
        result = detect(self._detector, *cast(self.precision, y, h, s))
        if self._output == "bit":
            return _bit_output(result, self._hard_out, self.dtype)
        if self._hard_out:
            return (result.bits * self._place_values).sum(-1).int()
        return self._symbol_logits(result)


class LinearDetector(ofdm.detection.OFDMDetector):  # type: ignore[misc]
    """In place of ``sionna.phy.ofdm.LinearDetector``: ``(y, h_hat, err_var, no)`` to logits.

    ``equalizer`` is ``"lmmse"`` or ``"zf"``. The noise and the estimation error stay variances, and
    streams meant for other receivers are detected too and then dropped, so no covariance is built.
    Given the arguments of ``sionna.phy.mimo.LinearDetector``, it stands for that. Soft outputs
    carry gradients to all four inputs.

    Raises:
        ValueError: For any other equalizer, output or demapping method than Sionna's usual ones.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if (args or kwargs) and not _is_for_ofdm(args, kwargs):
            return _mimo_linear_detector(*args, **kwargs)
        return super().__new__(cls)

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
        equalizer = _equalizer_name(equalizer)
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
        modulation = _NAMES.get(int(points.num_bits_per_symbol)) if fused else None
        self._ours = Detector("mmse", modulation) if equalizer == "lmmse" else Detector("zf")
        self._hard_out = hard_out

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
        if not error.requires_grad:  # or each repeat would want a gradient of its own
            error = error[tuple(slice(None if step else 1) for step in error.stride())]
        repeats = shape[3] * shape[4] // (error.shape[3] * error.shape[4])
        no = expand_to_rank(torch.as_tensor(no, device=self.device).real, 5, -1)
        return (no + error.sum(dim=(3, 4)) * repeats).permute(0, 1, 3, 4, 2)

    def _zero_force(self, y: Any, h: Any, noise: Any) -> tuple[Any, Any]:
        """As in Sionna, nothing is whitened: noise and other streams only enter the variance."""
        own = h[..., : self._own]
        others = h[..., self._own :]
        if noise.shape[-1] == 1 and not others.shape[-1]:
            result = self._ours.detect(own, y, noise)
            return result.symbols, result.noise_var
        result = self._ours.detect(own, y)
        rows, _ = inverse_rows(placement_of(self._ours), own)
        from_noise = (rows.abs() ** 2 * noise[..., None, :]).sum(-1)
        from_others = ((rows @ others).abs() ** 2).sum(-1)
        return result.symbols, (from_noise + from_others).where(result.valid, torch.inf)

    @uncompiled
    def call(self, y: Any, h_hat: Any, err_var: Any, no: Any) -> Any:
        y, h = cast(self.precision, self._removed_nulled_scs(y), h_hat)
        noise = self._variances(err_var, no, h.shape)
        y = y.permute(0, 1, 3, 4, 2)
        h = h.flatten(3, 4).permute(0, 1, 4, 5, 2, 3).contiguous()
        if self._order is not None:
            h = h.take_along_dim(self._order, dim=-1)
        if self._ours.method == "zf":
            symbols, variance = self._zero_force(y, h, noise)
        else:
            streams = range(self._own) if self._own < h.shape[-1] else None
            result = self._ours.detect(h, y.contiguous(), noise, streams=streams)
            if self._ours.modulation:
                return self._extract_datasymbols(_bit_output(result, self._hard_out, self.dtype))
            symbols = result.symbols
            variance = result.noise_var
        found = self._demapper(symbols, variance.clamp(max=ERASED_VARIANCE))
        return self._extract_datasymbols(
            found.unflatten(-1, (self._own, -1)) if self._output == "bit" else found
        )
