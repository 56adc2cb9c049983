"""The one-shot functions."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian, hermitian, link, through

import gpu_mimo as gm

SIZES = pytest.mark.parametrize(
    ("m", "k", "dtype", "tolerance"),
    [(5, 3, "c8", 1e-5), (61, 13, "c8", 1e-5), (12, 5, "c16", 1e-13)],
)


@pytest.mark.parametrize("modulation", ref.WIDTHS)
def test_modulate_follows_the_standard(modulation):
    points, labels = ref.constellation(modulation)
    assert_allclose(gm.modulate(labels, modulation), points, 1e-6)
    assert_allclose(gm.modulate(labels[1].astype(bool), modulation), points[1], 1e-6)


@SIZES
def test_inverse_vectors(backend, m, k, dtype, tolerance):
    channel = gaussian(np.random.default_rng(0), 2, 3, m, k, dtype=dtype)
    rows = gm.inverse_vectors(channel, backend=backend)
    assert rows.dtype == dtype
    assert_close(rows, np.linalg.pinv(channel.astype(complex)), tolerance)


def test_inverse_vectors_of_hard_and_idle_streams(backend):
    channel = ref.conditioned(np.random.default_rng(0), 4, 64, 16, np.geomspace(1, 1e-4, 16))
    channel[1, :, 2] = 0
    with pytest.warns(RuntimeWarning, match="1 inverse vectors"):
        rows = gm.inverse_vectors(channel, backend=backend)
    assert_close(rows, np.linalg.pinv(channel.astype(complex)), 1e-3)
    assert not rows[1, 2].any()


@SIZES
def test_qr(backend, m, k, dtype, tolerance):
    channel = gaussian(np.random.default_rng(1), 2, 3, m, k, dtype=dtype)
    q, r = gm.qr(channel, backend=backend)
    expected_q, expected_r = np.linalg.qr(channel.astype(complex))
    signs = np.sign(np.diagonal(expected_r, axis1=-2, axis2=-1).real)
    assert q.dtype == r.dtype == dtype and not np.tril(r, -1).any()
    assert_close(q, expected_q * signs[..., None, :], tolerance)
    assert_close(r, expected_r * signs[..., None], tolerance)


@pytest.mark.parametrize("gain", [1, 1e-25, 1e25])
def test_qr_stays_orthonormal(backend, gain):
    channel = ref.conditioned(np.random.default_rng(2), 4, 12, 5, np.geomspace(gain, gain / 1e5, 5))
    channel[0, :, 3] = channel[0, :, 1]
    channel[1, 0, 0] = np.nan
    q, r = gm.qr(channel, backend=backend)
    identity = np.tile(np.eye(5), (4, 1, 1))
    identity[0, 3, 3] = identity[1] = channel[1] = 0
    assert_allclose(hermitian(q) @ q, identity, atol=2e-6)
    assert_close(q @ r, channel, 2e-6)


@pytest.mark.parametrize(("k", "m", "regularization"), [(5, 12, 0), (5, 12, 0.7), (4, 3, 0.2)])
def test_precode(backend, k, m, regularization):
    rng = np.random.default_rng(3)
    channel = gaussian(rng, 6, 1, k, m)
    symbols = gaussian(rng, 2, 6, 3, k)
    h = channel.astype(complex)
    beams = hermitian(h) @ np.linalg.inv(h @ hermitian(h) + regularization * np.eye(k))
    beams /= np.linalg.norm(beams, axis=-2, keepdims=True)
    signal = gm.precode(channel, symbols, regularization, backend=backend)
    assert signal.dtype == np.complex64
    assert_close(signal, through(beams, symbols), 1e-5)


def test_precode_skips_a_user_without_a_channel(backend):
    channel = gaussian(np.random.default_rng(4), 3, 5)
    channel[1] = 0
    with pytest.warns(RuntimeWarning, match="1 beams"):
        signal = gm.precode(channel, np.ones(3, "c8"), backend=backend)
    assert_close(signal, gm.precode(channel[::2], np.ones(2, "c8"), backend="numpy"), 1e-5)


@pytest.mark.parametrize("gain", [1, 1e-25])
def test_estimate_noise(backend, gain):
    channel, received, *_ = link(5, 12, 5, noise=0.3)
    channel[0, :, 1] = channel[0, :, 0]
    h = channel.astype(complex)
    y = received.astype(complex)
    residual = y - through(h @ np.linalg.pinv(h, 1e-10), y)
    expected = (abs(residual) ** 2).sum(-1) / (12 - np.linalg.matrix_rank(h)) * gain**2
    channel[1, 0, 0] = received[2, 3, 0] = np.nan
    expected[:, 1] = expected[2, 3] = np.inf
    factor = np.float32(gain)
    assert_allclose(
        gm.estimate_noise(channel * factor, received * factor, backend=backend), expected, 2e-5
    )


def test_estimate_noise_is_unbiased():
    channel, received, *_ = link(6, 12, 5, 100, 40, noise=0.3)
    assert gm.estimate_noise(channel, received).mean() == pytest.approx(0.3, rel=0.02)


def test_solve_returns_a_plain_array(backend):
    channel, received, sent, _ = link(7, 5, 3)
    symbols = gm.solve(channel, received, backend=backend)
    assert type(symbols) is np.ndarray and symbols.flags.writeable
    assert_array_equal(symbols.shape, sent.shape)
    assert_close(symbols, sent, 1e-5)
