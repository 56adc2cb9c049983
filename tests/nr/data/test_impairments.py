"""What real radios do to a slot. The receiver copes with it, or says that it did not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import assert_close, gaussian
from uplinks import SYMBOL_RATE, Link

from gpu_mimo import nr


def one_user(modulation="64qam", prbs=8, dmrs=None, antennas=4, slots=range(4)):
    return Link([nr.User([0], modulation)], prbs, dmrs, antennas, slots)


def assert_honest(link, slot):
    """The promise of docs/nr.md. An SINR of 0 dB or less says that nothing can be trusted.

    Erasing would keep that promise too, so every user must still be there.
    """
    for user, said in enumerate(slot.sinr_db):
        assert (slot.valid[user].mean(axis=-1) > 0.9).all()
        assert (said <= np.maximum(link.delivered_db(slot, user) + 3, 0)).all(), said


def assert_delivers(link, slot, decibels):
    assert_honest(link, slot)
    assert slot.valid[0].mean() > 0.95
    assert (link.delivered_db(slot) > decibels).all(), link.delivered_db(slot)


def by_symbol(values):
    return np.asarray(values, np.complex64)[..., None, None]


def untold_carrier(link, grid):
    return grid * by_symbol(np.exp(-2j * np.pi * 3427.5e6 * 1096 / 30.72e6 * np.arange(14)))


def aliased_offset(link, grid):
    return grid * by_symbol(np.exp(-2j * np.pi * 2200 / SYMBOL_RATE * np.arange(14)))


def burst(link, grid):
    grid[:, 5:7] += link.noise(5, *grid[:, 5:7].shape)
    return grid


def narrow_burst(link, grid):
    grid[:, 4:9, 12:24] += link.noise(-10, *grid[:, 4:9, 12:24].shape)
    return grid


def gain_step(link, grid):
    return grid * by_symbol(np.where(np.arange(14) < 6, 1, 1.6))


def phase_step(link, grid):
    return grid * by_symbol(np.exp(1j * (np.arange(14) > 12) * 0.6))


def dropout(link, grid):
    grid[:, 7] = link.noise(30, *grid[:, 7].shape)
    return grid


FAULTS = [untold_carrier, aliased_offset, burst, narrow_burst, gain_step, phase_step, dropout]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam", "256qam"])
@pytest.mark.parametrize("dmrs", [nr.Dmrs([2]), nr.Dmrs([2, 11])])
def test_the_reported_sinr_is_never_far_too_high(fault, modulation, dmrs):
    link = one_user(modulation, dmrs=dmrs)
    assert_honest(link, link.receive(fault(link, link.grid(30))))


@pytest.mark.parametrize(
    ("fault", "least"), [(burst, 0.8), (narrow_burst, 0.65), (phase_step, 0.9), (dropout, 0.88)]
)
def test_what_a_fault_spares_is_kept(fault, least):
    link = one_user()
    slot = link.receive(fault(link, link.grid(30)))
    assert (information(slot.llrs[0], link.bits[0]) > least).all()


def test_one_wild_symbol_is_not_trusted(backend):
    link = one_user(prbs=4, slots=[0])
    grid = link.grid(30)
    grid[:, 5, 40] *= -3 / abs(link.sent[0, 5, 40, 0])
    variance = link.receive(grid, backend).noise_var[0].reshape(12, -1)
    assert variance[4, 40] > 1 and np.delete(variance, 4, axis=0).max() < 0.01


def test_a_burst_spoils_only_its_own_symbols(backend):
    link = one_user(prbs=4, slots=[0])
    variance = link.receive(burst(link, link.grid(30)), backend).noise_var[0].reshape(12, -1)
    is_hit = np.isin(np.arange(12), [4, 5])
    assert variance[is_hit].min() > 0.02 and variance[~is_hit].mean() < 1e-3


@pytest.mark.parametrize("hertz", [-900, 200])
def test_one_dmrs_copes_with_an_offset(backend, hertz):
    link = one_user(prbs=4, dmrs=nr.Dmrs([2]), slots=[0])
    slot = link.receive(link.grid(30, hertz=hertz), backend)
    assert_delivers(link, slot, 30)
    assert_allclose(slot.frequency_offset[0], hertz, atol=10)


@pytest.mark.parametrize("method", ["mmse", "mmse-sic", "ep"])
def test_each_layers_own_phase_is_followed(method):
    link = Link(prbs=8, dmrs=nr.Dmrs([2]))
    slot = link.receive(link.grid(30, hertz=np.array([300, 300, -400, 700])), method=method)
    assert not any(link.errors(slot))
    assert_honest(link, slot)


def test_phase_noise_costs_little():
    link = one_user()
    grid = link.grid(25)
    steady = link.delivered_db(link.receive(grid))
    wander = np.cumsum(link.rng.normal(size=(4, 14)), axis=1) * 0.1
    assert_delivers(link, link.receive(grid * by_symbol(np.exp(1j * wander))), steady - 1.5)


def test_a_wrong_modulation_keeps_the_symbols():
    link = one_user("256qam")
    slot = link.receive(link.grid(40), users=[nr.User([0], "qpsk")])
    assert slot.valid[0].all() and (link.delivered_db(slot) > 35).all()
    assert (slot.sinr_db[0] < 10).all()


def test_an_undeclared_partner_is_interference(backend):
    link = Link([nr.User([0], "16qam"), nr.User([1], "16qam")], 4)
    assert_delivers(link, link.receive(link.grid(30), backend, users=link.users[:1]), 20)


@pytest.mark.parametrize(("prbs", "antennas"), [(1, 4), (1, 32), (4, 2), (9, 4), (16, 8)])
@pytest.mark.parametrize("snr_db", [5, 30])
def test_absent_ports_and_wrong_slots_are_seldom_accepted(prbs, antennas, snr_db):
    link = one_user("qpsk", prbs, antennas=antennas, slots=np.arange(300) % 20)
    grid = link.grid(snr_db)
    others = (link.slots + 1 + np.arange(300) // 20) % 20
    for port, number in (1, link.slots), (2, link.slots), (0, others):
        slot = nr.Receiver([nr.User([port])], prbs).receive(grid, number)
        assert slot.valid[0].any(axis=1).sum() <= 8  # one in a hundred exceeds this once in 300


@pytest.mark.parametrize("value", [0, np.nan])
def test_an_erased_subcarrier_spoils_no_other(backend, value):
    link = one_user("256qam", 4, slots=[0])
    grid = link.grid(35, late=1e-6)
    whole = link.delivered_db(link.receive(grid, backend))
    grid[:, :, 18] = value
    assert_delivers(link, link.receive(grid, backend), whole - 1)


def test_antennas_may_differ_in_gain(backend):
    link = one_user("16qam", 12, slots=[0])
    grid = link.grid(15)
    equal = link.delivered_db(link.receive(grid, backend))
    gains = np.array([1, 0.3, 0.1, 10], np.float32)
    assert_delivers(link, link.receive(grid * gains, backend), equal - 0.5)


def test_a_noisy_antenna_does_not_dim_the_others(backend):
    link = one_user("16qam", 12, slots=[0])
    grid = link.grid(15)
    without = link.delivered_db(link.receive(grid[..., :3], backend))
    grid[..., 3] += 5 * gaussian(link.rng, *grid.shape[:-1])
    slot = link.receive(grid, backend)
    assert_delivers(link, slot, without - 0.5)
    assert slot.sinr_db[0] > link.delivered_db(slot) - 2


def information(llrs, bits):
    """What a decoder gets from each bit: 1 at best, 0 if erased, and less if sure and wrong."""
    return 1 - np.logaddexp(0, (2.0 * bits - 1) * llrs).mean(axis=-1) / np.log(2)


@pytest.mark.parametrize("method", ["mmse", "mmse-sic"])
@pytest.mark.parametrize("decibels", [-4.77, -3, 3])
def test_a_dmrs_at_the_wrong_power_costs_little(backend, method, decibels):
    link = one_user(prbs=6, slots=[0])
    grid = link.grid(30)
    grid[:, ~link.data] *= 10 ** (decibels / 20)
    slot = link.receive(grid, backend, method=method)
    assert_delivers(link, slot, 28)
    assert slot.sinr_db[0] > 26
    assert_close(slot.channel, link.channel(), 0.05)


def test_noise_on_the_data_alone_is_not_taken_for_a_gain():
    link = one_user("qpsk", 12, antennas=1)
    link.gains[:] = np.eye(4)[0][:, None, None]
    grid = link.grid(30)
    grid[:, link.data] += link.noise(2, *grid[:, link.data].shape)
    slot = link.receive(grid)
    assert_allclose((slot.symbols[0] * link.symbols[0].conj()).mean(axis=1), 1, atol=0.06)
    assert_allclose(slot.sinr_db[0], 2, atol=1.5)


@pytest.mark.parametrize(("modulation", "snr_db"), [("64qam", 10), ("256qam", 17)])
def test_control_information_on_the_corner_points_costs_nothing(modulation, snr_db):
    link = one_user(modulation, 4, slots=range(20))
    plain = link.receive(link.grid(snr_db)).sinr_db[0]
    taken = link.sent[:, 3, ::2]
    taken[:] = (np.sign(taken.real) + 1j * np.sign(taken.imag)) * link.symbols[0].real.max()
    assert (plain - link.receive(link.grid(snr_db)).sinr_db[0]).mean() < 0.15


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 10), ("16qam", 16), ("256qam", 28)])
def test_one_clean_block_is_not_called_lost(modulation, snr_db):
    link = one_user(modulation, 1, nr.Dmrs([2]), antennas=1, slots=np.arange(1000) % 20)
    link.gains[:] = np.eye(4)[0][:, None, None]
    slot = link.receive(link.grid(snr_db))
    assert (information(slot.llrs[0], link.bits[0]) < 0.6).sum() <= 1


def test_qpsk_is_not_turned_onto_a_ring_of_16qam(backend):
    link = one_user("qpsk", 3, slots=[0])
    slot = link.receive(link.grid(30), backend, users=[nr.User([0], "16qam")])
    assert link.delivered_db(slot) > 25 and slot.sinr_db[0] < 15


def test_only_a_declared_partner_casts_doubt_on_a_late_user(backend):
    users = [nr.User([port], "qpsk") for port in (0, 2, 3)]
    link = Link(users, 6)
    slot = link.receive(link.grid(20, late=np.array([4.6e-6, 0, 0])), backend)
    assert slot.sinr_db[0] > 15 and not link.errors(slot)[0]
    slot = link.receive(link.grid(20, late=np.array([0, -3.7e-6, -3.7e-6])), backend)
    assert_honest(link, slot)


def test_a_user_at_the_cells_edge_is_seldom_erased():
    link = one_user("qpsk", 1, slots=np.arange(500) % 20)
    link.gains /= np.sqrt(np.mean(abs(link.channel()) ** 2, axis=(1, 2, 3, 4)))[:, None, None, None]
    assert link.receive(link.grid(-5)).valid[0].any(axis=1).mean() > 0.92
    assert link.receive(link.noise(0, 500, 14, 12, 4)).valid[0].any(axis=1).mean() < 0.02


@pytest.mark.parametrize("hertz", [-900, 350])
def test_one_dmrs_follows_an_offset_where_noise_blurs_the_points(backend, hertz):
    link = Link([nr.User([0], "16qam")], 6, nr.Dmrs([2]), antennas=8)
    slot = link.receive(link.grid(-1, hertz=hertz), backend)
    assert abs(slot.frequency_offset[0] - hertz) < 100
    assert link.delivered_db(slot) > link.delivered_db(link.receive(link.grid(-1))) - 0.5


@pytest.mark.parametrize("snr_db", [15, 35])
def test_white_noise_is_not_taken_for_interference_at_the_edges(backend, snr_db):
    """A fit leaves fewer independent samples there, which look like fewer directions."""
    users = [nr.User([port], "16qam") for port in range(8)]
    link = Link(users, 5, nr.Dmrs([2, 10], length=2), antennas=64)
    grid = link.grid(snr_db)
    as_white = link.receive(grid, backend, reject_interference=False)
    assert_allclose(link.receive(grid, backend).symbols[0], as_white.symbols[0], atol=1e-5)
