"""The receiver's kernels against its array code."""

import numpy as np
import pytest
from conftest import on_kernels
from numpy.testing import assert_allclose
from reference import assert_close, gaussian
from uplinks import USERS, Link

from gpu_mimo import nr


def jammed(link, grid):
    grid += gaussian(link.rng, *grid.shape[:3], 1) * gaussian(link.rng, grid.shape[-1])


def partly_jammed(link, grid):
    jammed(link, grid[:, :, :36])


def unequal(link, grid):
    grid *= np.geomspace(0.2, 5, grid.shape[-1], dtype="f4")


def damaged(link, grid):
    grid[..., 1] = np.nan
    grid[:, :, 5] = 0
    grid[:, link.settings["dmrs"].symbols[0], :, 2] = np.inf
    grid[:, :, -12:] = np.nan


def dropped(link, grid):
    grid[:, 5, 12:, 1] = 0
    grid[:, 8, :12, 2:4] = 0


def jammed_and_dropped(link, grid):
    jammed(link, grid)
    dropped(link, grid)


def hit(link, grid):
    grid[:, 6, :20] += gaussian(link.rng, *grid[:, 6, :20].shape)
    grid[:, 13] *= 1j**0.4


def unboosted(link, grid):
    grid[:, ~link.data] *= 0.5**0.5


def untold(link, grid):
    grid *= np.exp(2j * np.arange(14), dtype="c8")[:, None, None]


def drifting(link, grid):
    grid += link.noise(3, *grid.shape)
    grid *= np.exp(-0.15j * np.arange(14), dtype="c8")[:, None, None]


DOUBLE = nr.Dmrs([2, 8], type=2, length=2, cdm_groups=3)
SPARSE = [nr.User([11, 4], "256qam"), nr.User([6], "qpsk"), nr.User([1], "16qam")]
TWELVE = [nr.User(range(first, first + 4), "qpsk") for first in (0, 4, 8)]
INSET = {"prb_start": 2, "carrier_prbs": 6, "symbol_start": 1, "symbol_count": 11}
CASES = {
    "white": (USERS, 17, nr.Dmrs([2, 11]), None, {}),
    "one block, one DMRS": (USERS, 1, nr.Dmrs([2]), None, {}),
    "four DMRS": (USERS, 2, nr.Dmrs([2, 5, 8, 11]), None, {}),
    "type 2, inset": (SPARSE, 3, DOUBLE, jammed, INSET),
    "five DMRS": (USERS, 1, nr.Dmrs([1, 3, 6, 9, 12]), None, {}),
    "odd columns": (USERS, 7, nr.Dmrs([2, 7, 11]), None, {"antennas": 5}),
    "twelve layers": (TWELVE, 9, DOUBLE, None, {"antennas": 18}),
    "data beside the DMRS": (USERS, 2, nr.Dmrs([2, 11], type=2), None, {}),
    "jammed": (USERS, 2, nr.Dmrs([2, 11]), jammed, {}),
    "taken as white": (USERS, 2, nr.Dmrs([2, 11]), jammed, {"reject_interference": False}),
    "partly jammed": (USERS, 15, nr.Dmrs([2, 11]), partly_jammed, {}),
    "unequal": (USERS, 3, nr.Dmrs([2, 11]), unequal, {}),
    "damaged": (USERS, 4, nr.Dmrs([2, 11]), damaged, {}),
    "dropped": (USERS, 2, nr.Dmrs([2, 11]), dropped, {}),
    "jammed and dropped": (USERS, 2, nr.Dmrs([2, 11]), jammed_and_dropped, {}),
    "dropped, under EP": (USERS, 2, nr.Dmrs([2, 11]), dropped, {"method": "ep"}),
    "jammed and dropped, under EP": (
        USERS,
        2,
        nr.Dmrs([2, 11]),
        jammed_and_dropped,
        {"method": "ep"},
    ),
    "hit": (USERS, 5, nr.Dmrs([2, 11]), hit, {}),
    "unboosted": (USERS, 3, nr.Dmrs([2, 11]), unboosted, {}),
    "drifting": (USERS, 4, nr.Dmrs([3], length=2), drifting, {}),
    "untold": (USERS, 2, nr.Dmrs([2, 11]), untold, {}),
}


def assert_same(found, expected, tolerance):
    assert_close(found.channel, expected.channel, tolerance)
    assert_allclose(found.noise_power, expected.noise_power, rtol=30 * tolerance)
    for field in "symbols", "delay", "delay_spread", "frequency_offset":
        ours, theirs = (np.hstack(getattr(slot, field)) for slot in (found, expected))
        assert_close(ours, theirs, 10 * tolerance)
    assert_allclose(np.hstack(found.doppler), np.hstack(expected.doppler), atol=1e4 * tolerance)
    assert_allclose(np.hstack(found.noise_var), np.hstack(expected.noise_var), rtol=100 * tolerance)


@on_kernels
@pytest.mark.parametrize("case", CASES)
def test_every_field_is_that_of_the_array_code(backend, case):
    users, prbs, dmrs, fault, options = CASES[case]
    link = Link(users, prbs, dmrs, slots=[3] if prbs > 8 else [3, 8], **options)
    grid = link.grid(20, hertz=150, late=0.5e-6)
    if fault:
        fault(link, grid)
    assert_same(link.receive(grid, backend), link.receive(grid, "numpy"), 1e-4)


@on_kernels
def test_double_precision(backend):
    link = Link(prbs=2)
    grid = link.grid(20, hertz=150).astype("c16")
    jammed(link, grid)
    assert_same(link.receive(grid, backend), link.receive(grid, "numpy"), 1e-7)


@on_kernels
def test_many_antennas(backend):
    link = Link(USERS[1:], prbs=2, antennas=37)
    grid = link.grid(10)
    jammed(link, grid)
    assert_same(link.receive(grid, backend), link.receive(grid, "numpy"), 1e-4)


@on_kernels
@pytest.mark.parametrize("snr_db", [40, 55, 300])
def test_single_precision_loses_nothing_in_little_noise(backend, snr_db):
    link = Link(prbs=8, dmrs=nr.Dmrs([2, 7, 11]))
    grid = link.grid(snr_db)
    slot = link.receive(grid, backend)
    exact = link.receive(grid.astype("c16"), "numpy")
    assert link.delivered_db(slot) > min(link.delivered_db(exact), 55) - 1
    assert slot.sinr_db[0] < link.delivered_db(slot) + 3
