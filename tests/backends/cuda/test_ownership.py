"""Arrays that cross a stream, a thread or the bus. The stand-in fails whatever is not ordered."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import require_emulator, require_package
from emulation import standin
from emulation.ordering import StreamRace
from numpy.testing import assert_array_equal
from reference import link
from uplinks import Link, arrived, random_payloads, send

import gpu_mimo as gm
from gpu_mimo import nr
from gpu_mimo._core import constants, ownership
from gpu_mimo.nr import _backends
from gpu_mimo.nr._cuda import pipeline

pytestmark = pytest.mark.emulated


@pytest.fixture
def cupy(machine):
    import cupy

    return cupy


def streams(cupy):
    return [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]


def on_device(cupy, *arrays):
    found = [cupy.asarray(array) for array in arrays]
    cupy.cuda.Device().synchronize()
    return found


@pytest.mark.parametrize("repeats", [1, 200], ids=["small", "large"])
@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_pinned_buffer_may_be_refilled_at_once(cupy, repeats, is_prepared):
    import cupyx

    channel, received, _, bits = link(0, 12, 5)
    detector = gm.Detector("zf", "16qam", "cuda")
    (h,) = on_device(cupy, channel)
    buffer = cupyx.empty_pinned((repeats, *received.shape), received.dtype)
    buffer[...] = received
    result = detector.prepare(h).detect(buffer) if is_prepared else detector.detect(h, buffer)
    buffer[...] = 0
    assert (result.bits.get() == bits).all()


def holders(cupy):
    """Each makes something that keeps arrays, and gives a way to use it."""
    channel, received, *_ = link(0, 12, 5)
    receiver = nr.Receiver([nr.User([0], "16qam")], 1, backend="cuda")
    grants = [nr.Grant(7, 1, 12)]
    grid = arrived(send(receiver, grants, random_payloads(receiver.codes(grants))), 20)
    h, y, grid, prior = on_device(cupy, channel, received, grid, np.zeros((5, 4), "f4"))
    detector = gm.Detector("mmse", "16qam", "cuda")
    slot = receiver.receive(grid)
    cupy.cuda.Device().synchronize()
    return {
        "llrs": (lambda: detector.detect(h, y, 0.1), lambda result: result.llrs),
        "noise_var": (lambda: detector.detect(h, y, 0.1), lambda result: result.noise_var),
        "priors": (lambda: detector.detect(h, y, 0.1, prior=prior), lambda result: result.bits),
        "prepared": (lambda: detector.prepare(h, 0.1), lambda kept: kept.detect(y).symbols),
        "slot": (lambda: receiver.receive(grid), lambda kept: kept.llrs[0]),
        "decode": (lambda: receiver.receive(grid), lambda kept: kept.decode(grants)[0].payload),
        "previous": (lambda: slot.decode(grants), lambda kept: slot.decode(grants, kept)[0].ok),
    }


KINDS = ["llrs", "noise_var", "priors", "prepared", "slot", "decode", "previous"]


def made_on_one_stream_and_used_on_another(cupy, kind):
    make, use = holders(cupy)[kind]
    first, second = streams(cupy)
    with first:
        kept = make()
    with second:
        found = use(kept)
        del kept
        assert_array_equal(found.get(), use(make()).get())
    cupy.cuda.Device().synchronize()


@pytest.mark.parametrize("kind", KINDS)
def test_what_we_keep_may_be_used_on_another_stream_and_dropped(cupy, kind):
    made_on_one_stream_and_used_on_another(cupy, kind)


@pytest.mark.parametrize("kind", ["llrs", "prepared", "previous"])
@pytest.mark.parametrize("step", ["the wait", "the keeping"])
def test_the_stand_in_notices_without(monkeypatch, kind, step):
    require_emulator()
    if step == "the wait":
        monkeypatch.setattr(standin.Stream, "wait_event", lambda *_: None)
    else:
        monkeypatch.setattr(ownership, "_keep_until", lambda *_: None)
    with pytest.raises(StreamRace), standin.installed():
        import cupy

        made_on_one_stream_and_used_on_another(cupy, kind)


def test_what_was_lent_is_let_go_once_the_borrower_is_done(machine, cupy):
    make, use = holders(cupy)["llrs"]
    _, second = streams(cupy)
    used = []
    for _ in range(4):
        kept = make()
        with second:
            use(kept).get()
        used.append(machine.used)
    assert used[-1] == used[-2]


def test_threads_on_their_own_default_streams_share_a_table():
    require_emulator()
    channel, received, sent, _ = link(0, 12, 5)
    with standin.installed(per_thread_streams=True):
        import cupy

        h, y = on_device(cupy, channel, received)
        detector = gm.Detector("zf", "16qam", "cuda")
        queued = detector.detect(h, y, streams=[3, 1])
        with ThreadPoolExecutor(1) as pool:
            found = pool.submit(lambda: detector.detect(h, y, streams=[3, 1]).symbols.get())
        assert np.allclose(found.result(), sent[..., [3, 1]], atol=1e-3)
        assert_array_equal(found.result(), queued.symbols.get())


def test_a_table_is_not_evicted_under_another_stream(machine, cupy, monkeypatch):
    monkeypatch.setattr(constants, "_MOST_BYTES", 1)
    monkeypatch.setattr(constants, "_tables", constants._Tables())
    first, second = streams(cupy)
    for stream, length in (first, 3), (second, 3), (first, 4):
        with stream:
            assert (constants.constant(cupy, np.ones, length) + 1).shape == (length,)
    assert machine.waits == 1


def test_streams_take_turns_at_a_transform(cupy, monkeypatch):
    monkeypatch.setattr(_backends, "_DEVICE_BYTES", 1)  # a slot at a time, on three streams
    receiver = nr.Receiver([nr.User([0])], 1, transform_precoding=True, backend="cupy")
    assert receiver.receive(np.ones((4, 14, 12, 2), "c8")).symbols[0].shape == (4, 144)
    (samples,) = on_device(cupy, np.ones((2, 16), "c8"))
    for stream in streams(cupy):
        with stream:
            assert gm.ofdm.demodulate(samples, 4, 0).shape == (4, 4, 2)
    cupy.cuda.Device().synchronize()


def test_a_capture_in_the_global_mode_on_a_stream_of_its_own(machine, cupy):
    make, use = holders(cupy)["decode"]
    expected = use(make()).get()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        stream.capturing = "global"
        found = use(make())
        assert not stream.is_relaxed()
        with pytest.raises(RuntimeError, match="cudaMalloc"):
            cupy.empty(1)
        stream.capturing = False
        assert_array_equal(found.get(), expected)
    gm.release_graph_memory()


def test_a_graph_keeps_the_prepared_channel_that_it_reads(machine, cupy):
    make, use = holders(cupy)["prepared"]
    with cupy.cuda.Stream() as stream:
        kept = make()
        stream.capturing = True
        use(kept)
        stream.capturing = False
    before = machine.used
    del kept
    assert machine.used == before
    gm.release_graph_memory()
    assert machine.used < before


def test_a_block_on_the_device_is_pickled_from_any_stream(cupy):
    make, _ = holders(cupy)["previous"]
    first, second = streams(cupy)
    with first:
        (block,) = make()
    with second:
        history = block.__getstate__()["_history"]
    assert pickle.loads(pickle.dumps(history))["progress"]["passed"].all()


def test_a_long_batch_shares_its_working_memory(machine, cupy, monkeypatch):
    uplink = Link(prbs=1, slots=range(5))
    (grid,) = on_device(cupy, uplink.grid())
    peaks = []
    for working_bytes in 1 << 30, 1:
        monkeypatch.setattr(pipeline, "_WORKING_BYTES", working_bytes)
        pipeline.pipeline_of.cache_clear()
        machine.peak = 0
        bits = uplink.receive(grid, "cuda").bits
        peaks.append(machine.peak)
        for found, sent in zip(bits, uplink.bits, strict=True):
            assert_array_equal(found.get(), sent)
    pipeline.pipeline_of.cache_clear()
    assert peaks[1] < peaks[0] / 2


def test_pytorch_does_not_capture_our_operators_by_itself():
    require_package("torch")
    import torch

    gm.register_operators()
    for operator in torch.ops.gpu_mimo.detect, torch.ops.gpu_mimo.detect_backward:
        assert torch.Tag.cudagraph_unsafe in operator.default.tags
