"""What the receiver asks of a GPU."""

import sys

import pytest
from numpy.testing import assert_array_equal
from uplinks import Link

from gpu_mimo import nr

pytestmark = pytest.mark.emulated


def test_on_the_device_nothing_waits_or_grows(machine):
    cupy = sys.modules["cupy"]
    Link(prbs=1).receive(cupy.zeros((1, 14, 12, 8), "c8"), "cuda")  # uploads the constants
    for prbs, slots in (1, [0]), (9, [7]), (2, [1, 2, 3]):
        link = Link([nr.User([port], "16qam") for port in range(4)], prbs, slots=slots)
        grid = cupy.asarray(link.grid())
        machine.launches.clear()
        machine.waits = machine.array_operations = 0
        slot = link.receive(grid, "cuda")
        assert (len(machine.launches), machine.array_operations, machine.waits) == (22, 0, 0)
        assert all(isinstance(x, cupy.ndarray) for x in (*slot.llrs, *slot.sinr_db, slot.channel))
        assert machine.waits == 0
        assert_array_equal(slot.bits[2].get(), link.bits[2])


def test_another_allocation_compiles_nothing(machine):
    compiled = []
    machine.edit = lambda source: compiled.append(source) or source
    counts = []
    for prbs, dmrs, slot in (2, nr.Dmrs([2, 11]), 0), (3, nr.Dmrs([3], length=2), 9):
        link = Link(prbs=prbs, dmrs=dmrs, slots=[slot])
        assert not any(link.errors(link.receive(link.grid(), "cuda")))
        counts.append(len(compiled))
    assert counts[0] == counts[1] > 0


def test_host_grids_are_streamed_and_only_what_is_read_comes_back(machine, monkeypatch):
    monkeypatch.setattr("gpu_mimo.nr._backends._KERNEL_BYTES", 1)
    working = []
    for count in 4, 8:
        link = Link(prbs=1, slots=range(count))
        machine.log.clear()
        machine.peak = 0
        slot = link.receive(link.grid(), "cuda")
        working.append(machine.peak - machine.used)
        events = [event for event, _ in machine.log]
        assert events.count("upload") == count and "download" not in events
        assert not any(link.errors(slot))
        del slot
    assert working[1] <= working[0]


def test_auto_checks_the_kernels_before_it_trusts_them(machine):
    link = Link(prbs=1)
    machine.edit = lambda source: source.replace("lower + upper", "lower - upper")
    with pytest.warns(RuntimeWarning, match="receiver's CUDA kernels failed their check at 8x4"):
        assert not any(link.errors(link.receive(link.grid())))


def test_auto_takes_sound_kernels(machine):
    link = Link(prbs=1)
    assert not any(link.errors(link.receive(link.grid())))
    assert [name for name, *_ in machine.launches].count("correct_variances") == 2
