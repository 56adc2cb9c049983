"""From time samples to what the detector takes, on NumPy, CuPy and PyTorch arrays alike."""

from __future__ import annotations

import numpy as np

from ._core.arrays import Origin, as_array, complex_dtype, module_of, move
from ._core.layout import broadcast_shapes
from ._core.types import Array
from ._detector import Detector

__all__ = ["demodulate", "estimate_channel", "remove_common_phase"]


def _complex(origin: Origin, **values: Array) -> list[Array]:
    """The arrays in one place, in the precision of the first."""
    arrays = [as_array(value, name) for name, value in values.items()]
    xp = np if origin.device is None else next(x for x in map(module_of, arrays) if x is not np)
    dtype = complex_dtype(arrays[0].dtype)
    return [move(array, xp).astype(dtype, copy=False) for array in arrays]


def _indices(values: Array, name: str, size: int) -> Array:
    indices = move(as_array(values, name), np)
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a list of integer indices")
    indices = indices.astype(np.intp)
    if ((indices < -size) | (indices >= size)).any():
        raise ValueError(f"{name} must lie between {-size} and {size - 1}")
    return indices % size


def demodulate(samples: Array, fft_size: int, prefix: int = 0, bins: Array | None = None) -> Array:
    """Drop each cyclic prefix, transform, and keep the used bins.

    Args:
        samples: ``(..., antenna, time)``: whole OFDM symbols, each with its prefix in front.
        fft_size: Samples per symbol, without the prefix.
        prefix: Samples per prefix.
        bins: The FFT bins to keep, in the order wanted. 0 is DC and negative ones lie below it.

    Returns:
        ``(..., symbol, subcarrier, antenna)``. The FFT is unitary, so it keeps the noise variance.

    >>> demodulate(np.ones((2, 3 * 80)), 64, prefix=16, bins=range(-6, 6)).shape
    (3, 12, 2)
    """
    if fft_size < 1 or prefix < 0:
        raise ValueError(f"fft_size must be positive and prefix 0 or more: {fft_size}, {prefix}")
    origin, period = Origin.of(samples), fft_size + prefix
    with origin.scope():
        (samples,) = _complex(origin, samples=samples)
        if samples.ndim < 2 or samples.shape[-1] % period:
            raise ValueError(
                f"samples must be (..., antenna, time) with whole symbols of {period} samples, "
                f"not {samples.shape}"
            )
        xp = module_of(samples)
        symbols = samples.reshape((*samples.shape[:-1], samples.shape[-1] // period, period))
        if xp is np:
            from scipy import fft  # keeps single precision, which older NumPy does not
        else:
            fft = xp.fft
        grid = fft.fft(symbols[..., prefix:], axis=-1, norm="ortho")
        if bins is not None:
            grid = xp.take(grid, xp.asarray(_indices(bins, "bins", fft_size)), axis=-1)
        return origin.give(xp.ascontiguousarray(xp.moveaxis(grid, -3, -1)))


def estimate_channel(received: Array, pilots: Array) -> Array:
    """The least-squares channel ``(..., subcarrier, antenna, stream)`` from pilot symbols.

    Args:
        received: ``(..., symbol, subcarrier, antenna)``, the pilot symbols as they arrived.
        pilots: ``(..., symbol, subcarrier, stream)``, what each stream sent; 0 while it was silent.

    Any pattern serves: turns, repeats or cover codes. A stream that its pilots do not identify on
    some subcarrier gets a zero column there, which the detector erases.

    >>> turns = np.eye(2)[:, None, :]
    >>> estimate_channel(np.array([[[3, 4]], [[5, 6]]]), turns).real.round(6).tolist()
    [[[3.0, 5.0], [4.0, 6.0]]]
    """
    origin = Origin.of(received, pilots)
    with origin.scope():
        received, pilots = _complex(origin, received=received, pilots=pilots)
        what = f"received {received.shape} and pilots {pilots.shape}"
        if min(received.ndim, pilots.ndim) < 3 or received.shape[-3] != pilots.shape[-3]:
            raise ValueError(f"{what} must be (..., symbol, subcarrier, antenna or stream)")
        broadcast_shapes(what, received.shape[:-1], pilots.shape[:-1])
        xp = module_of(received)
        # The pilots play the channel's part, with symbols for antennas. MMSE without noise is ZF
        # that accepts fewer symbols than streams, as comb pilots have.
        known = xp.moveaxis(pilots, -3, -2)[..., None, :, :]
        result = Detector("mmse").detect(known, xp.moveaxis(received, -3, -1), 0.0)
        return origin.give(result.symbols)


def remove_common_phase(symbols: Array, pilots: Array, positions: Array) -> Array:
    """Turn each stream of each OFDM symbol back by the phase that its pilots show.

    Args:
        symbols: ``(..., subcarrier, stream)``, as detected.
        pilots: The known values; broadcasts against ``(..., len(positions), stream)``.
        positions: Where the pilots lie along the subcarrier axis.

    >>> turned = np.array([[1j], [-1j], [2j]])
    >>> remove_common_phase(turned, [[1], [-1]], [0, 1]).real.round(6).tolist()
    [[1.0], [-1.0], [2.0]]
    """
    origin = Origin.of(symbols, pilots)
    with origin.scope():
        symbols, pilots = _complex(origin, symbols=symbols, pilots=pilots)
        if symbols.ndim < 2:
            raise ValueError(f"symbols must be (..., subcarrier, stream), not {symbols.shape}")
        xp = module_of(symbols)
        where = xp.asarray(_indices(positions, "positions", symbols.shape[-2]))
        seen = xp.take(symbols, where, axis=-2)
        what = f"pilots {pilots.shape} and the symbols at their positions, {seen.shape},"
        broadcast_shapes(what, seen.shape, pilots.shape)
        if pilots.ndim == 1 and pilots.size > 1:
            raise ValueError(f"pilots need the axes (position, stream), not {pilots.shape}")
        phase = xp.angle((seen * pilots.conj()).sum(axis=-2, keepdims=True))
        return origin.give(symbols * xp.exp(phase.astype(symbols.dtype) * -1j))
