"""Detection from the estimates at the DMRS, against least squares in double precision."""

import numpy as np
import pytest
from conftest import on_kernels
from reference import gaussian
from uplinks import Link

from gpu_mimo import nr

USERS = [nr.User([port], "qpsk") for port in range(4)]


def alike(apart, **options):
    """Users whose channels differ by so much of their amplitude."""
    link = Link(USERS, prbs=2, antennas=16, **options)
    link.gains = link.gains[..., :1] + apart * gaussian(link.rng, *link.gains.shape)
    return link


def least_squares(link, slot, grid):
    channel = slot.channel[:, link.data].astype("c16")
    return (np.linalg.pinv(channel) @ grid[:, link.data, :, None])[..., 0]


@on_kernels
@pytest.mark.parametrize("apart", [1, 0.1, 0.01, 0.003])
def test_rounding_stays_far_under_the_noise_however_alike_the_users(backend, apart):
    """The normal equations alone would err by the square of the condition number."""
    link = alike(apart, method="zf", reject_interference=False)
    grid = link.grid(75)
    slot = link.receive(grid, backend)
    exact = least_squares(link, slot, grid)
    for user in range(len(USERS)):
        rounding = abs(slot.symbols[user] - exact[..., user])
        noise = abs(exact[..., user] - link.symbols[user])
        assert slot.valid[user].all() and rounding.max() < 0.03 * noise.mean()


@on_kernels
@pytest.mark.parametrize("method", ["zf", "mmse"])
def test_a_bad_element_costs_no_other(backend, method):
    link = alike(1, method=method)
    grid = link.grid(20)
    clean = link.receive(grid, backend)
    grid[0, 0, 5, 3] = np.nan
    slot = link.receive(grid, backend)
    others = np.arange(link.data.sum()) != 5
    for user in range(len(USERS)):
        assert (slot.valid[user][0] == others).all()
        assert abs(slot.symbols[user] - clean.symbols[user])[0, others].max() < 1e-3
