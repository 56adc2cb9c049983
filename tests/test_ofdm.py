import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import assert_close, gaussian

from gpu_mimo import ofdm


@pytest.fixture
def place(backend):
    """Puts an array where the back end works, and fetches results with ``place.back``."""

    def put(array):
        return sys.modules["cupy"].asarray(array) if backend == "cuda" else array

    put.back = (lambda array: array.get()) if backend == "cuda" else (lambda array: array)
    return put


pytestmark = pytest.mark.parametrize(
    "backend",
    [
        "numpy",
        pytest.param("cuda-emulated", marks=pytest.mark.emulated),
        pytest.param("cuda-gpu", marks=pytest.mark.gpu),
    ],
    indirect=True,
)


def test_demodulate_inverts_a_transmitter(place):
    bins = [-3, -1, 1, 2, 5]
    grid = gaussian(np.random.default_rng(0), 2, 3, 5, 4)  # frame, symbol, subcarrier, antenna
    tones = np.exp(2j * np.pi * np.outer(bins, np.arange(-4, 16)) / 16) / 4
    samples = np.einsum("fskm,kt->fmst", grid, tones).reshape(2, 4, 60).astype("c8")
    result = place.back(ofdm.demodulate(place(samples), 16, 4, bins))
    assert result.dtype == np.complex64
    assert_close(result, grid, 1e-6)


def test_estimate_channel_is_least_squares(place):
    rng = np.random.default_rng(1)
    pilots = gaussian(rng, 5, 6, 3)
    received = gaussian(rng, 2, 5, 6, 4)
    expected = np.einsum("fks,bsfm->bfmk", np.linalg.pinv(pilots.swapaxes(0, 1)), received)
    assert_close(place.back(ofdm.estimate_channel(place(received), pilots)), expected, 1e-5)


def test_a_silent_stream_gets_a_zero_column(place):
    channel = gaussian(np.random.default_rng(2), 6, 4, 3)
    comb = np.tile(np.eye(3), (2, 1))[None]
    received = np.einsum("fmk,sfk->sfm", channel, comb).astype("c8")
    with pytest.warns(RuntimeWarning, match=r"streams \[0, 1, 2\] unknown.*span="):
        estimate = place.back(ofdm.estimate_channel(place(received), comb))
    assert_close(estimate, channel * comb[0, :, None], 1e-6)


@pytest.mark.parametrize(
    "pattern", [[[1, 0], [0, 1]], [[1, 1], [0, 0], [1, -1], [0, 0]], [[1], [0]]]
)
def test_combs_and_cover_codes_across_frequency(place, pattern):
    rng = np.random.default_rng(4)
    span = len(pattern)
    pilots = (np.resize(pattern, (14, len(pattern[0]))) * gaussian(rng, 14, 1))[None]
    channel = gaussian(rng, 2, 5, pilots.shape[-1])[np.arange(14) // 8]  # it changes between runs
    received = place(np.einsum("fmk,sfk->sfm", channel, pilots).astype("c8"))
    assert_close(place.back(ofdm.estimate_channel(received, pilots, span=span)), channel, 1e-5)
    with pytest.warns(RuntimeWarning, match="unknown"):
        ofdm.estimate_channel(received, pilots)


def test_a_prefix_for_each_symbol(place):
    grid = gaussian(np.random.default_rng(5), 5, 16, 2)
    prefixes = [7, 4, 4]
    tones = (np.exp(2j * np.pi * np.outer(range(-n, 16), range(16)) / 16) / 4 for n in prefixes * 2)
    samples = np.concatenate([each @ symbol for each, symbol in zip(tones, grid, strict=False)]).T
    assert_close(place.back(ofdm.demodulate(place(samples), 16, prefixes)), grid, 1e-6)
    with pytest.raises(ValueError, match="whole symbols of 23 or 20"):
        ofdm.demodulate(place(samples[:, 3:]), 16, prefixes)


def test_each_stream_has_its_own_phase(place):
    rng = np.random.default_rng(3)
    sent = gaussian(rng, 7, 2)
    turned = (sent * np.exp(1j * rng.uniform(-3, 3, (4, 1, 2)))).astype("c8")
    turned[3, :, 1] = 0
    steady = place.back(ofdm.remove_common_phase(place(turned), sent[[1, 5]], [1, 5]))
    assert_allclose(steady, sent * (turned != 0), atol=1e-6)


@pytest.mark.parametrize(
    ("function", "shape", "arguments", "message"),
    [
        (ofdm.demodulate, (2, 70), (64, 16), "whole symbols of 80"),
        (ofdm.demodulate, (2, 64), (64, 0, [64]), "between -64 and 63"),
        (ofdm.estimate_channel, (2, 5, 4), (np.ones((3, 5, 2)),), r"\(2, 5, 4\).*\(3, 5, 2\)"),
        (ofdm.remove_common_phase, (5, 2), ([1, -1], [0, 1]), "position, stream"),
    ],
)
def test_bad_calls(place, function, shape, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(place(np.ones(shape)), *arguments)
