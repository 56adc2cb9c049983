"""demo, doctor, bench and ber."""

import csv
import json
import math
import re
import subprocess
import sys

import numpy as np
import pytest
from conftest import why_unavailable

import gpu_mimo as gm
from gpu_mimo._cli import main
from gpu_mimo._simulation import slots

SMALL = ["--antennas", 8, "--users", 3, "--subcarriers", 40]


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_demo(command, tmp_path):
    out = command("demo", "--plot", tmp_path / "constellations.PNG")
    assert "3276 subcarriers x 14 symbols, 64 antennas, 16 users" in out
    assert f"back end        {gm.available_backends()[0]} " in out and "Gbit/s" in out
    # With 48 spare antennas the error variance is close to the noise variance over 48.
    assert float(re.search(r"EVM +([\d.]+)%", out)[1]) == pytest.approx(
        100 * (10**-0.8 / 48) ** 0.5, 0.02
    )
    assert 0 < float(re.search(r"rate +(\S+)", out)[1]) < 1e-3
    assert is_png(tmp_path / "constellations.PNG")


def test_demo_is_seeded_and_runs_as_a_module(command):
    arguments = ["demo", *SMALL, "--method", "ZF-SIC", "--modulation", "16-QAM", "--snr", -2]
    again = subprocess.check_output(
        [sys.executable, "-m", "gpu_mimo", *map(str, arguments)], text=True
    )
    assert command(*arguments).splitlines()[:-1] == again.splitlines()[:-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["demo", "--antennas", 0], "1 or more"),
        (["demo", "--snr", "nan"], "dB"),
        (["demo", "--modulation", "8psk"], "1024qam"),
        (["demo", "--antennas", 2, "--method", "zf"], "16 streams with 2 antennas"),
        (["demo", "--plot", "nowhere/a.png"], "does not exist"),
        (["demo", "--plot", "a.docx"], "picture type"),
        (["ber", "--methods", "ml"], "mmse-sic"),
        (["ber", "--snr", "5:0:9"], "FIRST:STEP:LAST"),
        (["ber", "--correlation", 1], "below 1"),
        (["bench", "--antennas", 2], "16 streams with 2 antennas"),
        ([], "COMMAND"),
    ],
)
def test_bad_options(command, arguments, message):
    assert message in command(*arguments, fails=True)


def test_doctor(command):
    lines = command("doctor").splitlines()[1:5]
    for line, name in zip(lines, ["cuda", "cupy", "native", "numpy"], strict=True):
        assert line.split()[:2] == [name, "unavailable" if why_unavailable(name) else "ok"]


def test_bench(command, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    out = command("bench", *SMALL, "--json", tmp_path / "b.json", "--plot", tmp_path / "b.png")
    record = json.loads((tmp_path / "b.json").read_text())
    assert record["versions"]["numpy"] == np.__version__ and record["hardware"]["processor"]
    for row in record["rows"]:
        if "unavailable" in row:
            (line,) = (line for line in out.splitlines() if line.startswith(row["name"] + "  "))
            assert not re.search(r"\d", line) and "milliseconds" not in row
            continue
        assert 0 < row["error"] < 1e-5 and row["sweep"]["subcarriers"] == [3, 12, 40]
        assert row["gbit_per_second"] * row["milliseconds"] == pytest.approx(40 * 14 * 3 * 6 / 1e6)
        assert row["useful_gflop_per_second"] / row["gflop_per_second"] == pytest.approx(17 / 31)
    assert len(record["rows"]) == 12 and is_png(tmp_path / "b.png")


def test_bench_of_the_uplink(command, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    size = ["--antennas", 16, "--users", 2, "--subcarriers", 72, "--modulation", "qpsk"]
    files = ["--json", tmp_path / "b.json", "--plot", tmp_path / "b.png"]
    out = command("bench", "--uplink", *size, *files)
    record = json.loads((tmp_path / "b.json").read_text())
    assert record["format_version"] == 1 and record["settings"]["uplink"]
    assert [row["name"] for row in record["rows"]] == ["cuda"] * 3 + ["cupy"] * 3 + [
        "native",
        "numpy",
    ]
    timed = [row for row in record["rows"] if "unavailable" not in row]
    assert timed and is_png(tmp_path / "b.png")
    for row in timed:
        assert row["share_of_slot"] == pytest.approx(row["milliseconds"] / 0.5)
        assert f"{row['share_of_slot']:,.0%}" in out
        assert row["bit_error_rate"] == 0
        assert row["sweep"]["subcarriers"] == [12, 48, 72]
    assert "blocks of 12" in command("bench", "--uplink", "--subcarriers", 70, fails=True)


def rayleigh_qpsk(snr_db, diversity):
    """The closed form for maximum-ratio combining, which ZF equals with M - K + 1 branches."""
    per_bit = 10 ** (snr_db / 10) / 2
    p = (1 - (per_bit / (1 + per_bit)) ** 0.5) / 2
    return p**diversity * sum(
        math.comb(diversity - 1 + i, i) * (1 - p) ** i for i in range(diversity)
    )


@pytest.mark.parametrize(("m", "k"), [(4, 4), (6, 4)])
def test_zf_follows_the_closed_form(command, tmp_path, m, k):
    files = ["--csv", tmp_path / "ber.csv", "--plot", tmp_path / "ber.png"]
    options = [
        "--methods",
        "zf",
        "--modulation",
        "qpsk",
        "--snr",
        "-5:5:10",
        "--target-errors",
        20000,
    ]
    command("ber", "--antennas", m, "--streams", k, "--max-bits", "1e8", *options, *files)
    rows = list(csv.DictReader((tmp_path / "ber.csv").read_text().splitlines()))
    assert [float(row["snr_db"]) for row in rows] == [-5, 0, 5, 10] and is_png(tmp_path / "ber.png")
    for row in rows:
        assert float(row["ber"]) == pytest.approx(
            rayleigh_qpsk(float(row["snr_db"]), m - k + 1), 0.03
        )
        assert 20000 <= int(row["errors"]) < 50000


def test_intervals_cover_the_truth_as_often_as_they_say():
    truth = rayleigh_qpsk(10, 1)
    zf = gm.Detector("zf", "qpsk")
    points = (gm.simulate(zf, 10, 8, 8, seed=seed, max_bits=6400)[0] for seed in range(400))
    intervals = [(point.low, point.high) for point in points]
    assert 0.92 < np.mean([low <= truth <= high for low, high in intervals]) < 0.98


def test_a_sweep_without_errors_stops_at_the_bit_limit():
    (point,) = gm.simulate(gm.Detector("zf", "qpsk"), 30, 16, 2, target_errors=1, max_bits=40_000)
    assert (point.errors, point.bits) == (0, 40_000)
    assert (point.low, point.high) == (0, pytest.approx(3.84 / 10_000, 0.01))


def test_channel_statistics():
    rng = np.random.default_rng(0)
    columns = slots.rayleigh(rng, 40000, 4, 1, 0.7)[..., 0]
    expected = 0.7 ** abs(np.subtract.outer(range(4), range(4)))
    np.testing.assert_allclose(columns.T @ columns.conj() / 40000, expected, atol=0.02)
    slot = slots.frequency_selective(rng, 300, 64, 32)
    alike = [abs(np.mean(slot[0] * slot[gap].conj())) for gap in (0, 1, 200)]
    assert alike[0] == pytest.approx(1, 0.1) and alike[1] > 0.9 and alike[2] < 0.25


def test_no_progress_bar_without_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    assert main(["bench", *map(str, SMALL)]) == main(["ber", "--snr", "0"]) == 0
    assert capsys.readouterr().err == ""
