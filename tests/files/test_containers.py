"""The same data gives the same result in every container."""

from contextlib import ExitStack

import containers
import h5py
import numpy as np
import pytest
import reference as ref
from containers import WRITERS, read_output
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, link, through
from scipy.io import loadmat

import gpu_mimo as gm
from gpu_mimo._files import inputs

EVERY_CONTAINER = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
H, Y, SENT, BITS = link(0, 6, 2, systems=7, noise=0.01)
NAMED = [
    "--channel-axes",
    "antenna,stream,subcarrier",
    "--received-axes",
    "antenna,subcarrier,symbol",
]


@pytest.fixture
def decode(command, tmp_path):
    def run(write, arrays, *options, output="out.npz"):
        paths = write(
            tmp_path / "données d'été 1.DAT", {n: np.asarray(x) for n, x in arrays.items()}
        )
        run.printed = command("decode", *paths, "-o", tmp_path / output, *options)
        return read_output(tmp_path / output)

    return run


@EVERY_CONTAINER
@pytest.mark.parametrize("output", ["out.npz", "résultat 1.MAT", "out.H5"])
def test_every_field(decode, write, output):
    channel = H.copy()
    channel[2, :, 1] = 0
    arrays = {"Channel": channel, "Y": Y, "NOISE_VAR": 0.01}
    found = decode(write, arrays, "--method", "mmse", "--modulation", "16qam", output=output)
    expected = gm.Detector("mmse", "16qam").detect(channel, Y, 0.01)
    for field in "symbols", "valid", "noise_var", "llrs", "bits":
        assert_array_equal(found[field], getattr(expected, field))
    assert found["format_version"] == 1 and found["symbols"].dtype == np.complex64
    assert "3 of 42" in decode.printed and "antenna 6, stream 2" in decode.printed


@EVERY_CONTAINER
@pytest.mark.parametrize("tile_bytes", [1 << 20, 300])
def test_named_axes(decode, write, tile_bytes, monkeypatch):
    monkeypatch.setattr("gpu_mimo._files.recording.TILE_BYTES", tile_bytes)
    monkeypatch.setattr("gpu_mimo._files.numpy_files._WINDOW_BYTES", tile_bytes)
    noise = np.linspace(0.1, 1, 7)
    arrays = {"H": H.transpose(1, 2, 0), "y": Y.T, "noise_var": noise}
    found = decode(write, arrays, *NAMED, "--noise-axes", "subcarrier", output="out.h5")
    symbols, variance = ref.linear("zf", H, Y, ref.covariance_of(noise[:, None], 6))
    assert found["axes"] == b"subcarrier,symbol,stream"
    assert_close(found["symbols"], symbols.swapaxes(0, 1), 1e-5)
    assert_allclose(found["noise_var"], variance.swapaxes(0, 1), 1e-5)


@EVERY_CONTAINER
def test_dropped_trailing_axes(decode, write):
    found = decode(write, {"H": H[:1].transpose(1, 2, 0), "y": Y[:1, :1].T}, *NAMED)
    assert_close(found["symbols"], gm.solve(H[:1], Y[:1, :1]), 1e-6)


@pytest.mark.parametrize("write", [containers.mat5, containers.mat73])
@pytest.mark.parametrize("shape", [(6, 1), (1, 6)])
def test_row_and_column_vectors(decode, write, shape):
    noise = np.linspace(0.1, 1, 6)
    found = decode(
        write, {"H": H[0], "y": Y[0, 0].reshape(shape), "noise_var": noise.reshape(shape)}
    )
    assert_array_equal(found["symbols"], gm.Detector().detect(H[0], Y[0, 0], noise).symbols)
    found = decode(write, {"H": H, "y": Y, "noise_var": noise.reshape(shape)})
    assert_array_equal(found["symbols"], gm.Detector().detect(H, Y, noise).symbols)


@pytest.mark.parametrize("flag", [NAMED[:2], ["--received-axes", "symbol,subcarrier,antenna"]])
def test_one_array_named_and_the_other_by_the_shape_rule(decode, flag):
    channel = H.transpose(1, 2, 0) if flag == NAMED[:2] else H
    assert_array_equal(
        decode(containers.npz, {"H": channel, "y": Y}, *flag)["symbols"], gm.solve(H, Y)
    )


@pytest.mark.parametrize("part", ["i1", ">i2", "i4"])
def test_complex_integers(decode, part):
    channel, received = (np.round(x.astype(complex) * 20) for x in (H, Y))
    arrays = {
        "H": containers.compound(channel, part),
        "y": containers.compound(received, part, "ri"),
    }
    assert_array_equal(decode(containers.hdf5, arrays)["symbols"], gm.solve(channel, received))


@EVERY_CONTAINER
def test_other_names(decode, write):
    arrays = {"H": H * 0, "estimate": H, "rx": Y, "n0": 0.5}
    found = decode(write, arrays, "--channel", "estimate", "--received", "RX", "--noise-var", "n0")
    assert_array_equal(found["noise_var"], gm.Detector().detect(H, Y, 0.5).noise_var)


@pytest.mark.parametrize("arrays", [{"a": H, "b": Y}, {"y": Y, "H": H}, {"y1": H, "received": Y}])
def test_a_pair_of_npy_files(decode, arrays):
    assert_array_equal(decode(containers.npy, arrays)["symbols"], gm.solve(H, Y))


def test_noise_is_estimated(decode):
    channel, received, _, bits = link(1, 12, 4, systems=200, noise=0.02)
    received[0, :100] = 0
    found = decode(containers.npz, {"H": channel, "y": received}, "--modulation", "16qam")
    assert "estimated" in decode.printed
    assert found["estimated_noise_var"] == pytest.approx(0.02, rel=0.05)
    assert_array_equal(found["llrs"][1:] < 0, bits[1:])


def test_square_channels_decode_without_noise(decode):
    found = decode(containers.npz, {"H": H[:, :2], "y": Y[..., :2]}, "--modulation", "16qam")
    assert {"symbols", "valid", "bits"} <= set(found) and not {"llrs", "noise_var"} & set(found)


@pytest.mark.parametrize("output", ["out.npz", "out.mat", "out.h5"])
def test_an_empty_batch(decode, output):
    found = decode(containers.npz, {"H": H[:0], "y": Y[:, :0]}, output=output)
    assert found["symbols"].shape == (3, 0, 2)


def test_files_that_matlab_saved(data):
    with ExitStack() as resources:
        variables = inputs.open_all([data / "matio_v73.mat"], resources, 1 << 30)
        found = {variable.name: variable for variable in variables}
        values = found["var80"].read((slice(None),) * 3)
        assert values[[1, 0, 0], [0, 1, 0], [0, 0, 1]].tolist() == [3 + 4j, 65 + 66j, 2049 + 2050j]
        file = resources.enter_context(h5py.File(data / "matio_v73.mat"))
        for name in (f"var{number}" for number in range(81, 90)):
            real, imag = file[name][3, 2, 1]
            part = found[name].read((slice(1, 3), slice(2, 9), slice(3, 4)))
            assert part.shape == (2, 7, 1) and part[0, 0, 0] == complex(real, imag)


def test_decoding_files_that_matlab_saved(data, command, tmp_path):
    path = data / "ubilocate_4x4_nan.mat"
    channel = loadmat(path)["csi_data"]
    np.save(tmp_path / "y.npy", through(channel, np.ones(4)))
    out = command(
        "decode", path, tmp_path / "y.npy", "--channel", "csi_data", "-o", tmp_path / "a.mat"
    )
    found = read_output(tmp_path / "a.mat")
    assert "880 of 10,240" in out
    assert_allclose(found["symbols"], found["valid"], atol=1e-9)

    path = data / "mfl_5d_complex_v5.mat"
    np.save(tmp_path / "y.npy", loadmat(path)["in"][:, :, :, :, 2].transpose(1, 2, 0, 3)[..., 0, :])
    axes = ["--channel-axes", "a,b,c,antenna,stream", "--received-axes", "b,c,antenna"]
    options = ["--channel", "in", "--method", "mmse", "--noise-var", 1, *axes]
    command("decode", path, tmp_path / "y.npy", *options, "-o", tmp_path / "b.npz")
    expected = gm.Detector("mmse").detect(loadmat(path)["in"], np.load(tmp_path / "y.npy"), 1)
    assert_array_equal(read_output(tmp_path / "b.npz")["symbols"], expected.symbols)
