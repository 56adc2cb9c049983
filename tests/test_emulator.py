"""The kernels under sanitizers, and proof that the emulator and the stand-in catch faults."""

import sys

import numpy as np
import pytest
from emulation.compiler import KernelFault
from reference import assert_close, link

import gpu_mimo as gm

pytestmark = pytest.mark.emulated
ADDRESS, THREAD = "address,undefined", "thread"


def exercise(method="mmse", m=13, k=5):
    channel, received, *_ = link(0, m, k, systems=5, symbols=17, noise=0.1)
    options = {"noise_var": np.linspace(0.1, 1, m), "streams": [k - 1, 0]}
    expected = gm.Detector(method, "64qam", "numpy").detect(channel, received, **options)
    detector = gm.Detector(method, "64qam", "cuda")
    assert_close(detector.detect(channel, received, **options).llrs, expected.llrs, 1e-4)
    assert_close(
        detector.prepare(channel, **options).detect(received).symbols, expected.symbols, 1e-4
    )


def replacing(old, new):
    def edit(source):
        assert old in source or "void demap" in source
        return source.replace(old, new)

    return edit


@pytest.mark.parametrize("sanitizer", [ADDRESS, THREAD])
@pytest.mark.parametrize(
    ("method", "m", "k"), [("zf", 2, 2), ("mmse", 13, 5), ("mmse-sic", 13, 5), ("zf-sic", 99, 3)]
)
def test_kernels_are_clean(machine, sanitizer, method, m, k):
    machine.sanitizer = sanitizer
    exercise(method, m, k)


BARRIER = ("__syncthreads();  // the pivot is published", "")


@pytest.mark.parametrize(
    ("sanitizer", "fault", "error", "message"),
    [
        (THREAD, BARRIER, KernelFault, "data race"),
        (THREAD, ("__syncthreads();  // the table is complete", ""), KernelFault, "data race"),
        (None, BARRIER, AssertionError, "Not equal"),
        (ADDRESS, ("m < ANTENNAS", "m <= ANTENNAS"), KernelFault, "heap-buffer-overflow"),
        (ADDRESS, ("[local][turn]", "[local - 1][turn]"), KernelFault, "out of bounds|overflow"),
        (None, ("+ k - COLUMNS;", "+ k - COLUMNS + 1;"), AssertionError, "Not equal"),
        (None, ("if (__any_sync(whole_warp, mine))", "if (mine)"), KernelFault, "all 32 lanes"),
    ],
)
def test_a_planted_fault_is_caught(machine, sanitizer, fault, error, message):
    machine.sanitizer, machine.edit = sanitizer, replacing(*fault)
    with pytest.raises(error, match=message):
        exercise()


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
    fill, x = cupy.RawModule(code=SOURCE).get_function("fill"), cupy.zeros(4, "f4")
    fill((1,), (32,), (x, np.int32(3)))
    assert x.tolist() == [1, 1, 1, 0]
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        misuse(fill, x)
