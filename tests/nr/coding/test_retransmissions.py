"""``previous=`` loses nothing that decodes alone, and delivers nothing that was not sent again."""

import numpy as np
import pytest
from uplinks import arrived, random_payloads, send

from gpu_mimo import nr

SIZES = [1000, 8456]  # one code block, and two


def llrs_of(code, payload, snr_db, seed=0):
    variance = 10 ** (-snr_db / 10)
    bits = code.encode(payload)
    noise = np.random.default_rng(seed).normal(0, variance**0.5, bits.shape)
    return ((1 - 2.0 * bits + noise) * 2 / variance).astype("f4")


def code_for(size, backend, rv=0):
    coded_bits = 2 * round((size + 72) / 1.6)
    return nr.TransportCode(size, 0.8, coded_bits, rv=rv, iterations=8, backend=backend)


def two_payloads(size):
    return np.random.default_rng(size).integers(0, 256, (2, size // 8), np.uint8)


def is_right(block, payload):
    return bool(block.ok.all() and (block.payload == payload).all())


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("first_try", ["spoiled", "other data", "half of other data"])
def test_what_decodes_alone_stands(backend, size, first_try):
    code = code_for(size, backend)
    old, new = two_payloads(size)
    llrs = llrs_of(code, old, 25)
    if first_try == "spoiled":
        llrs = np.roll(llrs, 8)
    if first_try == "half of other data":
        llrs[len(llrs) // 2 :] = 0
    earlier = code.decode(llrs, scale=1)
    assert earlier.ok == (first_try == "other data")
    assert is_right(code.decode(llrs_of(code, new, 8), earlier, scale=1), new)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("rv", [0, 2])
def test_a_delivered_block_is_ok_again_only_if_it_was_sent_again(backend, size, rv):
    old, new = two_payloads(size)
    first = code_for(size, backend)
    earlier = first.decode(np.stack([llrs_of(first, old, 10)] * 5), scale=1)
    assert earlier.ok.all()
    code = code_for(size, backend, rv)
    much_alike = np.r_[new[:40], old[40:]] if rv == 0 else 255 - old
    held = [llrs_of(code, payload, 0) for payload in (old, new, much_alike)]
    held += [np.random.default_rng(0).normal(size=code.coded_bits), np.zeros(code.coded_bits)]
    block = code.decode(np.stack(held), earlier, scale=1)
    assert block.ok.tolist() == [True, False, False, False, False]
    assert (block.payload[0] == old).all()


def test_new_data_that_failed_is_combined_with_its_own_retransmission(backend):
    old, new = two_payloads(1000)
    first, second = (code_for(1000, backend, rv) for rv in (0, 2))
    block = first.decode(llrs_of(first, old, 10), scale=1)
    block = first.decode(llrs_of(first, new, 2), block, scale=1)
    assert not block.ok
    assert is_right(second.decode(llrs_of(second, new, 2), block, scale=1), new)


def test_an_empty_slot_does_not_finish_a_block(backend):
    payload, _ = two_payloads(1000)
    hasty = nr.TransportCode(1000, 0.8, 1340, iterations=1, backend=backend)
    code = code_for(1000, backend)
    earlier = hasty.decode(llrs_of(code, payload, 6), scale=1)
    assert not earlier.ok
    refused = code.decode(np.zeros(1340), earlier, scale=1)
    assert not refused.ok
    assert is_right(code.decode(llrs_of(code, payload, -5, seed=1), refused, scale=1), payload)


def test_each_try_loses_another_code_block(backend):
    code = code_for(8456, backend)
    payload, _ = two_payloads(8456)
    halves = np.kron(np.eye(2), np.ones(code.coded_bits // 2))
    earlier = code.decode(llrs_of(code, payload, 10) * halves[0], scale=1)
    assert not earlier.ok
    assert is_right(code.decode(llrs_of(code, payload, 10) * halves[1], earlier, scale=1), payload)


@pytest.mark.parametrize("snr_db", [2, 18, 30])
def test_a_stronger_retransmission_does_no_harm(backend, snr_db):
    payload, _ = two_payloads(3840)
    first, second = (nr.TransportCode(3840, 0.75, 5120, rv=rv, backend=backend) for rv in (0, 2))
    lost = first.decode(llrs_of(first, payload, 2))
    assert not lost.ok
    assert is_right(second.decode(llrs_of(second, payload, snr_db, seed=1), lost), payload)


def one_user(prbs, backend):
    return nr.Receiver([nr.User([0], "64qam")], prbs, backend=backend)


@pytest.mark.parametrize(("prbs", "mcs"), [(3, 19), (4, 17)], ids=["same size", "another size"])
def test_a_retransmission_keeps_the_first_trys_code_at_any_mcs(backend, prbs, mcs):
    narrow = one_user(2, backend)
    grants = [nr.Grant(17, 1, 24)]
    payloads = random_payloads(narrow.codes(grants))
    first = narrow.receive(arrived(send(narrow, grants, payloads), 8)).decode(grants)
    assert not first[0].ok and first[0].size == 1320
    wide = one_user(prbs, backend)
    grid = send(wide, [nr.Grant(17, 1, rate=772 / 1024, size=1320, rv=2)], payloads)
    (block,) = wide.receive(arrived(grid, 20)).decode([nr.Grant(17, 1, mcs, rv=2)], first)
    assert is_right(block, payloads[0])

    # The same grant, but with new data: it is coded as its own MCS says.
    grants = [nr.Grant(17, 1, mcs)]
    payloads = [255 - payload for payload in random_payloads(wide.codes(grants))]
    (block,) = wide.receive(arrived(send(wide, grants, payloads), 20)).decode(grants, first)
    assert is_right(block, payloads[0])


def test_a_code_of_another_rate_keeps_the_first_trys_base_graph(backend):
    payload, other = two_payloads(1320)
    first = nr.TransportCode(1320, 0.75, 1800, backend=backend)
    again = nr.TransportCode(1320, 0.75, 2600, rv=2, backend=backend)
    code = nr.TransportCode(1320, 0.5, 2600, rv=2, backend=backend)
    assert first.base_graph != code.base_graph
    lost = first.decode(llrs_of(first, payload, 2))
    assert is_right(code.decode(llrs_of(again, payload, 2), lost), payload)
    code = nr.TransportCode(1320, 0.5, 2600, backend=backend)
    assert is_right(code.decode(llrs_of(code, other, 5), lost), other)
