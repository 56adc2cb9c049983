"""Expectation propagation, and the soft outputs of cancellation, on every back end."""

from functools import cache

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian, link

import gpu_mimo as gm


@cache
def propagation_case(m, k, modulation, noise, dtype, iterations):
    """A link and the reference's answers, worked out once for all back ends."""
    channel, received, *_ = link(0, m, k, 3, 6, noise, modulation, dtype)
    pairs = [
        ref.propagation(h, y, noise, modulation, iterations)
        for ys in received
        for h, y in zip(channel, ys, strict=True)
    ]
    mean, variance = (np.reshape(each, (6, 3, k, -1)) for each in zip(*pairs, strict=True))
    symbols = mean @ ([(1 + 1j) / 2**0.5] if modulation == "bpsk" else [1, 1j])
    llrs = np.stack(
        [ref.llrs(symbols, 2 * each, modulation) for each in variance.T.swapaxes(1, 3)], -1
    )
    llrs = llrs[..., np.arange(llrs.shape[-2]), np.arange(llrs.shape[-2]) % llrs.shape[-1]]
    return channel, received, symbols, variance, llrs


@pytest.mark.parametrize(
    ("m", "k", "modulation", "noise", "dtype"),
    [
        (1, 1, "qpsk", 0.3, "c8"),
        (4, 4, "bpsk", 1.0, "c8"),
        (4, 4, "16qam", 0.3, "c8"),
        (3, 5, "qpsk", 0.3, "c8"),
        (12, 5, "1024qam", 0.05, "c16"),
        (16, 16, "16qam", 1.0, "c8"),
        (33, 17, "qpsk", 5.0, "c8"),
        (8, 7, "64qam", 0.05, "c16"),
        (5, 3, "256qam", 0.01, "c16"),
    ],
)
@pytest.mark.parametrize("iterations", [1, 10])
def test_propagation_follows_the_equations(backend, m, k, modulation, noise, dtype, iterations):
    case = propagation_case(m, k, modulation, noise, dtype, iterations)
    channel, received, symbols, variance, llrs = case
    detector = gm.Detector("ep", modulation, backend, iterations=iterations)
    tolerance = 1e-4 if dtype == "c8" else 1e-9
    prepared = detector.prepare(channel, noise)
    for result in detector.detect(channel, received, noise), prepared.detect(received):
        assert_close(result.symbols, symbols, tolerance)
        assert_allclose(result.noise_var, variance.sum(-1), 10 * tolerance)
        assert_close(result.llrs, llrs, 10 * tolerance)
        assert_array_equal(result.bits, result.llrs < 0)
        assert_array_equal(result.quantized_llrs(2), np.rint(2 * result.llrs).clip(-127, 127))


def test_propagation_whitens(backend):
    channel, received, *_ = link(1, 5, 4, noise=0.3)
    root = gaussian(np.random.default_rng(0), 5, 9)
    detector = gm.Detector("ep", "16qam", backend)
    variances = np.linspace(0.1, 1, 5)
    for covariance in root @ ref.hermitian(root) / 9, np.diag(variances):
        whitener = np.linalg.inv(np.linalg.cholesky(covariance.astype(complex)))
        expected = detector.detect(whitener @ channel, received @ whitener.T, 1.0)
        found = detector.detect(channel, received, noise_cov=covariance, streams=[3, 1])
        assert_close(found.llrs, expected.llrs[..., [3, 1], :], 1e-4)


@pytest.mark.parametrize("noise", [0, 1e-30, 1e-9, 1e-3, 1e6, 1e20])
@pytest.mark.parametrize(("m", "condition"), [(8, 1e5), (8, 10), (3, 1)])
def test_propagation_stays_sensible(backend, m, condition, noise):
    rng = np.random.default_rng(2)
    channel, _, sent, bits = link(2, m, 4, 20, 2, modulation="qpsk")
    if m > 4:
        channel = ref.conditioned(rng, 20, m, 4, np.geomspace(1, 1 / condition, 4))
    received = ref.through(channel, sent) + np.float32(noise**0.5) * gaussian(rng, 2, 20, m)
    result = gm.Detector("ep", "qpsk", backend).detect(channel, received, noise)
    linear = gm.Detector("mmse", "qpsk", "numpy").detect(channel, received, max(noise, 1e-10))
    assert (
        result.valid.all() and np.isfinite(result.symbols).all() and np.isfinite(result.llrs).all()
    )
    if noise > 1:  # there is nothing to learn from the constellation
        assert_close(result.llrs, linear.llrs, 1e-2)
    else:
        assert (result.bits != bits).sum() <= (linear.bits != bits).sum()


@pytest.mark.parametrize("method", ["zf-sic", "mmse-sic"])
@pytest.mark.parametrize(("m", "k", "noise"), [(4, 4, 0.2), (12, 8, 0.6)])
def test_cancellation_reports_the_measured_variance(backend, method, m, k, noise):
    channel, received, sent, _ = link(3, m, k, 300, 8, noise)
    result = gm.Detector(method, "16qam", backend).detect(channel, received, noise)
    assert np.mean(abs(result.symbols - sent) ** 2 / result.noise_var) == pytest.approx(1, abs=0.1)


def test_information_grows_with_the_effort(backend):
    """The LLRs' own estimate of the rate that a code could carry, which overconfidence ruins."""
    channel, received, _, bits = link(4, 8, 8, 400, 1, noise=0.4)

    def rate(method):
        llrs = gm.Detector(method, "16qam", backend).detect(channel, received, 0.4).llrs
        return 1 - np.logaddexp(0, llrs * (2.0 * bits - 1)).mean() / np.log(2)

    assert rate("mmse") + 0.02 < rate("mmse-sic") < rate("ep") - 0.02


def test_cancellation_without_noise_decides_hard(backend):
    channel, received, _, bits = link(5, 6, 6, 100, 4, noise=0.05)
    detector = gm.Detector("zf-sic", "16qam", backend)
    result = detector.detect(channel, received)
    assert_close(result.symbols, detector.detect(channel, received, 1e-20).symbols, 2e-5)
    linear = gm.Detector("zf", "16qam", backend).detect(channel, received)
    assert result.noise_var is None and (result.bits != bits).sum() < (linear.bits != bits).sum()
