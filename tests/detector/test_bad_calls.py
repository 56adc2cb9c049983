"""A bad call raises, and says what is wrong."""

import numpy as np
import pytest

import gpu_mimo as gm

H = np.ones((7, 4, 2))
Y = np.ones((3, 7, 4))
SKEWED = np.tile(np.eye(4, dtype=complex), (7, 1, 1))
SKEWED[5, 0, 1] = SKEWED[5, 1, 0] = 0.1j


def detect(*args, method="zf", modulation="qpsk", **options):
    return gm.Detector(method, modulation).detect(*args, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.Detector("ml"), "zf, mmse, zf-sic, mmse-sic"),
        (lambda: gm.Detector(modulation="8psk"), "bpsk, qpsk, 16qam"),
        (lambda: gm.Detector(backend="tpu"), "cuda, cupy, native, numpy"),
        (lambda: gm.Detector("zf-sic"), "needs a modulation"),
        (lambda: gm.Detector(threads=0), "threads must be"),
        (lambda: detect(np.ones((3, 4)), np.ones(3)), "4 streams with 3 antennas.*mmse.*swapped"),
        (lambda: detect(np.ones(4), Y), r"\(4,\)"),
        (lambda: detect(H, np.ones((7, 5))), r"\(7, 4, 2\).*\(7, 5\)"),
        (lambda: detect(H, np.ones((7, 3, 4))), r"\(7, 4, 2\).*\(7, 3, 4\)"),
        (lambda: detect(H, 1.0), "received must have shape"),
        (lambda: detect(H, Y, -0.1), "negative or NaN"),
        (lambda: detect(H, Y, [1, 1, np.nan, 1]), "negative or NaN"),
        (lambda: detect(H, Y, 1j), "must be real"),
        (lambda: detect(H, Y, np.ones(7)), r"\(7,\).*noise_var\[\.\.\., None\]"),
        (lambda: detect(H, Y, np.ones((6, 1))), r"\(7, 4, 2\).*\(6,\)"),
        (lambda: detect(H, Y, np.ones((2, 1, 1))), "with the noise"),
        (lambda: detect(H, Y, 1, noise_cov=np.eye(4)), "not both"),
        (lambda: detect(H, Y, noise_cov=np.eye(3)), r"\(3, 3\)"),
        (lambda: detect(H, Y, noise_cov=SKEWED), r"noise_cov\[5\] is not Hermitian"),
        (lambda: detect(H, Y, noise_cov=np.eye(4) * (1 + 1j)), "not Hermitian"),
        (lambda: detect(H, Y, method="mmse"), "needs the noise"),
        (lambda: detect(H, Y, streams=[2]), "out of range"),
        (lambda: detect(H, Y, streams=[0.5]), "integer indices"),
        (lambda: detect(H, Y, streams=[True, False]), "integer indices"),
        (lambda: detect(H, Y).llrs, "noise_var"),
        (lambda: detect(H, Y, 1, modulation=None).bits, "modulation"),
        (lambda: gm.Detector().prepare(H).detect(np.ones((6, 4))), "do not broadcast"),
        (lambda: gm.modulate([0, 1, 1], "qpsk"), r"\(\.\.\., 2\)"),
        (lambda: gm.modulate([0, 2], "qpsk"), "0 or 1"),
        (lambda: gm.estimate_noise(np.eye(2), [1, 1]), "more antennas"),
        (lambda: gm.qr(np.ones((2, 3))), "at least as many rows"),
        (lambda: gm.precode(np.ones((3, 2)), np.ones(3)), "regularization"),
        (lambda: gm.precode(np.ones((2, 3)), np.ones(3)), r"\(2, 3\).*\(3,\)"),
        (lambda: gm.precode(np.ones((2, 3)), np.ones(2), -1), "0 or more"),
    ],
)
def test_bad_call(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_text_is_not_a_channel():
    with pytest.raises(TypeError, match="channel must hold numbers"):
        gm.solve([["a"]], [1])


@pytest.mark.parametrize("name", ["16qam", "16-QAM", "QAM16", "qam-16"])
def test_spellings(name):
    assert gm.Detector("MMSE", name).modulation == "16qam"


def test_zf_without_noise():
    result = detect(np.eye(2), [1 - 1j, -1 + 1j])
    assert result.noise_var is None
    assert result.bits.tolist() == [[0, 1], [1, 0]]
