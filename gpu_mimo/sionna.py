"""Equalizers with the signatures and results of ``sionna.phy.mimo`` in Sionna 2.2.

Pass one where Sionna takes an equalizer::

    LinearDetector(gpu_mimo.sionna.lmmse_equalizer, "bit", "maxlog", "qam", 4)

They are not differentiable. A stream that cannot be recovered gets symbol 0 and a huge finite
variance, which Sionna's demapper turns into LLRs of 0.
"""

from __future__ import annotations

from typing import Any

from ._core.arrays import as_array, check_tensor
from ._core.covariance import diagonal_of
from ._detector import Detector
from ._functions.least_squares import inverse_rows

__all__ = ["lmmse_equalizer", "zf_equalizer"]

_ERASED_VARIANCE = 1e30


def _cast(precision: str | None, **tensors: Any) -> list[Any]:
    from sionna.phy import config, dtypes

    if precision is not None and precision not in dtypes:
        raise ValueError(f"precision must be 'single', 'double' or None, not {precision!r}")
    dtype = config.cdtype if precision is None else dtypes[precision]["torch"]["cdtype"]
    for name, tensor in tensors.items():
        check_tensor(tensor, name)
    return [tensor.to(dtype) for tensor in tensors.values()]


def lmmse_equalizer(
    y: Any, h: Any, s: Any, whiten_interference: bool = True, precision: str | None = None
) -> tuple[Any, Any]:
    """Unbiased LMMSE estimates ``x_hat (..., K)`` and their error variances ``no_eff``.

    Args:
        y: ``(..., M)`` received signals.
        h: ``(..., M, K)`` channels.
        s: ``(..., M, M)`` noise covariances.
        whiten_interference: Without effect: both settings define the same result.
        precision: ``"single"``, ``"double"``, or None for Sionna's configured precision.
    """
    y, h, s = _cast(precision, y=y, h=h, s=s)
    detector = Detector("mmse")
    if s.device.type == "cpu" and not s.any():  # noiseless, which is no valid covariance
        result = detector.detect(h, y, 0.0)
    else:
        result = detector.detect(h, y, noise_cov=s)
    variance: Any = result.noise_var
    return result.symbols, variance.clamp(max=_ERASED_VARIANCE)


def zf_equalizer(y: Any, h: Any, s: Any, precision: str | None = None) -> tuple[Any, Any]:
    """Zero-forcing estimates ``x_hat (..., K)`` and their error variances ``no_eff``.

    Arguments as for ``lmmse_equalizer``. As in Sionna, and unlike in ``Detector``, the noise is not
    whitened: ``s`` only determines ``no_eff``.
    """
    y, h, s = _cast(precision, y=y, h=h, s=s)
    detector = Detector("zf")
    power = diagonal_of(as_array(s, "s")) if s.device.type == "cpu" else None
    if power is not None and (power == power[..., :1]).all():
        result = detector.detect(h, y, power[..., :1])
        variance: Any = result.noise_var
    else:
        result, rows = detector.detect(h, y), inverse_rows(detector, h)[0]
        variance = ((rows @ s) * rows.conj()).sum(-1).real.where(result.valid, _ERASED_VARIANCE)
    return result.symbols, variance.clamp(max=_ERASED_VARIANCE)
