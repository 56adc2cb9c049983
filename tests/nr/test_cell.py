"""``nr.Cell`` against what was sent, by a transmitter that shares none of its mapping."""

import pickle

import numpy as np
import pytest
from conftest import require_package
from control_information import with_control
from reference import gaussian
from uplinks import arrived, grid_of, symbols_of

from gpu_mimo import nr

PRBS = 8
SLOT = 3


def pusch(rnti, prbs, ports=(0,), dmrs=None, mcs=10, **options):
    return nr.Pusch(nr.Grant(rnti, 1, mcs), prbs, ports, dmrs, **options)


def hops_of(entry):
    """The symbols and resource blocks of each."""
    stop = entry.symbol_start + entry.symbol_count if entry.symbol_count else 14
    if entry.second_hop is None:
        return [(range(entry.symbol_start, stop), entry.prbs)]
    middle = (entry.symbol_start + stop) // 2
    second = range(entry.second_hop, entry.second_hop + len(entry.prbs))
    return [(range(entry.symbol_start, middle), entry.prbs), (range(middle, stop), second)]


def layers_of(entry, code, payload):
    """(symbol, subcarrier, layer). Data fills the elements by subcarrier, and then by symbol."""
    user = nr.User(entry.ports, entry.modulation)
    whole = nr.Receiver([user], PRBS, entry.dmrs)
    is_own = np.zeros((14, PRBS, 12), bool)
    for symbols, prbs in hops_of(entry):
        is_own[np.ix_(symbols, prbs)] = True
    is_own = is_own.reshape(14, -1)
    grid = whole.dmrs_grid(SLOT) * is_own[..., None]
    bits = code.encode(payload) ^ nr.scrambling_sequence(entry.grant.rnti, 1, code.coded_bits)
    grid[whole.data_mask & is_own] = symbols_of(bits, user.modulation).reshape(-1, len(user.ports))
    return grid


def payloads_for(schedule):
    rng = np.random.default_rng(0)
    codes = nr.Cell(PRBS).codes(schedule)
    return [rng.integers(0, 256, code.size // 8, np.uint8) for code in codes]


def send(schedule):
    payloads = payloads_for(schedule)
    each = zip(schedule, nr.Cell(PRBS).codes(schedule), payloads, strict=True)
    return np.concatenate([layers_of(*user) for user in each], axis=-1), payloads


def delivered(blocks, payloads):
    pairs = zip(blocks, payloads, strict=True)
    return [bool(block.ok) and block.payload.tolist() == sent.tolist() for block, sent in pairs]


SCHEDULES = {
    "side by side": [pusch(1, range(3), [0, 1]), pusch(2, range(3, 8), mcs=20)],
    "overlapping": [
        pusch(1, range(5), mcs=17),
        pusch(2, range(2, 8), [2, 3]),
        pusch(3, range(4, 7), [1], mcs=4),
    ],
    "with gaps": [pusch(1, [0, 1, 4, 5, 6], [0, 1]), pusch(2, range(1, 5), [2])],
    "hopping": [pusch(1, range(3), second_hop=5), pusch(2, range(2, 7), [2])],
    "other symbols": [
        pusch(1, range(6), dmrs=nr.Dmrs([2]), symbol_count=8),
        pusch(2, range(3, 8), [2]),
    ],
    "a port twice": [pusch(1, range(8)), pusch(2, range(8), dmrs=nr.Dmrs(n_scid=1))],
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_every_payload_comes_back_in_one_round(backend, name):
    sent, payloads = send(SCHEDULES[name])
    grid = arrived(sent, 15, antennas=8)
    blocks = nr.Cell(PRBS, rounds=1, backend=backend).decode(grid, SCHEDULES[name], SLOT)
    assert all(delivered(blocks, payloads))


@pytest.mark.parametrize("method", ["zf", "mmse-sic", "ep"])
def test_other_methods(method):
    sent, payloads = send(SCHEDULES["overlapping"])
    grid = arrived(sent, 15, antennas=8)
    assert all(
        delivered(nr.Cell(PRBS, method).decode(grid, SCHEDULES["overlapping"], SLOT), payloads)
    )


@pytest.mark.parametrize("name", SCHEDULES)
def test_transmit_sends_the_same(name):
    sent, payloads = send(SCHEDULES[name])
    found = nr.Cell(PRBS).transmit(SCHEDULES[name], payloads, SLOT)
    np.testing.assert_allclose(found, sent, atol=1e-6)


@pytest.mark.parametrize("is_precoded", [False, True])
@pytest.mark.parametrize("sizes", [(1, 0, 0), (2, 6, 0), (5, 30, 60)])
def test_control_information(sizes, is_precoded):
    require_package("sionna")
    grant = nr.Grant(7, 1, 12, uci=nr.Uci(*sizes))
    receiver = nr.Receiver([nr.User([0], "16qam")], PRBS, transform_precoding=is_precoded)
    sent = with_control(np.random.default_rng(0), receiver, 0, grant)
    grid = grid_of(receiver, [sent.scrambled], is_precoded)
    schedule = [nr.Pusch(grant, range(PRBS), transform_precoding=is_precoded)]
    cell = nr.Cell(PRBS)
    found = cell.transmit(schedule, [sent.payload], control=[sent.messages])
    np.testing.assert_allclose(found, grid, atol=1e-5)
    (block,) = cell.decode(arrived(grid, 20), schedule)
    assert all(delivered([block], [sent.payload]))
    for kind, message in sent.messages.items():
        assert getattr(block, kind).bits.tolist() == message.tolist()


def test_a_precoded_user_under_another():
    schedule = [pusch(1, range(1, 7), transform_precoding=True), pusch(2, range(3, 8), [2])]
    cell = nr.Cell(PRBS, rounds=1)
    payloads = payloads_for(schedule)
    grid = arrived(cell.transmit(schedule, payloads), 15, antennas=8)
    assert all(delivered(cell.decode(grid, schedule), payloads))


def test_cancelling_frees_a_user_on_nearly_the_same_channel(backend):
    schedule = [pusch(1, range(8), mcs=3), pusch(2, range(1, 8), [2], mcs=12)]
    sent, payloads = send(schedule)
    rng = np.random.default_rng(0)
    one, other = np.linalg.qr(gaussian(rng, 16, 2))[0].T
    channel = 4 * np.array([one, 0.99 * one + 0.14 * other])
    grid = (sent @ channel + gaussian(rng, *sent.shape[:2], 16)).astype("c8")
    before = grid.copy()
    for rounds, expected in (1, [True, False]), (2, [True, True]):
        blocks = nr.Cell(PRBS, rounds=rounds, backend=backend).decode(grid, schedule, SLOT)
        assert delivered(blocks, payloads) == expected
    np.testing.assert_array_equal(grid, before)


def test_decoded_data_cancel_what_the_dmrs_could_not_show(backend):
    """The strong user's channel changes after its only DMRS, in a way that no phase follows."""
    schedule = [pusch(1, range(8), dmrs=nr.Dmrs([2]), mcs=2), pusch(2, range(1, 8), [2], mcs=10)]
    sent, payloads = send(schedule)
    rng = np.random.default_rng(0)
    one, other = 4 * np.linalg.qr(gaussian(rng, 16, 2))[0].T
    change = (np.arange(14) - 2)[:, None, None] * other / 10
    grid = 3 * sent[..., :1] * (one + change) + sent[..., 1:] * other
    grid = (grid + 0.3 * gaussian(rng, *grid.shape)).astype("c8")
    for rounds, expected in (1, [True, False]), (2, [True, True]):
        blocks = nr.Cell(PRBS, rounds=rounds, backend=backend).decode(grid, schedule, SLOT)
        assert delivered(blocks, payloads) == expected


def test_24_layers_on_one_resource_block():
    both = [nr.Dmrs([2, 10], type=2, length=2, cdm_groups=3, n_scid=n) for n in (0, 1)]
    schedule = [pusch(n, range(8), [n % 12], both[n // 12], mcs=5) for n in range(24)]
    sent, payloads = send(schedule)
    grid = arrived(sent, 10, antennas=64)
    assert all(delivered(nr.Cell(PRBS).decode(grid, schedule, SLOT), payloads))


@pytest.mark.parametrize("name", ["side by side", "overlapping"])
def test_a_lost_packet_costs_only_its_antenna(backend, name):
    sent, _ = send(SCHEDULES[name])
    grid = arrived(sent, 30, antennas=6)
    cell = nr.Cell(PRBS, backend=backend)
    whole = [block.sinr_db for block in cell.decode(grid, SCHEDULES[name], SLOT)]
    grid[5, :, 1] = 0
    found = [block.sinr_db for block in cell.decode(grid, SCHEDULES[name], SLOT)]
    np.testing.assert_allclose(found, whole, atol=1)


def test_a_retransmission_on_other_resource_blocks():
    first = [pusch(1, range(4), mcs=20)]
    again = [nr.Pusch(nr.Grant(1, 1, 20, rv=2), range(4, 8))]
    sent, payloads = send(first)
    cell = nr.Cell(PRBS)
    blocks = cell.decode(arrived(sent, 4), first, SLOT)
    grid = arrived(send(again)[0], 4, seed=1)
    assert not blocks[0].ok and not cell.decode(grid, again, SLOT)[0].ok
    assert all(delivered(cell.decode(grid, again, SLOT, previous=blocks), payloads))


def test_a_silent_user_is_not_delivered_and_harms_nobody():
    schedule = SCHEDULES["overlapping"]
    sent, payloads = send(schedule)
    sent[..., 0] = 0
    blocks = nr.Cell(PRBS).decode(arrived(sent, 15, antennas=8), schedule, SLOT)
    assert (
        [bool(block.ok) for block in blocks] == delivered(blocks, payloads) == [False, True, True]
    )


@pytest.mark.parametrize(
    ("schedule", "cause"),
    [
        (
            [pusch(17, range(4)), pusch(18, range(3, 8), [0, 1])],
            r"RNTI 17\) and user 1 \(RNTI 18\) clash on resource block 3: they have port 0",
        ),
        ([pusch(17, range(9))], r"RNTI 17.*beyond carrier_prbs=8"),
        ([pusch(17, range(2), dmrs=nr.Dmrs([2]), second_hop=4)], "7 to 13 has no DMRS"),
        ([nr.Grant(17, 1, 0)], "list of nr.Pusch"),
    ],
)
def test_a_schedule_that_cannot_be_received(schedule, cause):
    with pytest.raises(ValueError, match=cause):
        nr.Cell(PRBS).decode(np.ones((14, 12 * PRBS, 4), "c8"), schedule)


def test_a_cell_and_its_schedule_pickle():
    cell, schedule = pickle.loads(pickle.dumps((nr.Cell(PRBS), SCHEDULES["hopping"])))
    sent, payloads = send(schedule)
    assert all(delivered(cell.decode(arrived(sent, 15), schedule, SLOT), payloads))
