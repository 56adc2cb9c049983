"""Allocations that go through the kernels together, against each by itself in array code."""

import gc
import sys
import tracemalloc

import numpy as np
import pytest
from conftest import on_kernels
from numpy.testing import assert_allclose
from reference import gaussian
from uplinks import arrived

from gpu_mimo import nr

FIELDS = {"sinr_db": 0.01, "power_db": 0.01, "delay": 1e-10, "frequency_offset": 0.1}
TYPE_2 = nr.Dmrs([3, 9], type=2, cdm_groups=1)
MIXED = [
    nr.Pusch(nr.Grant(1, 1, 12), range(2), [0, 1]),
    nr.Pusch(nr.Grant(2, 1, 4), range(2, 5), transform_precoding=True),
    nr.Pusch(nr.Grant(3, 1, 9), range(5, 14), [2], nr.Dmrs([2, 7, 11], n_id=5)),
    nr.Pusch(nr.Grant(4, 1, 2), range(14, 16), dmrs=TYPE_2, symbol_start=2, symbol_count=10),
    nr.Pusch(nr.Grant(5, 1, 7), range(16, 18), [0]),
    nr.Pusch(nr.Grant(6, 1, 11), range(16, 18), [2]),
]


def slot_of(cell, schedule, snr_db=20, antennas=8):
    rng = np.random.default_rng(0)
    payloads = [rng.bytes(code.size // 8) for code in cell.codes(schedule)]
    return arrived(cell.transmit(schedule, payloads, 7), snr_db, antennas=antennas), payloads


def assert_delivered(blocks, payloads):
    assert [bytes(block.payload.tolist()) for block in blocks if block.ok] == payloads


def side_by_side(rng, users, prbs):
    borders = [0, *sorted(rng.choice(range(1, prbs), users - 1, replace=False).tolist()), prbs]
    grants = [nr.Grant(int(rng.integers(1, 60000)), 1, int(rng.integers(12))) for _ in range(users)]
    return [nr.Pusch(grant, range(*borders[n : n + 2])) for n, grant in enumerate(grants)]


@on_kernels
@pytest.mark.parametrize(("method", "dtype"), [("mmse", "c8"), ("mmse", "c16"), ("mmse-sic", "c8")])
def test_each_user_gets_what_the_array_code_finds(backend, method, dtype):
    schedule = MIXED if (method, dtype) == ("mmse", "c8") else [MIXED[0], MIXED[2]]
    reference = nr.Cell(18, method, carrier_start=3, backend="numpy")
    grid, payloads = slot_of(reference, schedule)
    rng = np.random.default_rng(1)
    grid[:, 60:168] += gaussian(rng, 14, 108, 1) * gaussian(rng, 8)  # on the third user alone
    grid[:, :24, 3] = 0
    grid = grid.astype(dtype)
    blocks = nr.Cell(18, method, carrier_start=3, backend=backend).decode(grid, schedule, 7)
    assert_delivered(blocks, payloads)
    for block, expected in zip(blocks, reference.decode(grid, schedule, 7), strict=True):
        for name, tolerance in FIELDS.items():
            assert_allclose(getattr(block, name), getattr(expected, name), atol=tolerance)


def test_the_measurements_are_those_of_what_was_sent(backend):
    schedule = [MIXED[0], nr.Pusch(nr.Grant(9, 1, 5), range(2, 6))]
    cell = nr.Cell(6, backend=backend)
    sent = cell.transmit(schedule, [bytes(code.size // 8) for code in cell.codes(schedule)])
    seconds = np.arange(14)[:, None] * 0.5e-3 / 14
    turns = 200 * seconds - 0.4e-6 * 30e3 * np.arange(72)
    sent[..., 2] *= 0.1 * np.exp(2j * np.pi * turns)
    rng = np.random.default_rng(0)
    grid = sent @ np.exp(6j * rng.random((3, 8))) + 0.03 * gaussian(rng, 14, 72, 8)
    strong, weak = cell.decode(grid.astype("c8"), schedule)
    assert_allclose([strong.power_db, weak.power_db], [3, -20], atol=0.3)
    assert_allclose(weak.sinr_db, 10 * np.log10(8 * 0.01 / 0.03**2), atol=1)
    assert_allclose(weak.delay - strong.delay, 0.4e-6, atol=0.1e-6)
    assert_allclose([strong.frequency_offset, weak.frequency_offset], [0, 200], atol=20)


@on_kernels
def test_more_allocations_than_a_gpus_table_holds(backend):
    schedule = [nr.Pusch(nr.Grant(1 + n, 1, 3), [n]) for n in range(33)]
    cell = nr.Cell(33, backend=backend)
    grid, payloads = slot_of(cell, schedule)
    assert_delivered(cell.decode(grid, schedule, 7), payloads)


@pytest.mark.emulated
def test_a_new_schedule_takes_the_same_few_launches_and_never_waits(machine):
    cupy = sys.modules["cupy"]
    compiled = []
    machine.edit = lambda source: compiled.append(source) or source
    rng = np.random.default_rng(0)
    cell = nr.Cell(14, backend="cuda")
    for users in 1, 12, 5:
        schedule = side_by_side(rng, users, 14)
        grid, payloads = slot_of(nr.Cell(14, backend="numpy"), schedule)
        grid = cupy.asarray(grid)
        machine.launches.clear()
        compiled.clear()
        machine.waits = machine.array_operations = 0
        blocks = cell.decode(grid, schedule, 7)
        assert (len(machine.launches), machine.array_operations, machine.waits) == (26, 0, 0)
        assert bool(compiled) == (users == 1)
        assert_delivered(blocks, payloads)


@pytest.mark.emulated
def test_auto_checks_the_tables_kernels_before_it_trusts_them(machine):
    machine.edit = lambda source: source.replace("blockIdx.x - firsts[index]", "0")
    schedule = [nr.Pusch(nr.Grant(1, 1, 3), range(2))]
    grid, payloads = slot_of(nr.Cell(2, backend="numpy"), schedule)
    with pytest.warns(RuntimeWarning, match="receiver's CUDA kernels failed their check at 8x1"):
        assert_delivered(nr.Cell(2).decode(grid, schedule, 7), payloads)


def test_new_grants_take_no_more_memory():
    cell = nr.Cell(3)
    grid = gaussian(np.random.default_rng(0), 14, 36, 2).astype("c8")

    def held_after(rntis):
        for rnti in rntis:
            cell.decode(grid, [nr.Pusch(nr.Grant(rnti, rnti % 1000, 0), [rnti % 3])], iterations=1)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(range(300))
    tracemalloc.start()
    try:
        assert held_after(range(300, 600)) + 20_000 > held_after(range(600, 1200))
    finally:
        tracemalloc.stop()
