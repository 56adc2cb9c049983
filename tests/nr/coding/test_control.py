"""Control information against an independent transmitter: short codes, polar codes and DTX."""

import math

import numpy as np
import pytest
from conftest import require_package
from control_information import polar_code, with_control
from numpy.testing import assert_array_equal
from uplinks import arrived, grid_of, random_payloads, send

from gpu_mimo import nr
from gpu_mimo.nr._coding import _control, _polar_decoder

MCS = {"pi/2-bpsk": 1, "qpsk": 5, "16qam": 12, "64qam": 20}


def receiver_for(modulation, backend, prbs=2):
    is_precoded = modulation == "pi/2-bpsk"
    users = [nr.User([0], modulation)]
    return nr.Receiver(users, prbs, transform_precoding=is_precoded, backend=backend)


def decoded(receiver, grant, sent, snr_db):
    is_precoded = receiver.users[0].modulation == "pi/2-bpsk"
    grids = [grid_of(receiver, [each.scrambled], is_precoded) for each in sent]
    grids = [arrived(grid, snr_db, seed) for seed, grid in enumerate(grids)]
    return receiver.receive(np.stack(grids)).decode([grant])[0]


@pytest.mark.parametrize("modulation", MCS)
@pytest.mark.parametrize("counts", [(1, 2, 5), (2, 1, 11), (6, 11, 1)])
def test_short_messages_beside_data(backend, modulation, counts):
    receiver = receiver_for(modulation, backend)
    grant = nr.Grant(4000, 9, MCS[modulation], uci=nr.Uci(*counts, 10, 4, 4))
    rng = np.random.default_rng(1)
    sent = [with_control(rng, receiver, 0, grant) for _ in range(2)]
    block = decoded(receiver, grant, sent, 25)
    assert block.ok.all()
    for kind in "ack", "csi1", "csi2":
        control = getattr(block, kind)
        assert_array_equal(control.bits, [each.messages[kind] for each in sent])
        assert not control.dtx.any()


@pytest.mark.parametrize("modulation", ["qpsk", "64qam"])
def test_one_ack_bit_beside_csi_alone_is_sent_as_two(backend, modulation):
    receiver = receiver_for(modulation, backend)
    grant = nr.Grant(17, 1, MCS[modulation], size=0, uci=nr.Uci(1, 11, ack_beta=8))
    rng = np.random.default_rng(0)
    sent = [with_control(rng, receiver, 0, grant) for _ in range(6)]
    block = decoded(receiver, grant, sent, 25)
    assert_array_equal(block.ack.bits, [each.messages["ack"] for each in sent])
    assert 0 < block.ack.bits.sum() < 6 and not block.ack.dtx.any()
    rate = {"qpsk": 379, "64qam": 567}[modulation] / 1024
    order = {"qpsk": 2, "64qam": 6}[modulation]
    assert block.ack.llrs.shape[1] == order * math.ceil(2 * 8 / (rate * order))


@pytest.mark.parametrize(("modulation", "bits"), [("qpsk", 1), ("16qam", 2), ("64qam", 1)])
def test_an_ack_that_was_never_sent(backend, modulation, bits):
    receiver = receiver_for(modulation, backend, prbs=4)
    grant = nr.Grant(17, 1, MCS[modulation])
    payloads = random_payloads(receiver.codes([grant]))
    grid = arrived(send(receiver, [grant], payloads), 25)
    expecting = nr.Grant(17, 1, MCS[modulation], uci=nr.Uci(ack_bits=bits))
    (block,) = receiver.receive(grid).decode([expecting])
    assert block.ack.dtx and block.ack.margin == 0
    assert block.ok and (block.payload == payloads[0]).all()


@pytest.mark.parametrize("size", [0.3, 3, 3000])
@pytest.mark.parametrize(
    ("bits", "length"), [(1, 4), (1, 12), (2, 48), (11, 32), (12, 40), (24, 90)]
)
def test_random_bits_are_seldom_a_sure_message(bits, length, size):
    llrs = size * np.random.default_rng(0).normal(size=(3000, length))
    _, margins = _control.decode(llrs, _control.Field(bits, bits, 2))
    assert (margins > math.log(100)).mean() < 0.01


def through_noise(coded, snr_db, count):
    variance = 10 ** (-snr_db / 10)
    noise = np.random.default_rng(0).normal(0, variance**0.5, (count, len(coded)))
    return (1 - 2.0 * coded + noise) * 2 / variance


@pytest.mark.parametrize("jammed", [0, 0.1])
def test_a_weak_or_jammed_ack_is_not_taken_for_dtx(jammed):
    llrs = through_noise(np.ones(200), -6 if jammed == 0 else 15, 1000)
    llrs[:, : int(200 * jammed)] *= -1
    messages, margins = _control.decode(llrs, _control.Field(1, 1, 2))
    assert messages.all() and (margins > 0).mean() > 0.99


@pytest.mark.parametrize(
    ("bits", "length"),
    [
        (20, 36),  # shortened
        (20, 100),  # punctured, with over three quarters sent
        (20, 160),  # punctured, with less
        (24, 600),  # repeated
        (50, 136),  # repeated, in the next smaller code
        (300, 1000),
        (361, 1089),  # two code blocks, a filler bit, and a bit left over
        (1100, 2000),
    ],
)
def test_polar_codes_of_every_rate_matching(bits, length):
    require_package("sionna")
    message = np.random.default_rng(bits).integers(0, 2, bits)
    snr_db = 10 * math.log10(2 ** (2 * (bits + 11) / length) - 1) + 6
    llrs = through_noise(polar_code(message, length), snr_db, 8)
    assert (llrs < 0).std(axis=0).any()  # so there are errors to correct
    messages, margins = _control.decode(llrs, _control.Field(bits, bits, 2))
    assert (messages == message).all() and (margins > 0).all()


def test_the_list_decodes_as_much_as_sionnas(monkeypatch):
    require_package("sionna")
    import torch
    from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder

    message = np.random.default_rng(0).integers(0, 2, 40)
    llrs = through_noise(polar_code(message, 128), -0.5, 300)
    peer = Polar5GDecoder(Polar5GEncoder(40, 128, channel_type="uplink"), "SCL", list_size=8)
    theirs = (peer(torch.tensor(-llrs, dtype=torch.float32)).numpy() != message).any(axis=1).sum()
    messages, margins = _control.decode(llrs, _control.Field(40, 40, 2))
    is_wrong = (messages != message).any(axis=1)
    assert 5 < is_wrong.sum() <= 1.2 * theirs
    assert (margins[is_wrong] > 0).sum() <= 1
    monkeypatch.setattr(_polar_decoder, "LIST_SIZE", 2)
    messages, _ = _control.decode(llrs, _control.Field(40, 40, 2))
    assert (messages != message).any(axis=1).sum() > 1.5 * is_wrong.sum()


def test_long_messages_in_a_slot(backend):
    require_package("sionna")
    receiver = receiver_for("16qam", backend, prbs=3)
    grant = nr.Grant(17, 1, 12, uci=nr.Uci(24, 4, 31, 3, 3, 3))
    sent = with_control(np.random.default_rng(0), receiver, 0, grant)
    block = decoded(receiver, grant, [sent], 15)
    assert block.ok.all()
    for kind, message in sent.messages.items():
        assert_array_equal(getattr(block, kind).bits, [message])


def test_a_message_too_long_for_its_elements_is_not_found():
    messages, margins = _control.decode(np.ones((2, 20)), _control.Field(30, 30, 2))
    assert messages.shape == (2, 30) and not margins.any()
