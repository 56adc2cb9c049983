"""What host arrays cost on their way through a GPU, and what is kept for captures."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import assert_close, link
from uplinks import Link

import gpu_mimo as gm
from gpu_mimo._core import capture, pinned, residence, transfer

pytestmark = pytest.mark.emulated
PAIRS = np.dtype([("re", "i2"), ("im", "i2")])


@pytest.fixture
def cupy(machine):
    return sys.modules["cupy"]


@pytest.mark.parametrize("chunk_bytes", [1 << 30, 30_000])
@pytest.mark.parametrize("dtype", ["c8", PAIRS])
def test_only_the_inputs_and_what_is_read_cross_the_bus(machine, monkeypatch, chunk_bytes, dtype):
    monkeypatch.setattr("gpu_mimo._backends.cuda.backend.CudaBackend.streamed_bytes", chunk_bytes)
    channel = np.ones((40, 12, 5), dtype)
    received = np.ones((14, 40, 12), dtype)
    llrs = gm.Detector("mmse", "16qam", "cuda").detect(channel, received, 0.1).llrs
    assert machine.bus_bytes == channel.nbytes + received.nbytes + llrs.nbytes


@pytest.mark.parametrize("threads", ["1", "8"])
@pytest.mark.parametrize("is_pinned", [False, True])
@pytest.mark.parametrize(
    "view",
    [
        lambda x: x,
        lambda x: x[:, 5:45],
        lambda x: x[::-1, :, ::2],
        lambda x: x.transpose(2, 0, 1),
        lambda x: np.broadcast_to(x[0], x.shape),
    ],
)
def test_any_memory_order_arrives(machine, cupy, monkeypatch, view, is_pinned, threads):
    monkeypatch.setenv("GPU_MIMO_THREADS", threads)
    monkeypatch.setattr(transfer, "_SHARE_BYTES", 1 << 14)
    monkeypatch.setattr(transfer, "_LEAST_SHARE", 1 << 12)
    whole = (pinned.empty_pinned if is_pinned else np.empty)((3, 50, 300), "c8")
    whole.reshape(-1)[:] = np.arange(whole.size)
    with transfer.current_lane(cupy) as lane:
        assert_array_equal(lane.upload(view(whole), "c8").get(), view(whole))


def test_pinned_inputs_are_not_copied_on_the_host(machine, cupy):
    whole = pinned.empty_pinned((3, 50, 300), "c8")
    with transfer.current_lane(cupy) as lane:
        lane.upload(whole[:, 5:45], "c8")
        assert [owner() for owner in machine.pinned if owner() is not None] == [whole]


def test_kept_results_hold_bounded_memory_and_stay_right(machine, monkeypatch):
    monkeypatch.setattr(residence, "_OLDER_BYTES", 2 << 20)
    monkeypatch.setattr(pinned, "LEAST_BYTES", 1)
    monkeypatch.setattr(pinned, "_LENT_BYTES", 20_000)
    monkeypatch.setattr(pinned, "_loans", {})
    uplink = Link(prbs=1)
    kept = []
    held = []
    for seed in range(12):
        channel, received, sent, bits = link(seed, 12, 5)
        result = gm.Detector("zf", "16qam", "cuda").detect(channel, received, 0.1)
        kept.append((result, result.llrs, sent, bits, uplink.receive(uplink.grid(), "cuda")))
        held.append((machine.used, sum(owner() is not None for owner in machine.pinned)))
    assert held[-1] == held[-2] and held[-1][1] < 12
    for result, llrs, sent, bits, slot in kept:
        assert_close(result.symbols, sent, 1e-5)
        assert_array_equal(result.bits, llrs < 0)
        assert_array_equal(result.bits, bits)
        assert not any(uplink.errors(slot))


def test_kept_results_make_way_when_memory_is_short(machine):
    channel, received, _, bits = link(0, 12, 5, systems=100, symbols=14)
    machine.memory = 400_000
    results = [gm.Detector("zf", "16qam", "cuda").detect(channel, received) for _ in range(10)]
    assert all((result.bits == bits).all() for result in results)


def test_auto_leaves_small_host_calls_to_the_cpu(machine, cupy):
    small = link(0, 64, 16, systems=68, symbols=14)[:2]
    large = link(0, 64, 16, systems=69, symbols=14)[:2]
    detector = gm.Detector("zf", "16qam")
    machine.launches.clear()
    result = detector.detect(*small, 0.1)
    assert result.llrs.any() and result.backend == "native" and not machine.launches
    assert detector.backend == detector.detect(*large).backend == "cuda"
    assert detector.detect(*map(cupy.asarray, small)).backend == "cuda"
    for asked in {"backend": "cuda"}, {"device": 0}:
        assert gm.Detector(**asked).detect(*small).backend == "cuda"


def test_a_capture_keeps_its_memory_until_it_is_released(machine, cupy):
    uplink = Link(prbs=1)
    with cupy.cuda.Stream() as stream:
        grid = cupy.asarray(uplink.grid())
        assert uplink.receive(grid, "cuda").llrs
        before = machine.used
        machine.peak = 0
        stream.capturing = True
        assert uplink.receive(grid, "cuda").llrs
        assert machine.used == machine.peak > before
    gm.release_graph_memory()
    assert machine.used == before


def test_a_capture_without_a_warm_up_is_refused_and_forgotten(machine, cupy):
    detector = gm.Detector("zf")
    uplink = Link(prbs=1)
    with cupy.cuda.Stream() as stream:
        h, y, grid = map(cupy.asarray, (*link(0, 12, 5)[:2], uplink.grid()))
        for call in lambda: detector.detect(h, y), lambda: uplink.receive(grid):
            stream.capturing = True
            with pytest.raises(capture.CaptureError, match="once before the capture"):
                call()
            stream.capturing = False
            machine.array_operations = 0
            assert call().backend == "cuda" and machine.array_operations == 0


def test_the_search_runs_on_the_device_and_waits_twice(machine, cupy):
    uplink = Link(prbs=2)
    samples = cupy.asarray(uplink.samples(before=5000, offset=0.1))
    slot = uplink.receive_samples(samples, backend="cuda")
    assert (len(machine.launches), machine.array_operations, machine.waits) == (28, 1, 2)
    assert_array_equal(slot.bits[0].get(), uplink.bits[0])


@pytest.mark.filterwarnings("ignore:a slot's number comes round")
def test_a_recording_larger_than_the_device(machine):
    uplink = Link([gm.nr.User([0])], prbs=1, antennas=2)
    samples = uplink.samples(size=128, before=70_000, after=1000)
    machine.memory = samples.nbytes * 3 // 4
    slot = uplink.receive_samples(samples, 128, backend="cuda")
    assert abs(slot.start[0] - 70_000) <= 2 and not any(uplink.errors(slot))
