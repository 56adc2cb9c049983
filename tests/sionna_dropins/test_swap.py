"""A swap gives Sionna's own numbers, or says why it is slow."""

import numpy as np
import pytest
from conftest import on_native, require_package

import gpu_mimo as gm

require_package("sionna")
import torch  # noqa: E402
from sionna.phy import mimo, nr, ofdm  # noqa: E402
from sionna.phy.fec import ldpc  # noqa: E402
from sionna.phy.fec.utils import load_parity_check_examples  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::gpu_mimo.sionna.FallbackWarning")
RULES = ["boxplus-phi", "boxplus", "minsum", "offset-minsum"]


def noisy(bits, variance):
    torch.manual_seed(0)
    return (2 * bits - 1 + variance**0.5 * torch.randn_like(bits)) * 2 / variance


def coded(words=21, variance=1.0, **options):
    encoder = ldpc.LDPC5GEncoder(100, 220, 4, **options)
    bits = torch.randint(2, (words, 100), generator=torch.manual_seed(0))
    return encoder, noisy(encoder(bits.to(encoder.dtype)), variance)


@on_native
@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("precision", "tolerance"), [("single", 2e-3), ("double", 1e-8)])
def test_soft_codewords_and_state(backend, rule, schedule, precision, tolerance):
    encoder, logits = coded(precision=precision)
    options = {"hard_out": False, "return_infobits": False, "return_state": True, "llr_max": 6.0}
    found = []
    for kind in gm.sionna.LDPC5GDecoder, ldpc.LDPC5GDecoder:
        decoder = kind(encoder, rule, "sum", schedule, num_iter=2, precision=precision, **options)
        first, state = decoder(logits)
        found.append([first, state, *decoder(1.1 * logits, msg_v2c=state, num_iter=1)])
    torch.testing.assert_close(*found, atol=tolerance, rtol=0)


@pytest.mark.parametrize("llr_max", [20.0, None])
@pytest.mark.parametrize("scale", [0.15, 1, 8])
@pytest.mark.parametrize("rule", RULES[:2])
def test_the_waterfall_is_sionnas_at_any_scale(rule, scale, llr_max):
    encoder, logits = coded(300, variance=0.8)
    bits = torch.randint(2, (300, 100), generator=torch.manual_seed(0))
    ours, theirs = (
        int((kind(encoder, rule, llr_max=llr_max)(scale * logits) != bits).sum())
        for kind in (gm.sionna.LDPC5GDecoder, ldpc.LDPC5GDecoder)
    )
    assert theirs > 100 and ours == pytest.approx(theirs, rel=0.05)


def test_the_zero_codeword_does_not_beat_capacity():
    torch.manual_seed(0)
    decoder = gm.sionna.LDPC5GDecoder(ldpc.LDPC5GEncoder(500, 1000))
    assert decoder(-20.0 * (torch.rand(50, 1000) > 0.6)).any(-1).all()


def test_any_matrix_under_a_schedule_whose_checks_share_variables():
    matrix, _, length, _ = load_parity_check_examples(1)
    steps = np.arange(len(matrix) // 3 * 3).reshape(3, -1)
    logits = noisy(torch.zeros(2, 5, length), 0.7)
    ours, theirs = (
        kind(matrix, "minsum", cn_schedule=steps, hard_out=False, num_iter=3)(logits)
        for kind in (gm.sionna.LDPCBPDecoder, ldpc.LDPCBPDecoder)
    )
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)


@pytest.mark.parametrize("association", [[[1, 1]], [[0, 1], [1, 0]]])
@pytest.mark.parametrize("name", ["LMMSEEqualizer", "ZFEqualizer"])
def test_the_equalizers_of_a_grid(name, association):
    torch.manual_seed(0)
    receivers = len(association)
    grid = ofdm.ResourceGrid(4, 27, 30e3, 2, 2, 0, (1, 1), True, "kronecker", [1])
    streams = mimo.StreamManagement(np.array(association), 2)
    h = torch.randn(3, receivers, 8, 2, 2, 4, 24, dtype=torch.complex64)
    y = torch.randn(3, receivers, 8, 4, 27, dtype=torch.complex64)
    inputs = y, h, 0.01 * torch.rand(h.shape), 0.1 + torch.rand(3, receivers, 8)
    ours, theirs = (getattr(module, name)(grid, streams)(*inputs) for module in (gm.sionna, ofdm))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)


def test_sionnas_way_is_announced_once_with_its_reason():
    encoder, logits = coded()
    decoder = gm.sionna.LDPC5GDecoder(encoder, c2v_callbacks=[lambda message, *_: message])
    with pytest.warns(gm.sionna.FallbackWarning, match="LDPC5GDecoder .* since it has callbacks"):
        decoder(logits)
    decoder(logits)
    y = torch.ones(3, 2, dtype=torch.complex64)
    with pytest.warns(gm.sionna.FallbackWarning, match="not Sionna's plain QAM"):
        gm.sionna.KBestDetector("bit", 1, 4, "pam", 2, hard_out=True)(
            y, y[..., None], torch.eye(2) + 0j
        )


def test_an_idle_hook_leaves_the_result_and_one_that_writes_is_obeyed():
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    x, sent = transmitter(8)
    y = x + 0.25 * torch.randn_like(x)
    receiver = gm.sionna.PUSCHReceiver(transmitter)
    assert torch.equal(receiver(y, 0.2), plain := receiver(y))
    seen = []
    receiver._mimo_detector.register_forward_hook(lambda *args: seen.append(args))
    with pytest.warns(gm.sionna.FallbackWarning, match="hooks watch"):
        assert torch.equal(receiver(y, 100.0), plain) and torch.equal(plain, sent)
    assert len(seen) == 1
    receiver._mimo_detector.register_forward_hook(lambda _, __, logits: 0 * logits)
    with pytest.warns(gm.sionna.FallbackWarning, match="a hook changes"):
        assert not torch.equal(receiver(y, 0.2), plain)


def test_patch_and_unpatch():
    torch.manual_seed(0)
    h = torch.randn(20, 8, 2, dtype=torch.complex64)
    inputs = h.sum(-1), h, torch.eye(8) + 0j
    settings = "lmmse", "bit", "maxlog", "qam", 4
    original = mimo.LinearDetector
    expected = original(*settings)(*inputs)
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    x, sent = transmitter(2)
    gm.sionna.patch()
    gm.sionna.patch()
    try:
        from sionna.phy.fec.ldpc.decoding import LDPC5GDecoder

        assert LDPC5GDecoder is gm.sionna.LDPC5GDecoder
        assert ofdm.LinearDetector is mimo.LinearDetector is gm.sionna.LinearDetector
        found = mimo.LinearDetector(*settings)(*inputs)
        assert torch.equal(
            nr.PUSCHReceiver(transmitter)(x + 0.01 * torch.randn_like(x), 1e-4), sent
        )
    finally:
        gm.sionna.unpatch()
    assert mimo.LinearDetector is original
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)
