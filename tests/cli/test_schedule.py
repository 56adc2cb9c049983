"""``gpu-mimo receive`` with a schedule, and on recordings as they are saved."""

import io
import json
import re
import shutil
import subprocess
import sys
import tarfile

import h5py
import numpy as np
import pytest
from captures import CENTRE, PRBS, RATE, record, uneven_schedule
from conftest import missing
from scipy.io import savemat, wavfile

from gpu_mimo import nr

CELL = f"--cell-id 1 --carrier-prbs {PRBS} --schedule grants.csv"
RADIO = f"{CELL} --sample-rate {RATE} --frequency {CENTRE}"
RAW = f"{RADIO} --antennas 4"


@pytest.fixture(scope="module")
def capture():
    return record(uneven_schedule([14, 19, 24, 49]))


def rows_of(capture):
    for each in capture.schedule:
        pusch = each.pusch
        yield {
            "frame": each.frame,
            "slot": each.slot,
            "rnti": hex(pusch.grant.rnti),
            "prb_start": pusch.prbs[0],
            "prbs": len(pusch.prbs),
            "mcs": pusch.grant.mcs,
            "ports": pusch.ports[0],
            "harq": each.harq,
        }


def table_of(capture):
    rows = [*rows_of(capture)]
    return "".join(",".join(map(str, row)) + "\n" for row in [rows[0], *(x.values() for x in rows)])


def pairs_of(capture, dtype="<f4", scale=1.0, middle=0.0):
    return (capture.samples.T.copy().view("f4") * scale + middle).astype(dtype)


@pytest.fixture
def receive(command, capture, tmp_path, monkeypatch):
    """Checks every payload, or gives the error."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grants.csv").write_text(table_of(capture))
    pairs_of(capture).tofile("cell.cf32")

    def run(line, fails=False):
        text = command("receive", *line.split(), "-o", "-", fails=fails)
        if fails:
            return text
        records = [json.loads(line) for line in text.splitlines()]
        assert [x["payload"] for x in records] == [x.hex() for x in capture.payloads]
        return records

    return run


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: ("Grants;;\r\n\r\n" + text.replace(",", ";").upper()).encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("prb_", "PRB ").encode("utf-16"),
    ],
)
def test_a_schedule_as_it_is_saved(receive, capture, tmp_path, saved):
    (tmp_path / "grants.csv").write_bytes(saved(table_of(capture)))
    found = [(x["frame"], x["slot"], x["harq"]) for x in receive(f"cell.cf32 {RAW}")]
    assert found == [(x.frame, x.slot, x.harq) for x in capture.schedule]


def test_a_schedule_in_lines_of_json(receive, capture, tmp_path):
    (tmp_path / "grants.csv").write_text("\n".join(map(json.dumps, rows_of(capture))))
    receive(f"cell.cf32 {RAW}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1022,19,0x11", "1022,19,many", "row 4, column rnti"),
        ("1022,19,0x11", "2000,19,0x11", "row 4, column frame"),
        ("1022,19,0x11", "1022,,0x11", "row 4, column slot"),
        ("1022,19,0x11", "#VALUE!,19,0x11", "row 4, column frame"),
        ("ports", "port", "column port: is it ports"),
        ("prbs", "width", "no column called prbs"),
    ],
)
def test_an_error_names_the_row_and_column(receive, capture, tmp_path, old, new, message):
    (tmp_path / "grants.csv").write_text(table_of(capture).replace(old, new))
    assert message in receive(f"cell.cf32 {RAW}", fails=True)


def test_wireshark_reads_the_frames(receive, command, capture, tmp_path):
    if not shutil.which("tshark"):
        missing("tshark", "Wireshark's tshark is not installed")
    command("receive", "cell.cf32", *RAW.split(), "-o", "blocks.pcap")
    known = subprocess.check_output(["tshark", "-G", "protocols"], text=True)
    if "mac-nr-framed" not in known:
        # Wireshark 4.0 reads the same context only behind a signature, with a heuristic.
        framed = b"\0\x0c\0\x10mac-nr-framed" + bytes(7)
        signed = b"\0\x0d\0\x0amac_nr_udp" + bytes(4) + b"mac-nr"
        (tmp_path / "blocks.pcap").write_bytes(
            (tmp_path / "blocks.pcap").read_bytes().replace(framed, signed)
        )
    fields = [f"-emac-nr.{name}" for name in ("rnti", "sfn", "slot", "harqid", "direction")]
    fields += ["--enable-heuristic=mac_nr_udp"] * ("mac-nr-framed" not in known)
    shown = subprocess.check_output(["tshark", "-rblocks.pcap", "-Tfields", *fields], text=True)
    found = [[int(word.split(",")[0], 0) for word in line.split()] for line in shown.splitlines()]
    assert found == [[x.pusch.grant.rnti, x.frame, x.slot, x.harq, 0] for x in capture.schedule]


@pytest.mark.parametrize(
    ("name", "dtype", "scale", "middle"),
    [("cu8", "u1", 20, 128), ("ci16_be", ">i2", 300, 0), ("cf32_be", ">f4", 1, 0)],
)
def test_unsigned_and_big_endian_samples(receive, capture, name, dtype, scale, middle):
    pairs_of(capture, dtype, scale, middle).tofile("cell.bin")
    assert f"looks like {name}" in receive(f"cell.bin {RAW}", fails=True)
    receive(f"cell.bin {RAW} --sample-type {name}")


def test_files_that_describe_themselves(receive, capture):
    wavfile.write("cell.wav", int(RATE), pairs_of(capture, "i2", 1000))
    receive(f"cell.wav {CELL} --frequency {CENTRE}")
    np.save("cell.npy", capture.samples)
    receive(f"cell.npy {RADIO}")
    savemat("cell.mat", {"rx": capture.samples.T, "fs": RATE})
    receive(f"cell.mat {RADIO}")
    with h5py.File("cell.h5", "w") as file:
        file.update(rx=capture.samples, tx=capture.samples[:1])
    assert "--variable" in receive(f"cell.h5 {RADIO}", fails=True)
    receive(f"cell.h5 {RADIO} --variable rx")
    assert "--sample-type does not" in receive(f"cell.npy {RADIO} --sample-type ci8", fails=True)
    assert "not --antennas 2" in receive(f"cell.npy {RADIO} --antennas 2", fails=True)


def test_grids_in_place_of_samples(receive, capture):
    slots = zip(capture.starts[::2], capture.schedule[::2], strict=True)
    cut = [(capture.samples[:, start:], each.slot) for start, each in slots]
    np.save("grids.npy", [nr.demodulate(x, RATE, CENTRE, PRBS, slot=slot) for x, slot in cut])
    receive(f"grids.npy {CELL} --grid")
    assert "--sample-rate does not apply" in receive(f"grids.npy {RADIO} --grid", fails=True)


def test_a_compressed_sigmf_collection_with_headers(receive, capture):
    about = {"core:datatype": "cf32_le", "core:sample_rate": RATE, "core:num_channels": 2.0}
    firsts = range(0, capture.samples.shape[1], 5000)
    header = {"core:header_bytes": 12, "core:frequency": CENTRE}
    meta = {"global": about, "captures": [{"core:sample_start": n, **header} for n in firsts]}
    streams = {"core:streams": [{"name": "a"}, {"name": "b"}]}
    files = {"x.sigmf-collection": json.dumps({"collection": streams}).encode()}
    for name, half in zip("ab", np.hsplit(pairs_of(capture), 2), strict=True):
        files[f"{name}.sigmf-meta"] = json.dumps(meta).encode()
        files[f"{name}.sigmf-data"] = b"".join(
            bytes(12) + half[n:][:5000].tobytes() for n in firsts
        )
    with tarfile.open("x.sigmf.gz", "w:gz", compresslevel=1) as archive:
        for name, data in files.items():
            with open(name, "wb") as file:
                file.write(data)
            archive.add(name, f"x/{name}")
    receive(f"x.sigmf.gz {CELL}")
    receive(f"x.sigmf-collection {CELL}")


def test_a_pipe(receive, capture, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pairs_of(capture).tobytes())))
    receive(f"- {RAW} --sample-type cf32")


def test_a_closed_pipe_is_no_error(receive):
    line = [sys.executable, "-m", "gpu_mimo", "receive", "cell.cf32", *RAW.split()]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_the_radios_faults_are_named_with_their_cure(receive, capture):
    (1j * capture.samples.conj()).T.tofile("swapped.cf32")
    assert "give --swap-iq" in receive(f"swapped.cf32 {RAW}", fails=True)
    receive(f"swapped.cf32 {RAW} --swap-iq")
    turn = np.exp(2j * np.pi * 72e3 * np.arange(capture.samples.shape[1]) / RATE).astype("c8")
    (capture.samples * turn).T.tofile("aside.cf32")
    cure = re.search(r"20.6 ppm.*(--tuned-to \d+)", receive(f"aside.cf32 {RAW}", fails=True))
    receive(f"aside.cf32 {RAW} {cure[1]}")


@pytest.mark.parametrize("slots", ["all", "3-4,14-19"])
@pytest.mark.parametrize("is_precoded", [False, True])
def test_a_slot_is_reported_once(command, tmp_path, slots, is_precoded):
    pusch = nr.Pusch(
        nr.Grant(17, 1, 3), range(8), [0], nr.Dmrs(n_id=1), transform_precoding=is_precoded
    )
    capture = record([nr.Scheduled(0, 4, pusch), nr.Scheduled(0, 14, pusch)])
    np.save(tmp_path / "cell.npy", capture.samples)
    line = RADIO.replace("--schedule grants.csv", f"--slot {slots} --prbs 8 --user rnti=17,mcs=3")
    line += " --transform-precoding" * is_precoded
    text = command("receive", tmp_path / "cell.npy", *line.split(), "-o", "-")
    assert [json.loads(x)["payload"] for x in text.splitlines()] == [
        x.hex() for x in capture.payloads
    ]
