"""From samples to the grid and the slot, against py3gpp's modulator and real recordings."""

import json
import sys
import tracemalloc

import numpy as np
import pytest
import reference as ref
import scipy.signal
from conftest import require_package
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian
from uplinks import CARRIER_HZ, Link

from gpu_mimo import nr

ONE_USER = [nr.User([0], "16qam")]
RECORDINGS = ["oai_qpsk_one_dmrs", "srsran_64qam_6prb", "srsran_qpsk_3prb"]


@pytest.mark.parametrize(("spacing", "slot"), [(15, 0), (15, 7), (30, 0), (30, 17)])
def test_demodulate_undoes_the_standards_modulator(spacing, slot):
    link = Link(prbs=11, antennas=2, slots=[slot], spacing_khz=spacing)
    samples = link.samples(300, after=9)
    grid = nr.demodulate(samples, link.sample_rate(512), CARRIER_HZ, 11, spacing, slot)
    assert grid.dtype == np.complex64
    assert_close(grid, ref.through(link.channel(), link.sent), 1e-5)


@pytest.mark.parametrize("late", [-10, 20])
def test_the_window_lies_inside_the_prefix(late):
    link = Link(ONE_USER, prbs=24, antennas=2)
    link.gains[:, 1:] = 0
    samples = np.roll(link.samples(60), late, axis=-1)
    rate = link.sample_rate(512)
    slot = link.receive(nr.demodulate(samples, rate, CARRIER_HZ, 24))
    assert link.delivered_db(slot) > 45
    assert_allclose(slot.delay[0], late / rate, atol=0.1e-6)


@pytest.mark.parametrize("offset", [-1 / 3, -0.07, 0, 0.2, 1 / 3])
@pytest.mark.parametrize("dmrs", [nr.Dmrs([2]), nr.Dmrs([2, 11]), nr.Dmrs([2, 10], length=2)])
def test_start_and_offset_are_found(offset, dmrs):
    link = Link(prbs=6, dmrs=dmrs, slots=[5], prb_start=9, carrier_prbs=24)
    slot = link.receive_samples(link.samples(30, before=9001, after=500, offset=offset))
    assert not any(link.errors(slot))
    assert 9001 <= slot.start[0] <= 9001 + 7  # the last path is 6 samples late
    assert_allclose(np.hstack(slot.frequency_offset), 30e3 * offset, atol=30)


@pytest.mark.parametrize(("prbs", "antennas", "snr_db"), [(1, 1, 15), (1, 4, 3), (4, 64, -12)])
def test_narrow_and_weak_users_are_found(prbs, antennas, snr_db):
    link = Link([nr.User([0])], prbs, antennas=antennas, slots=range(4), carrier_prbs=10)
    slot = link.receive_samples(link.samples(snr_db, 256, before=5000, after=3000), 256)
    assert_allclose(slot.start, 5000, atol=9)  # half a prefix
    assert slot.valid[0].all() and (link.delivered_db(slot) > 2).all()


FOUR_PILOTS = nr.Dmrs([2], type=2)


def narrow_link(antennas):
    """Sixty slots, each of one block that reaches the antennas at a mean power of 1."""
    link = Link([nr.User([0])], 1, FOUR_PILOTS, antennas, slots=np.arange(60) % 20)
    link.gains /= np.sqrt(np.mean(abs(link.channel()) ** 2, axis=(1, 2, 3, 4)))[:, None, None, None]
    return link


@pytest.mark.parametrize(("antennas", "snr_db"), [(1, 14), (32, 2)])
def test_a_lone_burst_is_found_by_four_pilots(antennas, snr_db):
    link = narrow_link(antennas)
    slot = link.receive_samples(link.samples(snr_db, 128, before=900, after=1100), 128)
    assert (abs(slot.start - 900) < 5).mean() > 0.8


@pytest.mark.parametrize("antennas", [1, 32])
def test_a_burst_of_another_slot_is_seldom_taken(antennas):
    link = narrow_link(antennas)
    samples = link.samples(14, 128, before=900, after=1100)
    link.slots = (link.slots + 1 + np.arange(60) // 20) % 20
    assert link.receive_samples(samples, 128).valid[0].any(axis=1).sum() <= 3


def test_a_stronger_partner_does_not_draw_the_search():
    link = Link([nr.User([0]), nr.User([1])], 8, slots=range(3))
    samples = link.samples(20, before=3000, after=3000, gain=np.array([1, 3]))
    slot = link.receive_samples(samples, users=link.users[:1])
    assert_allclose(slot.start, 3000, atol=9)
    assert_array_equal(slot.bits[0], link.bits[0])


@pytest.mark.parametrize("kind", [1, 2])
def test_a_slip_by_a_cover_codes_period_is_mended(kind, monkeypatch):
    link = Link(prbs=24, dmrs=nr.Dmrs([2, 11], type=kind))
    slipped = 700 - round(512 / (2 + 2 * kind))
    monkeypatch.setattr("gpu_mimo.nr._synchronization._search.coarse_start", lambda *_: None)
    monkeypatch.setattr("gpu_mimo.nr._synchronization._search.likeliest_start", lambda *_: slipped)
    assert 700 <= link.receive_samples(link.samples(0, before=700, after=300)).start[0] <= 706


def test_a_given_start_is_kept():
    link = Link(prbs=8, slots=[1, 2])
    slot = link.receive_samples(link.samples(before=700, after=20, offset=0.1), start=[690, 705])
    assert slot.start.tolist() == [690, 705] and not any(link.errors(slot))
    assert_allclose(np.diff(slot.delay[0]), -15 / link.sample_rate(512), atol=0.15e-6)


@pytest.mark.parametrize("antennas", [1, 8])
@pytest.mark.parametrize("kind", ["noise", "silence", "nan", "another slot"])
def test_a_recording_without_the_slot_gives_an_erased_one(antennas, kind):
    link = Link(ONE_USER, 4, antennas=antennas, slots=[3, 4, 5, 6])
    samples = link.samples(20, before=2000, after=2000)
    link.slots += 7
    others = {"noise": link.noise(0, *samples.shape), "silence": 0, "nan": np.nan}
    samples[...] = others.get(kind, samples)
    slot = link.receive_samples(samples)
    assert not slot.valid[0].any() and not slot.llrs[0].any()
    assert (slot.start == -(2**63)).all()
    assert np.isnan([slot.delay, slot.delay_spread, slot.frequency_offset, slot.doppler]).all()


@pytest.mark.filterwarnings("ignore:a slot's number comes round")
def test_memory_does_not_grow_with_the_recording():
    link = Link(ONE_USER, 4, antennas=2)
    peaks = []
    for length in 20_000, 20_000, 1_000_000:
        samples = link.samples(before=length)
        tracemalloc.start()
        slot = link.receive_samples(samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert not any(link.errors(slot))
    assert peaks[2] - peaks[1] < samples.nbytes / 200


@pytest.mark.emulated
def test_cupy_samples_stay_on_the_device(machine):
    cupy = sys.modules["cupy"]
    link = Link(ONE_USER, 2, antennas=2)
    samples = link.samples(before=300, offset=0.1)
    slot = link.receive_samples(cupy.asarray(samples), backend="cuda")
    assert_array_equal(slot.bits[0].get(), link.bits[0])
    assert slot.start.get() == link.receive_samples(samples, backend="numpy").start
    radio = (link.sample_rate(512), CARRIER_HZ, 2)
    grid = nr.demodulate(cupy.asarray(samples), *radio)
    assert_close(grid.get(), nr.demodulate(samples, *radio), 1e-5)


def test_tensors_give_tensors():
    require_package("torch")
    import torch

    link = Link(ONE_USER, 2, antennas=2)
    samples = torch.from_numpy(link.samples(before=300))
    slot = link.receive_samples(samples)
    assert torch.equal(slot.bits[0], torch.from_numpy(link.bits[0]))
    assert isinstance(slot.start, torch.Tensor)
    assert isinstance(nr.demodulate(samples, link.sample_rate(512), 0, 2), torch.Tensor)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_rate": 3.84e6}, "too small for the (carrier's 240|allocation)"),
        ({"sample_rate": np.nan}, "sample_rate"),
        ({"frequency": None}, "frequency"),
        ({"samples": np.zeros((2, 7000), "c8")}, "too few samples: a slot has 7680"),
        ({"samples": np.zeros((8000, 2), "c8")}, "last axis, which is time"),
        ({"samples": np.zeros(8000, "c8")}, r"samples\[None\]"),
        ({"samples": np.zeros((2, 8000))}, "must be complex"),
        ({"slot": 20}, "from 0 to 19"),
    ],
)
def test_bad_calls(change, message):
    samples = gaussian(np.random.default_rng(0), 2, 8000)
    arguments = {"samples": samples, "sample_rate": 15.36e6, "frequency": 0, **change}
    with pytest.raises(ValueError, match=message):
        nr.Receiver(ONE_USER, 20).receive_samples(**arguments)
    with pytest.raises(ValueError, match=message):
        nr.demodulate(**arguments, prbs=20)


def test_demodulate_does_not_resample():
    with pytest.raises(ValueError, match=r"fits no FFT.*multiple of 3.84e.06 Hz"):
        nr.demodulate(np.zeros((2, 12000), "c8"), 20e6, 0, prbs=20)


@pytest.mark.parametrize(
    ("rate", "detuning"), [(15.36e6, 1.7e6), (20e6, 0), (25e6, -4e6), (2.5e6, -2.43e6)]
)
def test_other_rates_and_tunings(backend, rate, detuning):
    link = Link(ONE_USER, 3, antennas=2, prb_start=4, carrier_prbs=24)
    own_rate = link.sample_rate(512)
    samples = link.samples(45, before=1536, after=1536 * 2, offset=0.05)
    # By Fourier's interpolation, which shares nothing with the receiver's filter.
    samples = scipy.signal.resample(samples, 4 * samples.shape[-1], axis=-1)
    samples *= np.exp(-2j * np.pi * detuning * np.arange(samples.shape[-1]) / (4 * own_rate))
    samples = scipy.signal.resample(samples, round(0.8e-3 * rate), axis=-1).astype("c8")
    radio = {"sample_rate": rate, "frequency": CARRIER_HZ, "tuned_to": CARRIER_HZ + detuning}
    slot = link.receiver(backend).receive_samples(samples, **radio)
    assert link.delivered_db(slot) > 33
    assert_allclose(slot.start / rate, 1e-4 + 0.2e-6, atol=0.45e-6)
    given = link.receiver(backend).receive_samples(samples, **radio, start=round(1e-4 * rate))
    assert given.start == round(1e-4 * rate) and link.delivered_db(given) > 33


@pytest.mark.parametrize("is_precoded", [False, True])
def test_every_slot_of_a_long_recording(backend, is_precoded):
    dmrs = nr.Dmrs([2, 7, 11])
    link = Link(ONE_USER, 2, dmrs, antennas=2, slots=[0] * 4, transform_precoding=is_precoded)
    slots = link.samples(300, size=128)
    starts = [0, 1920, 7013, 11000]
    samples = link.noise(30, 2, 12920)
    for start, slot, gain in zip(starts, slots, [1, 3, 0.5, 1], strict=True):
        samples[:, start : start + 1920] += gain * slot
    found = list(link.receiver(backend).receive_all(samples, link.sample_rate(128), CARRIER_HZ))
    assert_allclose([slot.start for slot in found], starts, atol=2)
    assert all(slot.valid[0].all() for slot in found)
    if not is_precoded:
        assert_array_equal([slot.bits[0] for slot in found], link.bits[0])


def test_a_long_recording_says_that_it_may_hold_more():
    link = Link(ONE_USER, 2, antennas=2)
    with pytest.warns(UserWarning, match="receive_all"):
        link.receive_samples(link.samples(size=128, before=40000), 128)


def test_a_start_beyond_the_recording():
    with pytest.raises(ValueError, match="cannot begin at start=5000"):
        Link().receive_samples(np.zeros((1, 2, 8000), "c8"), start=5000)


@pytest.mark.parametrize("steps", [-7, 1, 2, 14, 21])
def test_a_wrong_carrier_is_recovered_from_and_reported(steps):
    link = Link(ONE_USER, 6, nr.Dmrs([2, 7, 11]), antennas=1)
    samples = link.samples(30, before=300, after=200, offset=0.02)
    right = link.delivered_db(link.receive_samples(samples))
    with pytest.warns(UserWarning, match="phase steps by .* is frequency"):
        slot = link.receiver().receive_samples(samples, 15.36e6, CARRIER_HZ + 15e3 * steps)
    assert link.delivered_db(slot) > right - 0.5


def test_the_extended_prefix_belongs_to_60_khz():
    with pytest.warns(UserWarning, match="only at 60 kHz"):
        nr.Receiver(ONE_USER, 1, nr.Dmrs([2]), extended_prefix=True)
    with pytest.warns(UserWarning, match="only at 60 kHz"):
        nr.demodulate(np.zeros((1, 7680), "c8"), 15.36e6, 0, 1, extended_prefix=True)


@pytest.mark.parametrize("name", RECORDINGS)
def test_real_cells(backend, data, name):
    cell = json.loads((data / "pusch/slots.json").read_text())[f"{name}.fc32"]
    samples = np.fromfile(data / f"pusch/{name}.fc32", np.complex64)[None]
    place = ("prbs", "prb_start", "carrier_prbs", "symbol_start", "symbol_count", "spacing_khz")
    receiver = nr.Receiver(
        [nr.User([0], cell["modulation"])],
        dmrs=nr.Dmrs(cell["dmrs_symbols"], n_id=cell["n_id"]),
        backend=backend,
        **{key: cell[key] for key in place},
    )
    slot = receiver.receive_samples(samples, cell["sample_rate"], cell["frequency"], cell["slot"])
    bits = np.unpackbits(np.frombuffer(bytes.fromhex(cell["bits"]), np.uint8))
    assert_array_equal(slot.bits[0], bits)
    assert abs(slot.start - cell["start"]) <= 2

    sent = [ref.point(label) for label in bits.reshape(-1, ref.WIDTHS[cell["modulation"]])]
    delivered = -10 * np.log10(np.mean(abs(slot.symbols[0] - sent) ** 2))
    assert delivered > cell["sinr_db"] - 1
    assert abs(slot.sinr_db[0] - delivered) < 2


@pytest.mark.parametrize("name", RECORDINGS)
def test_the_example(data, script, name):
    assert "0 bit errors in" in script("examples/pusch.py", data / f"pusch/{name}.fc32")


def test_a_tone_on_a_pilot_does_not_hide_the_slot(backend):
    for seed in range(5):
        link = Link([nr.User([0], "qpsk")], 8, antennas=2, seed=seed)
        samples = link.samples(10, before=3000, after=3000)
        samples += 16 * np.exp(2j * np.pi * 6 / 512 * np.arange(samples.shape[-1]))
        assert abs(link.receive_samples(samples, backend=backend).start[0] - 3000) < 20
