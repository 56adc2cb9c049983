"""Results against independent formulas, on every back end."""

from functools import cache

import numpy as np
import pytest
import reference as ref
from conftest import on_cpus
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian, link
from scipy.linalg.lapack import cgels

import gpu_mimo as gm

LINEAR = pytest.mark.parametrize("method", ["zf", "mmse"])
TOLERANCE = {np.complex64: 2e-5, np.complex128: 1e-12}
SIZES = [(1, 1), (2, 1), (3, 2), (5, 3), (12, 5), (33, 7), (61, 13), (64, 16), (130, 33), (256, 64)]


@LINEAR
@pytest.mark.parametrize(
    ("m", "k", "dtype"),
    [(*size, np.complex64) for size in SIZES]
    + [(m, k, np.complex128) for m, k in [(1, 1), (12, 5), (61, 13), (256, 64)]],
)
def test_symbols_and_variances(backend, method, m, k, dtype):
    systems = 19 if m < 100 else 3
    channel, received, *_ = link(m, m, k, systems, 18, noise=0.1, dtype=dtype)
    symbols, variance = ref.linear(method, channel, received, ref.covariance_of(0.1, m))
    detector = gm.Detector(method, backend=backend)
    for result in (
        detector.detect(channel, received, 0.1),
        detector.prepare(channel, 0.1).detect(received),
    ):
        assert result.symbols.dtype == dtype
        assert result.noise_var.dtype == np.finfo(dtype).dtype
        assert result.valid.shape == symbols.shape and result.valid.all()
        assert_close(result.symbols, symbols, TOLERANCE[dtype])
        assert_allclose(result.noise_var, variance, TOLERANCE[dtype])


@cache
def conditioned_cases(m, condition):
    """Links with the exact answer and LAPACK's, worked out once for all back ends."""
    rng = np.random.default_rng(1)
    k = 16
    cases = []
    for spread in np.geomspace(1, 1 / condition, k), np.r_[1, np.full(k - 1, 1 / condition)]:
        channel = ref.conditioned(rng, 48, m, k, spread)
        received = ref.through(channel, gaussian(rng, 70, 48, k))
        exact = ref.through(np.linalg.pinv(channel.astype(complex)), received)
        lapack = np.stack([cgels(h, received[:, i].T)[1][:k].T for i, h in enumerate(channel)], 1)
        cases.append((channel, received, exact, lapack))
    return cases


@pytest.mark.parametrize("m", [64, 16])
@pytest.mark.parametrize("condition", [2, 4, 1e1, 1e2, 1e3, 1e4, 1e5])
def test_error_is_within_twice_that_of_lapack(backend, m, condition):
    for channel, received, exact, lapack in conditioned_cases(m, condition):

        def error(symbols, exact=exact):
            target = exact[: len(symbols)]
            return np.median(
                np.linalg.norm(symbols - target, axis=-1) / np.linalg.norm(target, axis=-1)
            )

        detector = gm.Detector(backend=backend)
        for y in received[:1], received[:14], received:
            for result in detector.detect(channel, y), detector.prepare(channel).detect(y):
                assert result.valid.all()
                assert error(result.symbols) <= 2 * error(lapack[: len(y)])


@pytest.mark.parametrize(
    ("modulation", "dtype"),
    [*((name, np.complex64) for name in ref.WIDTHS), ("64qam", np.complex128)],
)
def test_llrs_and_bits(backend, modulation, dtype):
    channel, received, *_ = link(2, 12, 5, 23, 5, 1.5, modulation, dtype)
    expected = ref.llrs(*ref.linear("mmse", channel, received, 1.5 * np.eye(12)), modulation)
    result = gm.Detector("mmse", modulation, backend).detect(channel, received, 1.5)
    assert_close(result.llrs, expected, TOLERANCE[dtype])
    assert result.llrs.dtype == np.finfo(dtype).dtype and result.bits.dtype == np.uint8
    assert_array_equal(result.bits, result.llrs < 0)
    for scale in 0.37, 40:
        quantized = result.quantized_llrs(scale)
        assert quantized.dtype == np.int8
        assert_array_equal(quantized, np.rint(result.llrs * scale).clip(-127, 127))


@LINEAR
def test_reported_variance_is_the_measured_one(backend, method):
    noise = np.linspace(0.2, 2, 5)
    channel, clean, sent, _ = link(3, 5, 3, systems=2, symbols=20000)
    received = clean + np.float32(noise**0.5) * gaussian(np.random.default_rng(9), *clean.shape)
    result = gm.Detector(method, backend=backend).detect(channel, received, noise)
    assert_allclose((abs(result.symbols - sent) ** 2).mean(0), result.noise_var[0], rtol=0.035)
    assert_allclose((result.symbols * sent.conj()).mean(0), 1, atol=0.035)  # unbiased


@pytest.mark.parametrize("noise", [1e-30, 1e-12, 1e-6, 1e4, 1e9, 1e20])
def test_mmse_at_extreme_snr(backend, noise):
    channel, received, *_ = link(4, 12, 5, noise=noise)
    symbols, variance = ref.linear("mmse", channel, received, noise * np.eye(12))
    result = gm.Detector("mmse", backend=backend).detect(channel, received, noise)
    assert_allclose(result.noise_var, variance, 2e-5)
    assert_close(result.symbols, symbols, 2e-5)


@LINEAR
@pytest.mark.parametrize(
    "shape", [(), (1,), (12,), (7, 1), (7, 12), (3, 1, 1), (3, 7, 12), (2, 1, 1, 1)]
)
def test_noise_broadcasts(backend, method, shape):
    channel, received, *_ = link(5, 12, 5, systems=7, noise=0.3)
    noise = np.random.default_rng(0).uniform(0.05, 2, shape)
    symbols, variance = ref.linear(method, channel, received, ref.covariance_of(noise, 12))
    detector = gm.Detector(method, "16qam", backend)
    for result in (
        detector.detect(channel, received, noise),
        detector.prepare(channel, noise).detect(received),
    ):
        assert_close(result.symbols, symbols, 2e-5)
        assert_allclose(result.noise_var, variance, 2e-5)
        assert_close(result.llrs, ref.llrs(symbols, variance, "16qam"), 2e-5)


@LINEAR
@pytest.mark.parametrize("batch", [(), (7,), (3, 1)])
@pytest.mark.parametrize(("m", "k", "dtype"), [(5, 3, "c8"), (12, 5, "c8"), (12, 5, "c16")])
def test_noise_covariance(backend, method, batch, m, k, dtype):
    channel, received, *_ = link(6, m, k, systems=7, noise=0.3)
    interferers = gaussian(np.random.default_rng(1), *batch, m, 2, dtype=complex)
    covariance = (5 * interferers @ ref.hermitian(interferers) + 0.3 * np.eye(m)).astype(dtype)
    symbols, variance = ref.linear(method, channel, received, covariance.astype(complex))
    detector = gm.Detector(method, backend=backend)
    prepared = detector.prepare(channel, noise_cov=covariance)
    for result in (
        detector.detect(channel, received, noise_cov=covariance),
        prepared.detect(received),
    ):
        assert_close(result.symbols, symbols, 2e-5)
        assert_allclose(result.noise_var, variance, 2e-5)


@on_cpus
@pytest.mark.parametrize(("dtype", "order"), [("c8", "C"), ("c16", "C"), ("c8", "F")])
def test_any_entry_off_the_diagonal_is_noticed(backend, dtype, order):
    detector = gm.Detector("mmse", backend=backend)
    channel, received, *_ = link(6, 11, 2, systems=3, noise=0.3)
    diagonal = np.tile(np.diag(np.linspace(1, 2, 11, dtype=dtype)), (3, 1, 1))
    for row, column in zip(*np.triu_indices(11, 1), strict=True):
        covariance = diagonal.copy(order)
        covariance[2, row, column] = 0.5j
        with pytest.raises(ValueError, match="not Hermitian"):
            detector.detect(channel, received, noise_cov=covariance)
        covariance[2, column, row] = -0.5j
        symbols, _ = ref.linear("mmse", channel, received, covariance.astype(complex))
        result = detector.detect(channel, received, noise_cov=covariance)
        assert_close(result.symbols, symbols, 2e-5)


@pytest.mark.parametrize("method", ["zf", "mmse", "mmse-sic"])
@pytest.mark.parametrize("streams", [[4], [3, 0], [1, -1, 1], [4, 3, 2, 1, 0], []])
def test_streams(backend, method, streams):
    channel, received, *_ = link(7, 12, 5, noise=0.1)
    detector = gm.Detector(method, "16qam", backend)
    full = detector.detect(channel, received, 0.1)
    prepared = detector.prepare(channel, 0.1, streams=streams)
    for result in (
        detector.detect(channel, received, 0.1, streams=streams),
        prepared.detect(received),
    ):
        assert_allclose(result.symbols, full.symbols[..., streams], atol=1e-5)
        assert_allclose(result.noise_var, full.noise_var[..., streams], 1e-5)
        assert_array_equal(result.bits, full.bits[..., streams, :])


def test_one_stream_of_a_large_system(backend):
    channel, received, sent, _ = link(8, 64, 16)
    assert_close(gm.solve(channel, received, streams=[5], backend=backend), sent[..., [5]], 1e-5)


@LINEAR
@pytest.mark.parametrize(
    ("m", "k", "modulation"),
    [(5, 3, "bpsk"), (12, 5, "16qam"), (16, 16, "16qam"), (61, 13, "64qam")],
)
def test_cancellation(backend, method, m, k, modulation):
    channel, received, *_ = link(9, m, k, 9, 19, 0.2, modulation)
    channel *= np.float32(10 ** np.random.default_rng(0).uniform(-0.2, 0.2, (9, 1, k)))
    expected = [
        ref.successive(method, h, received[:, i], 0.2, modulation) for i, h in enumerate(channel)
    ]
    detector = gm.Detector(f"{method}-sic", modulation, backend)
    for result in (
        detector.detect(channel, received, 0.2),
        detector.prepare(channel, 0.2).detect(received),
    ):
        assert_close(result.symbols, np.stack([each[0] for each in expected], 1), 2e-5)
        assert_allclose(result.noise_var, np.stack([each[1] for each in expected], 1), 1e-4)


@LINEAR
@pytest.mark.parametrize(("m", "k"), [(5, 4), (33, 7), (64, 16)])
@pytest.mark.parametrize("streams", [None, [3, 0, 1, 2]])
def test_many_vectors_share_a_channel(backend, method, m, k, streams):
    channel, received, *_ = link(12, m, k, systems=3, symbols=7 * 11, noise=0.1)
    channel[1, :, 0] += 30 * channel[1, :, 1]
    noise = np.linspace(0.1, 1, m) * [[1], [1e-7], [1]]  # the second cannot take the short cut
    symbols = ref.linear(method, channel, received, ref.covariance_of(noise, m))[0][
        ..., streams or range(k)
    ]
    received[40, 2, 0] = np.inf
    symbols[40, 2] = 0
    blocks = np.ascontiguousarray(received.reshape(7, 11, 3, m).swapaxes(1, 2))
    detector = gm.Detector(method, backend=backend)
    options = {"noise_var": noise[:, None], "streams": streams}
    prepared = detector.prepare(channel[:, None], **options)
    for result in detector.detect(channel[:, None], blocks, **options), prepared.detect(blocks):
        assert_close(result.symbols.swapaxes(1, 2).reshape(symbols.shape), symbols, 2e-5)
        assert np.argwhere(~result.valid.all(axis=-1)).tolist() == [[3, 2, 7]]


@LINEAR
@pytest.mark.parametrize("noise", [1e-1, 1e-3, 1e-5, 1e-6])
def test_the_short_cut_stays_far_below_the_noise(backend, method, noise):
    rng = np.random.default_rng(13)
    channel = 8 * ref.conditioned(rng, 9, 64, 16, np.geomspace(1, 1e-3, 16))
    received = ref.through(channel, gaussian(rng, 14, 9, 16))
    symbols, variance = ref.linear(method, channel, received, noise * np.eye(64))
    found = gm.Detector(method, backend=backend).detect(channel, received, noise).symbols
    assert np.mean(abs(found - symbols) ** 2 / variance) < 1e-6


def test_cancellation_makes_a_fifth_of_the_errors(backend):
    channel, received, _, bits = link(10, 16, 16, 600, 6, noise=0.05)
    linear, cancelling = (
        (gm.Detector(method, "16qam", backend).detect(channel, received, 0.05).bits != bits).sum()
        for method in ("mmse", "mmse-sic")
    )
    assert linear > 1000 and cancelling <= linear / 5


def test_prepared_outlives_its_inputs(backend):
    channel, received, sent, _ = link(11, 12, 5)
    noise = np.linspace(1, 2, 12, dtype=np.float32)
    prepared = gm.Detector(backend=backend).prepare(channel, noise)
    channel[:] = np.nan
    noise[:] = np.nan
    for y, x in zip(received, sent, strict=True):
        assert_close(prepared.detect(y).symbols, x, 1e-5)
