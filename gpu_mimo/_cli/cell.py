"""The arguments that describe an uplink allocation and its users' grants."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any

from .. import nr
from ..nr._standard._pusch import modulation_of
from . import options

_OF_GRANT = ("rnti", "n_id", "mcs", "mcs_table", "rv", "rate", "size", "overhead", "limited_buffer")
_OF_UCI = tuple(vars(nr.Uci()))
_OF_USER = ("ports", "modulation", "dmrs_id", "n_scid")
USER_KEYS = (*_OF_GRANT, *_OF_USER, *_OF_UCI)
_MOST_SLOTS = 640  # of a frame


def numbers(text: str) -> list[int]:
    return [options.natural(word) for word in text.split(",")]


def slot_numbers(text: str) -> list[int] | str:
    """Such as 4,8-9; or the word all."""
    if text.strip().lower() == "all":
        return "all"
    found: list[int] = []
    for word in text.split(","):
        first, _, last = word.partition("-")
        span = range(options.natural(first), options.natural(last or first) + 1)
        if not 0 < len(span) <= _MOST_SLOTS:
            raise argparse.ArgumentTypeError(f"{word!r} is not a range of slots, such as 8-9")
        found += span
    return found


def value_of(key: str, text: str) -> Any:
    """Of a field of ``--user``, or a column of a schedule."""
    if key in ("modulation", "mcs_table"):
        return text
    try:
        if key in ("ports", "dmrs_symbols"):
            return [int(float(word)) for word in re.split(r"[+,; ]+", text)]
        return int(text, 16) if text.lower().startswith("0x") else float(text)
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{key} must be a number, not {text!r}") from None


def _user(text: str) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for word in text.split(","):
        key, _, value = (part.strip() for part in word.partition("="))
        key = key.replace("-", "_")
        if key not in USER_KEYS or not value:
            raise argparse.ArgumentTypeError(
                f"{word!r} is not KEY=VALUE for one of {', '.join(USER_KEYS)}"
            )
        fields[key] = value_of(key, value)
    return fields


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cell = parser.add_argument_group("the cell and the allocation")

    def add(
        flag: str, about: str, kind: Callable[[str], Any] = options.natural, **more: Any
    ) -> None:
        default = f"; default {more['default']}" if "default" in more else ""
        cell.add_argument(flag, type=kind, help=about + default, **{"metavar": "N", **more})

    add("--cell-id", "seeds the DMRS and the scrambling", required=True)
    add("--spacing-khz", "of the subcarriers", default=30)
    add("--carrier-prbs", "the carrier's resource blocks", required=True)
    add("--carrier-start", "the common resource block number of its first", default=0)
    add("--prbs", "the allocation's resource blocks")
    add("--prb-start", "the first of them", default=0)
    add("--symbol-start", "the allocation's first symbol", default=0)
    add("--symbol-count", "its symbols; by default the rest of the slot")
    add("--dmrs-symbols", "where each DMRS begins", numbers, default="2,11", metavar="N,...")
    add("--dmrs-type", "1 or 2", default=1)
    add("--dmrs-length", "2 for a double symbol", default=1)
    add("--cdm-groups", "those without data", default=2)
    for flag in (
        "--transform-precoding",
        "--group-hopping",
        "--sequence-hopping",
        "--extended-prefix",
    ):
        cell.add_argument(flag, action="store_true")
    cell.add_argument(
        "--user",
        type=_user,
        action="append",
        default=[],
        metavar="KEY=VALUE,...",
        help="once for each, as in rnti=0x4601,mcs=9,ports=0+1. The keys are "
        + ", ".join(USER_KEYS)
        + ". With --schedule, it gives the columns' defaults",
    )


def grant_of(fields: dict[str, Any], cell_id: int) -> nr.Grant:
    control = {key: fields[key] for key in _OF_UCI if key in fields}
    given = {key: fields[key] for key in _OF_GRANT if key in fields}
    return nr.Grant(**{"n_id": cell_id, **given}, uci=nr.Uci(**control) if control else None)


def receiver_and_grants(args: argparse.Namespace) -> tuple[nr.Receiver, list[nr.Grant]]:
    if not all("rnti" in fields for fields in args.user):
        raise ValueError("each --user needs an rnti")
    grants = [grant_of(fields, args.cell_id) for fields in args.user]
    users = [
        nr.User(
            fields.get("ports", [index]),
            fields.get("modulation") or modulation_of(grant, args.transform_precoding),
            fields.get("dmrs_id"),
            fields.get("n_scid"),
        )
        for index, (fields, grant) in enumerate(zip(args.user, grants, strict=True))
    ]
    dmrs = nr.Dmrs(
        args.dmrs_symbols,
        args.dmrs_type,
        args.dmrs_length,
        args.cdm_groups,
        n_id=args.cell_id,
        group_hopping=args.group_hopping,
        sequence_hopping=args.sequence_hopping,
    )
    names = "prb_start carrier_prbs carrier_start symbol_start symbol_count spacing_khz"
    names += " extended_prefix transform_precoding"
    allocation = {name: getattr(args, name) for name in names.split()}
    receiver = nr.Receiver(
        users, args.prbs, dmrs, args.method, **allocation, **options.settings(args)
    )
    return receiver, grants
