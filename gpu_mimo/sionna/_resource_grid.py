"""Linear equalization of Sionna's resource grids, with no covariance built."""

from __future__ import annotations

from typing import Any

import torch
from sionna.phy.utils import expand_to_rank

from .._detector import Detector, placement_of
from .._functions.least_squares import inverse_rows
from .._result import Result
from ._fallback import ALTERED, falls_back
from ._originals import ofdm
from ._tensors import ERASED_VARIANCE, cast, is_altered, with_steps


class OnGrid:
    """For a block of Sionna's that has a resource grid and a stream management."""

    device: Any
    precision: Any
    _removed_nulled_scs: Any

    def _order_streams(self, stream_management: Any) -> None:
        """Each receiver's own streams, and then the others, among all that are sent."""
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
        detector = Detector("zf")
        own = h[..., : self._own]
        others = h[..., self._own :]
        if noise.shape[-1] == 1 and not others.shape[-1]:
            result = detector.detect(own, y, noise)
            return result.symbols, result.noise_var
        result = detector.detect(own, y)
        rows, _ = inverse_rows(placement_of(detector), own)
        from_noise = (rows.abs() ** 2 * noise[..., None, :]).sum(-1)
        from_others = ((rows @ others).abs() ** 2).sum(-1)
        return result.symbols, (from_noise + from_others).where(result.valid, torch.inf)

    def _by_element(self, y: Any, h_hat: Any, err_var: Any, no: Any) -> tuple[Any, Any, Any]:
        """``y``, ``h`` and the noise, each beginning (batch, receiver, symbol, subcarrier)."""
        has_nulled = y.shape[-1] != h_hat.shape[-1]
        y, h = cast(self.precision, self._removed_nulled_scs(y) if has_nulled else y, h_hat)
        noise = self._variances(err_var, no, h.shape)
        h = h.flatten(3, 4).permute(0, 1, 4, 5, 2, 3).contiguous()
        if self._order is not None:
            h = h.take_along_dim(self._order, dim=-1)
        return y.permute(0, 1, 3, 4, 2), h, noise

    def _mmse(self, y: Any, h: Any, noise: Any, modulation: str | None = None) -> Result:
        streams = range(self._own) if self._own < h.shape[-1] else None
        return Detector("mmse", modulation).detect(h, y.contiguous(), noise, streams=streams)


def _data_of(block: Any, values: Any) -> Any:
    """(batch, transmitter, stream, data symbol) from (batch, receiver, symbol, subcarrier, own)."""
    by_stream = values.permute(0, 1, 4, 2, 3).flatten(1, 2).flatten(2)
    by_stream = by_stream.index_select(1, block._stream_ind)
    by_stream = by_stream.unflatten(1, (block._stream_management.num_tx, -1))
    return by_stream.gather(3, block._data_ind.expand(len(values), -1, -1, -1))


def _outputs(block: Any, symbols: Any, variance: Any) -> tuple[Any, Any]:
    variance = variance.clamp(max=ERASED_VARIANCE).expand(symbols.shape)
    return _data_of(block, symbols), _data_of(block, variance)


def _is_left_to_sionna(block: Any, ours: Any) -> bool:
    is_replaced = block._equalizer is not block._stood_in_for
    return falls_back(block, {ALTERED: is_replaced or is_altered(block, ours)})


@with_steps
class LMMSEEqualizer(ofdm.LMMSEEqualizer, OnGrid):  # type: ignore[misc]
    """In place of ``sionna.phy.ofdm.LMMSEEqualizer``: to ``(x_hat, no_eff)``, with gradients."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._order_streams(self._stream_management)
        self._stood_in_for = self._equalizer

    __init__.__wrapped__ = ofdm.LMMSEEqualizer.__init__  # type: ignore[attr-defined]

    def call(self, y: Any, h_hat: Any, err_var: Any, no: Any) -> Any:
        if _is_left_to_sionna(self, LMMSEEqualizer):
            return super().call(y, h_hat, err_var, no)
        result = self._mmse(*self._by_element(y, h_hat, err_var, no))
        return _outputs(self, result.symbols, result.noise_var)


@with_steps
class ZFEqualizer(ofdm.ZFEqualizer, OnGrid):  # type: ignore[misc]
    """In place of ``sionna.phy.ofdm.ZFEqualizer``: to ``(x_hat, no_eff)``, with gradients."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._order_streams(self._stream_management)
        self._stood_in_for = self._equalizer

    __init__.__wrapped__ = ofdm.ZFEqualizer.__init__  # type: ignore[attr-defined]

    def call(self, y: Any, h_hat: Any, err_var: Any, no: Any) -> Any:
        if _is_left_to_sionna(self, ZFEqualizer):
            return super().call(y, h_hat, err_var, no)
        return _outputs(self, *self._zero_force(*self._by_element(y, h_hat, err_var, no)))
