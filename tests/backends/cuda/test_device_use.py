"""What the GPU back ends ask of a device: launches, streams, waits and memory."""

import json
import pickle
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from reference import assert_close, linear, link

import gpu_mimo as gm
from gpu_mimo._backends.cuda.backend import CudaBackend, _tiled
from gpu_mimo._backends.cuda.tiling import DeviceLimits, tiling_for
from gpu_mimo._cli import main
from gpu_mimo._core.backend import Spec

pytestmark = pytest.mark.emulated
BOTH = pytest.mark.parametrize("name", ["cuda", "cupy"])


@pytest.fixture
def cupy(machine):
    return sys.modules["cupy"]


def names(machine):
    return [launch[0] for launch in machine.launches]


@pytest.mark.parametrize("method", ["zf", "mmse", "mmse-sic"])
def test_a_slot_takes_two_launches(machine, cupy, method):
    channel, received, *_ = link(0, 64, 16, symbols=14)
    h = cupy.asarray(channel)
    y = cupy.asarray(received)
    inputs = machine.used
    detector = gm.Detector(method, "16qam", "cuda")
    result = detector.detect(h, y, 0.1)
    assert names(machine) == ["eliminate"]
    kept = 8 + 4 * (method == "mmse-sic")  # bytes of a symbol, and of its own deviation
    assert machine.peak - inputs < 1.1 * result.symbols.size * kept
    assert result.llrs.shape == (14, 5, 16, 4)
    assert names(machine) == ["eliminate", "demap"] and machine.array_operations == 0
    detector.prepare(h, 0.1).detect(y)
    assert names(machine)[2:] == ["eliminate", "apply"]


@BOTH
@pytest.mark.parametrize("method", ["zf", "mmse-sic"])
def test_device_arrays_never_wait(machine, cupy, name, method):
    channel, received, *_ = link(1, 12, 5)
    detector = gm.Detector(method, "16qam", name)
    with cupy.cuda.Stream() as stream:
        h = cupy.asarray(channel)
        y = cupy.asarray(received)
        for noise in [
            {"noise_var": 0.1},
            {"noise_var": cupy.ones((3, 1, 1))},
            {"noise_var": cupy.ones(12), "streams": [2, 2]},
            {"noise_cov": cupy.eye(12)},
        ]:
            for result in detector.detect(h, y, **noise), detector.prepare(h, **noise).detect(y):
                for field in "symbols", "valid", "noise_var", "llrs", "bits":
                    assert isinstance(getattr(result, field), cupy.ndarray)
    assert machine.waits == 0
    assert {launch[2] for launch in machine.launches} == ({stream} if name == "cuda" else set())


def every_field(result):
    return result.llrs, result.valid, result.noise_var


@pytest.mark.parametrize(
    ("method", "shape"),
    [("mmse", ()), ("mmse", (12,)), ("mmse", (5, 1)), ("zf", (5, 12)), ("zf", (3, 1, 1))],
)
def test_noise_on_the_device_takes_four_launches(machine, cupy, method, shape):
    h, y, noise = map(cupy.asarray, (*link(0, 12, 5)[:2], np.ones(shape, "f4")))
    every_field(gm.Detector(method, "16qam", "cuda").detect(h, y, noise))
    assert (len(machine.launches), machine.array_operations, machine.waits) == (4, 0, 0)


@pytest.mark.parametrize("method", ["zf", "mmse"])
def test_noise_for_each_resource_block_takes_no_more(machine, cupy, method):
    channel, received, *_ = link(0, 12, 5, systems=6)
    variances = np.array([0.1, 2], "f4")
    h = cupy.asarray(channel.reshape(2, 3, 12, 5))
    y = cupy.asarray(received.reshape(3, 2, 3, 12))
    noise = cupy.asarray(variances.reshape(2, 1, 1))
    result = gm.Detector(method, "16qam", "cuda").detect(h, y, noise)
    every_field(result)
    assert (len(machine.launches), machine.array_operations, machine.waits) == (4, 0, 0)
    for block, variance in enumerate(variances):
        part = slice(3 * block, 3 * block + 3)
        symbols, errors = linear(method, channel[part], received[:, part], variance * np.eye(12))
        assert_close(result.symbols.get()[:, block], symbols, 2e-5)
        assert_close(result.noise_var.get()[:, block], errors, 2e-5)


@pytest.mark.parametrize("m", [12, 130])
@pytest.mark.parametrize("batch", [(), (2, 1), (2, 3)])
def test_a_covariance_takes_six_launches(machine, cupy, m, batch):
    channel, received, *_ = link(0, m, 5, systems=6)
    covariance = np.tile(np.eye(m, dtype="c8") + 0.5, (*batch, 1, 1))
    h, y, c = map(
        cupy.asarray, (channel.reshape(2, 3, m, 5), received.reshape(3, 2, 3, m), covariance)
    )
    result = gm.Detector("mmse", "16qam", "cuda").detect(h, y, noise_cov=c)
    every_field(result)
    assert (len(machine.launches), machine.array_operations, machine.waits) == (6, 0, 0)
    expected = linear("mmse", channel, received, np.eye(m) + 0.5)[0]
    assert_close(result.symbols.get().reshape(expected.shape), expected, 2e-5)


def test_resource_blocks_fill_the_gpu(machine, cupy, monkeypatch):
    monkeypatch.setitem(cupy.cuda.Device.attributes, "MultiProcessorCount", 80)
    launch = _tiled(cupy, 0, Spec(np.dtype("c8"), 64, 16), (1, 14, 273, 12), "eliminate")
    assert 0.8 * 80 * 16 <= launch.blocks[0] * launch.threads[0] / 32 <= 80 * 16


@BOTH
def test_prepare_asks_for_no_more_than_it_needs(machine, name):
    gm.Detector(backend=name).prepare(link(0, 12, 5)[0])
    assert machine.peak < 100_000


@BOTH
def test_prepared_keeps_its_gpu(machine, cupy, name):
    channel, received, sent, _ = link(0, 12, 5)
    with cupy.cuda.Device(1):
        prepared = gm.Detector(backend=name).prepare(channel)
    assert_close(prepared.detect(received).symbols, sent, 1e-5)
    assert all(launch[1] == 1 for launch in machine.launches)
    with pytest.raises(ValueError, match="received is on GPU 0, but the channel on GPU 1"):
        prepared.detect(cupy.asarray(received))


def test_unpickling_needs_no_gpu(machine):
    channel, received, sent, _ = link(0, 12, 5)
    pickled = pickle.dumps(gm.Detector(backend="cuda"))
    machine.devices = 0
    passed_on = pickle.dumps(pickle.loads(pickled))
    with pytest.raises(gm.BackendUnavailableError, match="no GPU"):
        pickle.loads(passed_on).detect(channel, received)
    machine.devices = 1
    assert_close(pickle.loads(passed_on).detect(channel, received).symbols, sent, 1e-5)


@BOTH
def test_a_batch_larger_than_the_device(machine, monkeypatch, name):
    channel, received, sent, bits = link(2, 12, 5, systems=1500, symbols=2)
    detector = gm.Detector("zf", "16qam", name)
    monkeypatch.setattr(type(detector._placement.backend), "streamed_bytes", 20_000)
    machine.memory = 200_000
    assert channel.nbytes > 3 * machine.memory
    for result in detector.detect(channel, received), detector.prepare(channel).detect(received):
        assert_close(result.symbols, sent, 1e-5)
        assert (result.bits == bits).all()


def test_copies_overlap_kernels(machine, monkeypatch):
    channel, received, *_ = link(3, 12, 5, systems=100)
    monkeypatch.setattr(CudaBackend, "streamed_bytes", 10_000)
    gm.Detector(backend="cuda").detect(channel, received)
    first = next(i for i, (what, _) in enumerate(machine.log) if what == "launch")
    stream = machine.log[first][1]
    meanwhile = machine.log[first : machine.log.index(("wait", stream), first)]
    assert len({other for what, other in meanwhile if what == "upload"} - {stream}) == 2


@BOTH
def test_the_device_is_selectable(machine, cupy, name):
    channel, received, sent, _ = link(4, 12, 5)
    result = gm.Detector("zf", "16qam", name, device=1).detect(channel, received, 1)
    assert_close(result.symbols, sent, 1e-5)
    with cupy.cuda.Device(1):
        h = cupy.asarray(channel)
        y = cupy.asarray(received)
    result = gm.Detector("zf", "16qam", name).detect(h, y, 1)
    assert (
        result.llrs.device.id
        == result.valid.device.id
        == gm.solve(h, y, backend=name).device.id
        == 1
    )
    assert all(launch[1] == 1 for launch in machine.launches)
    with pytest.raises(ValueError, match="device=0"):
        gm.Detector(backend=name, device=0).detect(h, y)
    with pytest.raises(ValueError, match="different GPUs"):
        gm.Detector(backend=name).detect(h, cupy.asarray(received))
    for asked in name, "auto":
        with pytest.raises(gm.BackendUnavailableError, match="no GPU 2"):
            gm.Detector(backend=asked, device=2)


def test_tensors_on_another_gpu_use_it_and_their_stream(machine, cupy, monkeypatch):
    class Tensor:
        requires_grad = False
        is_cuda = True
        dtype = "torch.complex64"
        device = SimpleNamespace(type="cuda", index=1)
        is_conj = is_neg = staticmethod(lambda: True)

        def __init__(self, array, is_torchs=False):
            self.standin = array
            self.is_torchs = is_torchs

        resolve_conj = resolve_neg = lambda self: self

        def clone(self):
            return Tensor(self.standin.copy(), is_torchs=True)

        def record_stream(self, stream):
            kept_for.append(stream.cuda_stream)

    @contextmanager
    def torch_device(index):
        torch_devices.append(index)
        yield
        torch_devices.pop()

    def exported(tensor):
        if torch_devices[-1] != tensor.device.index:  # as in Tensor.__dlpack__
            raise BufferError("Can't export tensors on a different CUDA device index")
        return tensor.standin

    kept_for = []
    torch_devices = [0]
    monkeypatch.setattr(cupy, "from_dlpack", exported)
    with cupy.cuda.Device(1):
        stream = cupy.cuda.Stream()
    cuda = SimpleNamespace(current_stream=lambda device: SimpleNamespace(cuda_stream=stream))
    cuda.device = torch_device
    torch = SimpleNamespace(Tensor=Tensor, from_dlpack=Tensor, cuda=cuda)
    torch.is_grad_enabled = lambda: True
    torch.bfloat16 = torch.complex32 = "a narrow type"
    forward_ad = SimpleNamespace(unpack_dual=lambda tensor: SimpleNamespace(tangent=None))
    torch.autograd = SimpleNamespace(forward_ad=forward_ad)
    torch.compiler = SimpleNamespace(is_compiling=bool)
    torch.jit = SimpleNamespace(is_tracing=bool)
    torch._C = SimpleNamespace(
        _are_functorch_transforms_active=bool,
        _len_torch_dispatch_stack=int,
        _functorch=SimpleNamespace(is_functorch_wrapped_tensor=lambda tensor: False),
    )
    monkeypatch.setitem(sys.modules, "torch", torch)
    channel, received, _, bits = link(5, 12, 5)
    with cupy.cuda.Device(1):
        tensors = [Tensor(cupy.asarray(array)) for array in (channel, received)]
    found = gm.Detector("zf", "16qam", "cuda").detect(*tensors).bits
    assert machine.waits == 0 and [launch[2] for launch in machine.launches] == [stream] * 2
    assert (found.standin.get() == bits).all() and kept_for == [stream] * 2
    assert found.is_torchs  # or record_stream would not know its memory


def test_every_size_to_256x64_is_fused():
    for m in range(1, 257):
        for k in range(1, 65):
            assert tiling_for(Spec(np.dtype("c8"), m, k, mmse=True), DeviceLimits()), (m, k)


def test_what_does_not_fit_takes_the_array_code(machine, cupy):
    channel, received, sent, _ = link(6, 300, 90, systems=2)
    symbols = gm.solve(cupy.asarray(channel), cupy.asarray(received), backend="cuda")
    assert_close(symbols.get(), sent, 1e-5)
    assert "eliminate" not in names(machine)


def test_auto_checks_each_kernel_once(machine):
    channel, received, *_ = link(7, 12, 5)
    assert gm.available_backends()[:2] == ["cuda", "cupy"] and gm.Detector().backend == "cuda"
    counts = []
    for _ in range(2):
        machine.launches.clear()
        gm.Detector(device=0).detect(channel, received)
        counts.append(len(machine.launches))
    assert counts[0] > counts[1] == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("OUT Out;", "OUT Out", "CompileError"),
        ("fma(-a.im, b.re", "fma(a.im, b.re", "wrong symbols"),
    ],
)
def test_auto_leaves_a_broken_kernel(machine, capsys, old, new, message):
    machine.edit = lambda source: source.replace(old, new)
    with pytest.warns(RuntimeWarning, match=message):
        assert gm.Detector().backend == "cupy"
    assert main(["doctor"]) == 1
    assert "cuda    FAILED" in capsys.readouterr().out


def test_auto_leaves_a_kernel_that_is_broken_at_one_size(machine):
    machine.edit = lambda source: source.replace(
        "row(v) < ANTENNAS", "row(v) < least(ANTENNAS, 64)"
    )
    channel, received, sent, _ = link(8, 70, 3)
    detector = gm.Detector(device=0)
    with pytest.warns(RuntimeWarning, match="70x3"):
        assert_close(detector.detect(channel, received).symbols, sent, 1e-5)


def test_no_gpu_is_an_error_by_name(machine):
    machine.devices = 0
    with pytest.raises(gm.BackendUnavailableError, match=r"finds no GPU.*driver"):
        gm.Detector(backend="cuda")
    assert "cuda" not in gm.available_backends()


def test_bench_times_gpu_rows_with_events(machine, command, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    size = ["--antennas", 12, "--streams", 5, "--subcarriers", 8]
    assert "the bus is not the limit" in command("bench", *size, "--json", tmp_path / "bench.json")
    rows = {
        (r["name"], r["data"]): r for r in json.loads((tmp_path / "bench.json").read_text())["rows"]
    }
    assert rows["cuda", "resident"]["milliseconds"] == 1  # the stand-in's events count launches
    assert rows["cuda", "resident"]["llr_milliseconds"] == 2
    for name in "cuda", "cupy", "CuPy Gram + solve":
        for data in "resident", "pinned", "transfers":
            assert rows[name, data]["error"] < 1e-5 and rows[name, data]["speedup_over_cpu"] > 0


def test_bench_times_the_receiver_on_the_gpu(machine, command, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    size = ["--antennas", 8, "--users", 4, "--subcarriers", 12, "--modulation", "qpsk"]
    command("bench", "--uplink", *size, "--json", tmp_path / "bench.json")
    resident, *others = json.loads((tmp_path / "bench.json").read_text())["rows"]
    assert resident["milliseconds"] == 23  # the stand-in's events count launches
    assert resident["share_of_slot"] == pytest.approx(46)
    for row in others:
        assert row["bit_error_rate"] == pytest.approx(resident["bit_error_rate"], abs=2e-3)


@pytest.mark.parametrize(("m", "k"), [(1, 64), (3, 61), (256, 1), (255, 63), (1000, 2)])
def test_the_corners_of_the_fused_range(machine, m, k):
    channel, received, *_ = link(9, m, k, systems=3, symbols=17, noise=1.0)
    symbols, variance = linear("mmse", channel, received, np.eye(m))
    result = gm.Detector("mmse", backend="cuda").detect(channel, received, 1.0)
    assert set(names(machine)) == {"eliminate"}
    assert_close(result.symbols, symbols, 1e-4)
    np.testing.assert_allclose(result.noise_var, variance, 1e-3)


def test_decode_estimates_noise_on_the_chosen_device(machine, command, tmp_path):
    channel, received, *_ = link(10, 12, 5, noise=0.1)
    np.savez(tmp_path / "in.npz", H=channel, y=received)
    out = command("decode", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--device", 1)
    assert "estimated" in out and {launch[1] for launch in machine.launches} == {1}


@pytest.mark.filterwarnings("always::RuntimeWarning")
def test_ber_under_auto_checks_its_own_size(machine, capsys):
    machine.edit = lambda source: source.replace(
        "row(v) < ANTENNAS", "row(v) < least(ANTENNAS, 64)"
    )
    sweep = "ber --antennas 70 --streams 3 --methods zf --snr 10 --max-bits 120 --device 0"
    assert main(sweep.split()) == 0
    assert "known-answer check at 70x3" in capsys.readouterr().err
