"""A cell's recording over many slots, by an OFDM modulator written from TS 38.211 section 5."""

from typing import NamedTuple

import numpy as np
from reference import gaussian

from gpu_mimo import nr

PRBS = 18
SIZE = 256
RATE = SIZE * 30e3
CENTRE = 3.5e9
SLOT_LENGTH = 15 * SIZE
BEFORE = 7001
DMRS = nr.Dmrs(n_id=1)


class Capture(NamedTuple):
    samples: np.ndarray
    schedule: list
    payloads: list
    starts: list


def waves_of(grid, slot):
    """(antenna, time) from (symbol, subcarrier, antenna)."""
    prefixes = np.array([22] + [18] * 13)
    starts = np.cumsum(prefixes + SIZE) - SIZE + slot % 2 * SLOT_LENGTH
    spectrum = np.zeros((14, SIZE, grid.shape[2]), complex)
    spectrum[:, np.arange(12 * PRBS) - 6 * PRBS] = grid
    symbols = np.fft.ifft(spectrum, axis=1, norm="ortho")
    symbols *= np.exp(-2j * np.pi * CENTRE * starts / RATE)[:, None, None]
    return np.concatenate([np.r_[x[-n:], x] for x, n in zip(symbols, prefixes, strict=True)]).T


def entry(elapsed, rnti, prbs, mcs, rv=0, first_frame=1022, **harq):
    pusch = nr.Pusch(nr.Grant(rnti, 1, mcs, rv=rv), prbs, [rnti % 4], DMRS)
    return nr.Scheduled((first_frame + elapsed // 20) % 1024, elapsed % 20, pusch, **harq)


def uneven_schedule(elapsed, seed=0):
    """Two users, whose resource blocks and rates are new in each slot."""
    rng = np.random.default_rng(seed)
    schedule = []
    for n, each in enumerate(elapsed):
        border = int(rng.integers(4, 14))
        for rnti, prbs in (17, range(border + 2)), (18, range(border, PRBS)):
            schedule.append(entry(each, rnti, prbs, int(rng.integers(2, 18)), harq=n % 16))
    return schedule


def record(schedule, snr_db=20, ppm=0.0, hertz=0.0, hertz_a_second=0.0):
    """On four antennas. The slots drift by ``ppm``, and the carrier is ``hertz`` off."""
    rng = np.random.default_rng(1)
    cell = nr.Cell(PRBS)
    elapsed = [(x.frame - schedule[0].frame) % 1024 * 20 + x.slot for x in schedule]
    starts = [BEFORE + round(SLOT_LENGTH * each * (1 + ppm * 1e-6)) for each in elapsed]
    samples = np.zeros((4, starts[-1] + 2 * SLOT_LENGTH), "c8")
    payloads = []
    processes = {}
    for each, start in zip(schedule, starts, strict=True):
        key = (each.pusch.grant.rnti, each.harq)
        if each.new_data:
            processes[key] = rng.bytes(cell.codes([each.pusch])[0].size // 8)
        payloads.append(processes[key])
        grid = cell.transmit([each.pusch], [processes[key]], each.slot)
        gains = np.exp(2j * np.pi * (np.arange(4) * key[0] / 4 + rng.random()))
        samples[:, start : start + SLOT_LENGTH] += waves_of(grid * gains, each.slot)
    seconds = np.arange(samples.shape[1]) / RATE
    samples *= np.exp(2j * np.pi * (hertz + hertz_a_second * seconds / 2) * seconds)
    samples += 10 ** (-snr_db / 20) * gaussian(rng, *samples.shape)
    return Capture(samples, schedule, payloads, starts)
