"""Points of a user's own under the nonlinear methods, and models that are wholly real."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_array_equal
from reference import assert_close, gaussian

import gpu_mimo as gm

NONLINEAR = pytest.mark.parametrize("method", ["zf-sic", "mmse-sic", "ep"])


@NONLINEAR
@pytest.mark.parametrize(
    ("modulation", "turn"),
    [("bpsk", 1j**-0.5), ("bpsk", 3j), ("qpsk", 1j**0.5), ("16qam", 10**0.5), ("16qam", 0.3 - 2j)],
)
def test_turned_scaled_and_relabelled_points(backend, method, modulation, turn):
    channel, received, _, bits = ref.link(0, 6, 4, noise=0.05, modulation=modulation)
    standard = gm.Detector(method, modulation, backend).detect(channel, received, 0.05)
    # Swapping and negating bits relabels the points in a way that the LLRs can be followed through.
    points, labels = ref.constellation(modulation)
    relabelled = (1 - labels[:, ::-1]) @ 2 ** np.arange(bits.shape[-1])[::-1]
    detector = gm.Detector(method, turn * points[relabelled], backend)
    arguments = (channel, 0.05 * abs(turn) ** 2)
    turned = received * np.complex64(turn)
    for result in (
        detector.detect(channel, turned, arguments[1]),
        detector.prepare(*arguments).detect(turned),
    ):
        assert result.symbols.dtype == np.complex64
        assert_close(result.symbols, standard.symbols * turn, 1e-3)
        assert_close(result.llrs, -standard.llrs[..., ::-1], 1e-2)
        assert_array_equal(result.bits, 1 - standard.bits[..., ::-1])


@NONLINEAR
def test_matlabs_qam_finds_what_was_sent(method):
    rng = np.random.default_rng(0)
    gray = np.array([-3, -1, 3, 1])
    points = np.round((gray[:, None] - 1j * gray).ravel() / 10**0.5, 4)
    sent = rng.integers(16, size=(300, 4))
    channel = gaussian(rng, 300, 6, 4)
    channel[0] = np.nan
    received = ref.through(channel, points[sent]) + 0.01 * gaussian(rng, 300, 6)
    result = gm.Detector(method, points).detect(channel, received, 1e-4)
    assert_array_equal(result.bits[1:] @ [8, 4, 2, 1], sent[1:])
    assert not result.valid[0].any() and not result.llrs[0].any()


@pytest.mark.parametrize(
    "points", [[0, 1], [-4, -1, 1, 4], np.exp(2j * np.pi * np.arange(16) / 16)]
)
def test_other_points_are_refused(points):
    with pytest.raises(ValueError, match="BPSK or square QAM"):
        gm.Detector("ep", points)


@pytest.mark.parametrize("modulation", [[1, -1], "bpsk"])
def test_a_wholly_real_model_warns(modulation):
    detector = gm.Detector("zf", modulation)
    with pytest.warns(RuntimeWarning, match=r"circular.*noise_var=2\*v"):
        detector.detect(np.eye(1), [0.3], 0.25)
    with pytest.warns(RuntimeWarning, match="circular"):
        detector.prepare(np.eye(1), 0.25).detect([0.3])


def test_what_that_warning_says_to_pass_gives_the_textbook_llr():
    llr = gm.Detector("zf", [1, -1]).detect(np.eye(1), [0.3 + 0j], 2 * 0.25).llrs.item()
    assert llr == pytest.approx(2 * 0.3 / 0.25)


@pytest.mark.parametrize("kind", ["more streams", "low rank"])
def test_cancellation_keeps_its_order_in_little_noise(backend, kind):
    rng = np.random.default_rng(0)
    channel = gaussian(rng, 200, 4, 6)
    if kind == "low rank":
        channel = np.concatenate([channel, channel], axis=1)
    received = ref.through(channel, gm.modulate(rng.integers(0, 2, (200, 6, 2)), "qpsk"))
    single = gm.Detector("mmse-sic", "qpsk", backend).detect(channel, received, 1e-10)
    double = gm.Detector("mmse-sic", "qpsk", "numpy").detect(channel.astype("c16"), received, 1e-10)
    assert (single.bits != double.bits).mean() < 0.005
