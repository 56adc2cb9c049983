"""The entries of ``receive --schedule``, from a table and the options that give its defaults."""

from __future__ import annotations

import argparse
import difflib
import re
import warnings
from typing import Any

from .. import nr
from .._files.tables import Row, read_table
from .._files.variable import FileError
from . import cell, options

_NEEDED = ("frame", "slot", "rnti", "prb_start", "prbs", "mcs")
_SWITCHES = ("transform_precoding", "group_hopping", "sequence_hopping")
_OF_DMRS = ("dmrs_symbols", "dmrs_type", "dmrs_length", "cdm_groups")
_OF_OPTIONS = ("symbol_start", "symbol_count", *_OF_DMRS, *_SWITCHES)
_COLUMNS = (*_NEEDED, "harq", "new_data", "second_hop", *_OF_OPTIONS, *cell.USER_KEYS)
_TOO_MANY_PRBS = 1000  # for any carrier, so that a mistyped count is refused without being listed
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def cell_of(args: argparse.Namespace) -> nr.Cell:
    names = ("spacing_khz", "carrier_start", "extended_prefix")
    carrier = {name: getattr(args, name) for name in names}
    return nr.Cell(args.carrier_prbs, args.method, **carrier, **options.settings(args))


def _value(column: str, text: str) -> Any:
    if column in ("new_data", *_SWITCHES):
        value = cell.value_of(column, _TRUTH.get(text.lower(), text))
        if value not in (0, 1):
            raise ValueError(f"{column} must be 0 or 1, not {text!r}")
        return bool(value)
    if column == "rate":
        text = text.replace(",", ".")  # a decimal comma, since a rate has no thousands
    value = cell.value_of(column, text)
    is_whole = isinstance(value, float) and value.is_integer()
    if column in ("prb_start", "prbs") and not (isinstance(value, int) or is_whole):
        raise ValueError(f"{column} must be a whole number, not {text!r}")
    return int(value) if is_whole else value


def _entry(fields: dict[str, Any], cell_id: int) -> nr.Scheduled:
    dmrs = nr.Dmrs(
        symbols=fields["dmrs_symbols"],
        type=fields["dmrs_type"],
        length=fields["dmrs_length"],
        cdm_groups=fields["cdm_groups"],
        n_id=fields.get("dmrs_id", cell_id),
        n_scid=fields.get("n_scid", 0),
        group_hopping=fields["group_hopping"],
        sequence_hopping=fields["sequence_hopping"],
    )
    names = ("symbol_start", "symbol_count", "transform_precoding", "second_hop", "modulation")
    first = int(fields["prb_start"])
    pusch = nr.Pusch(
        cell.grant_of(fields, cell_id),
        range(first, first + min(int(fields["prbs"]), _TOO_MANY_PRBS)),
        fields.get("ports", [0]),
        dmrs,
        **{name: fields[name] for name in names if name in fields},
    )
    harq = {name: fields[name] for name in ("harq", "new_data") if name in fields}
    return nr.Scheduled(fields["frame"], fields["slot"], pusch, **harq)


def _check_columns(args: argparse.Namespace, rows: list[Row]) -> None:
    """One that is nearly a known name is an error, since its default would decode wrongly."""
    given = {column for row in rows for column in row.cells}
    unknown = sorted(given - {*_COLUMNS})
    for column in unknown:
        for near in difflib.get_close_matches(column, {*_COLUMNS} - given, 1, cutoff=0.8):
            raise FileError(f"{args.schedule}, column {column}: is it {near}?")
    if unknown:
        warnings.warn(f"{args.schedule}: no use is made of {', '.join(unknown)}", stacklevel=2)


def read_schedule(args: argparse.Namespace) -> list[nr.Scheduled]:
    if len(args.user) > 1:
        raise ValueError("with --schedule, one --user gives the defaults of its columns")
    defaults = {name: getattr(args, name) for name in _OF_OPTIONS}
    defaults.update(*args.user)
    rows = read_table(args.schedule, _NEEDED[:-1])
    _check_columns(args, rows)
    entries = []
    for row in rows:
        try:
            given = {k: _value(k, text) for k, text in row.cells.items() if k in _COLUMNS}
            entries.append(_entry(defaults | given, args.cell_id))
        except (ValueError, argparse.ArgumentTypeError) as error:
            named = [word for word in re.findall(r"\w+", str(error)) if word in _COLUMNS]
            column = f", column {named[0]}" if named else ""
            raise FileError(f"{args.schedule}, row {row.line}{column}: {error}") from None
    return entries
