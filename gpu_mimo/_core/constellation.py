"""The constellations of 3GPP TS 38.211 section 5.1, and users' own, as array code.

A 3GPP constellation is named by its bits per symbol. Square QAM is two Gray-coded amplitudes on the
odd integers, times ``spacing``: even bits on the real axis, odd bits on the imaginary. BPSK is one
amplitude along the diagonal. So is PAM, for the nonlinear methods: its *order* is odd, and one less
than the bits of the QAM whose axis it is.
"""

from __future__ import annotations

import math
import re
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .arrays import as_array, move, power
from .types import Array, Module

BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8, "1024qam": 10}
LLR_LIMIT = 1e30
"""LLRs saturate here: far beyond certainty, and a decoder can still add them in float32."""

_ORDERS = range(1, max(BITS.values()) + 1)
_PLACE_TOLERANCE = 0.01  # of half the spacing. That admits points that were printed to four digits
_ROOT_HALF = math.sqrt(0.5)
BPSK_AXIS = complex(_ROOT_HALF, _ROOT_HALF)


def canonical_name(modulation: object) -> str:
    if type(modulation) is str and modulation in BITS:
        return modulation
    name = re.sub(r"[-_ ]", "", str(modulation).lower())
    name = re.sub(r"^qam(\d+)$", r"\1qam", name)
    name = "qpsk" if name == "4qam" else name
    if name not in BITS:
        raise ValueError(f"unknown modulation {modulation!r}; choose from {', '.join(BITS)}")
    return name


class Lattice(NamedTuple):
    """A constellation as the nonlinear methods see it."""

    order: int
    turn: complex = 1
    """Its points are this times those of ``lattice_points``."""
    labels: bytes = b""
    """For each of those, the number of the constellation's own point, as uint16."""


class Constellation(NamedTuple):
    bits: int
    name: str | None
    points: tuple[complex, ...] = ()
    """Only for one that has no name. Point i has the bits of i, the most significant first."""

    @staticmethod
    def of(modulation: Any) -> Constellation:
        if isinstance(modulation, str) or not np.iterable(modulation):
            name = canonical_name(modulation)
            return Constellation(BITS[name], name)
        points = move(as_array(modulation, "modulation"), np).squeeze().astype(complex)
        if points.ndim != 1 or points.size < 2 or points.size & (points.size - 1):
            raise ValueError(
                "a constellation is a list of 2, 4, 8 or another power of two of complex points, "
                f"not an array of shape {points.shape}"
            )
        if not np.isfinite(points).all() or len(np.unique(points)) < len(points):
            raise ValueError("the points of a constellation must be finite and distinct")
        return Constellation(points.size.bit_length() - 1, None, tuple(points.tolist()))

    @property
    def energy(self) -> float:
        return float(power(np.array(self.points)).mean()) if self.points else 1.0

    @property
    def is_real(self) -> bool:
        """Whether all points are, or a caller with real arrays would take them to be."""
        return all(point.imag == 0 for point in self.points) if self.points else self.bits == 1

    @lru_cache(maxsize=16)  # noqa: B019  (the keys are small, and their number is bounded)
    def lattice(self) -> Lattice | None:
        """None if the points are no square QAM or PAM, however turned, scaled and labelled."""
        points = np.array(self.points)
        orders = [order for order in _ORDERS if len(lattice_points(order)) == len(points)]
        return next(filter(None, (_fitted(order, points) for order in orders)), None)


def labels_of(bits: int) -> Array:
    """The bits of every point, in the order of their numbers."""
    return np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1


@lru_cache(maxsize=8)
def standard_labels(bits: int) -> bytes:
    """``Lattice.labels`` of 3GPP's constellation."""
    lattice = _fitted(bits, map_bits(np, labels_of(bits)).astype(complex), turn=1)
    assert lattice is not None
    return lattice.labels


def _fitted(order: int, points: Array, turn: complex | None = None) -> Lattice | None:
    standard = lattice_points(order)
    guess = points[abs(points).argmax()] / standard[-1] if turn is None else turn
    nearest = abs(points[:, None] / guess - standard).argmin(axis=1)
    if turn is None:
        fitted = standard[nearest]
        turn = complex(np.vdot(fitted, points) / np.vdot(fitted, fitted))
    misplaced = abs(points / turn - standard[nearest]).max() / spacing(order)
    if misplaced >= _PLACE_TOLERANCE or len(set(nearest)) < len(points):
        return None
    return Lattice(order, turn, np.argsort(nearest).astype(np.uint16).tobytes())


def has_one_axis(order: int) -> bool:
    return order % 2 == 1


def top_level(order: int) -> int:
    """The largest amplitude on an axis, among the odd integers."""
    return (1 << (order + 1) // 2) - 1


def bits_in(order: int) -> int:
    return (order + 1) // 2 if has_one_axis(order) else order


def spacing(order: int) -> float:
    """Half the distance between neighbouring points, at unit mean energy."""
    top = top_level(order)
    return math.sqrt((3 if has_one_axis(order) else 1.5) / (top * (top + 2)))


@cache
def lattice_points(order: int) -> Array:
    """By their level on the real axis and then on the imaginary one, or on their one axis."""
    top = top_level(order)
    levels = np.arange(-top, top + 1, 2) * spacing(order)
    return levels * BPSK_AXIS if has_one_axis(order) else np.add.outer(levels, 1j * levels).ravel()


def map_bits(xp: Module, bits: Array) -> Array:
    count = bits.shape[-1]
    signs = 1 - 2 * bits.astype(xp.float64)
    if count == 1:
        return (signs[..., 0] * BPSK_AXIS).astype(xp.complex64)
    amplitude = signs[..., -2:]
    for level in range(1, count // 2):
        first = count - 2 * level - 2
        amplitude = signs[..., first : first + 2] * (2**level - amplitude)
    return ((amplitude[..., 0] + 1j * amplitude[..., 1]) * spacing(count)).astype(xp.complex64)


def nearest_odd(xp: Module, amplitude: Array, top: Array) -> Array:
    return xp.minimum(xp.maximum(2 * xp.floor(amplitude * 0.5) + 1, -top), top)


def posterior(xp: Module, x: Array, weight: Array, top: Array, most: int) -> tuple[Array, Array]:
    """Mean and variance of an odd integer l in [-top, top] with likelihood exp(-weight (x - l)^2).

    ``most`` is the largest ``top``. Working from the nearest level keeps both exact at any weight.
    """
    x = xp.clip(x, -1e15, 1e15)
    near = nearest_odd(xp, x, top)
    levels = xp.arange(-most, most + 1, 2, dtype=x.dtype)
    step = levels - near[..., None]
    odds = xp.exp(-weight[..., None] * (step * (step + 2 * (near - x)[..., None])))
    odds = xp.where(xp.abs(levels) <= top[..., None], odds, 0)
    total = odds.sum(axis=-1)
    shift = (odds * step).sum(axis=-1) / total
    return near + shift, xp.maximum((odds * step * step).sum(axis=-1) / total - shift * shift, 0)


def grids(xp: Module, orders: tuple[int, ...], real: Any) -> tuple[Array, Array, int]:
    """For streams of these orders: each one's spacing and top level, and the highest."""
    tops = [*map(top_level, orders)]
    return xp.asarray(list(map(spacing, orders)), real), xp.asarray(tops, real), max(tops)


def _as_output(xp: Module, llrs: Array, dtype: np.dtype[Any], scale: float) -> Array:
    if dtype.kind == "i":
        llrs = xp.rint(xp.clip(llrs * scale, -127, 127))
    return llrs.astype(dtype, copy=False)


def demap(
    xp: Module, symbols: Array, deviation: Array, bits: int, dtype: np.dtype[Any], scale: float
) -> Array:
    """Max-log LLRs, or hard bits; see ``Backend.demap``. All are 0 at infinite deviation.

    Gray labels are mirror images about each decision boundary, so folding the amplitude at one
    bit's boundary makes the next bit a sign. For a sign the two nearest rivals are known, -1 and
    the nearest positive level, which gives the exact max-log value without a search.
    """
    unit = spacing(bits)
    if bits == 1:
        amplitude = ((symbols.real + symbols.imag) * _ROOT_HALF)[..., None]
    else:
        amplitude = xp.stack([symbols.real, symbols.imag], axis=-1) / unit
    amplitude = xp.clip(amplitude, -LLR_LIMIT, LLR_LIMIT)
    per_axis = deviation.dtype.kind == "c" and bits > 1
    deviation = xp.stack([deviation.real, deviation.imag] if per_axis else [deviation.real], -1)
    weight = xp.minimum((unit / deviation) ** 2, LLR_LIMIT)
    known = xp.isfinite(deviation)
    planes = []
    for level in reversed(range(max(bits // 2, 1))):
        size = xp.abs(amplitude)
        if dtype.kind == "u":
            planes.append(((amplitude < 0) & known).astype(dtype))
        else:
            point = nearest_odd(xp, size, 2 ** (level + 1) - 1)
            llr = xp.minimum((point + 1) * (2 * size + 1 - point) * weight, LLR_LIMIT)
            planes.append(_as_output(xp, xp.where(amplitude < 0, -llr, llr), dtype, scale))
        amplitude = 2**level - size
    return xp.concatenate(planes, axis=-1)


def search(
    xp: Module, symbols: Array, deviation: Array, points: Array, dtype: np.dtype[Any], scale: float
) -> Array:
    """The same for any ``points``, by comparing each symbol with them all.

    A complex ``deviation`` has a part for each axis.
    """
    with np.errstate(all="ignore"):
        unit = xp.abs(points).max()
        x = symbols / unit
        points = (points / unit).reshape(-1, *(1,) * x.ndim)
        real, imag = (xp.clip(axis, -LLR_LIMIT, LLR_LIMIT) for axis in (x.real, x.imag))
        # Without |x|^2, which all share and which would swamp them for a distant symbol.
        if deviation.dtype.kind == "c":
            ratio = xp.where(xp.isfinite(deviation), deviation.real / deviation.imag, 1)
            distance = points.real * (points.real - 2 * real)
            distance = distance + ratio**2 * points.imag * (points.imag - 2 * imag)
            deviation = deviation.real
        else:
            distance = power(points) - 2 * (real * points.real + imag * points.imag)
        gaps = []
        while len(distance) > 1:
            halves = distance.reshape(2, -1, *x.shape)
            zero, one = halves.min(axis=1)
            gaps.append(one - zero)
            distance = xp.minimum(halves[0], halves[1])
        gap = xp.stack(gaps, axis=-1)
        if dtype.kind == "u":
            return ((gap < 0) & xp.isfinite(deviation)[..., None]).astype(dtype)
        weight = xp.minimum((unit / deviation) ** 2, LLR_LIMIT)[..., None]
        return _as_output(xp, xp.clip(gap * weight, -LLR_LIMIT, LLR_LIMIT), dtype, scale)
