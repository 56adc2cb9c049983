"""Threads that share our objects, and processes that are sent them."""

import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal
from reference import link
from scipy.io import savemat

import gpu_mimo as gm
from gpu_mimo._core.threads import serial_blas


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return [each["num_threads"] for each in found if each["internal_api"] == "openblas"]


@pytest.fixture
def threaded_blas():
    def set_threads(limits):
        with ThreadPoolExecutor(1) as pool:  # a thread that lived on would keep others from it
            pool.submit(threadpoolctl.threadpool_limits, limits, "blas").result()

    before = max(blas_threads(), default=1)
    set_threads(2)
    yield
    set_threads(before)


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_threads_leave_blas_as_they_found_it(threaded_blas, first_to_leave):
    before = blas_threads()
    if max(before, default=1) == 1:
        pytest.skip("NumPy has no OpenBLAS with threads")
    inside, done, *may_leave = (threading.Event() for _ in range(4))
    left = threading.Semaphore(0)

    def work(permission):
        with serial_blas():
            inside.set()
            permission.wait()
        left.release()
        done.wait()  # as a pool's thread lives on

    for permission in may_leave:
        inside.clear()
        threading.Thread(target=work, args=[permission], daemon=True).start()
        inside.wait()
    during = blas_threads()
    for index in first_to_leave, 1 - first_to_leave:
        may_leave[index].set()
        left.acquire()
    done.set()
    assert 1 in during and blas_threads() == before


@pytest.mark.parametrize("method", ["zf", "mmse-sic", "ep"])
@pytest.mark.parametrize("noise", [{"noise_var": 0.01}, {"noise_cov": (np.eye(12) + 0.5) / 100}])
def test_a_prepared_channel_pickles(backend, method, noise):
    channel, received, _, bits = link(0, 12, 5, noise=0.01)
    prepared = gm.Detector(method, "16qam", backend).prepare(channel, **noise)
    result = pickle.loads(pickle.dumps(prepared)).detect(received)
    assert_array_equal(result.llrs, prepared.detect(received).llrs)
    assert_array_equal(result.bits, bits)


def test_a_prepared_channel_refuses_another_processor(monkeypatch):
    native = pytest.importorskip("_gpu_mimo_native")
    if len(native.instruction_sets()) < 2:
        pytest.skip("this processor has one instruction set")
    channel, received, *_ = link(0, 12, 5)
    sent = pickle.dumps(gm.Detector(backend="native").prepare(channel))
    monkeypatch.setenv("GPU_MIMO_ISA", "portable")
    with pytest.raises(ValueError, match="call prepare on this machine"):
        pickle.loads(sent).detect(received)


def test_the_matlab_reader_does_not_fork_its_caller(command, tmp_path, monkeypatch):
    channel, received, *_ = link(0, 4, 2, systems=1, symbols=1)
    savemat(tmp_path / "in.mat", {"H": channel[0], "y": received[0, 0]})
    monkeypatch.delattr(os, "fork")
    assert "out.npz" in command("decode", tmp_path / "in.mat", "-o", tmp_path / "out.npz")
