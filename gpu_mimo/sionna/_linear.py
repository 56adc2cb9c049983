"""The linear detector, with the signatures and results of Sionna's two."""

from __future__ import annotations

from typing import Any

from sionna.phy.mapping import Demapper

from ._equalizers import lmmse_equalizer, zf_equalizer
from ._fallback import ALTERED, falls_back
from ._forms import is_for_ofdm, passed_by, upgrade_state
from ._originals import mimo, ofdm
from ._resource_grid import OnGrid
from ._tensors import (
    ERASED_VARIANCE,
    bit_output,
    is_altered,
    is_plain,
    modulation_of,
    with_steps,
)

_OURS = {
    "lmmse": lmmse_equalizer,
    "zf": zf_equalizer,
    mimo.lmmse_equalizer: lmmse_equalizer,
    mimo.zf_equalizer: zf_equalizer,
}


@with_steps
class LinearDetector(ofdm.LinearDetector, passed_by(mimo.LinearDetector), OnGrid):  # type: ignore[misc]
    """In place of ``sionna.phy.ofdm.LinearDetector``: ``(y, h_hat, err_var, no)`` to logits.

    With ``"lmmse"`` or ``"zf"``, the noise and the estimation error stay variances, and streams
    meant for other receivers are detected too and then dropped, so no covariance is built. Soft
    outputs carry gradients to all four inputs. Any other equalizer, or a subclass that replaces a
    step, takes Sionna's way. Given the arguments of ``sionna.phy.mimo.LinearDetector``, it is that.
    """

    def __init__(self, equalizer: Any, *args: Any, **kwargs: Any) -> None:
        equalizer = _OURS.get(equalizer, equalizer)
        is_flat = not is_for_ofdm(args, kwargs)
        base = mimo.LinearDetector if is_flat else ofdm.LinearDetector
        base.__init__(self, equalizer, *args, **kwargs)
        self._is_flat = is_flat
        if not is_flat:
            self._order_streams(self._stream_management)

    __init__.__wrapped__ = ofdm.LinearDetector.__init__  # type: ignore[attr-defined]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if not self._is_flat:
            upgrade_state(self, state, prefix, {"_demapper.": "_detector._demapper."})
        super()._load_from_state_dict(state, prefix, *args)

    def _fused_modulation(self) -> str | None:
        """If our demapper gives what the block's own would."""
        demapper = self._detector._demapper
        is_usual = is_plain(demapper, Demapper) and demapper._logits2llrs._method == "maxlog"
        return modulation_of(demapper.constellation) if is_usual else None

    def _on_grid(self, y: Any, h_hat: Any, err_var: Any, no: Any) -> Any:
        inner = self._detector
        y, h, noise = self._by_element(y, h_hat, err_var, no)
        if inner._equalizer is zf_equalizer:
            symbols, variance = self._zero_force(y, h, noise)
        else:
            modulation = self._fused_modulation()
            result = self._mmse(y, h, noise, modulation)
            if modulation:
                return self._extract_datasymbols(bit_output(result, inner._hard_out, self.dtype))
            symbols = result.symbols
            variance = result.noise_var
        found = inner._demapper(symbols, variance.clamp(max=ERASED_VARIANCE))
        return self._extract_datasymbols(
            found.unflatten(-1, (self._own, -1)) if self._output == "bit" else found
        )

    def call(self, *args: Any, **kwargs: Any) -> Any:
        inner = self if self._is_flat else self._detector
        is_ours = getattr(inner, "_equalizer", None) in (lmmse_equalizer, zf_equalizer)
        obstacles = {"its equalizer is neither lmmse nor zf": not is_ours}
        if self._is_flat:
            falls_back(self, obstacles)
            return mimo.LinearDetector.call(self, *args, **kwargs)
        obstacles[ALTERED] = is_altered(self, LinearDetector)
        obstacles["its inner detector is replaced or has a hook"] = not is_plain(
            inner, mimo.LinearDetector
        )
        if falls_back(self, obstacles):
            return ofdm.LinearDetector.call(self, *args, **kwargs)
        return self._on_grid(*args, **kwargs)
