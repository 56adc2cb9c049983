"""The 5G receiver, on a transmitter that is written here from the standard, on every back end."""

import pickle
import tracemalloc

import numpy as np
import pytest
from conftest import on_cpus
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian
from uplinks import USERS, Link

import gpu_mimo as gm
from gpu_mimo import nr


@pytest.mark.parametrize("method", ["zf", "mmse", "mmse-sic", "ep"])
def test_users_with_their_own_layers_and_modulations(backend, method):
    link = Link(prbs=1 if method == "ep" else 3, slots=(3, 19))
    slot = link.receive(link.grid(), backend, method=method)
    assert link.errors(slot) == [0, 0, 0]
    for llrs, bits, quantized in zip(slot.llrs, link.bits, slot.quantized_llrs(0.1), strict=True):
        assert_array_equal(llrs < 0, bits)
        assert_array_equal(quantized, np.rint(llrs * 0.1).clip(-127, 127))


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_every_back_end_gives_the_same(backend, dtype):
    link = Link(prbs=11, dmrs=nr.Dmrs([2, 7, 11]), antennas=5)
    grid = link.grid(10, hertz=200).astype(dtype)
    grid[:, :, :48] += gaussian(link.rng, 14, 48, 1) * gaussian(link.rng, 5)
    found = link.receive(grid, backend)
    expected = link.receive(grid, "numpy")
    assert found.llrs[0].dtype == np.finfo(dtype).dtype
    assert_close(found.channel, expected.channel, 1e-4)
    for field in "llrs", "sinr_db", "frequency_offset":
        assert_close(np.hstack(getattr(found, field)), np.hstack(getattr(expected, field)), 1e-3)


@pytest.mark.parametrize(
    ("dmrs", "ports", "options"),
    [
        (nr.Dmrs([2], cdm_groups=1), [1, 0], {}),
        (nr.Dmrs([2, 10], length=2), range(8), {"prb_start": 2, "carrier_prbs": 9}),
        (nr.Dmrs([3, 9], type=2, cdm_groups=2), [3, 0, 1], {"symbol_start": 3, "symbol_count": 8}),
        (
            nr.Dmrs([2, 8], type=2, length=2, cdm_groups=3),
            range(12),
            {"extended_prefix": True, "spacing_khz": 60},
        ),
        (nr.Dmrs([2, 5, 8, 11], n_id=77), [2], {"carrier_start": 100}),
    ],
)
@pytest.mark.parametrize("prbs", [1, 5])
def test_configurations(dmrs, ports, options, prbs):
    link = Link([nr.User([port], "16qam") for port in ports], prbs, dmrs, 32, **options)
    assert not any(link.errors(link.receive(link.grid())))


@pytest.mark.parametrize("kind", [1, 2])
def test_offsets_and_unequal_users(kind):
    link = Link([nr.User([n], "16qam") for n in range(4)], 12, nr.Dmrs(type=kind), 16)
    late = np.array([-1.5e-6, 0, 1.9e-6, 0.7e-6])
    hertz = np.array([400, -300, 0, 150])
    imperfect = {"late": late, "hertz": hertz, "gain": np.array([10, 1, 1, 10])}
    slot = link.receive(link.grid(12, **imperfect))
    assert not any(link.errors(slot))
    assert_allclose(np.hstack(slot.delay), late + 0.19e-6, atol=0.1e-6)
    assert_allclose(np.hstack(slot.frequency_offset), hertz, atol=15)
    assert_allclose(slot.noise_power, 10**-1.2, rtol=0.15)
    truth = gm.Detector("mmse").detect(link.channel(**imperfect), link.grid(), 10**-1.2).noise_var
    loss = -10 * np.log10(truth.mean(axis=(0, 1, 2))) - np.hstack(slot.sinr_db)
    assert (loss > 0).all() and (loss < 1.2).all()


@pytest.mark.parametrize("snr_db", [-5, 10, 30])
@pytest.mark.parametrize("dmrs", [nr.Dmrs([2]), nr.Dmrs([2, 11])])
def test_the_variance_counts_the_estimates_error(snr_db, dmrs):
    link = Link(prbs=8, dmrs=dmrs, antennas=16, slots=range(4))
    slot = link.receive(link.grid(snr_db))
    error = slot.symbols[0] - link.sent[:, link.data, :2].reshape(4, -1)
    assert np.mean(abs(error) ** 2 / slot.noise_var[0]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("decibels", [10, 40])
def test_an_interferer_is_rejected(decibels):
    link = Link([nr.User([n], "16qam") for n in (0, 2)], 6, antennas=32)
    grid = link.grid(10)
    clean = link.receive(grid)
    assert_array_equal(clean.llrs, link.receive(grid, reject_interference=False).llrs)
    jammer = gaussian(link.rng, 14, 72, 1) * gaussian(link.rng, 32)
    grid += np.float32(10 ** (decibels / 20 - 0.5)) * jammer
    assert not any(link.errors(link.receive(grid)))
    assert all(link.errors(link.receive(grid, reject_interference=False)))


def test_bad_samples_erase_what_they_touch(backend):
    link = Link()
    grid = link.grid()
    grid[0, 5, 7, 2] = np.nan  # data
    grid[0, 9, :, 0] = np.inf
    grid[0, 2, :, 1] = np.nan  # pilots that others stand in for
    grid[0, [2, 11], 4, 3] = np.nan
    grid[..., 6] = 0  # dead antennas
    grid[..., 7] = np.nan
    grid[0, :, 24:] = np.nan
    slot = link.receive(grid, backend)
    touched = np.zeros(link.data.shape, bool)
    touched[5, 7] = touched[9] = touched[:, 24:] = True
    assert_array_equal(slot.valid[2][0], ~touched[link.data])
    assert all(np.isfinite(llrs).all() for llrs in slot.llrs)
    assert_array_equal(
        np.sign(slot.llrs[2]), (1 - 2.0 * link.bits[2]) * np.repeat(slot.valid[2], 2)
    )


@pytest.mark.parametrize(("antennas", "prbs"), [(4, 1), (8, 3), (32, 20)])
@pytest.mark.parametrize("snr_db", [0, 30])
def test_a_silent_user_is_erased(antennas, prbs, snr_db):
    link = Link(prbs=prbs, antennas=antennas, slots=range(5))
    slot = link.receive(link.grid(snr_db, gain=np.array([1, 1, 0, 1])))
    assert not slot.valid[1].any() and not slot.llrs[1].any() and (slot.sinr_db[1] == -np.inf).all()
    assert slot.valid[0].mean() > 0.7 if prbs == 1 else slot.valid[0].all() and slot.valid[2].all()


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_slot_with_nothing_in_it(backend, value):
    link = Link(slots=(0, 1))
    grid = link.grid()
    grid[0] = value
    slot = link.receive(grid, backend)
    assert not slot.valid[0][0].any() and not slot.llrs[0][0].any()
    assert_array_equal(slot.bits[0][1], link.bits[0][1])


@pytest.mark.parametrize(("gain", "snr_db"), [(1e-15, 30), (1e15, 30), (1, 300)])
def test_scale_and_no_noise(gain, snr_db):
    link = Link()
    assert not any(link.errors(link.receive(link.grid(snr_db) * np.float32(gain))))


@on_cpus
def test_batches(backend, monkeypatch):
    link = Link(slots=range(6))
    grid = link.grid(10)
    receiver = nr.Receiver(**link.settings, backend=backend)
    alone = receiver.receive(grid[4], 4)
    monkeypatch.setattr("gpu_mimo.nr._backends._HOST_BYTES", 600_000)
    monkeypatch.setattr("gpu_mimo.nr._equalization._equalizer._HOST_BYTES", 1)
    together = receiver.receive(grid.reshape(2, 3, *grid.shape[1:]), link.slots.reshape(2, 3))
    assert alone.sinr_db[0].shape == () and together.channel.shape == (2, 3, 14, 36, 8, 4)
    assert_close(together.llrs[1][1, 1], alone.llrs[1], 1e-4)
    assert receiver.receive(grid[:0]).llrs[1].shape == (0, len(alone.llrs[1]))


def test_the_widest_slot_needs_little_memory():
    receiver = nr.Receiver(
        [nr.User(range(4)), nr.User(range(4, 8))], 273, nr.Dmrs([2, 10], length=2)
    )
    grid = gaussian(np.random.default_rng(0), 14, 3276, 64)
    grid[..., 0] *= 10
    tracemalloc.start()
    llrs = receiver.receive(grid).llrs
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert llrs[0].shape == (10 * 3276 * 4 * 2,) and peak < 256e6


def receive(shape, slot=0, **options):
    return nr.Receiver(USERS, 2, **options).receive(np.zeros(shape), slot)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nr.Receiver([nr.User([0, 1]), nr.User([1])], 2), "users 0 and 1 both have port 1"),
        (lambda: nr.Receiver([nr.User([0]), nr.User([1], n_id=3)], 2), "one DMRS scrambling"),
        (lambda: nr.Receiver(USERS, 2, nr.Dmrs(cdm_groups=1)), "port 2 is in CDM group 1"),
        (lambda: nr.Receiver([nr.User([4])], 2), "ports 0 to 3, not 4"),
        (lambda: nr.Receiver(USERS, 2, symbol_count=11), "within the allocated symbols, 0 to 10"),
        (lambda: nr.Receiver(USERS, 2, nr.Dmrs([0]), symbol_count=1), "no resource element"),
        (lambda: nr.Receiver(USERS, 2, prb_start=4, carrier_prbs=5), "at least 6"),
        (lambda: nr.Receiver(USERS, 2, frequency_hopping=True), "not support frequency hopping"),
        (lambda: nr.Receiver([], 2), "one or more"),
        (lambda: nr.User([0], "bpsk"), "transform precoding"),
        (lambda: nr.Dmrs([2, 3], length=2), "where each DMRS of length 2 begins"),
        (lambda: nr.Dmrs(cdm_groups=3), "from 1 to 2"),
        (lambda: nr.dmrs_symbols(3, type_a_position=3), "type_a_position=2"),
        (lambda: nr.cyclic_prefixes(100), "whole numbers"),
        (lambda: receive((14, 36, 4)), r"24 subcarriers.*\(14, 36, 4\).*carrier_prbs"),
        (lambda: receive((4, 14, 24)), "14 symbols"),
        (lambda: receive((14, 24, 4), 20), "from 0 to 19"),
        (lambda: receive((3, 14, 24, 4), [1, 2]), "does not broadcast"),
        (lambda: receive((14, 24, 2), method="zf"), "4 layers with 2 antennas"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_demo(command):
    out = command("demo", "--uplink", "--subcarriers", 96, "--antennas", 32, "--modulation", "qpsk")
    rows = np.array([line.split()[:-2] for line in out.splitlines()[8:]], float)
    assert "24 of 24 blocks arrive" in out
    assert out.count(" ok ") == 8
    assert len(rows) == 8 and not rows[:, -1].any()
    assert_allclose(rows[:, 2] - rows[:, 1], 10 * np.log10(32 - 8), atol=2.5)  # the array's gain
    assert "12 layers" in command("demo", "--uplink", "--users", 13, fails=True)


def test_a_receiver_pickles_as_its_settings():
    link = Link(prbs=51, prb_start=1, carrier_prbs=52)
    receiver = link.receiver("numpy", method="ep", iterations=3)
    grid = link.grid()
    slot = receiver.receive(grid)
    pickled = pickle.dumps(receiver)
    assert len(pickled) < 2000
    assert_array_equal(pickle.loads(pickled).receive(grid).llrs[0], slot.llrs[0])
    assert_array_equal(pickle.loads(pickle.dumps(slot)).llrs[0], slot.llrs[0])
