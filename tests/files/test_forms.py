"""Files as MATLAB, Octave and other tools really write them."""

import gzip
import re
import struct
import zipfile

import containers
import h5py
import numpy as np
import pytest
import reference as ref
from containers import read_output
from numpy.testing import assert_array_equal
from reference import assert_close, gaussian, link
from scipy import sparse
from scipy.io import loadmat, savemat

import gpu_mimo as gm
from gpu_mimo._cli import main

H, Y, SENT, _ = link(0, 6, 2, systems=7, symbols=1, dtype=complex)
Y = Y[0]
SENT = SENT[0]


@pytest.fixture
def decode(tmp_path, capsys):
    """Writes ``arrays`` by ``write``, if given, and decodes; with ``fails``, returns the error."""

    def run(write, arrays, *options, fails=False):
        paths = write(run.path, arrays) if write else [run.path]
        status = main(["decode", *map(str, [*paths, "-o", tmp_path / "out.npz", *options])])
        run.printed, run.warned = capsys.readouterr()
        assert bool(status) == fails, run.warned
        return run.warned if fails else read_output(tmp_path / "out.npz")

    run.path = tmp_path / "in"
    return run


def with_iq(names, position):
    return ",".join(np.insert(np.array(names.split(), object), position, "iq"))


@pytest.mark.parametrize(
    "write", [containers.npy, containers.mat5, containers.mat73, containers.hdf5]
)
@pytest.mark.parametrize(("position", "part"), [(0, "i2"), (1, "f4"), (2, "f2")])
def test_an_iq_axis(decode, write, position, part):
    channel = np.round(50 * H)
    received = np.round(50 * Y)
    arrays = {
        n: np.stack([x.real, x.imag], position).astype(part)
        for n, x in (("H", channel), ("y", received))
    }
    axes = (
        "--channel-axes",
        with_iq("f antenna stream", position),
        "--received-axes",
        with_iq("f antenna", position),
    )
    assert_close(
        decode(write, arrays, *axes)["symbols"],
        ref.through(np.linalg.pinv(channel), received),
        1e-5,
    )


@pytest.mark.filterwarnings("always::UserWarning")
def test_real_arrays_that_may_be_pairs_get_a_remark(decode):
    arrays = {"H": H.view(float).reshape(7, 6, 2, 2), "y": Y.view(float).reshape(7, 6, 2)}
    decode(containers.npz, arrays)
    assert "name it iq" in decode.warned
    decode(containers.npz, {"H": H, "y": Y})
    assert not decode.warned
    assert "name it iq" in decode(
        containers.npz, {**arrays, "H": arrays["H"][:, :, :1]}, fails=True
    )
    assert "length 2" in decode(
        containers.npz, arrays, "--channel-axes", "iq,antenna,stream,f", fails=True
    )


@pytest.mark.parametrize(
    ("write", "real", "imag"),
    [
        (containers.mat5, "_re", "_im"),
        (containers.npy, "_Real", "_Imag"),
        (containers.hdf5, "/i", "/q"),
    ],
)
def test_parts_in_two_variables(decode, write, real, imag):
    arrays = {
        n + end: part(x)
        for n, x in (("H", H), ("y", Y))
        for end, part in ((real, np.real), (imag, np.imag))
    }
    assert_close(decode(write, arrays)["symbols"], SENT, 1e-12)
    assert "ignored" not in decode.printed


@pytest.mark.parametrize("write", [containers.npz, containers.mat73])
def test_antennas_and_streams_on_several_axes(decode, write):
    channel, received, sent, _ = link(1, 8, 6, systems=5, symbols=1)
    arrays = {
        "H": channel.reshape(5, 2, 4, 3, 2).transpose(1, 3, 0, 2, 4),
        "y": received[0].T.reshape(2, 4, 5),
    }
    axes = (
        "--channel-axes",
        "antenna,stream,f,antenna,stream",
        "--received-axes",
        "antenna,antenna,f",
    )
    assert_close(decode(write, arrays, *axes)["symbols"], sent[0], 1e-5)


def cell(values, shape=(1, -1)):
    array = np.empty(len(values), object)
    for index, value in enumerate(values):
        array[index] = value
    return array.reshape(shape, order="F")


def struct_array(**fields):
    array = np.empty((1, 7), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cell(values)
    return array


def nested_v5(path, _):
    arrays = {
        "frames": struct_array(H=H, y=Y),
        "c": cell(H[:6], (2, 3)),
        "S": sparse.csc_matrix(H[3]),
    }
    savemat(
        path, {**arrays, "deep": {"c": cell([cell(["text", H[3]])])}, "y4": Y[3]}, appendmat=False
    )
    return [path]


def nested_v73(path, _):
    containers.mat73(
        path,
        {"y4": Y[3], **{f"#refs#/{n}{i}": x[i] for n, x in (("H", H), ("y", Y)) for i in range(7)}},
    )
    with h5py.File(path, "r+") as file:

        def references(name, targets, shape, kind=None):
            values = np.array([file[target].ref for target in targets], h5py.ref_dtype)
            dataset = file.create_dataset(
                name, data=values.reshape(shape[::-1]), dtype=h5py.ref_dtype
            )
            dataset.attrs.update({"MATLAB_class": np.bytes_(kind)} if kind else {})

        for name in "Hy":
            references(f"frames/{name}", [f"#refs#/{name}{i}" for i in range(7)], (1, 7))
        references("c", [f"#refs#/H{i}" for i in range(6)], (2, 3), "cell")
        references("#refs#/inner", ["y4", "#refs#/H3"], (1, 2), "cell")
        references("deep/c", ["#refs#/inner"], (1, 1), "cell")
        matrix = sparse.csc_matrix(H[3])
        file.create_group("S").update(
            data=containers.compound(matrix.data), ir=matrix.indices, jc=matrix.indptr
        )
        file["S"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=6)
        file["frames"].attrs["MATLAB_class"] = file["deep"].attrs["MATLAB_class"] = np.bytes_(
            "struct"
        )
    return [path]


def octave_record(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n"


def octave_matrix(name, array):
    rows = (" ".join(f"({z.real:.17g},{z.imag:.17g})" for z in row) for row in np.atleast_2d(array))
    size = "# rows: {}\n# columns: {}\n".format(*np.atleast_2d(array).shape)
    return octave_record(name, "complex matrix", size + "\n".join(rows))


def octave_cell(name, records, rows=1):
    return octave_record(
        name, "cell", f"# rows: {rows}\n# columns: {len(records) // rows}\n" + "".join(records)
    )


def nested_octave(path, _):
    def elements(arrays):
        return [octave_matrix("<cell-element>", array) for array in arrays]

    trap = "a\n# name: y4\n# type: scalar\n1"
    text = octave_record(
        "<cell-element>", "string", f"# elements: 1\n# length: {len(trap)}\n{trap}"
    )
    inner = octave_cell("<cell-element>", [text, *elements(H[3:4])])
    fields = octave_cell("H", elements(H)) + octave_cell("y", elements(Y))
    entries = "\n".join(
        f"{m + 1} {k + 1} ({z.real:.17g},{z.imag:.17g})" for (m, k), z in np.ndenumerate(H[3])
    )
    path.write_text(
        "# Created by Octave 7.3.0\n"
        + octave_record("frames", "struct", "# ndims: 2\n 1 7\n# length: 2\n" + fields)
        + octave_cell("c", elements(H[:6]), 2)
        + octave_record(
            "deep", "scalar struct", "# ndims: 2\n 1 1\n# length: 1\n" + octave_cell("c", [inner])
        )
        + octave_record(
            "S", "sparse complex matrix", "# nnz: 12\n# rows: 6\n# columns: 2\n" + entries
        )
        + octave_matrix("y4", Y[3])
    )
    return [path]


def nested_octave_hdf5(path, _):
    def put(parent, name, kind, value=None):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        group["type"] = np.bytes_(kind)
        if value is None:
            return group.create_group("value")
        return group.create_dataset("value", data=containers.compound(np.atleast_2d(value).T))

    def put_cell(parent, name, arrays, rows=1):
        value = put(parent, name, "cell")
        value["dims"] = [len(arrays) // rows, rows]
        for index, array in enumerate(arrays):
            if array is not None:
                put(value, f"_{index}", "complex matrix", array)
        return value

    with h5py.File(path, "w") as file:
        frames = put(file, "frames", "struct")
        matrix = sparse.csc_matrix(H[3])
        put_cell(frames, "H", H), put_cell(frames, "y", Y), put_cell(file, "c", H[:6], 2)
        put_cell(put_cell(put(file, "deep", "scalar struct"), "c", [None]), "_0", H[2:4])
        parts = {
            "data": containers.compound(matrix.data),
            "ridx": matrix.indices,
            "cidx": matrix.indptr,
        }
        put(file, "S", "sparse complex matrix").update(nr=6, nc=2, **parts)
        put(file, "y4", "complex matrix", Y[3])
    return [path]


@pytest.mark.parametrize("write", [nested_v5, nested_v73, nested_octave, nested_octave_hdf5])
def test_cells_struct_arrays_and_sparse_matrices(decode, write):
    write(decode.path, None)
    for name in "c{4}", "c{2, 2}", "frames(4).H", "deep.c{1}{2}", "S":
        assert_close(
            decode(None, None, "--channel", name, "--received", "y4")["symbols"], SENT[3], 1e-12
        )
    every = (
        "--channel",
        "frames(:).H",
        "--received",
        "frames(:).y",
        "--channel-axes",
        "f,antenna,stream",
    )
    assert_close(
        decode(None, None, *every, "--received-axes", "f,row,antenna")["symbols"][:, 0], SENT, 1e-12
    )
    for name, message in (
        ("c", "c{1}"),
        ("c{7}", "count from 1"),
        ("frames(1).G", r"it has \.H, \.y"),
    ):
        assert re.search(
            message.replace("{", r"\{"), decode(None, None, "--channel", name, fails=True)
        )


@pytest.mark.parametrize("newline", ["\n", "\r\n", " \n"])
def test_octave_text_of_three_axes(decode, newline):
    body = "# ndims: 3\n 7 6 2\n" + "\n".join(
        f" ({z.real:.17g},{z.imag:.17g})" for z in H.ravel("F")
    )
    handle = octave_record(
        "f", "function handle", "@<anonymous>\n@(x) H\n# length: 1\n" + octave_matrix("H", 1)
    )
    text = octave_record("H", "complex matrix", body) + handle + octave_matrix("y", Y)
    decode.path.write_bytes(text.replace("\n", newline).encode())
    assert_close(decode(None, None)["symbols"], SENT, 1e-12)
    decode.path.write_text(text[:-9])
    assert "truncated" in decode(None, None, fails=True)


def test_level_4(decode):
    savemat(
        decode.path, {"note": "text", "H": sparse.csc_matrix(H[0]), "y": Y[0]}, False, format="4"
    )
    assert_close(decode(None, None)["symbols"], SENT[0], 1e-12)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def test_no_other_variable_stops_a_read(decode):
    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    one = element(5, struct.pack("<ii", 1, 1))
    table = element(
        14, flags(17) + element(1, b"results") + element(1, b"MCOS") + element(1, b"table")
    )
    rotten = element(14, flags(2) + one + element(1, b"setup") + b"\xff" * 64)
    whole = containers.mat5(decode.path, {"H": H, "y": Y})[0].read_bytes()
    decode.path.write_bytes(whole[:128] + table + rotten + element(15, b"not zlib") + whole[128:])
    assert_close(decode(None, None)["symbols"], SENT, 1e-12)
    assert "results" in decode.printed
    assert "a MATLAB object" in decode(None, None, "--channel", "results", fails=True)


def test_matios_sparse_matrix(data):
    from contextlib import ExitStack

    from gpu_mimo._files import inputs, names

    with ExitStack() as stack:
        variables = inputs.open_all([data / "matio_v73.mat"], stack, 1 << 30)
        whole = slice(None), slice(None)
        assert_array_equal(
            names.choose(variables, "channel", "var21").read(whole), np.diag([1, 2, 3, 4, 5])
        )


def test_sound_files_that_are_not_read_are_named(decode):
    def refusal(content=None):
        content and decode.path.write_bytes(content)
        message = decode(None, None, fails=True)
        assert "damaged" not in message
        return message

    assert "-v7" in refusal(b"Octave-1-L\0" + bytes(200))
    assert "gzip" in refusal(gzip.compress(b"# Created by Octave"))
    assert "nccopy" in refusal(b"CDF\x01" + bytes(200))
    with zipfile.ZipFile(decode.path, "w") as archive:
        archive.writestr("model/data.pkl", b"")
    assert "PyTorch" in refusal()
    with h5py.File(decode.path, "w") as file:
        file["y"] = Y
        file.create_dataset("H", H.shape, H.dtype, compression=310, allow_unknown_filter=True)
    assert re.search("filter 310.*hdf5plugin", refusal())


@pytest.mark.parametrize("write", [containers.npz, containers.mat73])
def test_a_noise_covariance(decode, write, monkeypatch):
    monkeypatch.setattr("gpu_mimo._files.recording.TILE_BYTES", 3000)
    root = gaussian(np.random.default_rng(0), 7, 6, 9, dtype=complex)
    covariance = root @ ref.hermitian(root)
    symbols, variance = ref.linear("mmse", H, Y, covariance)
    for arrays, options in [
        ({"noise_cov": covariance}, []),
        (
            {"R": covariance.transpose(1, 2, 0), "noise_var": 1},
            ["--noise-cov", "R", "--noise-axes", "antenna,antenna,axis[-1]"],
        ),
    ]:
        found = decode(
            write,
            {"H": H, "y": Y, **{n: np.asarray(x) for n, x in arrays.items()}},
            "--method",
            "mmse",
            *options,
        )
        assert_close(found["symbols"], symbols, 1e-12)
        assert_close(found["noise_var"], variance, 1e-12)
    assert "antenna 6 twice" in decode(
        write, {"H": H, "y": Y, "noise_cov": covariance[:, 1:]}, fails=True
    )


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("antennas", [2, 6])
def test_a_constellation_of_another_scale(decode, antennas):
    channel, received, _, bits = link(2, antennas, 2, systems=200, noise=1e-8)
    arrays = {
        "H": channel,
        "y": received * np.float32(10**0.5),
        "points": ref.constellation("16qam")[0] * 10**0.5,
    }
    decode(containers.mat5, arrays, "--modulation", "16qam")
    assert re.search(r"mean energy (9|10)\.?\d*, but 16qam has 1\b", decode.warned)
    found = decode(containers.mat5, arrays, "--constellation", "points")
    assert_array_equal(found["bits"], bits)
    assert_array_equal(found["constellation"], loadmat(decode.path, appendmat=False)["points"][0])
    assert not decode.warned


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize(("antennas", "noise"), [(2, 0.03), (3, 0.01), (3, 3.0), (8, 30.0)])
def test_noise_is_not_taken_for_another_scale(decode, antennas, noise):
    channel, received, *_ = link(3, antennas, 2, systems=300, noise=noise)
    decode(containers.npz, {"H": channel, "y": received}, "--modulation", "16qam")
    assert not decode.warned


def test_expectation_propagation(decode, command):
    found = decode(
        containers.npz,
        {"H": H[:, :1], "y": Y[:, :1]},
        "--method",
        "ep",
        "--iterations",
        3,
        "--modulation",
        "16qam",
        "--noise-var",
        0.1,
    )
    assert_array_equal(
        found["llrs"], gm.Detector("ep", "16qam", iterations=3).detect(H[:, :1], Y[:, :1], 0.1).llrs
    )
    sweep = "ber --antennas 4 --streams 4 --methods mmse,ep --snr 12 --max-bits 20000"
    sweep += " --target-errors 1e9"
    linear, iterated = (int(line.split()[2]) for line in command(*sweep.split()).splitlines()[2:])
    assert iterated < 0.7 * linear
