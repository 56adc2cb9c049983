"""The kernels under sanitizers, and proof that the emulator and the stand-in catch faults."""

import re
import sys

import numpy as np
import pytest
from conftest import require_package
from emulation.compiler import KernelFault
from reference import assert_close, gaussian, link
from uplinks import Link, assert_blocks_arrive

import gpu_mimo as gm
from gpu_mimo._backends.cuda.tiling import DeviceLimits, tiling_for
from gpu_mimo._core.backend import Spec
from gpu_mimo.nr._cuda import guard

pytestmark = pytest.mark.emulated
ADDRESS = "address,undefined"
THREAD = "thread"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def exercise(method="mmse", m=13, k=5):
    """Every kernel, with a system that needs scaling and one that needs a second pass."""
    cupy = sys.modules["cupy"]
    nonlinear = method not in ("zf", "mmse")
    channel, received, *_ = link(0, m, k, systems=3, symbols=3 if nonlinear else 17, noise=0.1)
    channel[0, :, 0] *= 300
    channel[1, :, 1] += 3 * channel[1, :, 0]
    settings = {"iterations": 2} if method == "ep" else {}
    ours, plain = (gm.Detector(method, "16qam", name, **settings) for name in ("cuda", "numpy"))
    h = cupy.asarray(channel)
    y = cupy.asarray(received)
    streams = [k - 1, 0]
    noises = {"noise_var": np.linspace(0.1, 1, m)}, {"noise_cov": np.eye(m, dtype="c8") + 0.5}
    late = {"noise_var": np.linspace(1e-9, 1, len(received))[:, None, None]}
    for noise in late if method == "zf" else noises[0], noises[1]:
        expected = plain.detect(channel, received, streams=streams, **noise)
        noise = {name: cupy.asarray(value) for name, value in noise.items()}
        if "noise_cov" in noise:
            result = ours.prepare(h, streams=streams, **noise).detect(y)
        else:
            result = ours.detect(h, y, streams=streams, **noise)
            assert_close(result.llrs.get(), expected.llrs, 1e-4)
        assert_close(result.symbols.get(), expected.symbols, 1e-4)
        assert_close(result.noise_var.get(), expected.noise_var, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", [ADDRESS, THREAD])
@pytest.mark.parametrize(
    ("method", "m", "k"),
    [
        ("mmse", 13, 5),
        ("zf", 2, 2),
        ("mmse", 61, 15),
        ("zf", 99, 19),
        ("mmse-sic", 13, 5),
        ("zf-sic", 61, 15),
        ("ep", 5, 3),
        ("ep", 9, 17),
        ("kbest", 37, 5),
    ],
)
def test_kernels_are_clean(machine, sanitizer, method, m, k):
    machine.sanitizer = sanitizer
    exercise(method, m, k)


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", [ADDRESS, THREAD])
@pytest.mark.parametrize(
    ("method", "prbs", "dmrs", "is_jammed", "snr_db"),
    [
        ("mmse", 1, gm.nr.Dmrs([2]), False, 25),
        ("mmse", 9, gm.nr.Dmrs([2, 11]), False, 50),
        ("mmse-sic", 3, gm.nr.Dmrs([2, 11]), True, 25),
        ("ep", 1, gm.nr.Dmrs([2, 8], type=2, length=2), True, 25),
    ],
)
def test_the_receivers_kernels_are_clean(machine, sanitizer, method, prbs, dmrs, is_jammed, snr_db):
    machine.sanitizer = sanitizer
    users = [gm.nr.User([0], "16qam"), gm.nr.User([1], "qpsk")]
    uplink = Link(users, prbs, dmrs, antennas=5, method=method)
    grid = uplink.grid(snr_db, hertz=100)
    if is_jammed:
        grid += gaussian(uplink.rng, *grid.shape[:3], 1) * gaussian(uplink.rng, 5)
    grid[0, 5, 7] = np.nan
    grid[:, ~uplink.data] *= 0.7 if prbs > 1 else 1
    found = uplink.receive(grid, "cuda")
    assert_close(found.symbols[0], uplink.receive(grid, "numpy").symbols[0], 1e-3)
    assert "correct_variances" in [name for name, *_ in machine.launches]


@pytest.mark.slow
def test_a_table_of_allocations_is_clean(machine):
    """A table only moves each thread block's pointers, so the test above has its races."""
    schedule = [
        gm.nr.Pusch(gm.nr.Grant(1, 1, 4), range(1, 3)),
        gm.nr.Pusch(gm.nr.Grant(2, 1, 9), [0], dmrs=gm.nr.Dmrs([2])),
    ]
    on_cpu = gm.nr.Cell(3, backend="numpy")
    payloads = [bytes(code.size // 8) for code in on_cpu.codes(schedule)]
    rng = np.random.default_rng(0)
    grid = on_cpu.transmit(schedule, payloads) @ gaussian(rng, 2, 5)
    grid += 0.05 * gaussian(rng, 14, 36, 5) + gaussian(rng, 14, 36, 1) * gaussian(rng, 5)
    grid[5, :, 1] = 0
    machine.sanitizer = ADDRESS
    blocks = gm.nr.Cell(3, backend="cuda").decode(grid.astype("c8"), schedule)
    assert all(block.ok for block in blocks)
    assert "measure" in [name for name, *_ in machine.launches]


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", [ADDRESS, THREAD])
def test_the_searchs_kernels_are_clean(machine, sanitizer):
    machine.sanitizer = sanitizer
    backend = gm._backends.get_backend("cuda")
    assert guard._search_mismatch(backend, 2 * 4 * 3 * 5, np.dtype("c8")) is None
    assert [name for name, *_ in machine.launches] == ["transform", "level", "match"]


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", [ADDRESS, THREAD])
def test_the_way_to_bytes_is_clean(machine, sanitizer):
    machine.sanitizer = sanitizer
    assert_blocks_arrive("cuda", np.asarray)
    assert {"despread", "decode_ldpc", "join"} <= {name for name, *_ in machine.launches}


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", [ADDRESS, THREAD])
def test_the_backward_kernels_are_clean(machine, sanitizer):
    require_package("torch")
    import torch

    machine.sanitizer = sanitizer
    arrays = link(0, 37, 6, systems=2, symbols=9, noise=0.1)[:2]

    def gradient(backend):
        h, y = (torch.tensor(array, requires_grad=True) for array in arrays)
        llrs = gm.Detector("mmse", "16qam", backend).detect(h, y, 0.1).llrs
        return torch.autograd.grad(llrs.sum(), h)[0].numpy()

    assert_close(gradient("cuda"), gradient("numpy"), 1e-4)
    assert [name for name, *_ in machine.launches][-2:] == ["demap_backward", "backward"]


def test_those_sizes_cover_every_kind_of_team():
    sizes = (13, 5), (61, 15), (99, 19)
    teams = [tiling_for(Spec(np.dtype("c8"), *size), DeviceLimits()).team for size in sizes]
    assert teams[0] < teams[1] == 32 < teams[2]


def without(barrier, reason):
    return f"{barrier};  // {reason}", ""


PIVOT = without("meet<team>()", "the pivot is published")
RACE = (KernelFault, "data race")
OVERFLOW = (KernelFault, "out of bounds|overflow")
WRONG = AssertionError, "Not equal"


@pytest.mark.parametrize(
    ("sanitizer", "fault", "outcome", "case"),
    [
        slow(THREAD, PIVOT, RACE, ("mmse", 61, 15)),
        slow(THREAD, PIVOT, RACE, ("zf", 99, 19)),
        (None, PIVOT, WRONG, ("zf", 99, 19)),
        slow(THREAD, without("meet<team>()", "the block is shared"), RACE, ()),
        slow(THREAD, without("meet<team>()", "the coefficients are complete"), RACE, ()),
        slow(THREAD, without("meet<TEAM>()", "the pivot is published"), RACE, ("ep", 5, 3)),
        slow(THREAD, without("__syncthreads()", "the pivot has unit norm"), RACE, ("ep", 5, 3)),
        slow(THREAD, without("__syncthreads()", "the pivot has left the tiles"), RACE, ()),
        slow(ADDRESS, ("row(v) < ANTENNAS", "row(v) <= ANTENNAS"), OVERFLOW, ()),
        slow(ADDRESS, ("all[team_in_block()]", "all[team_in_block() - 1]"), OVERFLOW, ()),
        slow(ADDRESS, ("antenna >= ANTENNAS", "antenna > ANTENNAS"), OVERFLOW, ()),
        slow(ADDRESS, ("symbol >= all.count", "symbol > all.count"), OVERFLOW, ()),
        (None, ("run_from(received, first)", "run_from(received, first + 1)"), WRONG, ()),
        (
            None,
            ("__any_sync(whole_warp, odd && !scaled)", "odd && !scaled"),
            (KernelFault, "32 lanes"),
            (),
        ),
    ],
)
def test_a_planted_fault_is_caught(machine, sanitizer, fault, outcome, case):
    machine.sanitizer = sanitizer
    machine.edit = lambda source: re.sub(" +//", "  //", source).replace(*fault)
    with pytest.raises(outcome[0], match=outcome[1]):
        exercise(*case)


@pytest.mark.slow
@pytest.mark.parametrize(
    "reason",
    ["the next pivot is published", "the layer's filters are staged", "the products are filed"],
)
def test_a_missing_barrier_in_the_receiver_is_caught(machine, reason):
    machine.sanitizer = THREAD
    fault = without("__syncthreads()", reason)
    machine.edit = lambda source: re.sub(" +//", "  //", source).replace(*fault)
    uplink = Link(prbs=1)
    with pytest.raises(RACE[0], match=RACE[1]):
        uplink.receive(uplink.grid(), "cuda")


SOURCE = (
    'extern "C" __global__ void fill(float* x, int n) { if (threadIdx.x < n) x[threadIdx.x] = 1; }'
)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda fill, x: x + np.ones(4), "Unsupported type"),
        (lambda fill, x: np.ones(4) * x, "Unsupported type"),
        (lambda fill, x: np.asarray(x), "Implicit conversion"),
        (lambda fill, x: sys.modules["cupy"].sqrt(np.ones(4)), "Unsupported type"),
        (lambda fill, x: x.set(np.ones(4, "f4"), stream=object()), "pageable"),
        (lambda fill, x: fill((1,), (32,), (x,)), "2 arguments"),
        (lambda fill, x: fill((1,), (32,), (x, 4)), "must be int32"),
        (lambda fill, x: fill((1,), (32,), (x, np.int64(4))), "must be int32"),
        (lambda fill, x: fill((1,), (32,), (x.astype("f8"), np.int32(4))), "4-byte items"),
        (lambda fill, x: fill((1,), (32,), (x[::2], np.int32(2))), "not contiguous"),
        (lambda fill, x: fill((1,), (32,), (np.ones(4, "f4"), np.int32(4))), "device array"),
        (lambda fill, x: fill((0,), (32,), (x, np.int32(4))), "INVALID_VALUE"),
        (lambda fill, x: fill((1,), (1025,), (x, np.int32(4))), "INVALID_VALUE"),
    ],
)
def test_the_stand_in_refuses(machine, misuse, message):
    cupy = sys.modules["cupy"]
    fill = cupy.RawModule(code=SOURCE).get_function("fill")
    x = cupy.zeros(4, "f4")
    fill((1,), (32,), (x, np.int32(3)))
    assert x.tolist() == [1, 1, 1, 0]
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        misuse(fill, x)
