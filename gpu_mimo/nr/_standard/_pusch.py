"""One user's transmission in a slot, checked as it is made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ..._core.checks import whole_number, whole_numbers
from ..._core.constellation import BITS
from ._config import HALF_PI_BPSK, MOST_BLOCKS, Dmrs, User, settle
from ._grant import Grant
from ._mcs import scheme_of


@dataclass(frozen=True)
class Pusch:
    """An entry of a ``Cell``'s schedule.

    Args:
        grant: How the transport block is coded.
        prbs: Its resource blocks within the grid: any set of them.
        ports: The DMRS port of each of its layers.
        dmrs: Its reference signal. ``symbols`` counts from the slot's start, and lists both hops'.
        symbol_start, symbol_count: Its symbols. By default they run to the slot's end.
        transform_precoding: True for DFT-spread OFDM.
        second_hop: The first resource block of the hop that begins after half of the symbols.
        modulation: Only for a grant with a ``rate``, and for ``"pi/2-bpsk"``. Otherwise it follows
            from the MCS.

    Raises:
        ValueError: If a value is out of range, or hopping or precoding has gaps in ``prbs``.
    """

    grant: Grant
    prbs: Sequence[int]
    ports: Sequence[int] = (0,)
    dmrs: Dmrs | None = None
    _: KW_ONLY
    symbol_start: int = 0
    symbol_count: int | None = None
    transform_precoding: bool = False
    second_hop: int | None = None
    modulation: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.grant, Grant):
            raise ValueError(f"grant must be an nr.Grant, not {self.grant!r}")
        if not isinstance(self.dmrs, Dmrs | None):
            raise ValueError(f"dmrs must be an nr.Dmrs, not {self.dmrs!r}")
        user = User(self.ports, self._modulation())
        count = self.symbol_count
        hop = self.second_hop
        settle(
            self,
            prbs=self._prbs(),
            ports=user.ports,
            modulation=user.modulation,
            dmrs=self.dmrs or Dmrs(),
            symbol_start=whole_number("symbol_start", self.symbol_start, 0, 13),
            symbol_count=None if count is None else whole_number("symbol_count", count, 1, 14),
            transform_precoding=bool(self.transform_precoding),
            second_hop=None if hop is None else whole_number("second_hop", hop, 0, MOST_BLOCKS - 1),
        )
        has_gaps = self.prbs[-1] - self.prbs[0] >= len(self.prbs)
        if has_gaps and (self.transform_precoding or hop is not None):
            raise ValueError("with transform_precoding or second_hop, prbs must have no gaps")

    def _prbs(self) -> tuple[int, ...]:
        given = self.prbs
        if isinstance(given, range) and given and 0 <= min(given) <= max(given) < MOST_BLOCKS:
            return tuple(sorted(given))
        if isinstance(given, int):
            raise ValueError(f"prbs lists the resource blocks, as range({given}) does")
        prbs = tuple(sorted(whole_numbers("prbs", given, 0, MOST_BLOCKS - 1)))
        if not prbs or len(set(prbs)) < len(prbs):
            raise ValueError(f"prbs must list one or more resource blocks, each once, not {given}")
        return prbs

    def _modulation(self) -> str:
        has_own = self.grant.mcs is None or self.modulation == HALF_PI_BPSK
        if has_own and self.modulation is not None:
            return str(self.modulation)
        return modulation_of(self.grant, self.transform_precoding)


def modulation_of(grant: Grant, is_precoded: bool) -> str:
    """That of its MCS."""
    if grant.mcs is None:
        raise ValueError("a grant with a rate in place of an mcs needs a modulation")
    bits = scheme_of(str(grant.mcs_table), grant.mcs, is_precoded).bits
    return next(name for name, count in BITS.items() if count == bits)
