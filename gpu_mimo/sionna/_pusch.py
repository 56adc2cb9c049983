"""``gpu_mimo.nr`` between Sionna's PUSCH transmitter and its decoder."""

from __future__ import annotations

from typing import Any

import torch
from sionna.phy import Block
from sionna.phy.nr import TBDecoder
from sionna.phy.ofdm import OFDMDemodulator

from .. import nr
from .._core.constellation import BITS
from ._tensors import cast, uncompiled


def receiver_for(configs: Any, **options: Any) -> nr.Receiver:
    """For a list of ``PUSCHConfig``. As in Sionna, a grid's first block is common block 0."""
    first, names, users = configs[0], {bits: name for name, bits in BITS.items()}, []
    for config in configs:
        dmrs, carrier = config.dmrs, config.carrier
        if (
            config.dmrs_symbol_indices != first.dmrs_symbol_indices
            or carrier.slot_number != first.carrier.slot_number
        ):
            raise ValueError("the transmitters must have the same DMRS symbols and slot number")
        n_id = carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid]
        ports = dmrs.dmrs_port_set or range(config.num_layers)
        users.append(nr.User(ports, names[int(config.tb.num_bits_per_symbol)], n_id, dmrs.n_scid))
    dmrs = first.dmrs
    return nr.Receiver(
        users,
        first.num_resource_blocks,
        nr.Dmrs(
            first.dmrs_symbol_indices[:: dmrs.length],
            dmrs.config_type,
            dmrs.length,
            dmrs.num_cdm_groups_without_data,
        ),
        symbol_start=first.symbol_allocation[0],
        symbol_count=first.symbol_allocation[1],
        spacing_khz=first.carrier.subcarrier_spacing,
        extended_prefix=first.carrier.cyclic_prefix == "extended",
        transform_precoding=any(config.transform_precoding for config in configs),
        **options,
    )


class PUSCHReceiver(Block):  # type: ignore[misc]
    """In place of ``sionna.phy.nr.PUSCHReceiver``: ``y`` to ``(batch, transmitter, bits)``.

    It brings its own estimator and detector, and takes no ``channel_estimator``, ``mimo_detector``
    or ``stream_management``. ``method`` and the other keywords are those of ``nr.Receiver``.
    """

    def __init__(
        self,
        pusch_transmitter: Any,
        channel_estimator: None = None,
        mimo_detector: None = None,
        tb_decoder: Any = None,
        return_tb_crc_status: bool = False,
        stream_management: None = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        where = {"precision": precision, "device": device}
        super().__init__(**where)
        if any(part is not None for part in (channel_estimator, mimo_detector, stream_management)):
            raise ValueError(
                "this receiver has its own estimator and detector, for one base station; to "
                "combine parts, give gpu_mimo.sionna.LinearDetector to Sionna's PUSCHReceiver"
            )
        if input_domain not in ("freq", "time") or (input_domain == "time" and l_min is None):
            raise ValueError("input_domain must be 'freq', or 'time' together with l_min")
        configs, grid = pusch_transmitter._pusch_configs, pusch_transmitter.resource_grid
        self._resource_grid, self._return_status = grid, return_tb_crc_status
        self._receiver, self._slot = (
            receiver_for(configs, **options),
            configs[0].carrier.slot_number,
        )
        start, count = configs[0].symbol_allocation
        self._margins = start, configs[0].carrier.num_symbols_per_slot - start - count
        self._decoder = (
            TBDecoder(pusch_transmitter._tb_encoder, **where) if tb_decoder is None else tb_decoder
        )
        self._demodulator = None
        if input_domain == "time":
            self._demodulator = OFDMDemodulator(
                grid.fft_size, l_min, grid.cyclic_prefix_length, **where
            )

    @property
    def resource_grid(self) -> Any:
        return self._resource_grid

    @uncompiled
    def receive(self, y: Any) -> nr.Slot:
        """All but the decoding: LLRs, SINRs and estimates, from ``y`` as ``call`` takes it."""
        (y,) = cast(self.precision, y=y if self._demodulator is None else self._demodulator(y))
        expected = (self._resource_grid.num_ofdm_symbols, self._resource_grid.fft_size)
        if y.ndim != 5 or y.shape[1] != 1 or y.shape[3:] != expected:
            raise ValueError(
                f"y must be (batch, 1, antennas, {expected[0]}, {expected[1]}), "
                f"not {tuple(y.shape)}"
            )
        grid = y[:, 0].permute(0, 2, 3, 1).contiguous()  # Sionna's has only the allocated symbols
        grid = (
            torch.nn.functional.pad(grid, (0, 0, 0, 0, *self._margins))
            if any(self._margins)
            else grid
        )
        return self._receiver.receive(grid, self._slot)

    @uncompiled
    def _logits(self, y: Any) -> Any:
        return torch.stack(self.receive(y).llrs, dim=1).neg_()

    def call(self, y: Any, no: Any = None, h: Any = None) -> Any:
        """``no`` and ``h`` are accepted and not used: both are estimated."""
        bits, status = self._decoder(self._logits(y))
        return (bits, status) if self._return_status else bits
