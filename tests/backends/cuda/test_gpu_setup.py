"""A first run on a GPU that is set up badly names the cure."""

import os
import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

import gpu_mimo as gm
from gpu_mimo._cli import main


@pytest.mark.emulated
def test_cuda_13_on_an_old_gpu(machine, capsys):
    machine.capability = "70"
    machine.runtime = 13000
    machine.nvrtc = (13, 0)
    with pytest.warns(RuntimeWarning, match=r"compute capability 7\.0.*cuda12"):
        assert gm.Detector().backend in ("native", "numpy")
    main(["doctor"])
    assert "'.[cuda12]'" in capsys.readouterr().out


@pytest.mark.emulated
def test_doctor_shows_versions_and_a_mismatch(machine, capsys):
    machine.devices = 0
    assert main(["doctor"]) == 0
    assert "driver 13.0, runtime 12.9, NVRTC 12.9" in capsys.readouterr().out
    machine.nvrtc = (13, 0)
    assert main(["doctor"]) == 1
    assert "MISMATCH: CuPy is built for CUDA 12 but has loaded NVRTC 13" in capsys.readouterr().out


@pytest.mark.emulated
def test_bench_outlives_a_back_end(machine, capsys, monkeypatch):
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    machine.edit = lambda source: f"{source} this does not compile"
    assert main(["bench", "--antennas", "3", "--streams", "2", "--subcarriers", "4"]) == 1
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert "FAILED: CompileError" in rows["cuda"] and "FAILED" not in rows["numpy"]


def test_a_cupy_that_cannot_write_its_cache(tmp_path):
    (tmp_path / "cupy.py").write_text("raise PermissionError(13, 'Permission denied', '/.cupy')")
    code = "import gpu_mimo as gm; print(gm.Detector().detect([[2]], [4]).symbols.real)"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, cwd=ROOT
    )
    assert done.stdout == "[2.]\n" and "CUPY_CACHE_DIR" in done.stderr


@pytest.mark.parametrize(
    ("driver", "capabilities", "extra"),
    [
        ("13.0", "8.9", 13),
        ("13.0", "12.0", 13),
        ("13.0", "7.5", 13),
        ("13.0", "8.0 7.0", 12),
        ("13.1", "6.1", 12),
        ("12.4", "9.0", 12),
    ],
)
def test_run_chooses_a_cuda_that_suits_the_gpu(tmp_path, driver, capabilities, extra):
    tools = tmp_path / ".venv" / "bin"
    tools.mkdir(parents=True)
    listing = f'if [ $# = 0 ]; then echo "| CUDA Version: {driver} |"; '
    listing += f'else printf "%s\\n" {capabilities}; fi'
    for name, code in {"nvidia-smi": listing, "python": 'echo "$@"', "pip": ""}.items():
        (tools / name).write_text(f"#!/bin/sh\n{code}\n")
        (tools / name).chmod(0o755)
    environment = {**os.environ, "PATH": f"{tools}:{os.environ['PATH']}"}
    done = subprocess.run(
        [shutil.copy(ROOT / "run", tmp_path), "doctor"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert f"--editable {tmp_path}[plot,cuda{extra}]" in done.stderr


@pytest.mark.emulated
def test_cupy_for_cuda_13_on_a_cuda_12_driver(machine, capsys):
    machine.devices = 0
    machine.driver = 12040
    machine.runtime = 13000
    machine.nvrtc = (13, 0)
    cure = r"driver runs only CUDA 12.*\[cuda12\].*--build-arg CUDA_VERSION=12"
    with pytest.warns(RuntimeWarning, match=cure):
        assert gm.Detector().backend in ("native", "numpy")
    main(["doctor"])
    out = capsys.readouterr().out
    assert "CUDA_VERSION=12" in out and "Install an NVIDIA driver" not in out
