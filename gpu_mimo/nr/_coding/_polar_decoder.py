"""Successive-cancellation list decoding of a polar code, with the CRC to choose from the list."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from .._standard._polar import PARITY_PERIOD, PolarCode, crc_for, crc_weights, transformed

LIST_SIZE = 8
"""What 3GPP chose its CRCs for."""
_LARGEST_LLR = 1e4  # so that sums keep their small terms
_KNOWN = 1e12  # the LLR of a shortened bit, which no sum of the others outweighs


class Candidates(NamedTuple):
    """Each begins with (code block, path)."""

    messages: Array
    coded: Array
    costs: Array
    """The sum of the sizes of the LLRs that the path contradicts; infinite if its CRC is wrong."""


class _Paths:
    """The likeliest decisions so far, by (code block, path)."""

    def __init__(self, code: PolarCode, count: int) -> None:
        self._is_parity = np.isin(np.arange(code.length), code.parity)
        is_used = self._is_parity | np.isin(np.arange(code.length), code.message)
        self._used_before = [0, *np.cumsum(is_used).tolist()]
        self._blocks = np.arange(count)[:, None]
        self._unchanged = np.broadcast_to(np.arange(LIST_SIZE), (count, LIST_SIZE))
        self._parities: Array = np.zeros((count, LIST_SIZE), np.uint8)  # a bit for each phase
        self.costs = np.full((count, LIST_SIZE), np.inf)
        self.costs[:, 0] = 0

    def _input(self, llrs: Array, index: int) -> tuple[Array, Array]:
        phase = index % PARITY_PERIOD
        if self._is_parity[index]:
            bits = self._parities >> phase & 1
            self.costs += np.maximum(np.where(bits, llrs, -llrs), 0)
            return bits[..., None], self._unchanged
        costs = np.hstack([self.costs + np.maximum(-llrs, 0), self.costs + np.maximum(llrs, 0)])
        kept = np.argsort(costs, axis=1, kind="stable")[:, :LIST_SIZE]
        bits = (kept >= LIST_SIZE).view(np.uint8)
        parents = kept % LIST_SIZE
        self.costs = costs[self._blocks, kept]
        self._parities = self._parities[self._blocks, parents] ^ bits << phase
        return bits[..., None], parents

    def decide(self, llrs: Array, first: int) -> tuple[Array, Array]:
        """The inputs from ``first`` on: their codewords, and the path that each one continues."""
        size = llrs.shape[-1]
        if self._used_before[first + size] == self._used_before[first]:
            self.costs += np.maximum(-llrs, 0).sum(axis=-1)
            return np.zeros(llrs.shape, np.uint8), self._unchanged
        if size == 1:
            return self._input(llrs[..., 0], first)
        half = size // 2
        upper = llrs[..., :half]
        lower = llrs[..., half:]
        of_sum = np.copysign(np.minimum(abs(upper), abs(lower)), upper * lower)
        sums, parents = self.decide(of_sum, first)
        upper = upper[self._blocks, parents]
        lower = lower[self._blocks, parents]
        rest, later = self.decide(lower + np.where(sums, -upper, upper), first + half)
        codewords = np.concatenate([sums[self._blocks, later] ^ rest, rest], axis=-1)
        return codewords, parents[self._blocks, later]


def candidates(code: PolarCode, message_bits: int, llrs: Array) -> Candidates:
    """From ``llrs (code block, coded bit)``."""
    of_codeword = np.zeros((len(llrs), code.length))
    np.add.at(of_codeword.T, code.sent, np.clip(llrs, -_LARGEST_LLR, _LARGEST_LLR).T)
    of_codeword[:, code.shortened] = _KNOWN
    paths = _Paths(code, len(llrs))
    codewords, _ = paths.decide(np.repeat(of_codeword[:, None], LIST_SIZE, axis=1), 0)
    with_crc = transformed(codewords)[..., code.message]
    weights = crc_weights(crc_for(message_bits), len(code.message))
    is_right = np.bitwise_xor.reduce(with_crc * weights, axis=-1) == 0
    costs = np.where(is_right, paths.costs, np.inf)
    return Candidates(with_crc[..., :message_bits], codewords[..., code.sent], costs)
