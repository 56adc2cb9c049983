"""Bad files get one line that names the cause, and nothing is lost."""

import os
import pickle
import signal
import struct
import subprocess
import sys
import zipfile

import containers
import h5py
import numpy as np
import pytest
from containers import WRITERS
from reference import link

from gpu_mimo._cli import main

H, Y, *_ = link(0, 6, 2, systems=70)
GOOD = {"H": H, "y": Y}
OUTPUTS = pytest.mark.parametrize("name", ["out.npz", "out.mat", "out.h5"])


@pytest.fixture
def refusal(command, tmp_path):
    def run(*arguments, output="out.h5"):
        before = set(tmp_path.iterdir())
        message = command("decode", *arguments, "-o", tmp_path / output, fails=True)
        assert set(tmp_path.iterdir()) == before
        return message

    return run


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "is empty"),
        (b"H,y\n1,2\n" * 50, "not in a known format"),
        (pickle.dumps(GOOD), "pickled"),
        (b"PK\x05\x06" + bytes(18), "no NumPy arrays"),
    ],
    ids=["missing", "empty", "text", "pickle", "zip"],
)
def test_not_a_recording(refusal, tmp_path, content, message):
    if content is not None:
        (tmp_path / "in.npz").write_bytes(content)
    assert message in refusal(tmp_path / "in.npz")


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("keep", [20, 0.3, 0.99])
def test_truncated(refusal, tmp_path, write, keep):
    paths = write(tmp_path / "in", GOOD)
    os.truncate(paths[0], keep if keep > 1 else int(paths[0].stat().st_size * keep))
    assert "truncated" in refusal(*paths)


@pytest.mark.parametrize("kind", ["npz", "npy", "mat", "mat struct compressed", "v7.3", "hdf5"])
def test_damaged_bytes_never_give_a_traceback(tmp_path, capsys, kind):
    paths = WRITERS[kind](tmp_path / "in", {"H": H[:2], "y": Y[:1, :2]})
    whole = paths[0].read_bytes()
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(40):
        damaged = bytearray(whole)
        damaged[rng.integers(min(len(whole), 1500))] = rng.integers(256)
        paths[0].write_bytes(damaged)
        if main(["decode", *map(str, paths), "-o", str(tmp_path / "out.npz")]):
            assert capsys.readouterr().err.splitlines()[-1].startswith("gpu-mimo: error: ")
            refused += 1
    assert refused


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("write", [containers.npz, containers.npy])
def test_pickles_are_never_loaded(refusal, tmp_path, write):
    paths = write(tmp_path / "in", {"H": np.array([Trap(str(tmp_path / "sprung"))]), "y": Y})
    assert "pickled" in refusal(*paths)


def test_headers_that_claim_too_much(refusal, tmp_path):
    with (tmp_path / "H.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**12, 6, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "in.npz", "w") as archive:
        archive.write(tmp_path / "H.npy", "H.npy")
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("H", (10**12, 6, 2), "c8", chunks=(1, 6, 2))
        file["y"] = Y[0, 0]
    (path,) = containers.mat5(tmp_path / "in.mat", {"H": H, "y": Y[0, 0]})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("3i", 70, 6, 2), struct.pack("3i", 2**31 - 1, 6, 2))
    )
    for name in "H.npy", "in.npz", "in.h5", "in.mat":
        assert "claims" in refusal(tmp_path / name)


def test_a_stated_memory_limit(refusal, command, tmp_path):
    assert "--max-memory" in refusal(*containers.npz(tmp_path / "a", GOOD), "--max-memory", "5K")
    streaming = [*containers.hdf5(tmp_path / "b", GOOD), "--max-memory", "5K"]
    assert "write to .h5" in refusal(*streaming, output="out.npz")
    assert "wrote" in command("decode", *streaming, "-o", tmp_path / "out.h5")


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"A": H, "b": Y}, [], "--channel NAME from: A (70, 6, 2), b (3, 70, 6)"),
        ({**GOOD, "channel": H}, [], "more than one"),
        (GOOD, ["--received", "z"], "no variable is called 'z'"),
        ({"H": H.T, "y": Y.T}, [], "--channel-axes antenna,stream,subcarrier"),
        ({"H": H, "y": Y.swapaxes(0, 1)}, [], "--received-axes"),
        ({"H": H[:, :1], "y": Y[..., :1]}, [], "--method mmse"),
        ({"H": H[:, :2], "y": Y[..., :2]}, ["--method", "mmse"], "--noise-var"),
        ({"H": np.array(["a"]), "y": Y}, [], "not numbers"),
        (GOOD, ["--channel-axes", "antenna,stream"], "has 3 axes"),
        (GOOD, ["--channel-axes", "a,b,antenna"], "must name the axis stream"),
        (GOOD, ["--received-axes", "a,a,antenna"], "distinct"),
        (GOOD, ["--noise-var", "-1"], "negative"),
        ({**GOOD, "noise_var": np.full((70, 1), np.nan)}, [], "NaN"),
        ({**GOOD, "noise_var": np.ones(70)}, [], "--noise-axes"),
    ],
)
def test_unusable_contents(refusal, tmp_path, arrays, options, message):
    assert message in refusal(*containers.npz(tmp_path / "in", arrays), *options)


def test_a_column_that_fits_two_axes_is_not_guessed(refusal, tmp_path):
    arrays = {"H": H[:6], "y": Y[:, :6], "noise_var": np.ones((6, 1))}
    assert "--noise-axes" in refusal(*containers.mat5(tmp_path / "in", arrays))


def test_the_input_is_never_replaced(refusal, tmp_path):
    (path,) = containers.npz(tmp_path / "in.npz", GOOD)
    (tmp_path / "link.npz").symlink_to(path)
    before = path.read_bytes()
    for output in "in.npz", "link.npz":
        assert "would replace the input" in refusal(path, output=output)
    assert "cannot tell the format" in refusal(path, output="out.csv")
    assert path.read_bytes() == before


@OUTPUTS
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupted(refusal, tmp_path, monkeypatch, name, number):
    paths = containers.npz(tmp_path / "in", GOOD)
    (tmp_path / name).write_text("earlier")
    monkeypatch.setattr("gpu_mimo._cli.decode._decode", lambda *_: signal.raise_signal(number))
    # A shell starts its background jobs with SIGINT ignored, and Python then leaves it so.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert "interrupted" in refusal(*paths, output=name)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (tmp_path / name).read_text() == "earlier"


@OUTPUTS
@pytest.mark.parametrize("room", [100, 4000, 9000])
def test_no_room_to_write(tmp_path, name, room):
    resource = pytest.importorskip("resource")
    paths = containers.npz(tmp_path / "in", GOOD)
    (tmp_path / name).write_text("earlier")
    done = subprocess.run(
        [
            sys.executable,
            "-B",
            "-m",
            "gpu_mimo",
            "decode",
            *paths,
            "-o",
            tmp_path / name,
            "--modulation",
            "64qam",
        ],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "cannot write" in done.stderr
    assert (tmp_path / name).read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2


@OUTPUTS
def test_space_reserved_for_the_output_is_given_back(command, tmp_path, name):
    command("decode", *containers.npz(tmp_path / "in", GOOD), "-o", tmp_path / name)
    assert (tmp_path / name).stat().st_size < 20_000
