"""From a slot to bytes: real cells, MATLAB's control information, and retransmissions."""

import hashlib
import json
import pickle

import numpy as np
import pytest
from conftest import ROOT
from control_information import with_control
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close
from uplinks import arrived, grid_of, random_payloads, send

from gpu_mimo import nr
from gpu_mimo.nr._standard._low_papr import base_sequence

CELLS = ["oai_qpsk_one_dmrs", "srsran_64qam_6prb", "srsran_qpsk_3prb", "srsran_transform_precoded"]


@pytest.mark.parametrize("name", CELLS)
def test_real_cells_give_their_digests(backend, data, name):
    cells = {}
    for listing in "slots", "precoded":
        cells.update(json.loads((data / f"pusch/{listing}.json").read_text()))
    cell = cells[f"{name}.fc32"]
    place = ("prbs", "prb_start", "carrier_prbs", "symbol_start", "symbol_count", "spacing_khz")
    receiver = nr.Receiver(
        [nr.User([0], cell["modulation"])],
        dmrs=nr.Dmrs(cell["dmrs_symbols"], n_id=cell["n_id"]),
        transform_precoding=cell.get("transform_precoding", False),
        backend=backend,
        **{key: cell[key] for key in place},
    )
    samples = np.fromfile(data / f"pusch/{name}.fc32", np.complex64)[None]
    slot = receiver.receive_samples(samples, cell["sample_rate"], cell["frequency"], cell["slot"])
    (block,) = slot.decode([nr.Grant(cell["rnti"], cell["data_n_id"], cell["mcs"])])
    assert block.ok and hashlib.sha256(block.payload).hexdigest() == cell["payload_sha256"]
    assert not slot.decode([nr.Grant(cell["rnti"] + 1, cell["data_n_id"], cell["mcs"])])[0].ok


def matlab_receiver(case, backend):
    dmrs = nr.Dmrs(case["dmrs_symbols"], cdm_groups=case["cdm_groups"])
    return nr.Receiver(
        [nr.User(range(case["layers"]), case["modulation"])],
        case["prbs"],
        dmrs,
        symbol_count=case["symbol_count"],
        transform_precoding=case["transform_precoding"],
        backend=backend,
    )


def test_sizes_follow_from_matlabs_grants(data):
    for name, case in json.loads((data / "ulsch/vectors.json").read_text()).items():
        if case["size"]:
            grant = nr.Grant(1, 1, case["mcs"], case["mcs_table"])
            (code,) = matlab_receiver(case, "numpy").codes([grant])
            assert (code.size, code.coded_bits) == (case["size"], case["codeword_bits"]), name


@pytest.mark.parametrize("backend", ["native-portable", "numpy", "cuda-emulated"], indirect=True)
@pytest.mark.parametrize("number", range(12))
def test_matlabs_control_information(backend, data, number):
    cases = json.loads((data / "ulsch/vectors.json").read_text())
    name = [name for name in cases if name.startswith("uci")][number]
    case = cases[name]
    if backend == "cuda" and case["prbs"] > 8:
        return  # the emulator would take long over what the CPU has shown
    arrays = np.load(data / "ulsch/vectors.npz")
    uci = nr.Uci(**{key: case[key] for key in vars(nr.Uci())})
    receiver = matlab_receiver(case, backend)
    blocks = None
    for index, rv in enumerate(case["rvs"]):

        def bits(field, count, index=index):
            return np.unpackbits(arrays[f"{name}.{field}"][index], count=count)

        scrambled = bits("scrambled", case["codeword_bits"])
        grid = grid_of(receiver, [scrambled], case["transform_precoding"])
        if f"{name}.precoded_symbols" in arrays and index == 0:
            assert_close(
                grid[receiver.data_mask, 0], arrays[f"{name}.precoded_symbols"].ravel(), 1e-5
            )
        size = None if case["size"] else 0
        grant = nr.Grant(1, 1, case["mcs"], case["mcs_table"], rv, uci, size=size)
        blocks = receiver.receive(arrived(grid, 40)).decode([grant], previous=blocks)
        (block,) = blocks
        assert block.ok == (case["size"] > 0)
        if case["size"]:
            assert_array_equal(block.payload, arrays[f"{name}.payload"])
            assert receiver.codes([grant])[0].coded_bits == case["data_coded_bits"]
        for kind in "ack", "csi1", "csi2":
            control = getattr(block, kind)
            count = case[f"{kind}_bits"]
            assert (len(control.llrs) if count else control or 0) == case[f"{kind}_coded_bits"]
            if count:
                assert_array_equal(control.bits, bits(kind, count))
                assert not control.dtx
                # Random data matches so few coded bits too often for any message to be certain.
                chance = 2.0 ** (count - len(control.llrs))
                if count <= 11:
                    assert (
                        control.margin > 20 if chance < 0.01 else control.margin < -np.log(chance)
                    )


USERS = [nr.User([0], "16qam"), nr.User([1], "16qam"), nr.User([2, 3], "qpsk")]


def test_retransmissions(backend):
    receiver = nr.Receiver(USERS, 3, backend=backend)
    first = [nr.Grant(7, 1, 16), nr.Grant(8, 1, 16), nr.Grant(9, 2, 2)]
    payloads = random_payloads(receiver.codes(first))
    grids = np.stack(
        [arrived(send(receiver, first, payloads), snr, antennas=8) for snr in (-2, 25)]
    )
    blocks = receiver.receive(grids).decode(first)
    assert [block.ok.tolist() for block in blocks] == [[False, True]] * 2 + [[True, True]]

    wider = nr.Receiver(USERS, 5, backend=backend)
    explicit = [
        nr.Grant(grant.rnti, 1, rate=658 / 1024, size=blocks[0].size, rv=2) for grant in first[:2]
    ]
    grid = send(
        wider, [*explicit, first[2]], [*payloads[:2], bytes(wider.codes(first)[2].size // 8)]
    )
    slot = pickle.loads(pickle.dumps(wider.receive(np.stack([arrived(grid, -2, antennas=8)] * 2))))
    again = [nr.Grant(grant.rnti, 1, mcs=30, rv=2) for grant in first[:2]]
    *combined, left_out = slot.decode([*again, None], previous=blocks)
    assert left_out is None
    for block, payload in zip(combined, payloads, strict=False):
        assert block.ok.all() and (block.payload == payload).all()


def test_an_absent_user_is_not_ok(backend):
    receiver = nr.Receiver(USERS, 3, backend=backend)
    grant = nr.Grant(7, 1, 12, uci=nr.Uci(ack_bits=1))
    block, *_ = receiver.receive(np.zeros((14, 36, 4), "c8")).decode([grant, None, None])
    assert not block.ok and block.ack.margin == 0


@pytest.mark.parametrize(("modulation", "mcs", "snr_db"), [("pi/2-bpsk", 1, -4), ("64qam", 22, 22)])
@pytest.mark.parametrize("prbs", [1, 5, 12])
def test_transform_precoding(backend, modulation, mcs, snr_db, prbs):
    users = [nr.User([0], modulation), nr.User([2], modulation, n_id=77)]
    dmrs = nr.Dmrs(n_id=5, group_hopping=prbs < 12, sequence_hopping=prbs == 12)
    receiver = nr.Receiver(users, prbs, dmrs, transform_precoding=True, backend=backend)
    grants = [nr.Grant(7, 1, mcs), nr.Grant(8, 1, mcs)]
    payloads = random_payloads(receiver.codes(grants))
    sent = send(receiver, grants, payloads, is_precoded=True)
    slot = receiver.receive(arrived(sent, snr_db + 4 * (prbs == 1)))
    for user, (block, payload) in enumerate(zip(slot.decode(grants), payloads, strict=True)):
        assert block.ok and (block.payload == payload).all()
        symbols = np.fft.ifft(sent[..., user][receiver.data_mask].reshape(12, -1), norm="ortho")
        delivered = -10 * np.log10(np.mean(abs(slot.symbols[user] - symbols.ravel()) ** 2))
        assert -3 < slot.sinr_db[user] - delivered < 2


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 150])
def test_low_papr_sequences_have_a_low_papr(length):
    for group in range(30):
        sequence = base_sequence(group, 0, length)
        wave = abs(np.fft.ifft(sequence, 16 * length)) ** 2
        assert_allclose(abs(sequence), 1)
        assert wave.max() / wave.mean() < (2.7 if length < 30 else 5), group


def test_hopping_follows_the_formulas():
    def pilots(**hopping):
        dmrs = nr.Dmrs([2, 10], length=2, n_id=77, **hopping)
        receiver = nr.Receiver([nr.User([0])], 12, dmrs, transform_precoding=True)
        return receiver.dmrs_grid(slot=3)[[2, 3, 10, 11], ::2, 0] / 2**0.5

    import py3gpp

    symbols = 14 * 3 + np.array([2, 2, 10, 10])
    hops = py3gpp.nrPRBS(77 // 30, 8 * 60).reshape(-1, 8)[symbols] @ 2 ** np.arange(8)
    expected = [base_sequence((hop + 77) % 30, 0, 72) for hop in hops]
    assert_close(pilots(group_hopping=True), np.array(expected), 1e-6)
    expected = [base_sequence(77 % 30, int(v), 72) for v in py3gpp.nrPRBS(77, 60)[symbols]]
    assert_close(pilots(sequence_hopping=True), np.array(expected), 1e-6)


@pytest.mark.emulated
def test_from_a_gpu_only_bytes_come_back(machine):
    receiver = nr.Receiver(USERS[:2], 3, backend="cuda")
    grants = [nr.Grant(7, 1, 12), nr.Grant(8, 1, 12)]
    payloads = random_payloads(receiver.codes(grants))
    slot = receiver.receive(arrived(send(receiver, grants, payloads), 20))
    slot.decode(grants)  # which uploads the tables
    machine.bus_bytes = 0
    machine.launches.clear()
    assert all(block.ok for block in slot.decode(grants))
    assert machine.bus_bytes == sum(len(payload) + 1 for payload in payloads)
    assert [name for name, *_ in machine.launches] == ["demultiplex", "decode_ldpc", "join"]


def uneven_slot(backend, put=np.asarray, first_rnti=7):
    """Both base graphs, four modulations, and each kind of short control information."""
    users = [
        nr.User([0, 1], "qpsk"),
        nr.User([2], "256qam"),
        nr.User([3], "16qam"),
        nr.User([4], "64qam"),
    ]
    grants = [
        nr.Grant(first_rnti, 1, 2, uci=nr.Uci(2, 7, 1)),
        nr.Grant(first_rnti + 1, 2, 22, mcs_table=2, uci=nr.Uci(5, 2, 11, ack_beta=50)),
        nr.Grant(first_rnti + 2, 3, 12, size=0, uci=nr.Uci(1, 4)),
        nr.Grant(first_rnti + 3, 4, 24),
    ]
    receiver = nr.Receiver(users, 3, nr.Dmrs([2, 10], length=2), backend=backend)
    rng = np.random.default_rng(0)
    sent = [with_control(rng, receiver, user, grant) for user, grant in enumerate(grants)]
    grid = grid_of(receiver, [each.scrambled for each in sent])
    grids = np.stack([arrived(grid, 30, seed, antennas=12) for seed in range(2)])
    return receiver.receive(put(grids)), grants, sent


def test_users_who_differ_in_everything(backend):
    slot, grants, sent = uneven_slot(backend)
    expected = uneven_slot("numpy")[0].decode(grants)
    for block, plain, own in zip(slot.decode(grants), expected, sent, strict=True):
        assert block.ok.all() == (own.payload is not None)
        assert own.payload is None or (block.payload == own.payload).all()
        for kind, message in own.messages.items():
            control = getattr(block, kind)
            assert (control.bits == message).all() and not control.dtx.any()
            assert_close(control.llrs, getattr(plain, kind).llrs, 0.02)
            assert_allclose(control.margin, getattr(plain, kind).margin, rtol=0.02)


@pytest.mark.emulated
def test_on_a_gpu_all_users_share_the_launches_and_nothing_waits(machine):
    import cupy

    slot, grants, _ = uneven_slot("cuda", cupy.asarray)
    earlier = slot.decode(grants)  # which uploads the tables
    slot, grants, _ = uneven_slot("cuda", cupy.asarray, first_rnti=900)
    machine.bus_bytes = machine.waits = machine.array_operations = 0
    machine.launches.clear()
    blocks = slot.decode(grants, previous=[earlier[0], None, None, earlier[3]])
    assert machine.bus_bytes == machine.waits == 0
    names = [name for name, *_ in machine.launches]
    assert names == ["demultiplex", "decode_ldpc", "confirm", "join", "decode_control"]
    assert machine.array_operations <= 2  # the zeros of the user without data
    assert [bool(block.ok.all()) for block in blocks] == [True, True, False, True]


def test_a_layer_far_weaker_than_the_other(backend):
    receiver = nr.Receiver([nr.User([0, 2], "16qam")], 7, backend=backend)
    grants = [nr.Grant(17, 1, 13)]
    payloads = random_payloads(receiver.codes(grants))
    grid = send(receiver, grants, payloads) * [10, 1]
    (block,) = receiver.receive(arrived(grid, 12)).decode(grants)
    assert block.ok and (block.payload == payloads[0]).all()


def decode(grants, previous=None):
    return nr.Receiver(USERS[:1], 1).receive(np.ones((14, 12, 2))).decode(grants, previous)


def old_slot():
    return pickle.loads((ROOT / "tests/project/pickles/uplink_227393a.pickle").read_bytes())["slot"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nr.Grant(1, 1), "either mcs or rate"),
        (lambda: nr.Grant(1, 1, 32), "mcs must be"),
        (lambda: nr.Uci(csi2_bits=4), "part 1"),
        (lambda: decode([]), "one nr.Grant"),
        (lambda: decode([nr.Grant(1, 1, 3)]), "2 bits to a symbol.*16qam"),
        (lambda: decode([nr.Grant(1, 1, 30)]), "retransmission"),
        (lambda: decode([nr.Grant(1, 1, 12, size=0)]), "needs uci"),
        (lambda: decode([nr.Grant(1, 1, 12, size=24)], decode([nr.Grant(1, 1, 16)])), "another"),
        (lambda: old_slot().decode([nr.Grant(1, 1, 12, uci=nr.Uci(1)), None]), "pickled before"),
        (lambda: nr.Receiver([nr.User([0], "pi/2-bpsk")], 1), "need transform_precoding"),
        (lambda: nr.Receiver(USERS, 7, transform_precoding=True), "one layer.*prime factor"),
        (lambda: nr.Dmrs(group_hopping=True, sequence_hopping=True), "not both"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()
