"""Flooding sum-product decoding in floats, with py3gpp's base graphs and none of our decoder."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import py3gpp

from gpu_mimo import nr

LARGEST_LLR = 30.0
_UNDECIDED = 1e-6  # far over what rounding leaves in an erased bit
_SETS = (2, 3, 5, 7, 9, 11, 13, 15)
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


def _checks(graph: int, lifting: int) -> list[Any]:
    """For each row of the base graph: (edge, check), the bit that the edge brings."""
    path = Path(py3gpp.__file__).parent / f"codes/bg{graph}.csv"
    table = np.genfromtxt(path, delimiter=";", skip_header=2)
    index = next(n for n, a in enumerate(_SETS) if lifting in (a << j for j in range(8)))
    columns = table[:, 1, None].astype(int)
    shifts = table[:, 2 + index, None].astype(int)
    bits = columns * lifting + (np.arange(lifting) + shifts) % lifting
    return np.split(bits, np.flatnonzero(table[:, 0] >= 0)[1:])


def _phi(sizes: Any) -> Any:
    return -np.log(np.tanh(np.clip(sizes, 1e-12, LARGEST_LLR) / 2))


class FloatDecoder:
    """For transport blocks of one code block. Transmissions are added, and then decoded."""

    def __init__(self, code: nr.TransportCode, blocks: int, limited_buffer: int | None) -> None:
        assert code.code_blocks == 1
        self._graph = code.base_graph
        self._lifting = lifting = code.lifting_size
        self._size = code.size
        message_columns, columns = (22, 68) if self._graph == 1 else (10, 52)
        crc_bits = 24 if code.size > 3824 else 16
        self._fillers = np.arange(code.size + crc_bits, message_columns * lifting)
        self._sent_columns = columns - 2
        self._circle = self._sent_columns * lifting
        if limited_buffer is not None:
            self._circle = min(self._circle, 3 * limited_buffer // 2)
        self._channel = np.zeros((columns * lifting, blocks))
        self._channel[self._fillers] = LARGEST_LLR

    def add(self, llrs: Any, rv: int, order: int) -> None:
        """Undo TS 38.212 section 5.4.2 for ``llrs (block, coded bit)``."""
        lifting = self._lifting
        share = _STARTS[self._graph][rv] * self._circle
        start = share // (self._sent_columns * lifting) * lifting
        lap = 2 * lifting + np.roll(np.arange(self._circle), -start)
        selected = np.resize(lap[~np.isin(lap, self._fillers)], llrs.shape[1])
        np.add.at(self._channel, selected.reshape(order, -1).T.ravel(), llrs.T)

    def iterations_for(self, payloads: Any, most: int) -> Any:
        """For each block, the first iteration that decides its payload as sent; or infinity."""
        signs = 1 - 2.0 * np.unpackbits(payloads, axis=1).T
        channel = self._channel
        rows = _checks(self._graph, self._lifting)
        rows = rows[:4] + [row for row in rows[4:] if channel[row[-1]].any()]
        messages = [np.zeros((*row.shape, len(payloads))) for row in rows]
        beliefs = channel
        found = np.full(len(payloads), np.inf)
        for iteration in range(1, most + 1):
            updated = channel.copy()
            for row, message in zip(rows, messages, strict=True):
                inputs = beliefs[row] - message
                terms = _phi(abs(inputs))
                directions = np.where(inputs < 0, -1, 1)
                others = _phi(terms.sum(axis=0) - terms)
                message[...] = others * directions * directions.prod(axis=0)
                updated[row] += message
            beliefs = updated
            is_right = (beliefs[: self._size] * signs > _UNDECIDED).all(axis=0)
            found[is_right & (found > most)] = iteration
            if found.max() <= most:
                break
        return found
