"""Each limit on shared memory, held to what the compiler finds at the last size that it admits."""

import numpy as np
import pytest
from conftest import require_package

from gpu_mimo._backends.cuda import programs
from gpu_mimo._backends.cuda.tiling import DeviceLimits, tiling_for
from gpu_mimo._core.backend import Spec
from gpu_mimo.nr._cuda import buffers, fft, guard
from gpu_mimo.nr._cuda import programs as uplink

require_package("cupy_backends")
from kernel_resources import compile_program  # noqa: E402

LIMITS = DeviceLimits()
pytestmark = pytest.mark.parametrize("dtype", [np.dtype("c8"), np.dtype("c16")], ids=str)


def last(is_admitted, sizes):
    assert not is_admitted(sizes[-1])
    return max(filter(is_admitted, sizes))


def shared_bytes(program):
    """The compiler raises if a kernel has too much."""
    return max(used.shared_bytes for used in compile_program(program, 80).values())


def assert_nearly_full(program, share=0.9):
    assert share * LIMITS.shared_bytes < shared_bytes(program) <= LIMITS.shared_bytes


def real_of(dtype):
    return np.finfo(dtype).dtype


def test_the_largest_transform(dtype):
    size = last(lambda size: fft.has_transform(size, dtype), range(1, 8192))
    despreading = shared_bytes(uplink.despreading(real_of(dtype), size))
    assert despreading == fft.shared_bytes(size, dtype)
    assert_nearly_full(uplink.transforming(dtype, size))


def test_the_largest_covariance_of_residuals(dtype):
    antennas = last(lambda antennas: buffers.triangle_fits(dtype, antennas), range(1, 200))
    assert_nearly_full(uplink.rejection(dtype, antennas))
    for more in antennas + 1, guard._MOST_ANTENNAS:
        assert shared_bytes(uplink.rejection(dtype, more)) <= LIMITS.shared_bytes


def test_the_largest_covariance_that_is_given(dtype):
    def factoring(antennas):
        return programs.covariance(dtype, dtype, antennas, LIMITS)

    assert_nearly_full(factoring(last(lambda n: not factoring(n).scratch, range(1, 200))).program)
    assert_nearly_full(factoring(last(factoring, range(1000, 4000))).program, 0.4)


@pytest.mark.parametrize("columns", [1, 16])
def test_the_largest_backward_pass(dtype, columns):
    def backward(antennas):
        return programs.backward(Spec(dtype, antennas, columns))

    assert_nearly_full(backward(last(lambda n: not backward(n).scratch, range(16, 1000))).program)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 8, 32])
def test_the_most_antennas_for_expectation_propagation(dtype, columns):
    def spec(antennas):
        return Spec(dtype, antennas, columns, mmse=True, orders=(4,) * columns, iterations=2)

    def teams(antennas):
        return programs.propagation_teams(spec(antennas), LIMITS)

    for is_admitted in teams, lambda n: teams(n) == teams(columns):
        antennas = last(is_admitted, range(columns, 7000))
        assert_nearly_full(programs.propagation(spec(antennas), teams(antennas)))


@pytest.mark.slow
@pytest.mark.parametrize("cancels", [False, True])
def test_the_largest_square_system_that_is_fused(dtype, cancels):
    def spec(size):
        return Spec(dtype, size, size, mmse=True, orders=(4,) * size * cancels)

    size = last(lambda size: tiling_for(spec(size), LIMITS), range(1, 200))
    assert_nearly_full(programs.detection(spec(size), tiling_for(spec(size), LIMITS)), 0.5)
