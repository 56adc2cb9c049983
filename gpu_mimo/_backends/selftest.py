"""A known-answer check for any back end at any size."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._core.arrays import move
from .._core.backend import Backend, Spec
from .._core.capture import is_from_capture, refuse_in_capture
from .._core.constellation import BITS, lattice_points, standard_labels
from .._core.layout import layout_of

_SIGMA = 1e-3
_COUPLING = 0.4j
_SYSTEMS = 5
_VECTORS = 3


class SelfTestError(RuntimeError):
    """A back end failed to run, or gave a wrong answer."""


def _mismatch(backend: Backend, spec: Spec) -> str | None:
    # Orthogonal DFT columns times a bidiagonal matrix, whose inverse is a geometric series, so
    # the error variances have a closed form. Columns beyond the M-th are idle.
    m = spec.antennas
    k = spec.columns
    live = min(m, k)
    width = max(spec.orders, default=4)
    mixing = np.eye(live, k) + _COUPLING * np.eye(live, k, 1) * (np.arange(k) < live)
    matrix = np.exp(2j * np.pi * np.outer(np.arange(m), np.arange(live)) / m) @ mixing
    gains = np.arange(1, _SYSTEMS + 1)
    channel = gains[:, None, None] * matrix
    rng = np.random.default_rng(0)
    sent = np.zeros((_VECTORS, _SYSTEMS, k), complex)
    numbers = np.zeros(sent.shape, int)
    for stream, order in enumerate((spec.orders or (width,) * k)[:live]):
        points = lattice_points(order)
        numbers[..., stream] = rng.integers(len(points), size=sent.shape[:-1])
        sent[..., stream] = points[numbers[..., stream]]
    received = np.einsum("...mk,...k->...m", channel, sent)
    series = np.full(k, np.inf)
    series[:live] = np.cumsum(abs(_COUPLING) ** (2 * np.arange(live)))[::-1]
    spread = _SIGMA * np.sqrt(series / m) / gains[:, None]
    wanted = list(spec.wanted or range(k))

    h, y = (move(array.astype(spec.dtype), backend.xp) for array in (channel, received))
    layout = layout_of((_SYSTEMS,), (_VECTORS, _SYSTEMS))
    symbols, lost, deviation = backend.detect(spec, layout, h, _SIGMA, None, y)
    state = backend.factor(spec, layout, h, _SIGMA, None)
    again = backend.apply(spec, layout, y, *state).symbols
    if not all(np.allclose(move(x, np), sent[..., wanted], atol=1e-3) for x in (symbols, again)):
        return "wrong symbols"
    if not spec.orders and not np.allclose(move(deviation, np), spread[..., wanted], 1e-3, 0):
        return "wrong error variances"
    if spec.list_size:
        labels = spec.labels
        llrs = move(deviation, np).reshape(*sent.shape, -1)[..., 1:]
    elif len(set(spec.orders)) < 2 and width in BITS.values():
        labels = standard_labels(width)
        layout = layout_of(deviation.shape[:-1], layout.batch)
        llrs = move(backend.demap(layout, symbols, lost, deviation, width, spec.real, 1.0), np)
    else:
        return None
    found = (llrs < 0) @ (1 << np.arange(llrs.shape[-1])[::-1])
    expected = np.frombuffer(labels, np.uint16)[numbers] * (np.arange(k) < live)
    return None if np.array_equal(found, expected[..., wanted]) else "wrong LLRs"


def attempt(backend: Backend, trial: Callable[[], str | None]) -> str | None:
    """What ``trial`` finds wrong, or what it raises. A capture is no fault, and raises as it is."""
    with backend.scope():
        if backend.xp is not np:
            refuse_in_capture(backend.xp, "check a kernel")
        try:
            return trial()
        except Exception as error:  # compilers and drivers raise many kinds; all mean the same here
            if is_from_capture(error):
                raise
            return f"{type(error).__name__}: {error}"


def check(backend: Backend, spec: Spec | None = None) -> None:
    """Raise SelfTestError unless ``backend`` decodes a system whose answer is known."""
    spec = spec or Spec(np.dtype(np.complex64), 64, 16)
    problem = attempt(backend, partial(_mismatch, backend, spec))
    if problem:
        raise SelfTestError(
            f"the {backend.name} back end failed its known-answer check at "
            f"{spec.antennas}x{spec.columns}: {problem}"
        )
