"""Refuses labelled arrays, such as xarray's, whose names contradict the order of their axes."""

from __future__ import annotations

from typing import Any

_STREAM_WORDS = ("stream", "layer", "user", "tx", "ue")
_ANTENNA_WORDS = ("ant", "rx")


def _meaning(name: Any) -> str | None:
    text = str(name).lower()
    if text.startswith(_STREAM_WORDS):
        return "stream"
    return "antenna" if text.startswith(_ANTENNA_WORDS) else None


def _names(array: Any) -> tuple[Any, ...]:
    names = getattr(array, "dims", None)
    return names if isinstance(names, tuple) else ()


def check_names(channel: Any, received: Any) -> None:
    """Axes are matched by place, which on square channels would give wrong bits and no error."""
    of_channel = _names(channel)
    of_received = _names(received)
    for label, names, ending in [
        ("channel", of_channel, ["antenna", "stream"]),
        ("received", of_received, ["antenna"]),
    ]:
        meanings = [*map(_meaning, names)]
        for meaning, found in zip(ending, meanings[-len(ending) :], strict=False):
            if meaning in meanings and found != meaning:
                raise ValueError(
                    f"{label} has the dimensions {names}, but must end in {', '.join(ending)}: "
                    "transpose it"
                )
    for name in sorted({*of_channel} & {*of_received}, key=str):
        if of_channel[::-1].index(name) != of_received[::-1].index(name) + 1:
            raise ValueError(
                f"{name!r} of channel {of_channel} does not meet that of received {of_received}: "
                "axes align from the right, so transpose one, or give it the other's dimensions"
            )
