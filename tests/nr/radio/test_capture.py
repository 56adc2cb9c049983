"""``Cell.decode_recording`` against what was sent."""

import tracemalloc

import numpy as np
import pytest
from captures import CENTRE, PRBS, RATE, entry, record, uneven_schedule
from reference import gaussian
from scipy import signal

from gpu_mimo import nr


def decoded(capture, rate=RATE, backend="auto", **changed):
    capture = capture._replace(**changed)
    cell = nr.Cell(PRBS, backend=backend)
    return [*cell.decode_recording(capture.samples, rate, CENTRE, capture.schedule)]


def payloads(found):
    return [each.block.payload.tobytes() if each.block.ok else None for each in found]


def test_on_every_back_end(backend):
    capture = record(uneven_schedule([4, 9]), hertz=2000)
    found = decoded(capture, backend=backend)
    assert payloads(found) == capture.payloads
    assert [each.scheduled for each in found] == capture.schedule
    np.testing.assert_allclose([x.block.frequency_offset for x in found], 2000, atol=60)


def test_a_drifting_clock_and_carrier_are_followed_across_the_frames_wrap(monkeypatch):
    monkeypatch.setattr("gpu_mimo.nr._capture.Capture._found_again", lambda *_: None)
    capture = record(uneven_schedule(range(4, 400, 5)), ppm=40, hertz=-900, hertz_a_second=3e4)
    found = decoded(capture)
    assert payloads(found) == capture.payloads
    np.testing.assert_allclose([each.start for each in found], capture.starts, atol=4)


def test_the_slots_are_found_again_after_a_long_silence():
    capture = record(uneven_schedule([4, 9, 14, 604, 609]), ppm=60)
    assert payloads(decoded(capture)) == capture.payloads


def test_a_recording_of_the_schedules_middle():
    capture = record(uneven_schedule(range(4, 200, 5)))
    part = capture.samples[:, capture.starts[30] - 500 : capture.starts[50]]
    with pytest.warns(UserWarning, match="40 slots, 15 lie before the recording and 15 after"):
        assert payloads(decoded(capture, samples=part)) == capture.payloads[30:50]


def test_a_schedule_that_repeats_in_each_frame():
    capture = record([entry(n, 17, range(8), 5) for n in range(4, 100, 20)])
    assert payloads(decoded(capture)) == capture.payloads


def test_retransmissions_combine_by_rnti_and_process():
    tries = [(17, 0), (17, 1), (18, 0)]
    schedule = [entry(0, 19, range(PRBS), 0)]
    for rv, first in (0, 3), (2, 12):
        schedule += [
            entry(first + n, rnti, range(8), 22, rv, harq=harq, new_data=not rv)
            for n, (rnti, harq) in enumerate(tries)
        ]
    capture = record(schedule, snr_db=4)
    assert payloads(decoded(capture))[1:] == [None, None, None, *capture.payloads[4:]]


def test_a_rate_that_fits_no_fft():
    capture = record(uneven_schedule([4, 9, 34]))
    samples = signal.resample_poly(capture.samples, 125, 96, axis=1)
    assert payloads(decoded(capture, 10e6, samples=samples)) == capture.payloads


def test_memory_does_not_grow_with_the_recording():
    peaks = []
    for slots in 100, 100, 400:
        capture = record([entry(n, 17, range(8), 5, harq=n % 2) for n in range(4, slots, 5)])
        tracemalloc.start()
        found = nr.Cell(PRBS).decode_recording(capture.samples, RATE, CENTRE, capture.schedule)
        assert all(each.block.ok for each in found)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    ("schedule", "cause"),
    [
        ([entry(4, 21, range(8), 5)], "DMRS are there, but no CRC is right"),
        ([entry(6, 17, range(8), 5)], "no DMRS was found"),
        ([entry(4, 17, range(8), 5), entry(4, 21, range(8), 5)], "frame 1022, slot 4: .* clash"),
    ],
)
def test_a_schedule_that_does_not_fit(schedule, cause):
    with pytest.raises(ValueError, match=cause):
        decoded(record([entry(4, 17, range(8), 5)]), schedule=schedule)


@pytest.mark.parametrize("ppm", [-30, 30])
def test_a_true_rate_a_little_off_the_standard_one(ppm):
    receiver = nr.Receiver([nr.User([0], "16qam")], PRBS, nr.Dmrs([2], n_id=1))
    pusch = nr.Pusch(nr.Grant(17, 1, 10), range(PRBS), dmrs=nr.Dmrs([2], n_id=1))
    exact = record([nr.Scheduled(0, 0, pusch)], snr_db=45).samples
    count = exact.shape[1]
    spectrum = np.fft.fftshift(np.fft.fft(exact), axes=1) / count
    step = 2j * np.pi * (1 + ppm * 1e-6) / count
    slow = signal.czt(spectrum, count, np.exp(step)) * np.exp(
        -step * (count // 2) * np.arange(count)
    )
    told, untold = (
        receiver.receive_samples(slow, rate, CENTRE).sinr_db[0]
        for rate in (RATE / (1 + ppm * 1e-6), RATE)
    )
    assert told > 40 > untold + 10


def test_two_layers_under_the_extended_prefix_are_found_where_they_are():
    users = [nr.User([0, 1], "qpsk")]
    receiver = nr.Receiver(users, 24, nr.Dmrs([2, 9]), spacing_khz=60, extended_prefix=True)
    rng = np.random.default_rng(0)
    for _ in range(5):
        grid = receiver.dmrs_grid()
        grid[receiver.data_mask] = gaussian(rng, receiver.data_mask.sum(), 2)
        spectrum = np.zeros((12, 512, 8), complex)
        spectrum[:, np.arange(288) - 144] = grid @ gaussian(rng, 2, 8)
        symbols = np.fft.ifft(spectrum, axis=1, norm="ortho")
        waves = np.hstack([symbols[:, -128:], symbols]).reshape(-1, 8).T
        samples = np.pad(waves, [(0, 0), (1000, 1000)])
        samples += 0.05 * gaussian(rng, *samples.shape)
        assert abs(receiver.receive_samples(samples, 30.72e6, 0).start - 1000) < 4
