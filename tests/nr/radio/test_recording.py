"""The native passes over a recording, against NumPy's FFT and the array code."""

import numpy as np
import pytest
from conftest import on_native
from reference import assert_close, gaussian

from gpu_mimo._backends import get_backend
from gpu_mimo.nr._native.synchronization import NativeRecording
from gpu_mimo.nr._synchronization._recording import Cut, Lags, Recording

pytestmark = on_native


def by_definition(samples, cut):
    padded = np.pad(np.nan_to_num(samples[:: cut.antenna_step]), [(0, 0), (1000, 1000)])
    windows = np.stack([padded[:, 1000 + first :][:, : cut.size] for first in cut.firsts])
    spectra = np.fft.fft(windows.astype("c16") * cut.taper, norm="ortho")[..., cut.bins]
    return spectra * np.resize(cut.factors, (len(windows), len(cut.bins)))[:, None]


@pytest.mark.parametrize("size", [1, 2, 16, 128, 4 * 3 * 5 * 2, 9 * 25, 7 * 32])
@pytest.mark.parametrize("layout", ["c8", "c16", "by time", "reversed"])
def test_spectra(backend, size, layout):
    rng = np.random.default_rng(size)
    samples = gaussian(rng, 37, 300).astype("c16" if layout == "c16" else "c8")
    samples[2, 40] = np.nan
    samples = {"by time": np.asfortranarray(samples), "reversed": samples[::-1]}.get(
        layout, samples
    )
    bins = np.arange(-(size // 3), size // 4 + 1)
    firsts = np.array([-400, -5, 31, 300 - size + 3, 400])
    factors = gaussian(rng, 2, len(bins))
    recording = NativeRecording(get_backend(backend), samples)
    for antenna_step in 1, 9:
        cut = Cut(firsts, size, bins, factors, gaussian(rng, size), antenna_step, tamed=True)
        expected = by_definition(samples, cut)
        tolerance = 10 * np.finfo(samples.dtype).eps
        assert_close(recording.spectra(cut), expected, tolerance)
        grid = np.empty(expected.swapaxes(1, 2).shape, samples.dtype)
        recording.fill_grid(cut, grid)
        assert_close(grid, expected.swapaxes(1, 2), tolerance)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_shares(backend, dmrs_type, scale):
    """With a tone to be clipped, and an antenna that is dead."""
    rng = np.random.default_rng(0)
    samples = gaussian(rng, 3, 900) + 5 * np.exp(2j * np.pi * 6 / 128 * np.arange(900), dtype="c8")
    samples[1] = 0
    samples *= np.float32(scale)
    bins = np.arange(2 * 2 * (6 if dmrs_type == 1 else 4))
    cut = Cut(np.arange(22) * 37, 128, bins, gaussian(rng, 2, len(bins)), tamed=True)
    question = (cut, np.array([[False, True], [True, True]]), dmrs_type, Lags(-0.01, 0.02, 7))
    found = NativeRecording(get_backend(backend), samples).shares(*question)
    assert_close(found, Recording(samples.astype("c16")).shares(*question), 1e-5)
