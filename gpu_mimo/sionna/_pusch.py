"""``gpu_mimo.nr`` as the receiver for Sionna's PUSCH transmitter."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from sionna.phy.mimo import StreamManagement

from .. import nr
from ._decoders import TBDecoder
from ._fallback import fall_back
from ._forms import upgrade_state
from ._linear import LinearDetector
from ._originals import sionna_nr
from ._pilots import receiver_for
from ._tensors import cast, uncompiled

_WORSE_ESTIMATOR = "does without our channel estimator, which gains 2 to 5 dB on Sionna's default"


def _one_station(transmitter: Any) -> Any:
    grid = transmitter.resource_grid
    return StreamManagement(np.ones((1, grid.num_tx), bool), grid.num_streams_per_tx)


def _is_default(stream_management: Any, transmitter: Any) -> bool:
    default = _one_station(transmitter)
    return stream_management is None or (
        np.array_equal(stream_management.rx_tx_association, default.rx_tx_association)
        and stream_management.num_streams_per_tx == default.num_streams_per_tx
    )


@contextmanager
def _noting_changes(tables: list[dict[int, Any]]) -> Iterator[list[bool]]:
    """For each call of these hooks: whether it returned a value, or wrote into a tensor."""
    changes: list[bool] = []

    def noted(hook: Any, *args: Any) -> Any:
        flat = [each for arg in args for each in (arg if isinstance(arg, tuple) else [arg])]
        tensors = [each for each in flat if isinstance(each, torch.Tensor)]
        before = [each.clone() for each in tensors]
        returned = hook(*args)
        changes.append(returned is not None or not all(map(torch.equal, tensors, before)))
        return returned

    originals = [dict(table) for table in tables]
    for table in tables:
        table.update({key: partial(noted, hook) for key, hook in table.items()})
    try:
        yield changes
    finally:
        for table, original in zip(tables, originals, strict=True):
            table.update({key: hook for key, hook in original.items() if key in table})


class PUSCHReceiver(sionna_nr.PUSCHReceiver):  # type: ignore[misc]
    """In place of ``sionna.phy.nr.PUSCHReceiver``: ``y`` to ``(batch, transmitter, bits)``.

    By default it runs ``nr.Receiver``, which takes ``method`` and the other further keywords. With
    a ``channel_estimator`` such as ``"perfect"``, a ``mimo_detector``, or several base stations, it
    is Sionna's receiver with our ``LinearDetector`` as its default. So it is
    if a subclass replaces one of those parts. Either way the default decoder is our ``TBDecoder``.

    Raises:
        ValueError: If ports clash, or keywords of ``nr.Receiver`` come with such a part.
    """

    def __init__(
        self,
        pusch_transmitter: Any,
        channel_estimator: Any = None,
        mimo_detector: Any = None,
        tb_decoder: Any = None,
        return_tb_crc_status: bool = False,
        stream_management: Any = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        where: dict[str, Any] = {"precision": precision, "device": device}
        if input_domain not in ("freq", "time") or (input_domain == "time" and l_min is None):
            raise ValueError("input_domain must be 'freq', or 'time' together with l_min")
        has_parts = channel_estimator is not None or mimo_detector is not None
        has_parts = has_parts or not _is_default(stream_management, pusch_transmitter)
        if has_parts and options:
            raise ValueError(
                f"{', '.join(options)} would go to nr.Receiver, which brings its own estimator "
                "and detector for one base station"
            )
        receiver = None if has_parts else receiver_for(pusch_transmitter, **options)
        grid = pusch_transmitter.resource_grid
        streams = stream_management or _one_station(pusch_transmitter)
        if mimo_detector is None:
            bits = pusch_transmitter._num_bits_per_symbol
            mimo_detector = LinearDetector(
                "lmmse", "bit", "maxlog", grid, streams, "qam", bits, **where
            )
        if tb_decoder is None:
            tb_decoder = TBDecoder(
                pusch_transmitter._tb_encoder, in_integers=not has_parts, **where
            )
        super().__init__(
            pusch_transmitter,
            channel_estimator,
            mimo_detector,
            tb_decoder,
            return_tb_crc_status,
            streams,
            input_domain,
            l_min,
            **where,
        )
        self._receiver = receiver
        self._stood_in_for = self._parts()

    def _parts(self) -> tuple[Any, ...]:
        """Those whose work ``nr.Receiver`` does."""
        return self._channel_estimator, self._mimo_detector, self._layer_demapper

    def _own_receiver(self) -> nr.Receiver | None:
        pairs = zip(self._parts(), self._stood_in_for, strict=True)
        is_usual = self._receiver is not None and not self._perfect_csi
        is_usual = is_usual and all(
            now is then and not {"call", "forward"} & vars(now).keys() for now, then in pairs
        )
        return self._receiver if is_usual else None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        renamed = {
            "_from_parts.": "",
            "_decoder.": "_tb_decoder.",
            "_demodulator.": "_ofdm_demodulator.",
        }
        upgrade_state(self, state, prefix, renamed)
        super()._load_from_state_dict(state, prefix, *args)

    @uncompiled
    def receive(self, y: Any) -> nr.Slot:
        """All but the decoding: LLRs, SINRs and estimates, from ``y`` as ``call`` takes it.

        Raises:
            ValueError: If ``y`` has another shape, or this receiver was given parts of its own.
        """
        receiver = self._own_receiver()
        if receiver is None:
            raise ValueError("receive() needs our own estimator and detector, for one base station")
        (y,) = cast(
            self.precision, y if self._ofdm_demodulator is None else self._ofdm_demodulator(y)
        )
        symbols = self._resource_grid.num_ofdm_symbols
        subcarriers = self._resource_grid.fft_size
        if y.ndim != 5 or y.shape[1] != 1 or y.shape[3:] != (symbols, subcarriers):
            raise ValueError(
                f"y must be (batch, 1, antennas, {symbols}, {subcarriers}), not {tuple(y.shape)}"
            )
        grid = y[:, 0].permute(0, 2, 3, 1).contiguous()
        if unallocated := len(receiver.data_mask) - symbols:
            grid = torch.nn.functional.pad(grid, (0, 0, 0, 0, 0, unallocated))
        return receiver.receive(grid)

    @uncompiled
    def _logits(self, y: Any) -> Any:
        return torch.stack(self.receive(y).llrs, dim=1).neg_()

    def call(self, y: Any, no: Any = None, h: Any = None) -> Any:
        """Our own estimator needs neither ``no`` nor ``h``, and ignores them."""
        if self._own_receiver() is None:
            if no is None:
                raise ValueError("no, the noise variance, is needed by any estimator but our own")
            if not self._perfect_csi:
                fall_back(self, "it has parts or streams of your choice", _WORSE_ESTIMATOR)
            return super().call(y, no, h)
        tables = [t for p in self._parts() for t in (p._forward_hooks, p._forward_pre_hooks) if t]
        if tables and no is not None:
            fall_back(self, "hooks watch them", "also runs Sionna's estimator and detector")
            with _noting_changes(tables) as changes:
                found = super().call(y, no, h)
            if any(changes):
                fall_back(self, "a hook changes their values", _WORSE_ESTIMATOR)
                return found
        bits, status = self._tb_decoder(self._logits(y))
        return (bits, status) if self._return_tb_crc_status else bits
