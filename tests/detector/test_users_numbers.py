"""Constellations, sizes and parts in the forms that other tools hand them over."""

import pickle

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian, link

import gpu_mimo as gm

GRAY = np.array([-3, -1, 3, 1])
CONSTELLATIONS = {
    "qammod": (GRAY[:, None] - 1j * GRAY).ravel(),
    "real bpsk": np.array([1, -1]),
    "8psk, in volts": 1e-6 * np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8),
}


@pytest.mark.parametrize("points", CONSTELLATIONS.values(), ids=CONSTELLATIONS)
@pytest.mark.parametrize("method", ["zf", "mmse"])
@pytest.mark.parametrize("kind", ["number", "by antenna", "by symbol", "covariance"])
def test_any_points(backend, points, method, kind):
    rng = np.random.default_rng(0)
    width = len(points).bit_length() - 1
    energy = np.mean(abs(points) ** 2)
    index = rng.integers(len(points), size=(3, 7, 3))
    labels = np.arange(len(points))[:, None] >> np.arange(width)[::-1] & 1
    assert_close(gm.modulate(labels[index], points), points[index], 1e-7)
    channel = gaussian(rng, 7, 5, 3)
    received = ref.through(channel, points[index] + 0.3 * energy**0.5 * gaussian(rng, 3, 7, 3))
    shape = {"number": (), "by symbol": (3, 1, 1)}.get(kind, (5,))
    noise = energy * rng.uniform(0.2, 1, shape)
    covariance = ref.covariance_of(noise, 5) + 0.1 * energy * (kind == "covariance")
    symbols, variance = ref.linear(method, channel * energy**0.5, received, covariance)
    symbols = symbols * energy**0.5
    variance = variance * energy
    distance = abs(symbols[..., None] - points) ** 2 / variance[..., None]
    llrs = np.stack(
        [distance[..., b == 1].min(-1) - distance[..., b == 0].min(-1) for b in labels.T], -1
    )

    received[1, 2, 0] = np.nan
    llrs[1, 2] = 0
    variance[1, 2] = np.inf
    detector = pickle.loads(pickle.dumps(gm.Detector(method, points[:, None], backend)))
    result = detector.detect(
        channel,
        received,
        **{"noise_cov": covariance} if kind == "covariance" else {"noise_var": noise},
    )
    assert_array_equal(detector.modulation, points)
    assert_allclose(result.noise_var, variance, 2e-5)
    assert_close(result.llrs, llrs, 2e-5)
    assert_array_equal(result.bits, result.llrs < 0)
    assert_array_equal(result.quantized_llrs(9), np.rint(9 * result.llrs).clip(-127, 127))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.Detector("zf", [1, -1, 1j]), "power of two"),
        (lambda: gm.Detector("zf", [1, 1]), "distinct"),
        (lambda: gm.Detector("ep", [-4, -1, 1, 4]), "only zf and mmse"),
        (lambda: gm.Detector("ep"), "needs a modulation"),
        (lambda: gm.Detector("mmse", iterations=3), "setting of method 'ep'"),
        (lambda: gm.Detector("ep", "qpsk", iterations=0), "iterations must be"),
        (lambda: gm.Detector(threads=1.5), "threads must be"),
        (lambda: gm.Detector("zf", "qpsk").detect([[1]], [1], 1).quantized_llrs(0), "positive"),
        (lambda: gm.from_iq(np.ones((2, 3))), "length 2"),
        (lambda: gm.from_iq([1j], [1]), "must be real"),
        (lambda: gm.estimate_covariance([1, 2]), "samples, antennas"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "form", [np.uint8, float, lambda n: np.array([[n]], np.uint8), lambda n: np.array([[n]], float)]
)
def test_sizes_as_loadmat_gives_them(form):
    samples = gaussian(np.random.default_rng(0), 2, 5 * 260)
    found = gm.ofdm.demodulate(
        samples, form(200), form(60), np.array([[1, 199, 7]], np.asarray(form(1)).dtype)
    )
    assert_array_equal(found, gm.ofdm.demodulate(samples, 200, 60, [1, -1, 7]))
    channel, received, *_ = link(0, 4, 3)
    detector = gm.Detector("ep", "qpsk", iterations=form(2), threads=form(1))
    assert detector.detect(channel, received, 0.1, streams=form(2)).symbols.shape == (3, 5, 1)
    assert_array_equal(
        gm.precode(channel.mT, [1, 1, 1], form(1)), gm.precode(channel.mT, [1, 1, 1], 1)
    )
    receiver = gm.nr.Receiver([gm.nr.User(form(1))], form(100), gm.nr.Dmrs(form(2), n_id=form(200)))
    assert_array_equal(
        receiver.dmrs_grid(form(19)),
        gm.nr.Receiver([gm.nr.User([1])], 100, gm.nr.Dmrs([2], n_id=200)).dmrs_grid(19),
    )


def test_a_variance_with_rounding_in_its_imaginary_part():
    channel, received, *_ = link(0, 4, 3)
    found, expected = (
        gm.Detector("mmse").detect(channel, received, n) for n in (0.1 + 3e-18j, 0.1)
    )
    assert_array_equal(found.symbols, expected.symbols)


def test_dead_antennas_do_not_count_in_the_noise(backend):
    channel, received, *_ = link(1, 4, 2, systems=40, symbols=50, noise=0.01)
    channel[:, 3] = received[..., 3] = channel[0, 2] = received[:, 0, 2] = 0
    found = gm.estimate_noise(channel, received, backend=backend)
    assert found[:, 1:].mean() == pytest.approx(0.01, rel=0.06) and np.isinf(found[:, 0]).all()


@pytest.mark.parametrize(
    ("part", "whole"), [("i1", "c8"), ("i2", "c8"), ("f2", "c8"), ("i4", "c16")]
)
def test_parts_are_joined(part, whole):
    parts = np.random.default_rng(0).integers(-100, 100, (3, 2, 5)).astype(part)
    for found in (
        gm.from_iq(parts, axis=1),
        gm.from_iq(parts.swapaxes(1, 2)),
        gm.from_iq(parts[:, 0], parts[:, 1]),
    ):
        assert found.dtype == whole
        assert_array_equal(found, parts[:, 0] + 1j * parts[:, 1].astype(float))


@pytest.mark.parametrize("decibels", [10, 40])
@pytest.mark.parametrize("samples", [12, 100])
def test_a_covariance_from_few_samples_rejects_an_interferer(backend, decibels, samples):
    rng = np.random.default_rng(2)
    jammer = 10 ** (decibels / 20) * gaussian(rng, 9, 32, 1)
    user = gaussian(rng, 9, 32, 1)
    residuals = gaussian(rng, 9, samples, 1) * jammer.mT + gaussian(rng, 9, samples, 32)
    residuals[0, 3, 5] = np.nan
    covariance = gm.estimate_covariance(residuals, backend=backend).astype(complex)
    truth = jammer.astype(complex) @ ref.hermitian(jammer) + np.eye(32)
    weights = np.linalg.solve(covariance, user)
    gain = ref.hermitian(weights) @ user
    leak = ref.hermitian(weights) @ truth @ weights
    best = ref.hermitian(user) @ np.linalg.solve(truth, user)
    assert (abs(gain) ** 2 / abs(leak) > 0.6 * abs(best)).all()
    assert 0.3 < np.median(abs(leak / gain)) < 3  # and it tells about how much noise gets through


def test_white_residuals_give_a_white_covariance(backend):
    residuals = 1e-9 * gaussian(np.random.default_rng(3), 50, 12, 16)
    residuals[0] = np.nan
    covariance = gm.estimate_covariance(residuals, backend=backend)
    level = np.nan_to_num(abs(residuals) ** 2).mean(axis=(1, 2))
    assert_close(covariance, level[:, None, None] * np.eye(16), 1e-5)


@pytest.mark.parametrize("way", ["detect", "prepare", "prior"])
def test_a_real_model_gets_the_llrs_of_the_real_mmse(backend, way):
    rng = np.random.default_rng(0)
    channel, received = rng.normal(size=(9, 5, 5)), rng.normal(size=(9, 5))
    rows = np.linalg.solve(
        channel.swapaxes(1, 2) @ channel + 0.5 * np.eye(5), channel.swapaxes(1, 2)
    )
    expected = (
        2 * np.einsum("nkm,nm->nk", rows, received) / (1 - np.einsum("nkm,nmk->nk", rows, channel))
    )
    detector = gm.Detector("mmse", [1, -1], backend)
    prior = np.zeros((5, 1)) if way == "prior" else None
    result = detector.detect(channel, received + 0j, 2 * 0.5, prior=prior)
    if way == "prepare":
        result = detector.prepare(channel, 2 * 0.5).detect(received + 0j)
    assert_allclose(result.llrs[..., 0], expected, atol=1e-9)


def test_a_covariance_that_rounding_skewed_counts_as_its_hermitian_part(backend):
    rng = np.random.default_rng(0)
    channel, received, *_ = ref.link(0, 12, 3, systems=5, symbols=2, noise=0.1)
    hermitian = np.eye(12, dtype="c8") + 0.5
    skew = 0.002 * gaussian(rng, 5, 12, 12)
    skewed = hermitian + skew - ref.hermitian(skew)
    result = gm.Detector("mmse", backend=backend).detect(channel, received, noise_cov=skewed)
    assert_close(result.symbols, ref.linear("mmse", channel, received, hermitian)[0], 1e-5)
