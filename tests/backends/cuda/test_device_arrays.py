"""Device arrays in, device arrays out: on the stand-in, and on a real GPU."""

import sys

import numpy as np
import pytest
from conftest import on_gpus
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian, hermitian, link

import gpu_mimo as gm

pytestmark = on_gpus
ROOT = gaussian(np.random.default_rng(0), 5, 12, 20)
NOISES = [
    {"noise_var": np.array(0.1)},
    {"noise_var": np.linspace(0.1, 1, 12)},
    {"noise_var": np.linspace(0.1, 1, 3)[:, None, None]},
    {"noise_cov": ROOT @ hermitian(ROOT)},
]


@pytest.mark.parametrize("method", ["zf", "mmse", "mmse-sic", "ep"])
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("noise_on_device", [False, True])
def test_detect(backend, method, noise, noise_on_device):
    cupy = sys.modules["cupy"]
    channel, received, *_ = link(0, 12, 5, noise=0.1)
    received[1, 2, 3] = np.nan
    expected = gm.Detector(method, "16qam", "numpy").detect(channel, received, **noise)
    if noise_on_device:
        noise = {name: cupy.asarray(value) for name, value in noise.items()}
    h = cupy.asarray(channel)
    y = cupy.asarray(np.repeat(received, 2, -1))[..., ::2]
    detector = gm.Detector(method, "16qam", backend)
    prepared = detector.prepare(h, **noise), detector.prepare(channel, **noise)
    for result in detector.detect(h, y, **noise), *(each.detect(y) for each in prepared):
        assert_close(result.symbols.get(), expected.symbols, 2e-5)
        assert_close(result.llrs.get(), expected.llrs, 2e-5)
        assert_allclose(result.noise_var.get(), expected.noise_var, 2e-5)
        assert_array_equal(result.valid.get(), expected.valid)
        assert_array_equal(result.bits.get(), expected.bits)


def test_functions(backend):
    cupy = sys.modules["cupy"]
    channel, received, sent, bits = link(1, 12, 5, noise=0.1)
    for function, arguments in [
        (gm.solve, (channel, received)),
        (gm.estimate_noise, (channel, received)),
        (gm.inverse_vectors, (channel,)),
        (lambda h, backend: gm.qr(h, backend=backend)[1], (channel,)),
        (gm.precode, (hermitian(channel), sent.astype("c8"))),
        (lambda bits, backend: gm.modulate(bits, "16qam"), (bits,)),
    ]:
        expected = function(*arguments, backend="numpy")
        for name in backend, "numpy":
            assert_close(
                function(*map(cupy.asarray, arguments), backend=name).get(), expected, 2e-5
            )


def test_bad_noise_on_the_device_erases(backend):
    cupy = sys.modules["cupy"]
    channel, received, *_ = link(2, 12, 5)
    variance = np.ones((5, 12))
    covariance = np.tile(np.eye(12), (5, 1, 1))
    variance[1, 3] = -1
    variance[4, 0] = np.nan
    covariance[1, 0, 1] = 0.5
    covariance[4] = 0
    for noise in {"noise_var": cupy.asarray(variance)}, {"noise_cov": cupy.asarray(covariance)}:
        result = gm.Detector(backend=backend).detect(cupy.asarray(channel), received, **noise)
        assert result.valid.get().any(axis=(0, 2)).tolist() == [True, False, True, True, False]


@pytest.mark.parametrize("shape", [(), (3,)])
def test_subnormal_noise_is_still_noise(backend, shape):
    cupy = sys.modules["cupy"]
    gain = np.float32(2.0**-70)
    channel, received, *_ = link(3, 3, 3, noise=0.5)
    expected = gm.Detector("mmse", backend="numpy").detect(channel, received, 0.5)
    arrays = channel * gain, received * gain, np.full(shape, 2.0**-141, "f4")
    result = gm.Detector("mmse", backend=backend).detect(*map(cupy.asarray, arrays))
    assert_close(result.symbols.get(), expected.symbols, 2e-5)
    assert_allclose(result.noise_var.get(), expected.noise_var, 2e-5)


def test_noiseless_and_dead_antennas(backend):
    channel, received, *_ = link(4, 12, 5, noise=0.1)
    noise = np.tile(np.r_[0, np.inf, np.full(10, 0.1)], (5, 1))
    noise[1] = 0
    noise[2] = np.inf
    expected = gm.Detector("mmse", backend="numpy").detect(channel, received, noise)
    arrays = map(sys.modules["cupy"].asarray, (channel, received, noise))
    result = gm.Detector("mmse", backend=backend).detect(*arrays)
    assert_close(result.symbols.get(), expected.symbols, 2e-4)
    assert_allclose(result.noise_var.get(), expected.noise_var, 1e-3)
