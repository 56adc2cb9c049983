"""The decoders against what Sionna's encoders sent, and against Sionna's where they hand over."""

import inspect

import numpy as np
import pytest
from conftest import require_package

import gpu_mimo as gm
from gpu_mimo.nr._standard import _base_graphs, _mcs

require_package("sionna")
import torch  # noqa: E402
from sionna.phy import nr as sionna_nr  # noqa: E402
from sionna.phy.fec import ldpc  # noqa: E402


def logits_of(bits, snr_db):
    torch.manual_seed(0)
    variance = 10 ** (-snr_db / 10)
    return (2 * bits - 1 + variance**0.5 * torch.randn_like(bits)) * 2 / variance


@pytest.fixture
def without_sionnas(monkeypatch):
    monkeypatch.setattr(ldpc.LDPCBPDecoder, "call", lambda *_, **__: pytest.fail("handed over"))


def test_the_signatures_are_sionnas():
    for name, module in ("LDPC5GDecoder", ldpc), ("TBDecoder", sionna_nr):
        assert inspect.signature(getattr(gm.sionna, name)) == inspect.signature(
            getattr(module, name)
        )


@pytest.mark.parametrize(
    ("k", "n", "order"), [(12, 48, None), (101, 300, 6), (570, 1000, 4), (4001, 5000, 2)]
)
@pytest.mark.parametrize("in_integers", [False, True])
def test_ldpc(without_sionnas, in_integers, k, n, order):
    encoder = ldpc.LDPC5GEncoder(k, n, order)
    bits = torch.randint(2, (2, 3, k), generator=torch.manual_seed(0)).float()
    found = gm.sionna.LDPC5GDecoder(encoder, in_integers=in_integers)(logits_of(encoder(bits), 6.5))
    assert found.dtype == torch.float32 and torch.equal(found, bits)
    first_row = np.flatnonzero(encoder.pcm[0].toarray())
    edges = _base_graphs.rows_of(int(encoder._bg[-1]), encoder.z)[0]
    assert first_row.tolist() == [column * encoder.z + shift for column, shift in edges]


def test_in_integers_it_loses_no_more_blocks_than_sionnas():
    encoder = ldpc.LDPC5GEncoder(200, 500)
    bits = torch.randint(2, (600, 200), generator=torch.manual_seed(0)).float()
    logits = logits_of(encoder(bits), 0.3)
    ours, theirs = (
        (decoder(logits) != bits).any(-1).sum()
        for decoder in (
            gm.sionna.LDPC5GDecoder(encoder, in_integers=True),
            ldpc.LDPC5GDecoder(encoder),
        )
    )
    assert 30 < ours <= theirs


@pytest.mark.parametrize(
    "options",
    [
        # On words that do not converge, 20 iterations of min-sum amplify rounding 100,000 times.
        {"cn_update": "minsum", "num_iter": 8},
        {"hard_out": False},
        {"return_infobits": False},
        {"llr_max": 2.0},
        {"num_iter": 0},
        {"c2v_callbacks": [lambda message, *_, **__: message / 9]},
        {"harq_mode": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_what_integers_cannot_give_is_as_sionnas(options):
    encoder = ldpc.LDPC5GEncoder(40, 100)
    logits = logits_of(encoder(torch.ones(30, 40)), -3)
    ours = gm.sionna.LDPC5GDecoder(encoder, in_integers=True, **options)
    torch.testing.assert_close(
        ours(logits), ldpc.LDPC5GDecoder(encoder, **options)(logits), atol=1e-3, rtol=0
    )


def test_gradients_and_overrides_are_not_lost():
    class Counting(gm.sionna.LDPC5GDecoder):
        iterations = 0

        def _bp_iter(self, *args, **kwargs):
            self.iterations += 1
            return super()._bp_iter(*args, **kwargs)

    encoder = ldpc.LDPC5GEncoder(40, 100)
    logits = logits_of(encoder(torch.ones(3, 40)), 0)
    decoder = Counting(encoder, num_iter=3)
    decoder(logits)
    assert decoder.iterations == 3
    gm.sionna.LDPC5GDecoder(encoder, hard_out=False)(logits.requires_grad_()).sum().backward()
    assert logits.grad.any()


@pytest.mark.parametrize(
    ("size", "coded", "options"),
    [
        (100, 400, {}),
        (9000, 12008, {"num_layers": 2, "n_rnti": [1, 9], "n_id": [2, 3]}),
        (1000, 2000, {"use_scrambler": False}),
        (1000, 2000, {"channel_type": "PDSCH", "codeword_index": 1}),
    ],
)
@pytest.mark.parametrize("in_integers", [False, True])
def test_transport_blocks(without_sionnas, in_integers, size, coded, options):
    encoder = sionna_nr.TBEncoder(size, coded, size / coded, 4, **options)
    bits = torch.randint(2, (2, encoder.num_tx, size), generator=torch.manual_seed(0)).float()
    bits[..., encoder.tb_size :] = 0
    logits = logits_of(encoder(bits), 6)
    logits[1] = 0
    found, ok = gm.sionna.TBDecoder(encoder, in_integers=in_integers)(logits)
    assert torch.equal(found[0], bits[0]) and found.shape == bits.shape
    assert ok.tolist() == [[True] * encoder.num_tx, [False] * encoder.num_tx]


def test_the_mcs_tables_are_sionnas():
    for table, is_precoded, count in (
        (1, False, 29),
        (2, False, 28),
        (3, False, 29),
        (1, True, 28),
        (3, True, 28),
    ):
        for index in range(count):
            for has_bpsk in {False, is_precoded}:
                bits, rate = sionna_nr.utils.decode_mcs_index(
                    index, min(table, 3 - is_precoded), True, is_precoded, pi2bpsk=has_bpsk
                )
                found = _mcs.scheme_of(str(table), index, is_precoded, has_bpsk)
                assert found == (int(bits), pytest.approx(float(rate))), (table, index)


def test_the_example(script):
    out = script("examples/sionna_link.py", "--batches", 1, "--blocks", 2, "--snr", 6)
    assert out.count(" 0 of 32 blocks wrong") == 2
