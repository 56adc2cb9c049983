"""``gpu-mimo receive`` on real cells, and on recordings of every form."""

import hashlib
import json
import re
import tracemalloc

import numpy as np
import pytest
import sigmf

from gpu_mimo import nr
from gpu_mimo._simulation import uplink

CELL = "--cell-id 0 --carrier-prbs 4 --prbs 4 --slot 0"
USERS = "--user rnti=0x4601,rate=0.75,modulation=qpsk --user rnti=17922,rate=.75,modulation=qpsk"
RADIO = f"--sample-rate 3.84e6 --frequency {uplink.CARRIER_HZ}"


@pytest.fixture(scope="module")
def sent():
    receiver = nr.Receiver([nr.User([0]), nr.User([1])], 4)
    return uplink.send(np.random.default_rng(0), receiver, antennas=4, snr_db=25)


def stored(samples, kind):
    """Antenna after antenna for each time."""
    if kind[1] == "f":
        return samples.T.astype("c8" if kind == "cf32" else "c16", order="C")
    parts = samples.T.copy().view("f4")
    return np.rint(parts * (100 if kind == "ci16" else 1)).astype("i2" if kind == "ci16" else "i1")


@pytest.fixture
def receive(command, tmp_path):
    def run(*files, options, fails=False):
        output = tmp_path / "blocks.jsonl"
        text = command("receive", *files, *options.split(), "-o", output, fails=fails)
        return text if fails else [json.loads(line) for line in output.read_text().splitlines()]

    return run


def assert_payloads(records, sent, repeats=1):
    assert [record["payload"] for record in records] == [
        x.tobytes().hex() for x in sent.payloads
    ] * repeats


@pytest.mark.parametrize("listing", ["slots", "precoded"])
def test_real_cells(receive, data, tmp_path, listing):
    for name, cell in json.loads((data / f"pusch/{listing}.json").read_text()).items():
        keys = "sample_rate frequency spacing_khz carrier_prbs slot prb_start prbs"
        keys += " symbol_start symbol_count"
        options = " ".join(f"--{key.replace('_', '-')} {cell[key]}" for key in keys.split())
        options += (
            f" --dmrs-symbols {','.join(map(str, cell['dmrs_symbols']))} --cell-id {cell['n_id']}"
        )
        options += f" --user rnti={cell['rnti']},mcs={cell['mcs']} --plot {tmp_path / 'points.png'}"
        options += " --transform-precoding" * (listing == "precoded")
        (record,) = receive(data / "pusch" / name, options=options)
        assert (
            hashlib.sha256(bytes.fromhex(record["payload"])).hexdigest() == cell["payload_sha256"]
        )
    assert (tmp_path / "points.png").stat().st_size > 3000


@pytest.mark.parametrize("kind", ["cf32", "cf64", "ci16", "ci8"])
def test_raw_files_of_each_type(receive, sent, tmp_path, kind):
    path = tmp_path / f"slot.{kind}"
    stored(sent.samples, kind).tofile(path)
    options = f"{CELL} {USERS} {RADIO} --antennas 4"
    assert_payloads(receive(path, options=options), sent)
    for wrong in {"cf32", "cf64", "ci16", "ci8"} - {kind}:
        error = receive(path, options=f"{options} --sample-type {wrong}", fails=True)
        assert kind in error.rpartition("like")[2], (wrong, error)
    path = path.rename(tmp_path / "slot.bin")
    assert f"give --sample-type; it looks like {kind}" in receive(path, options=options, fails=True)


def test_a_file_for_each_antenna(receive, sent, tmp_path):
    paths = [tmp_path / f"{n}.fc32" for n in range(4)]
    for path, samples in zip(paths, sent.samples, strict=True):
        samples.tofile(path)
    assert_payloads(receive(*paths, options=f"{CELL} {USERS} {RADIO}"), sent)


@pytest.mark.parametrize("kind", ["cf32", "ci16"])
def test_sigmf_that_was_tuned_aside(receive, sent, tmp_path, kind):
    aside = sent.samples * np.exp(-2j * np.pi * np.arange(sent.samples.shape[1]) / 3.84, dtype="c8")
    stored(aside, kind).tofile(tmp_path / "slot.sigmf-data")
    about = {"core:datatype": f"{kind}_le", "core:sample_rate": 3.84e6, "core:num_channels": 4}
    recording = sigmf.SigMFFile(data_file=tmp_path / "slot.sigmf-data", global_info=about)
    recording.add_capture(0, {"core:frequency": uplink.CARRIER_HZ + 1e6})
    recording.tofile(tmp_path / "slot.sigmf-meta")
    options = f"{CELL} {USERS} --frequency {uplink.CARRIER_HZ}"
    assert_payloads(receive(tmp_path / "slot.sigmf-meta", options=options), sent)
    (tmp_path / "slot.sigmf-data").unlink()
    assert "sigmf-data" in receive(tmp_path / "slot.sigmf-meta", options=options, fails=True)


def test_a_long_recording_in_bounded_memory(receive, sent, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_mimo._cli.finding._CHUNK_SAMPLES", 1)
    peaks = []
    for repeats in 3, 3, 9:
        # A chunk is 30,720 samples, so the slots begin on its border and then drift across it.
        period = np.pad(sent.samples[:, sent.start - 2 :], [(0, 0), (0, 27_797)])
        stored(np.tile(period, repeats), "ci16").tofile(tmp_path / "long.sc16")
        tracemalloc.start()
        records = receive(tmp_path / "long.sc16", options=f"{CELL} {USERS} {RADIO} --antennas 4")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_payloads(records, sent, repeats)
        starts = [record["start"] for record in records[::2]]
        np.testing.assert_allclose(starts, 4 + period.shape[1] * np.arange(repeats), atol=3)
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("--slot 0", "--slot 3", "no slot was found.*--slot"),
        ("rnti=", "n_id=5,rnti=", "though the SINR is.*rnti"),
        ("3500000000.0", "3500015000", "--frequency|--tuned-to"),
        ("--sample-rate 3.84e6", "", "give --sample-rate"),
        ("3.84e6", "1e6", "too small for the allocation"),
        (",modulation=qpsk", "", "needs a modulation"),
        ("rnti=0x4601", "rnit=1", "not KEY=VALUE"),
        ("--prbs 4", "--prbs 5", "--carrier-prbs"),
    ],
)
def test_settings_that_do_not_fit(receive, sent, tmp_path, old, new, message):
    stored(sent.samples, "cf32").tofile(tmp_path / "slot.fc32")
    options = f"{CELL} {USERS} {RADIO} --antennas 4".replace(old, new)
    assert re.search(message, receive(tmp_path / "slot.fc32", options=options, fails=True))


@pytest.mark.parametrize("rate", ["3.84e6", "N/A", float("inf")])
def test_a_sigmf_rate_in_quotes_or_that_is_no_number(receive, sent, tmp_path, rate):
    stored(sent.samples, "cf32").tofile(tmp_path / "x.sigmf-data")
    told = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:sample_rate": rate}
    capture = {"core:sample_start": 0, "core:frequency": uplink.CARRIER_HZ}
    meta = tmp_path / "x.sigmf-meta"
    meta.write_text(json.dumps({"global": told, "captures": [capture], "annotations": []}))
    options = f"{CELL} {USERS}"
    if rate == "3.84e6":
        assert [block["ok"] for block in receive(meta, options=options)] == [True, True]
    else:
        assert "core:sample_rate" in receive(meta, options=options, fails=True)


@pytest.mark.parametrize(
    ("given", "flag", "output"),
    [
        ("slot.cf32", "-o", "slot.cf32"),
        ("slot.cf32", "-o", "link.cf32"),
        ("slot.cf32", "--plot", "link.png"),
        ("slot.sigmf-meta", "-o", "slot.sigmf-data"),
        ("slot.sigmf-data", "-o", "slot.sigmf-meta"),
    ],
)
def test_no_output_replaces_a_recording(command, sent, tmp_path, given, flag, output):
    for name in "slot.cf32", "slot.sigmf-data", "slot.sigmf-meta":
        stored(sent.samples, "cf32").tofile(tmp_path / name)
    (tmp_path / "link.cf32").hardlink_to(tmp_path / "slot.cf32")
    (tmp_path / "link.png").symlink_to(tmp_path / "slot.cf32")
    options = f"{CELL} {USERS} {RADIO} --antennas 4".split()
    error = command("receive", tmp_path / given, *options, flag, tmp_path / output, fails=True)
    assert "would replace the input" in error
    assert (tmp_path / output).read_bytes() == stored(sent.samples, "cf32").tobytes()
