"""``backend`` runs a test on every back end: each instruction set, emulated GPUs and real ones."""

import os
import shutil
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest
from emulation import standin
from hypothesis import HealthCheck, settings

import gpu_mimo as gm

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

CPU = ["numpy", "native-avx512", "native-avx2", "native-portable"]
EMULATED = [pytest.param(f"{n}-emulated", marks=pytest.mark.emulated) for n in ("cuda", "cupy")]
REAL = [pytest.param(f"{n}-gpu", marks=pytest.mark.gpu) for n in ("cuda", "cupy")]


@cache
def why_unavailable(name):
    try:
        gm.Detector(backend=name)
    except gm.BackendUnavailableError as error:
        return str(error)
    return None


def require(name):
    reason = why_unavailable(name)
    if reason and name in os.environ.get("GPU_MIMO_TEST_REQUIRE", "").split(","):
        pytest.fail(reason)
    if reason:
        pytest.skip(reason)


def require_emulator():
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the CUDA emulator needs Linux and g++")


@pytest.fixture(params=[*CPU, *EMULATED, *REAL])
def backend(request, monkeypatch):
    name, _, variant = request.param.partition("-")
    with ExitStack() as stack:
        if variant == "emulated":
            require_emulator()
            stack.enter_context(standin.installed())
        else:
            require(name)
        if name == "native":
            import _gpu_mimo_native

            if variant not in _gpu_mimo_native.instruction_sets():
                pytest.skip(f"this processor has no {variant}")
            monkeypatch.setenv("GPU_MIMO_ISA", variant)
        yield name


on_gpus = pytest.mark.parametrize("backend", [*EMULATED, *REAL], indirect=True)
on_native = pytest.mark.parametrize("backend", CPU[1:], indirect=True)
on_cpus = pytest.mark.parametrize("backend", CPU, indirect=True)


@pytest.fixture
def machine():
    """The stand-in for CuPy, installed."""
    require_emulator()
    with standin.installed() as simulated:
        yield simulated


@pytest.fixture
def data():
    folder = os.environ.get("GPU_MIMO_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set GPU_MIMO_DATA to the folder of public recordings (see docs/testing.md)")
    return Path(folder)
