"""Threads, forks and the search for the compiled module."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import on_native, require, require_package
from numpy.testing import assert_array_equal
from reference import link

import gpu_mimo as gm
from gpu_mimo._backends.native import backend as native

CHANNEL, RECEIVED, *_ = link(0, 33, 7, systems=301, symbols=14, noise=0.1)


@pytest.fixture(autouse=True)
def built():
    require("native")


def llrs(threads=2):
    return (
        gm.Detector("mmse", "16qam", "native", threads=threads).detect(CHANNEL, RECEIVED, 0.1).llrs
    )


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


@on_native
def test_threads_do_not_change_a_bit(backend):
    for threads in 2, 7:
        assert_array_equal(llrs(threads), llrs(1))


@on_native
def test_neighbours_do_not_change_a_bit(backend):
    channel = CHANNEL.copy()
    channel[::3, :, 0] += 10 * channel[::3, :, 1]  # too hard for the short cut
    together = gm.solve(channel, RECEIVED, backend=backend)
    for system in range(20):
        alone = gm.solve(channel[system], RECEIVED[:, system], backend=backend)
        assert_array_equal(alone, together[:, system])


def test_many_python_threads():
    expected = llrs()
    with ThreadPoolExecutor(6) as pool:
        for result in pool.map(llrs, [1, 2, 3] * 20):
            assert_array_equal(result, expected)


def test_the_gil_is_released():
    # With thread switching off, the watcher can only run while this thread has let go of the GIL.
    plan = native.compiled_plan("portable", native.Spec(CHANNEL.dtype, 33, 7))
    channel = np.tile(CHANNEL, (20, 1, 1))[None, None, :, None]
    sigma = np.ones((1, 1, 1, 1), "f4")
    deviation = np.zeros((*channel.shape[:4], 7), "f4")
    go = threading.Event()
    seen = []
    watcher = threading.Thread(target=lambda: go.wait() and seen.append(deviation.flat[-1]))
    watcher.start()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)
    try:
        go.set()
        for _ in range(100):
            plan.run(
                1,
                channel.shape[:4],
                channel,
                0,
                sigma,
                None,
                deviation,
                None,
                None,
                None,
                None,
                None,
            )
            if seen:
                break
        ran_meanwhile = bool(seen)
    finally:
        sys.setswitchinterval(interval)
    watcher.join()
    assert ran_meanwhile


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_after_a_fork():
    expected = llrs()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for result in pool.map_async(llrs, [2, 3]).get(60):
            assert_array_equal(result, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(
    ("variable", "argument", "started"),
    [("OMP_NUM_THREADS", None, 2), ("GPU_MIMO_THREADS", None, 2), ("GPU_MIMO_THREADS", 1, 0)],
)
def test_thread_limit(monkeypatch, variable, argument, started):
    monkeypatch.setenv(variable, "3")
    out = python(
        "import os, numpy as np, gpu_mimo as gm\n"
        "before = len(os.listdir('/proc/self/task'))\n"
        f"detector = gm.Detector(backend='native', threads={argument})\n"
        "detector.detect(np.ones((999, 32, 8)), np.ones(32))\n"
        "print(len(os.listdir('/proc/self/task')) - before)"
    )
    assert int(out.stdout) == started


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("import sys; sys.modules['_gpu_mimo_native'] = None", "is not built"),
        ("import _gpu_mimo_native as n; n.source_digest = ''", r"other C++ sources"),
    ],
)
def test_a_missing_or_stale_build_is_noticed(monkeypatch, damage, message):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    out = python(
        f"{damage}\nimport gpu_mimo as gm\nprint(gm.Detector().backend, gm.available_backends())\n"
        "try: gm.Detector(backend='native')\n"
        "except gm.BackendUnavailableError as error: print(error)"
    )
    assert out.stdout.startswith("numpy ['numpy']") and "pip install" in out.stdout
    assert message in out.stdout and message in out.stderr


def test_unknown_instruction_set(monkeypatch):
    monkeypatch.setenv("GPU_MIMO_ISA", "sve")
    with pytest.raises(ValueError, match="portable"):
        gm.Detector(backend="native")


def test_detectors_and_results_pickle():
    detector = pickle.loads(pickle.dumps(gm.Detector("mmse", "16qam", "native")))
    result = pickle.loads(pickle.dumps(detector.detect(CHANNEL, RECEIVED, 0.1)))
    assert_array_equal(result.llrs, llrs())


def test_importing_stays_light():
    heavy = "{'torch', 'cupy', 'dask', 'sionna', 'matplotlib', 'h5py', 'scipy'}"
    assert python(f"import sys, gpu_mimo; print({heavy} & set(sys.modules))").stdout == "set()\n"


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_tensors_run_on_pytorchs_threads_except_in_a_forked_child():
    require_package("torch")
    script = """
import os, torch, gpu_mimo as gm
torch.set_num_threads(2)
h = torch.randn(2000, 16, 4, dtype=torch.complex64)
y = h.sum(-1)
detector = gm.Detector(backend="native", threads=2)

def new_threads(*arrays):
    before = len(os.listdir("/proc/self/task"))
    symbols = torch.as_tensor(detector.detect(*arrays).symbols).numpy()
    assert abs(symbols - 1).max() < 1e-4
    return len(os.listdir("/proc/self/task")) - before

borrowed = new_threads(h, y)
if os.fork() == 0:
    os._exit(new_threads(h, y))
print(borrowed, os.waitstatus_to_exitcode(os.wait()[1]), new_threads(h.numpy(), y.numpy()))
"""
    assert python(script).stdout.split() == ["0", "1", "1"]
