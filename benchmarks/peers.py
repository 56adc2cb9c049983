"""The receivers that users would otherwise pick, each in several forms.

Every form gets its inputs laid out beforehand, untimed, and factors a channel once for all its
symbols where its interface allows. A peer's time is that of its fastest form.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from gpu_mimo._simulation.slots import Slot

CACHE_BYTES = 4 << 20


class Form(NamedTuple):
    peer: str
    variant: str
    run: Callable[[], Any]
    symbols: Callable[[Any], Any]
    """From what ``run`` returns to (symbol, subcarrier, stream), for checking."""


def _from_pieces(pieces: list[Any]) -> Any:
    return np.concatenate([np.asarray(piece) for piece in pieces]).transpose(2, 0, 1)


def _pieces(size: int, *arrays: Any) -> list[tuple[Any, ...]]:
    return [tuple(x[i : i + size] for x in arrays) for i in range(0, len(arrays[0]), size)]


def _each(function: Callable[..., Any], pieces: list[tuple[Any, ...]], mapper: Any = map) -> Any:
    return list(mapper(lambda piece: function(*piece), pieces))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))


@cache
def _blas() -> Any:
    return ThreadpoolController().select(internal_api="openblas")


def _pooled(function: Callable[..., Any], pieces: list[tuple[Any, ...]], threads: int) -> Any:
    """Batched LAPACK calls loop over matrices on one thread, so share the batch out instead."""
    with _blas().limit(limits=1):
        return _each(function, pieces, _pool(threads).map)


def _cholesky(h: Any, y: Any) -> Any:
    adjoint = h.mH.resolve_conj()
    return torch.cholesky_solve(adjoint @ y, torch.linalg.cholesky_ex(adjoint @ h)[0])


def _cholesky_joined(joined: Any, k: int) -> Any:
    products = joined[..., :k].mH @ joined
    factor = torch.linalg.cholesky_ex(products[..., :k])[0]
    half = torch.linalg.solve_triangular(factor, products[..., k:], upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def _gels(h: Any, y: Any) -> Any:
    return torch.linalg.lstsq(h, y, driver="gels").solution


def numpy_gram(h: Any, y: Any) -> Any:
    adjoint = h.conj().swapaxes(-1, -2)
    return np.linalg.solve(adjoint @ h, adjoint @ y)


def _numpy_inverse(h: Any, y: Any) -> Any:
    adjoint = h.conj().swapaxes(-1, -2)
    return np.linalg.inv(adjoint @ h) @ (adjoint @ y)


def zero_forcing(slot: Slot, threads: int) -> Iterator[Form]:
    h = slot.channel
    y = np.ascontiguousarray(slot.received.transpose(1, 2, 0))
    rows = torch.from_numpy(h), torch.from_numpy(y)
    columns = tuple(x.mT.contiguous().mT for x in rows)
    joined = torch.cat(rows, dim=-1)
    together = partial(_cholesky_joined, k=h.shape[-1])
    ways: list[tuple[str, str, Callable[..., Any], tuple[Any, ...]]] = [
        ("PyTorch Gram + Cholesky", "row-major", _cholesky, rows),
        ("PyTorch Gram + Cholesky", "column-major", _cholesky, columns),
        ("PyTorch Gram + Cholesky", "[H y] row-major", together, (joined,)),
        ("PyTorch Gram + Cholesky", "[H y] column-major", together, (joined.mT.contiguous().mT,)),
        ("PyTorch gels", "column-major", _gels, columns),
        ("NumPy Gram + solve", "solve", numpy_gram, (h, y)),
        ("NumPy Gram + solve", "inverse", _numpy_inverse, (h, y)),
    ]
    size = min(max(CACHE_BYTES // (h[0].nbytes + y[0].nbytes), 1), -(-len(h) // threads))
    for peer, name, function, arrays in ways:
        pieces = _pieces(size, *arrays)
        yield Form(peer, name, partial(_each, function, [arrays]), _from_pieces)
        yield Form(peer, f"{name}, pieces", partial(_each, function, pieces), _from_pieces)
        yield Form(
            peer, f"{name}, pooled", partial(_pooled, function, pieces, threads), _from_pieces
        )


def _by_weights(h: Any, y: Any) -> Any:
    adjoint = h.mH.resolve_conj()
    return y @ torch.cholesky_solve(adjoint, torch.linalg.cholesky_ex(adjoint @ h)[0]).mT


def resource_blocks(slot: Slot, threads: int) -> Iterator[Form]:
    """PyTorch works out each channel's weights, and multiplies all its vectors by them."""
    h = torch.from_numpy(slot.channel)
    rows = torch.from_numpy(slot.received).transpose(0, 1).contiguous()
    for name, y in ("row-major", rows), ("column-major", rows.mT.contiguous().mT):
        for size in len(h), 8, 35:
            pieces = _pieces(size, h, y)
            run = partial(_pooled, _by_weights, pieces, threads)
            if size == len(h):
                run = partial(_each, _by_weights, pieces)
            variant = f"{name}, {'whole' if size == len(h) else f'pooled in {size}s'}"
            yield Form("PyTorch", variant, run, lambda x: np.concatenate(x).swapaxes(0, 1))


def _sionna_inputs(slot: Slot) -> tuple[Any, Any, Any]:
    covariance = slot.noise_var * torch.eye(slot.channel.shape[1], dtype=torch.complex64)
    return torch.from_numpy(slot.received), torch.from_numpy(slot.channel), covariance


def sionna_zero_forcing(slot: Slot) -> Iterator[Form]:
    from sionna.phy.mimo import zf_equalizer
    from sionna.phy.utils import matrix_pinv

    y, h, covariance = _sionna_inputs(slot)
    columns = y.permute(1, 2, 0).contiguous()
    yield Form("Sionna", "zf_equalizer", lambda: zf_equalizer(y, h, covariance)[0], np.asarray)
    yield Form("Sionna", "matrix_pinv", lambda: [matrix_pinv(h) @ columns], _from_pieces)


def sionna_detector(slot: Slot) -> Iterator[Form]:
    """MMSE with max-log LLRs. The forms' ``symbols`` give LLRs with our sign."""
    from sionna.phy.mimo import LinearDetector

    detector = LinearDetector("lmmse", "bit", "maxlog", "qam", slot.bits.shape[-1])
    y, h, covariance = _sionna_inputs(slot)
    for name, size in ("whole", len(h)), ("pieces", 64):
        pieces = [
            (y[:, i : i + size].contiguous(), h[i : i + size], covariance)
            for i in range(0, len(h), size)
        ]
        yield Form(
            "Sionna", name, partial(_each, detector, pieces), lambda x: -np.concatenate(x, 1)
        )
