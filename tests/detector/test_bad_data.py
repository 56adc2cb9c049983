"""Bad data erases its own streams and nothing else, on every back end."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian, link, through

import gpu_mimo as gm

METHODS = pytest.mark.parametrize("method", ["zf", "mmse", "zf-sic", "mmse-sic", "ep"])


def assert_erased(result, erased):
    assert_array_equal(result.valid, ~erased)
    assert not result.symbols[erased].any()
    assert not result.llrs[erased].any() and not result.bits[erased].any()
    assert_array_equal(np.isposinf(result.noise_var), erased)
    assert np.isfinite(result.symbols).all() and np.isfinite(result.llrs).all()
    assert not np.isnan(result.noise_var).any()


@METHODS
@pytest.mark.parametrize(("m", "k"), [(12, 5), (64, 16)])
def test_values_that_are_not_finite(backend, method, m, k):
    channel, received, sent, _ = link(0, m, k, systems=21, noise=0.01)
    detector = gm.Detector(method, "16qam", backend)
    clean = detector.detect(channel, received, 0.01)
    channel[2, 0, 0] = np.nan
    channel[7, -1, -1] = np.inf
    channel[20, 3, 1] = complex(1, np.nan)
    received[0, 4, 0] = np.nan
    received[2, 11, -1] = complex(0, -np.inf)
    erased = np.zeros(sent.shape, bool)
    erased[:, [2, 7, 20]] = erased[0, 4] = erased[2, 11] = True
    prepared = detector.prepare(channel, 0.01)
    for result in detector.detect(channel, received, 0.01), prepared.detect(received):
        assert_erased(result, erased)
        assert_allclose(result.symbols[~erased], clean.symbols[~erased], atol=2e-6)


@pytest.mark.parametrize("value", [1, 0.1 + 0.3j])
@pytest.mark.parametrize(("m", "k"), [(5, 3), (64, 16), (256, 64)])
def test_constant_and_zero_matrices_in_a_good_batch(backend, m, k, value):
    channel, received, sent, _ = link(1, m, k)
    detector = gm.Detector("zf", "16qam", backend)
    clean = detector.detect(channel, received, 0.01)
    channel[1] = value
    channel[3] = 0
    erased = np.zeros(sent.shape, bool)
    erased[:, [1, 3]] = True
    result = detector.detect(channel, received, 0.01)
    assert_erased(result, erased)
    assert_array_equal(result.symbols[~erased], clean.symbols[~erased])


@pytest.mark.parametrize(("method", "noise"), [("zf", 0.01), ("zf-sic", 0.01), ("mmse", 0.0)])
@pytest.mark.parametrize(
    ("m", "k", "dtype"), [(12, 5, "c8"), (12, 5, "c16"), (16, 16, "c8"), (64, 16, "c8")]
)
def test_dependent_columns(backend, method, noise, m, k, dtype):
    channel, _, sent, _ = link(2, m, k, systems=6, dtype=dtype)
    channel[0, :, 3] = channel[0, :, 1]
    channel[1, :, 0] = 0
    channel[2, :, 0] = (0.3 - 2j) * channel[2, :, 4]
    channel[3, :, 2] = channel[3, :, 0] - 0.7j * channel[3, :, 4]
    channel[4, :, [0, 2]] = channel[4, :, 3]
    channel[4, :, 1] = 0
    erased = np.zeros(sent.shape, bool)
    for system, streams in enumerate([[1, 3], [0], [0, 4], [0, 2, 4], [0, 1, 2, 3]]):
        erased[:, system, streams] = True
    result = gm.Detector(method, "16qam", backend).detect(channel, through(channel, sent), noise)
    assert_erased(result, erased)
    assert_close(result.symbols[~erased], sent[~erased], 1e-4 if dtype == "c8" else 1e-12)
    rows = np.linalg.pinv(channel[0].astype(complex), 1e-6)
    assert_allclose(
        result.noise_var[0, 0, [0, 2, 4]], noise * (abs(rows[[0, 2, 4]]) ** 2).sum(1), 1e-3
    )


@pytest.mark.parametrize("method", ["mmse", "mmse-sic", "ep"])
def test_mmse_erases_only_an_idle_user(backend, method):
    channel, received, sent, _ = link(3, 12, 5, noise=0.1)
    channel[1, :, 2], channel[2, :, 0] = 0, channel[2, :, 4]
    erased = np.zeros(sent.shape, bool)
    erased[:, 1, 2] = True
    assert_erased(gm.Detector(method, "16qam", backend).detect(channel, received, 0.1), erased)


@pytest.mark.parametrize("noise", [10, 0.1, 1e-4, 1e-9, 1e-16])
def test_mmse_with_more_streams_than_antennas(backend, noise):
    channel, received, *_ = link(4, 3, 4, noise=noise)
    h = channel.astype(complex)
    rows = ref.hermitian(h) @ np.linalg.inv(h @ ref.hermitian(h) + noise * np.eye(3))
    bias = np.diagonal(rows @ h, axis1=1, axis2=2).real
    result = gm.Detector("mmse", backend=backend).detect(channel, received, noise)
    assert_close(result.symbols, through(rows, received) / bias, 1e-4)
    assert_allclose(result.noise_var[0], 1 / bias - 1, 1e-3)


@METHODS
@pytest.mark.parametrize("noise", [0, 1e-40])
def test_exact_points_without_noise(backend, method, noise):
    channel, received, _, bits = link(5, 12, 5)
    channel[0] = np.eye(12, 5)
    received[:, 0] = 0
    received[:, 0, :5] = gm.modulate(bits[:, 0], "16qam")
    result = gm.Detector(method, "16qam", backend).detect(channel, received, noise)
    assert result.valid.all() and np.isfinite(result.llrs).all()
    assert_array_equal(np.sign(result.llrs), 1 - 2.0 * bits)
    assert_array_equal(result.noise_var > 0, noise > 0 or method == "ep")  # EP counts rounding


@METHODS
@pytest.mark.parametrize("gain", [1e-25, 1e-6, 1e6, 1e25])
def test_scale_does_not_matter(backend, method, gain):
    channel, received, *_ = link(6, 12, 5, noise=0.05)
    detector = gm.Detector(method, "16qam", backend)
    for noise in 0.05, np.linspace(0.02, 0.1, 12), np.full((3, 1, 1), 0.05):
        plain = detector.detect(channel, received, noise)
        factor = np.float32(gain)
        scaled = detector.detect(channel * factor, received * factor, noise * gain**2)
        assert_close(scaled.symbols, plain.symbols, 1e-5)
        assert_allclose(scaled.noise_var, plain.noise_var, 1e-5)
        assert_close(scaled.llrs, plain.llrs, 1e-5)


@pytest.mark.parametrize("gain", [1e-25, 1e-6, 1e20])
@pytest.mark.parametrize("method", ["zf", "mmse"])
def test_one_user_far_from_the_others(backend, method, gain):
    channel, received, sent, _ = link(7, 12, 5)
    channel[:, :, 1] *= np.float32(gain)
    result = gm.Detector(method, backend=backend).detect(channel, received, 0.0)
    assert result.valid.all()
    assert_close(result.symbols * [1, gain, 1, 1, 1], sent, 1e-5)


def test_noiseless_and_dead_antennas(backend):
    channel, received, *_ = link(8, 12, 5, noise=0.1)
    noise = np.r_[0, np.inf, np.full(10, 0.1)]
    limit = np.diag(np.r_[1e-9, 1e12, noise[2:]])
    symbols, variance = ref.linear("zf", channel, received, limit)
    result = gm.Detector(backend=backend).detect(channel, received, noise)
    assert_close(result.symbols, symbols, 2e-4)
    assert_allclose(result.noise_var, variance, 1e-3)


@pytest.mark.parametrize("method", ["zf", "mmse"])
@pytest.mark.parametrize("axis", [0, 1])
def test_infinite_noise_erases(backend, method, axis):
    channel, received, sent, _ = link(8, 12, 5)
    noise = np.ones((3, 1, 1) if axis == 0 else (5, 1))
    noise[1] = np.inf
    result = gm.Detector(method, "16qam", backend).detect(channel, received, noise)
    assert_erased(result, np.broadcast_to(np.isinf(noise), sent.shape))


@pytest.mark.parametrize("method", ["zf", "mmse"])
def test_covariance_that_is_not_positive_definite(backend, method):
    channel, received, sent, _ = link(9, 12, 5, systems=7)
    root = gaussian(np.random.default_rng(0), 7, 12, 30)
    root[1, :, 11:] = 0
    covariance = root @ ref.hermitian(root)
    covariance[2] *= -1
    covariance[3] = 0
    covariance[5, 2, 2] = np.nan
    erased = np.zeros(sent.shape, bool)
    erased[:, [1, 2, 3, 5]] = True
    detector = gm.Detector(method, "16qam", backend)
    assert_erased(detector.detect(channel, received, noise_cov=covariance), erased)


def test_solve_warns_of_erasures(backend):
    channel, received, *_ = link(10, 12, 5)
    channel[0, :, 0] = 0
    with pytest.warns(RuntimeWarning, match="3 symbols were erased"):
        gm.solve(channel, received, backend=backend)
