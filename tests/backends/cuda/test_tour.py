"""Everything that runs on a GPU, once, at few sizes: what ``./run test -m gpu`` checks.

The same bodies run on the stand-in, but for those that need CuPy's graphs or PyTorch on the GPU.
"""

import pickle
import sys

import numpy as np
import pytest
from conftest import require, require_package
from control_information import with_control
from numpy.testing import assert_array_equal
from reference import assert_close, gaussian, linear, link
from uplinks import Link, arrived, assert_blocks_arrive, grid_of

import gpu_mimo as gm
from gpu_mimo._core import capture

PAIRS = np.dtype([("re", "i2"), ("im", "i2")])
REAL = pytest.param("real", marks=pytest.mark.gpu)
on_real = pytest.mark.parametrize("cupy", [REAL], indirect=True)


@pytest.fixture(params=[pytest.param("emulated", marks=pytest.mark.emulated), REAL])
def cupy(request):
    if request.param == "emulated":
        request.getfixturevalue("machine")
    else:
        require("cuda")
    return sys.modules["cupy"]


def pinned(array):
    import cupyx

    copy = cupyx.empty_pinned(array.shape, array.dtype)
    copy[...] = array
    return copy


def as_pairs(array, scale):
    return np.rint(scale * array.astype("c8", order="C").view("f4")).astype("i2").view(PAIRS)


def on_host(array):
    return array if isinstance(array, np.ndarray) else array.get()


@pytest.fixture(params=["ordinary", "pinned", "device"])
def put(request, cupy):
    return {"ordinary": np.array, "pinned": pinned, "device": cupy.asarray}[request.param]


@pytest.mark.parametrize(
    ("method", "m", "k"),
    [
        ("zf", 4, 4),
        ("mmse", 64, 16),
        ("zf", 128, 32),
        *((name, 12, 5) for name in ("mmse-sic", "ep", "kbest")),
    ],
)
def test_the_detector(put, method, m, k):
    channel, received, _, bits = link(0, m, k, systems=9, symbols=14, noise=1e-4)
    detector = gm.Detector(method, "16qam", "cuda")
    h = put(channel)
    y = put(received)
    for result in detector.detect(h, y, 1e-4), detector.prepare(h, 1e-4).detect(y):
        assert result.backend == "cuda"
        assert_array_equal(on_host(result.bits), bits)
        assert_array_equal(on_host(result.llrs) < 0, bits)
        assert on_host(result.valid).all()
        if method in ("zf", "mmse"):
            symbols, variance = linear(method, channel, received, 1e-4 * np.eye(m))
            assert_close(on_host(result.symbols), symbols, 1e-4)
            assert_close(on_host(result.noise_var), variance, 1e-3)


def test_a_simulation_drawn_there(cupy):
    settings = {"snr_db": 2, "antennas": 4, "streams": 2, "target_errors": 10**6, "max_bits": 20000}
    (found,), (expected,) = (
        gm.simulate(gm.Detector("mmse", "qpsk", name), **settings) for name in ("cuda", "numpy")
    )
    assert found.errors != expected.errors and found.ber == pytest.approx(expected.ber, 0.2)


def test_noise_of_each_kind_and_bad_data(put):
    channel, received, *_ = link(1, 12, 5, noise=0.1)
    detector = gm.Detector("mmse", "16qam", "cuda")
    variances = np.linspace(0.1, 1, 12, dtype="f4")
    covariance = np.eye(12, dtype="c8") + 0.5
    damaged = received.copy()
    damaged[0, 0, 0] = np.nan
    for name, value, matrix in [
        ("noise_var", variances, np.diag(variances)),
        ("noise_cov", covariance, covariance),
    ]:
        result = detector.detect(put(channel), put(damaged), **{name: put(value)})
        assert_close(
            on_host(result.symbols)[1:], linear("mmse", channel, received, matrix)[0][1:], 1e-4
        )
        assert not on_host(result.valid)[0, 0].any() and not on_host(result.llrs)[0, 0].any()


def test_host_arrays_in_many_blocks(cupy, monkeypatch):
    channel, received, _, bits = link(2, 64, 16, systems=40, symbols=14, noise=1e-4)
    monkeypatch.setattr("gpu_mimo._backends.cuda.backend.CudaBackend.streamed_bytes", 200_000)
    for put in np.array, pinned:
        h = put(channel)
        result = gm.Detector("mmse", "16qam", "cuda").detect(h, put(received), 1e-4)
        h[...] = 0
        assert_array_equal(pickle.loads(pickle.dumps(result)).llrs < 0, bits)


def test_a_radios_integers(put):
    channel, received, _, bits = link(3, 64, 16, systems=9, symbols=14, noise=1e-4)
    arrays = (put(as_pairs(array, 500)) for array in (channel, received))
    assert_array_equal(
        on_host(gm.Detector("mmse", "16qam", "cuda").detect(*arrays, 25.0).bits), bits
    )


@pytest.mark.parametrize("is_jammed", [False, True])
def test_the_receiver_on_a_batch_of_grids(put, is_jammed):
    uplink = Link(prbs=2, slots=[3, 8])
    grid = uplink.grid(35)
    grid += is_jammed * 0.3 * gaussian(uplink.rng, *grid.shape[:3], 1) * gaussian(uplink.rng, 8)
    slot = uplink.receive(put(grid), "cuda")
    expected = uplink.receive(grid, "numpy")
    for user in range(len(uplink.users)):
        assert_array_equal(on_host(slot.bits[user]), uplink.bits[user])
        assert_close(on_host(slot.llrs[user]), expected.llrs[user], 2e-2)


@pytest.mark.parametrize("in_pairs", [False, True])
def test_the_receiver_on_samples(put, in_pairs):
    uplink = Link(prbs=2)
    samples = uplink.samples(35, size=384, before=700, after=100, offset=0.2)
    samples = as_pairs(samples, 2000) if in_pairs else samples
    slot = uplink.receive_samples(put(samples), 384, backend="cuda")
    assert 700 <= on_host(slot.start)[0] <= 706
    for found, sent in zip(slot.bits, uplink.bits, strict=True):
        assert_array_equal(on_host(found), sent)


def test_transport_blocks(put):
    assert_blocks_arrive("cuda", put)


def test_the_users_own_streams(cupy):
    detector = gm.Detector("mmse", "16qam", "cuda")
    uplink = Link(prbs=2)
    pending = []
    for seed in range(3):
        channel, received, _, bits = link(seed, 64, 16, noise=1e-4)
        with cupy.cuda.Stream(non_blocking=True) as stream:
            result = detector.detect(
                cupy.asarray(channel), cupy.asarray(received), 1e-4, streams=[7]
            )
            slot = uplink.receive(cupy.asarray(uplink.grid(35)), "cuda")
            pending.append((stream, result.bits, bits[..., 7:8, :], slot.bits[0]))
    for stream, found, sent, of_uplink in pending:
        stream.synchronize()
        assert_array_equal(found.get(), sent)
        assert_array_equal(of_uplink.get(), uplink.bits[0])


@on_real
def test_graphs(cupy):
    points = np.exp(2j * np.pi * np.arange(8) / 8)
    uplink = Link(prbs=2, slots=[3, 8])

    def work(backend, channel, received, grid):
        result = gm.Detector("mmse", points, backend).detect(
            channel, received, 0.1, streams=[3, 0, 3]
        )
        return [result.llrs, result.noise_var, *uplink.receive(grid, backend).llrs]

    def inputs(seed):
        return [*link(seed, 12, 5, noise=0.1)[:2], uplink.grid(20)]

    with cupy.cuda.Stream(non_blocking=True) as stream:
        arrays = [cupy.asarray(array) for array in inputs(0)]
        work("auto", *arrays)
        stream.begin_capture()
        outputs = work("auto", *arrays)
        graph = stream.end_capture()
        others = [cupy.full(1 << size, 7, "f4") for size in range(5, 18) for _ in range(9)]
        for seed in 1, 2:
            values = inputs(seed)
            for array, value in zip(arrays, values, strict=True):
                array.set(value)
            graph.launch()
            for found, expected in zip(outputs, work("numpy", *values), strict=True):
                assert_close(found.get(), expected, 5e-3)
        assert all((other.get() == 7).all() for other in others)
    gm.release_graph_memory()


@on_real
@pytest.mark.parametrize("mode", ["Relaxed", "Global", "ThreadLocal"])
def test_a_graph_from_the_grid_to_bytes(cupy, mode):
    if mode != "Relaxed" and capture._mode_exchanger() is None:
        pytest.skip("this driver has no cuThreadExchangeStreamCaptureMode")
    receiver = gm.nr.Receiver([gm.nr.User([0], "16qam")], 2, backend="cuda")
    grants = [gm.nr.Grant(7, 1, 12, uci=gm.nr.Uci(ack_bits=2))]
    sent = [with_control(np.random.default_rng(seed), receiver, 0, grants[0]) for seed in range(3)]
    grids = [arrived(grid_of(receiver, [each.scrambled]), 20) for each in sent]
    with cupy.cuda.Stream(non_blocking=True) as stream:
        grid = cupy.asarray(grids[0])
        assert receiver.receive(grid).decode(grants)[0].ok
        stream.begin_capture(getattr(cupy.cuda.runtime, f"streamCaptureMode{mode}"))
        (block,) = receiver.receive(grid).decode(grants)
        graph = stream.end_capture()
        for own, values in zip(sent[1:], grids[1:], strict=True):
            grid.set(values)
            graph.launch()
            assert block.ok and block.payload.tolist() == own.payload.tolist()
            assert block.ack.bits.tolist() == own.messages["ack"].tolist()
    gm.release_graph_memory()


@pytest.mark.parametrize("where", ["cpu", "cuda"])
def test_training(cupy, where):
    require_package("torch")
    import torch

    if where == "cuda" and (cupy.__version__ == "stand-in" or not torch.cuda.is_available()):
        pytest.skip("PyTorch has no GPU here")
    channel, received, *_ = link(4, 12, 5, symbols=14, noise=0.1)

    def gradients(backend, device):
        arrays = (channel, received, np.float32(0.1))
        inputs = [torch.tensor(array, device=device, requires_grad=True) for array in arrays]
        llrs = gm.Detector("mmse", "16qam", backend).detect(*inputs).llrs
        loss = torch.nn.functional.softplus(-llrs).mean()
        return [each.cpu().numpy() for each in torch.autograd.grad(loss, inputs)]

    if where == "cpu":
        found = gradients("cuda", "cpu")
    else:  # on the last GPU, which need not be the current one, and on a stream of its own
        device = torch.device("cuda", torch.cuda.device_count() - 1)
        with torch.cuda.stream(torch.cuda.Stream(device)), torch.cuda.device(0):
            found = gradients("cuda", device)
    for ours, expected in zip(found, gradients("numpy", "cpu"), strict=True):
        assert_close(ours, expected, 1e-3)
