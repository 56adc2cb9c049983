"""The nonlinear detectors, with the signatures and results of Sionna's."""

from __future__ import annotations

from inspect import signature
from typing import Any

import numpy as np
import torch
from sionna.phy import Block
from sionna.phy.mapping import Constellation, Demapper, qam

from .._core.arrays import requires_gradient
from .._detector import Detector
from .._result import Result, deviation_of
from ._fallback import ALTERED, GRADIENTS, falls_back
from ._forms import is_for_ofdm, passed_by
from ._originals import mimo, ofdm
from ._tensors import (
    ERASED_VARIANCE,
    QAM_NAMES,
    bit_output,
    cast,
    detect,
    is_altered,
    is_plain,
    modulation_of,
    with_steps,
)

_OF_THE_GRID = ("self", "resource_grid", "stream_management", "kwargs")


def _as_number(value: Any) -> Any:
    """Sionna's transmitters hold sizes as tensors, which its detectors do not all take."""
    is_size = isinstance(value, torch.Tensor) and value.ndim == 0 and not value.is_floating_point()
    return value.item() if is_size else value


def _construct(block: Any, flat: Any, on_grid: Any, args: Any, kwargs: Any) -> None:
    """As Sionna's class that the arguments fit."""
    is_flat = not is_for_ofdm(args, kwargs)
    named = {name: _as_number(value) for name, value in kwargs.items()}
    (flat if is_flat else on_grid).__init__(block, *map(_as_number, args), **named)
    block._is_flat = is_flat


def _symbol_indices(result: Result) -> Any:
    bits: Any = result.bits
    return (bits * 2 ** torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)).sum(-1)


@with_steps
class KBestDetector(ofdm.KBestDetector, passed_by(mimo.KBestDetector)):  # type: ignore[misc]
    """In place of ``sionna.phy.mimo.KBestDetector``: ``(y, h, s)`` to LLRs or decisions.

    Given the arguments of ``sionna.phy.ofdm.KBestDetector``, it is that. For gradients, any
    constellation but Sionna's QAM, or a ``list2llr`` of your own, it takes Sionna's way.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        _construct(self, mimo.KBestDetector, ofdm.KBestDetector, args, kwargs)
        if self._is_flat:
            self._found_modulation = self._modulation()
            return
        given = signature(ofdm.KBestDetector.__init__).bind(self, *args, **kwargs)
        flat = {name: value for name, value in given.arguments.items() if name not in _OF_THE_GRID}
        self._detector = KBestDetector(**flat)

    __init__.__wrapped__ = mimo.KBestDetector.__init__  # type: ignore[attr-defined]

    def build(self, *shapes: Any, **named: Any) -> None:
        (mimo if self._is_flat else ofdm).KBestDetector.build(self, *shapes, **named)

    def _modulation(self) -> str | None:
        """Our name for it, if it is Sionna's QAM, of which the block keeps only the points."""
        bits = int(self._num_bits_per_symbol) * (2 if self._use_real_rep else 1)
        if bits not in QAM_NAMES or self._use_real_rep:
            return QAM_NAMES.get(bits)
        points = self._constellation.detach().cpu().numpy()
        return QAM_NAMES[bits] if np.allclose(points, qam(bits), atol=1e-6) else None

    def _flat(self, y: Any, h: Any, s: Any) -> Any:
        modulation = self._found_modulation
        is_soft = not self._hard_out
        obstacles = {
            "its constellation is not Sionna's plain QAM": modulation is None,
            "list2llr is not Sionna's own": is_soft
            and not is_plain(self.list2llr, mimo.List2LLRSimple),
            GRADIENTS: requires_gradient(y, h, s, self._constellation),
            ALTERED: is_altered(self, KBestDetector),
        }
        if falls_back(self, obstacles):
            return mimo.KBestDetector.call(self, y, h, s)
        detector = Detector("kbest", modulation, list_size=int(self._k))
        result = detect(detector, *cast(self.precision, y, h, s))
        if self._output == "symbol":
            return _symbol_indices(result).to(torch.int32 if self._use_real_rep else torch.int64)
        found = bit_output(result, self._hard_out, self.dtype)
        return (
            found.clamp(-self.list2llr.llr_clip_val, self.list2llr.llr_clip_val)
            if is_soft
            else found
        )

    def call(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_flat:
            return self._flat(*args, **kwargs)
        return ofdm.KBestDetector.call(self, *args, **kwargs)


@with_steps
class EPDetector(ofdm.EPDetector, passed_by(mimo.EPDetector)):  # type: ignore[misc]
    """In place of ``sionna.phy.mimo.EPDetector``: ``(y, h, s)`` to LLRs, logits or decisions.

    Given the arguments of ``sionna.phy.ofdm.EPDetector``, it is that. For gradients, or a
    subclass that replaces a step, it takes Sionna's way.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        _construct(self, mimo.EPDetector, ofdm.EPDetector, args, kwargs)
        where = {"precision": self.precision, "device": self.device}
        if self._is_flat:
            self._qam_points = Constellation("qam", 2 * self._num_bits_per_symbol, **where)()
            return
        inner = self._modules["_detector"]
        settings = (2 * inner._num_bits_per_symbol, inner._hard_out, inner._l, inner._beta)
        self._detector = EPDetector(self._output, *settings, **where)

    __init__.__wrapped__ = mimo.EPDetector.__init__  # type: ignore[attr-defined]

    def _symbol_logits(self, result: Result) -> Any:
        """Each axis has a deviation of its own."""
        deviation = deviation_of(result)[..., None]
        gap = result.symbols[..., None] - self._qam_points
        distance = (gap.real / deviation.real) ** 2 + (gap.imag / deviation.imag) ** 2
        return -distance.where(result.valid[..., None], 0)

    def _flat(self, y: Any, h: Any, s: Any) -> Any:
        bits = 2 * int(self._num_bits_per_symbol)
        obstacles = {
            "its constellation is beyond 1024-QAM": bits not in QAM_NAMES,
            "beta is a tensor": isinstance(self._beta, torch.Tensor),
            GRADIENTS: requires_gradient(y, h, s),
            ALTERED: is_altered(self, EPDetector),
        }
        if falls_back(self, obstacles):
            return mimo.EPDetector.call(self, y, h, s)
        detector = Detector("ep", QAM_NAMES[bits], iterations=self._l, damping=self._beta)
        result = detect(detector, *cast(self.precision, y, h, s))
        if self._output == "bit":
            return bit_output(result, self._hard_out, self.dtype)
        if self._hard_out:
            return _symbol_indices(result).int()
        return self._symbol_logits(result)

    def call(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_flat:
            return self._flat(*args, **kwargs)
        return ofdm.EPDetector.call(self, *args, **kwargs)


class MMSEPICDetector(ofdm.MMSEPICDetector, passed_by(mimo.MMSEPICDetector)):  # type: ignore[misc]
    """In place of ``sionna.phy.mimo.MMSEPICDetector``: ``(y, h, s, prior)`` to extrinsic logits.

    Given the arguments of ``sionna.phy.ofdm.MMSEPICDetector``, it is that. For gradients, or any
    constellation but Sionna's QAM, it takes Sionna's way.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        _construct(self, mimo.MMSEPICDetector, ofdm.MMSEPICDetector, args, kwargs)
        if self._is_flat:
            return
        inner = self._modules["_detector"]
        self._detector = MMSEPICDetector(
            self._output,
            inner._demapping_method,
            inner._num_iter,
            constellation=inner._constellation,
            hard_out=inner._hard_out,
            precision=self.precision,
            device=self.device,
        )

    __init__.__wrapped__ = mimo.MMSEPICDetector.__init__  # type: ignore[attr-defined]

    def build(self, *shapes: Any, **named: Any) -> None:
        (Block if self._is_flat else ofdm.MMSEPICDetector).build(self, *shapes, **named)

    def _extrinsic(self, detector: Detector, signals: tuple[Any, Any, Any], prior: Any) -> Any:
        """Sionna's logits have the other sign."""
        result = detect(detector, *signals, -prior)
        demapper = self._bit_demapper
        if is_plain(demapper, Demapper) and self._demapping_method == "maxlog":
            return -result.llrs
        variance: Any = result.noise_var
        prior = prior.expand(*variance.shape, -1)
        posterior = demapper(result.symbols, variance.clamp(max=ERASED_VARIANCE), prior)
        return posterior.reshape(prior.shape) - prior

    def _flat(self, y: Any, h: Any, s: Any, prior: Any) -> Any:
        modulation = modulation_of(self._constellation)
        obstacles = {
            "its constellation is not Sionna's plain QAM": modulation is None,
            "num_iter is 0": self._num_iter <= 0,
            GRADIENTS: requires_gradient(y, h, s, prior, *self.parameters()),
        }
        if falls_back(self, obstacles):
            return mimo.MMSEPICDetector.call(self, y, h, s, prior)
        if self._output == "symbol" and prior.shape[-1] == self._constellation.num_points:
            prior = self._symbol_logits_2_llrs(prior)
        detector = Detector("mmse", modulation)
        y, h, s = cast(self.precision, y, h, s)
        signals = (y, h, s)
        extrinsic = self._extrinsic(detector, signals, prior)
        for _ in range(self._num_iter - 1):
            prior = prior + extrinsic
            extrinsic = self._extrinsic(detector, signals, prior)
        if self._output == "symbol":
            return self._llr_2_symbol_logits_output(extrinsic)
        return (extrinsic > 0).to(self.dtype) if self._hard_out else extrinsic

    def call(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_flat:
            return self._flat(*args, **kwargs)
        return ofdm.MMSEPICDetector.call(self, *args, **kwargs)
