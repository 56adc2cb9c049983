"""Public recordings, whose right answers are known."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import gaussian, through
from scipy.io import loadmat

import gpu_mimo as gm


def percentages(text):
    return [float(number) for number in re.findall(r"([\d.]+)%", text)]


def test_agora(backend, data, script):
    out = script("examples/agora.py", data / "agora_32x4_trace.hdf5", "--backend", backend)
    assert f"\n0 symbol errors in 3,040 on {backend}" in out
    assert all(3.0 <= evm <= 4.6 for evm in percentages(out)) and len(percentages(out)) == 5


def test_renew(backend, data, script):
    out = script("examples/renew.py", data / "renew_ota_8x2_qpsk.mat", "--backend", backend)
    assert percentages(out) == pytest.approx([50, 70, 7, 14], rel=0.1)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_ubilocate(backend, data, dtype):
    channel = loadmat(data / "ubilocate_4x4_nan.mat")["csi_data"].astype(dtype)
    broken = np.isnan(channel).any(axis=(2, 3))
    sent = gaussian(np.random.default_rng(0), 10, 256, 4)
    result = gm.Detector(backend=backend).detect(channel, np.nan_to_num(through(channel, sent)))
    assert broken.sum() == 220
    assert_array_equal(~result.valid, np.repeat(broken[..., None], 4, -1))
    assert abs(result.symbols - sent)[~broken].max() < 1e-3
