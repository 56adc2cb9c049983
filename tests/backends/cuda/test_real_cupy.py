"""What can be checked against the real CuPy and NVRTC without a GPU."""

import ast
import inspect
import re
import sys
from contextlib import suppress
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, require_emulator, require_package
from emulation import device_array, standin
from reference import link

import gpu_mimo as gm
from gpu_mimo._backends.cuda import programs
from gpu_mimo._backends.cuda.tiling import DeviceLimits, tiling_for
from gpu_mimo._core.backend import Spec
from gpu_mimo._simulation import random
from gpu_mimo.nr._cuda import programs as uplink

require_package("cupy_backends")
import cupy  # noqa: E402
import cupyx  # noqa: E402
from kernel_resources import ARCHITECTURES, compile_program, resident_warps  # noqa: E402

# The product's names for the module that is cupy on a GPU.
MODULES = re.compile(r"^(?:\w+\.)*(?:_?cupy|xp|home|module_of\(\w+\)|_cupy\(\))\.(?!xp\b)([\w.]+)$")


def uses_in_source():
    for path in (ROOT / "gpu_mimo").rglob("*.py"):
        tree = ast.parse(path.read_text())
        calls = {node.func: node for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and (found := MODULES.match(ast.unparse(node))):
                call = calls.get(node)
                keywords = tuple(word.arg for word in call.keywords) if call else ()
                yield found[1], len(call.args) if call else 0, keywords


def uses_at_run_time():
    require_emulator()
    channel, received, *_ = link(0, 12, 5)
    with standin.installed():
        stand_in = sys.modules["cupy"]
        for backend in "cuda", "cupy":
            for put in np.asarray, stand_in.asarray:
                detector = gm.Detector("mmse-sic", "16qam", backend)
                h = put(channel)
                for noise in {"noise_var": put(np.arange(12))}, {"noise_cov": put(np.eye(12))}:
                    result = detector.prepare(h, **noise).detect(put(received)[::-1])
                    assert result.llrs.shape[:-1] == result.noise_var.shape
                gm.qr(h, backend=backend)
                gm.ofdm.demodulate(put(received), 4, [0, 4])
                slot = gm.nr.Receiver([gm.nr.User([0])], 1, backend=backend).receive(
                    put(np.ones((14, 12, 2)))
                )
                assert slot.sinr_db[0].shape == ()
    return device_array.calls


def parameters(function):
    """Names of the parameters, from the signature or from the one in a compiled docstring."""
    if isinstance(function, cupy.ufunc):
        return [f"x{i}" for i in range(function.nin)]
    with suppress(ValueError):
        python = inspect.isclass(function) and "(" not in function.__doc__.splitlines()[0]
        if python or not inspect.isclass(function):
            return list(inspect.signature(function.__init__ if python else function).parameters)
    text = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
    return [re.search(r"(\w*)\s*(=|$)", part.split(":")[0])[1] for part in re.split(r",\s", text)]


def problem_with(name, count, keywords):
    root, path = (cupyx, name[6:]) if name.startswith("cupyx.") else (cupy, name)
    try:
        function = reduce(getattr, path.split("."), root)
    except AttributeError:
        return f"{name} does not exist"
    if "__" in name or not (count or keywords):
        return None
    accepted = parameters(function)
    if not set(keywords) <= set(accepted) or (
        count > len(accepted) and "shape" not in accepted and "axes" not in accepted
    ):
        return f"{name} takes {accepted}, not {count} arguments and {keywords}"
    return None


@pytest.mark.emulated
def test_every_name_and_keyword_exists():
    assert cupy.__version__.startswith("14.")
    uses = {*uses_in_source(), *uses_at_run_time()}
    assert {"RawModule", "where", "ndarray.get", "cuda.get_elapsed_time"} <= {
        use[0] for use in uses
    }
    assert [problem for use in uses if (problem := problem_with(*use))] == []
    for name in standin.ATTRIBUTES:
        assert hasattr(cupy.cuda.runtime, f"cudaDevAttr{name}")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)


@pytest.mark.emulated
def test_the_name_check_bites():
    assert problem_with("vecdotted", 2, ()) and problem_with("take", 2, ("mode_of",))
    assert problem_with("ndarray.get", 1, ("wait",)) and problem_with("RawModule", 0, ("source",))


def program_for(m, k, dtype="c8", **method):
    spec = Spec(np.dtype(dtype), m, k, **method)
    if spec.iterations:
        return programs.propagation(spec, programs.propagation_teams(spec, DeviceLimits()))
    return programs.detection(spec, tiling_for(spec, DeviceLimits()))


@pytest.mark.parametrize(
    "architecture",
    [sm if sm == 80 else pytest.param(sm, marks=pytest.mark.slow) for sm in ARCHITECTURES],
)
class TestNvrtc:
    @pytest.mark.parametrize(("k", "order", "size"), [(4, 2, 16), (16, 4, 64), (8, 8, 128)])
    def test_the_tree_search_spills_nothing(self, architecture, k, order, size):
        settings = {"mmse": True, "orders": (order,) * k, "list_size": size}
        spec = Spec(np.dtype("c8"), 2 * k, k, **settings)
        assert programs.has_search(spec, DeviceLimits())
        program = programs.search(spec, tiling_for(spec, DeviceLimits()))
        (used,) = compile_program(program, architecture).values()
        assert used.spilled_bytes == used.stack_bytes == 0

    def test_random_numbers(self, architecture):
        assert len(compile_program(random.PROGRAM, architecture)) == 2

    @pytest.mark.parametrize(("m", "k"), [(4, 4), (32, 8), (64, 16), (128, 32)])
    @pytest.mark.parametrize("method", [{}, {"mmse": True}, {"mmse": True, "orders": (4,)}])
    def test_nothing_spills(self, architecture, m, k, method):
        method = {name: value * k if name == "orders" else value for name, value in method.items()}
        kernels = compile_program(program_for(m, k, **method), architecture)
        assert set(kernels) == {"eliminate", "apply"}
        assert all(used.spilled_bytes == used.stack_bytes == 0 for used in kernels.values()), (
            kernels
        )

        if (m, k) == (64, 16):
            threads = tiling_for(Spec(np.dtype("c8"), m, k, **method), DeviceLimits()).threads
            assert resident_warps(kernels["eliminate"], threads, architecture) >= 16

    @pytest.mark.parametrize(("dmrs_type", "in_table"), [(1, False), (2, False), (1, True)])
    def test_the_receiver_does_not_spill(self, architecture, dmrs_type, in_table):
        single = np.dtype("c8")
        real = np.dtype("f4")
        spec = Spec(single, 64, 8, mmse=True, noisy=True)
        for program in [
            uplink.estimation(real, dmrs_type),
            uplink.pdp_fitting(real, dmrs_type),
            uplink.filtering(real, dmrs_type, "residuals"),
            uplink.filtering(real, dmrs_type, "channel"),
            uplink.normal_equations(spec._replace(columns=8 if dmrs_type == 1 else 12)),
            uplink.rejection(single, 64),
            uplink.equalization(spec, tiling_for(spec, DeviceLimits())),
            uplink.expansion(spec),
            uplink.checking(real),
            uplink.transforming(single, 4096 if dmrs_type == 1 else 3072),
            uplink.matching(single),
            uplink.despreading(real, 3240 if dmrs_type == 1 else 12),
            uplink.decoding(real if dmrs_type == 1 else np.dtype("i1")),
            uplink.encoding(),
            uplink.confirming(real),
            uplink.demultiplexing(real if dmrs_type == 1 else single),
            uplink.control(real),
        ]:
            if in_table and not any(
                path.name == "allocation.cuh" for path in map(Path, program.files)
            ):
                continue
            program = uplink.for_tables(program) if in_table else program
            for name, used in compile_program(program, architecture).items():
                assert used.spilled_bytes == 0, (name, used)
                assert used.shared_bytes <= DeviceLimits().shared_bytes, (name, used)

    def test_the_rest_compiles(self, architecture):
        for program in [
            program_for(1, 1),
            program_for(256, 64, mmse=True),
            program_for(61, 13, "c16", orders=(1,) * 13),
            program_for(32, 16, mmse=True, orders=(4,) * 16, iterations=10),
            program_for(3, 2, "c16", mmse=True, orders=(2, 6), iterations=10),
            programs.demapping(np.dtype("f4"), 6, np.dtype("f4")),
            programs.demapping(np.dtype("c8"), 4, np.dtype("i1")),
            programs.demapping(np.dtype("f8"), 1, np.dtype("u1")),
            programs.reliability(np.dtype("c8")),
            programs.noise(np.dtype("f4"), np.dtype("f4")),
            programs.covariance(np.dtype("c8"), np.dtype("c8"), 64, DeviceLimits()).program,
            programs.covariance(np.dtype("c16"), np.dtype("c8"), 256, DeviceLimits()).program,
            programs.backward(Spec(np.dtype("c8"), 64, 16)).program,
            programs.backward(Spec(np.dtype("c16"), 128, 32)).program,
            programs.demapping_backward(np.dtype("f4"), 6),
            programs.whitening(np.dtype("c8"), 64, 1),
        ]:
            kernels = compile_program(program, architecture)
            assert kernels and all(used.shared_bytes <= 49152 for used in kernels.values())
