"""The LDPC codes of TS 38.212 section 5.3.2: a base graph, lifted by circular shifts."""

from __future__ import annotations

from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

_SETS = (2, 3, 5, 7, 9, 11, 13, 15)  # table 5.3.2-1: each is doubled for as long as it fits
LARGEST_LIFTING = 384
LIFTINGS = sorted(a << j for a in _SETS for j in range(8) if a << j <= LARGEST_LIFTING)
MESSAGE_COLUMNS = {1: 22, 2: 10}
CORE_ROWS = 4
"""These check the message and as many parity columns. Each later row has one of its own."""
UNSENT_COLUMNS = 2


class Edge(NamedTuple):
    """Check z of its row takes bit z + shift of its column, modulo the lifting."""

    column: int
    shift: int


@cache
def _entries(graph: int) -> list[list[str]]:
    text = (Path(__file__).parent / "base_graphs.txt").read_text()
    _, *lines = text.split("\ngraph ")[graph].splitlines()
    return [line.split() for line in lines]


def columns_of(graph: int) -> int:
    return MESSAGE_COLUMNS[graph] + len(_entries(graph))


@lru_cache(maxsize=128)
def rows_of(graph: int, lifting: int) -> tuple[tuple[Edge, ...], ...]:
    odd_part = lifting // (lifting & -lifting)
    place = 2 * _SETS.index(max(odd_part, 2))

    def edge(entry: str) -> Edge:
        column, shifts = entry.split(":")
        return Edge(int(column), int(shifts[place : place + 2], 36) % lifting)

    return tuple(tuple(map(edge, row)) for row in _entries(graph))


def first_parity_shift(graph: int, lifting: int) -> int:
    """In the sum of the core's rows all parity cancels, but for this shift of its first column."""
    core = rows_of(graph, lifting)[:CORE_ROWS]
    shifts = [shift for row in core for column, shift in row if column == MESSAGE_COLUMNS[graph]]
    (left,) = {shift for shift in shifts if shifts.count(shift) % 2}
    return left
