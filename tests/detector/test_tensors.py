import numpy as np
import pytest
from conftest import require, require_package
from reference import assert_close, link

import gpu_mimo as gm
from gpu_mimo._core.arrays import as_array

require_package("torch")
import torch  # noqa: E402

CHANNEL, RECEIVED, SENT, BITS = link(0, 12, 5)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def tensor(request):
    if request.param == "cuda":
        require("cuda")
        if not torch.cuda.is_available():
            pytest.skip("this PyTorch has no CUDA")
    return lambda array: torch.as_tensor(np.array(array), device=request.param)


def test_tensors_in_tensors_out(tensor):
    h = tensor(CHANNEL)
    y = tensor(RECEIVED)
    detector = gm.Detector("mmse", "16qam")
    expected = detector.detect(CHANNEL, RECEIVED, 0.1)
    for result in detector.detect(h, y, tensor(0.1)), detector.prepare(h, 0.1).detect(y):
        for field in "symbols", "valid", "noise_var", "llrs", "bits":
            found = getattr(result, field)
            wanted = getattr(expected, field)
            assert found.device == h.device and found.cpu().numpy().dtype == wanted.dtype
            assert_close(found.cpu().numpy() * 1.0, wanted * 1.0, 1e-5)


def test_functions(tensor):
    h = tensor(CHANNEL)
    y = tensor(RECEIVED)
    for result in [
        gm.solve(h, y),
        gm.estimate_noise(h[0], y[0, 0]),
        gm.inverse_vectors(h),
        *gm.qr(h),
        gm.precode(h.mH, tensor(SENT)),
        gm.modulate(tensor(BITS), "16qam"),
        gm.ofdm.demodulate(y, 4),
        gm.Detector().detect(h[:0], y[:, :0]).valid,
    ]:
        assert isinstance(result, torch.Tensor) and result.device == h.device


def test_lazy_views_are_read_right(tensor):
    h = tensor(CHANNEL.conj()).conj()
    y = tensor(RECEIVED)
    assert h.is_conj()
    assert_close(gm.solve(h, y).cpu().numpy(), SENT, 1e-5)
    negated = tensor([[2j]]).conj().imag
    assert negated.is_neg() and gm.solve(negated, tensor([4.0])).item() == pytest.approx(-2)


def test_no_copies():
    h = torch.from_numpy(CHANNEL)
    assert np.shares_memory(as_array(h.mT, "channel"), CHANNEL)
    result = gm.Detector().detect(h, RECEIVED)
    assert np.shares_memory(result.symbols.numpy(), result._estimates.symbols)
