"""Channels that fade in time and across frequency, against what was sent."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import through
from uplinks import Link, fading

from gpu_mimo import nr


def faded(link, doppler_hz, delays, snr_db):
    channel = fading(link.rng, link, doppler_hz, delays)
    grid = through(channel, link.sent)
    return channel, grid + link.noise(snr_db, *grid.shape)


def decibels(errors):
    return 10 * np.log10(np.mean(abs(errors) ** 2))


@pytest.mark.parametrize(("symbols", "most_db"), [([2, 11], -24), ([2, 7, 11], -38)])
def test_the_channel_is_interpolated_in_time(backend, symbols, most_db):
    users = [nr.User([0], "16qam"), nr.User([2], "16qam")]
    link = Link(users, 4, nr.Dmrs(symbols), antennas=4, slots=[0, 1])
    channel, grid = faded(link, 490, [0, 0.2e-6, 0.5e-6], 35)
    slot = link.receive(grid, backend)
    assert decibels(channel[:, symbols].mean(axis=1, keepdims=True) - channel) > -12
    assert decibels(slot.channel - channel) < most_db
    assert_allclose(slot.sinr_db[0], link.delivered_db(slot), atol=1)
    assert_allclose(np.mean(slot.doppler), 490, rtol=0.15)


@pytest.mark.parametrize("last_path", [1e-6, 2e-6])
def test_the_delay_spread_of_two_paths(backend, last_path):
    link = Link([nr.User([0], "16qam")], 8, antennas=16)
    _, grid = faded(link, 0, [0, last_path], 25)
    slot = link.receive(grid, backend)
    assert_allclose(slot.delay_spread[0], last_path / 2, rtol=0.06)
    assert_allclose(slot.delay[0], last_path / 2, rtol=0.2)


def test_what_interpolation_misses_counts_as_noise(backend):
    """At a low SNR the constellation hides that error, so it has to be predicted."""
    users = [nr.User([port], "64qam") for port in range(4)]
    link = Link(users, 2, antennas=8, slots=[0] * 6)
    _, grid = faded(link, 900, [0, 0.5e-6], 10)
    slot = link.receive(grid, backend)
    errors = (np.hstack(slot.symbols) - np.hstack(link.symbols)) / np.hstack(slot.noise_var) ** 0.5
    assert abs(decibels(errors)) < 2.5
