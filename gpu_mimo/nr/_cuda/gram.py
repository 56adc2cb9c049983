"""How _equalization/gram.cu shares out its work."""

from __future__ import annotations

from ..._backends.cuda.tiling import ceil_div
from .._setup._link import Link

GRAM_THREADS = 256
GRAM_TILE = 4
"""A thread takes the products of so many vectors with so many others."""
GRAM_CHUNK = 16
"""Antennas in shared memory at a time: a whole line of the cache."""
GRAM_VECTORS = 320
GRAM_PRODUCTS = GRAM_VECTORS * GRAM_CHUNK
"""What the 48 KB of shared memory that every GPU has can hold, one after the other."""
_LAYERS_IN_HALF = 8  # whose equations fit half of the registers that a thread can have


def resident_blocks(layers: int) -> int:
    return 2 if layers <= _LAYERS_IN_HALF else 1


def lines_in_block(link: Link) -> int:
    """The subcarriers that a thread block has room for; see Census in the kernel."""
    occasions = len(link.allocation.occasions)
    rows = len(link.allocation.data_symbols)
    known = occasions * link.layers
    known_groups = ceil_div(known, GRAM_TILE)
    row_groups = ceil_div(rows, GRAM_TILE)
    tiles = known_groups * (known_groups + 1) // 2 + known_groups * row_groups
    products = (occasions * known * (link.layers + 1) // 2 + rows * known) | 1
    vectors = GRAM_TILE * (known_groups + row_groups)
    return min(GRAM_THREADS // max(tiles, rows), GRAM_VECTORS // vectors, GRAM_PRODUCTS // products)
