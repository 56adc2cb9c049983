"""Sionna has each detector in both ``mimo`` and ``ofdm``. One of our classes derives from both."""

from __future__ import annotations

from typing import Any

from sionna.phy import Block

from ._originals import ofdm


def is_for_ofdm(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    return any(isinstance(each, ofdm.ResourceGrid) for each in (*args, *kwargs.values()))


def passed_by(flat: Any) -> Any:
    """``mimo``'s class as a second base, whose constructor that of ``ofdm`` does not run into."""
    return type(flat.__name__, (flat,), {"__init__": Block.__init__})


def upgrade_state(block: Any, state: dict[str, Any], prefix: str, renamed: dict[str, str]) -> None:
    """Give a ``state_dict`` that has our former names Sionna's, and what it lacks beside those."""
    moves = {
        key: prefix + new + key.removeprefix(prefix + old)
        for old, new in renamed.items()
        for key in state
        if key.startswith(prefix + old)
    }
    for old, new in moves.items():
        state[new] = state.pop(old)
    if moves:
        for key, value in block.state_dict(prefix=prefix).items():
            state.setdefault(key, value)
