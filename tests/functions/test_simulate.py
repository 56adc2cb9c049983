"""``simulate`` and ``ber`` against closed forms, and against the user's own function."""

import csv
import sys

import numpy as np
import pytest
import scipy.io
import scipy.stats
from reference import gaussian

import gpu_mimo as gm
from gpu_mimo._simulation.random import DeviceGenerator

ZF = gm.Detector("zf", "qpsk", "numpy")
ALL = {"target_errors": 10**9}
tail = scipy.stats.norm.sf


def test_a_seed_gives_the_counts_of_the_first_release(command, tmp_path):
    sweep = "ber --methods zf --snr 2,8 --correlation 0.3 --seed 7 --target-errors 3000"
    command(*sweep.split(), "--backend", "numpy", "--csv", tmp_path / "ber.csv")
    header, *rows = csv.reader((tmp_path / "ber.csv").read_text().splitlines())
    first = "method snr_db errors bits ber low high antennas streams modulation correlation seed"
    assert header[:12] == first.split()
    assert [(int(row[2]), int(row[3])) for row in rows] == [(6104, 131072), (3192, 1703936)]


@pytest.mark.parametrize(
    ("snr_per", "gain"), [("stream", 4), ("antenna", 2), ("array", 1), ("bit", 8)]
)
def test_conventions_on_orthogonal_channels_of_any_power(backend, snr_per, gain):
    channel = 30 * np.array([[1, 1], [1, -1], [1j, 1j], [1j, -1j]], "c8")
    detector = gm.Detector("zf", "qpsk", backend)
    (point,) = gm.simulate(detector, -4, channel=channel, snr_per=snr_per, max_bits=16_000, **ALL)
    expected = tail((gain * 10**-0.4) ** 0.5)
    assert (point.bits, point.symbols, point.bler) == (16_000, 8_000, None)
    assert point.ber == pytest.approx(expected, abs=4 * (expected / point.bits) ** 0.5)
    assert point.ser == pytest.approx(point.ber * (2 - point.ber), 0.04)


def test_a_users_function_sees_the_same_draws_whatever_it_returns():
    def symbols(channel, received, noise_var):
        found = (np.linalg.pinv(channel) @ received[..., None])[..., 0]
        channel[:] = received[:] = 0
        return found

    rivals = {
        "symbols": symbols,
        "ours": ZF,
        "bits": lambda *given: ZF.detect(*given).bits,
        "llrs": lambda *given: ZF.detect(*given).llrs,
        "result": ZF.detect,
    }
    points = gm.simulate(rivals, [0, 5], 4, 3, max_bits=3000)
    assert [point.method for point in points] == [*rivals] * 2
    assert len({(point.snr_db, point.errors, point.symbol_errors) for point in points}) == 2


def test_an_error_in_the_channel_estimate():
    def look(channel, received, noise_var):
        assert np.var(channel) == pytest.approx(4 * 0.1, 0.05)
        assert noise_var == pytest.approx(4 * (1 + 3 * 0.1))
        return ZF.detect(channel, received, noise_var)

    def constant(rng, count):
        return np.full((count, 5, 3), 2 + 0j)

    gm.simulate({"look": look}, 0, modulation="qpsk", channel=constant, csi_error=0.1)
    (point,) = gm.simulate(ZF, 100, 1, 1, csi_error=0.1, target_errors=5000)
    assert point.ber == pytest.approx((1 - (1 / 1.2) ** 0.5) / 2, 0.06)


def test_a_code_has_its_waterfall_near_capacity(backend):
    detector = gm.Detector("mmse", "qpsk", backend)
    settings = {"code_rate": 0.5, "snr_per": "bit", "max_bits": 4 * 576}
    bad, good = gm.simulate(detector, [-4, 0], channel=np.eye(2), **settings)  # 3 dB of array gain
    assert (bad.blocks, bad.block_errors, good.block_errors, good.errors) == (4, 4, 0, 0)
    assert 0.05 < bad.ber < 0.25
    assert good.ser == pytest.approx(1 - (1 - tail(2**0.5)) ** 2, 0.15)


def test_the_users_own_points():
    pam = np.array([-3.0, -1, 3, 1])
    (point,) = gm.simulate(gm.Detector("kbest", pam), 7, channel=[[1]], target_errors=5000)
    assert point.ser == pytest.approx(1.5 * tail((2 / 5 * 10**0.7) ** 0.5), 0.05)


def test_channels_from_a_file(command, tmp_path):
    channels = gaussian(np.random.default_rng(0), 50, 6, 2)
    np.save(tmp_path / "any.npy", channels)
    scipy.io.savemat(tmp_path / "in.mat", {"G": channels.transpose(1, 2, 0), "other": 1})
    (expected,) = gm.simulate(ZF, 0, channel=channels)
    assert gm.simulate(ZF, 0, channel=tmp_path / "any.npy") == [expected]
    flags = "--channel G --channel-axes antenna,stream,drop --methods zf --modulation qpsk --snr 0"
    out = command("ber", "--channels", tmp_path / "in.mat", *flags.split())
    assert f" {expected.errors} " in out and "6x2" in out


def test_the_command_with_a_code_and_a_list(command, tmp_path):
    flags = "--antennas 4 --streams 4 --methods mmse,kbest --list-size 16 --code-rate 0.75 --snr 11"
    command("ber", *flags.split(), "--max-bits", 50000, "--csv", tmp_path / "ber.csv")
    linear, search = csv.DictReader((tmp_path / "ber.csv").read_text().splitlines())
    assert float(linear["bler"]) > 0.5 > 0.2 > float(search["bler"])
    assert search["payload_bits"] == "864"


@pytest.mark.emulated
def test_the_gpus_numbers(machine):
    rng = DeviceGenerator(sys.modules["cupy"], np.random.default_rng(0))
    first, second = (rng.standard_normal((20_001, 2), np.float32).get() for _ in range(2))
    assert scipy.stats.kstest(first.ravel(), "norm").pvalue > 0.01
    series = [first[1:, 0], first[:-1, 0], first[1:, 1], second[1:, 0], first[1:, 1] ** 2]
    np.testing.assert_allclose(np.corrcoef(series), np.eye(5), atol=0.04)
    counts = np.bincount(rng.integers(256, (20_000,), np.uint8).get(), minlength=256)
    assert scipy.stats.chisquare(counts).pvalue > 0.01


@pytest.mark.emulated
def test_a_gpu_gets_no_draws_unless_asked(machine):
    on_gpu = gm.Detector("zf", "qpsk", "cuda")
    link = {"snr_db": 0, "antennas": 4, "streams": 2, "correlation": 0.5, "max_bits": 4000}
    expected = gm.simulate(ZF, **link)
    assert gm.simulate(on_gpu, **link, draw_on_host=True) == expected
    seen = []

    def look(channel, received, noise_var):
        seen.append(type(channel))
        return on_gpu.detect(channel, received, noise_var)

    ours, _ = gm.simulate({"zf": on_gpu, "look": look}, **link)
    assert seen == [sys.modules["cupy"].ndarray]
    assert ours.ber == pytest.approx(expected[0].ber, 0.25)


@pytest.mark.parametrize(
    ("detectors", "settings", "cause"),
    [
        (ZF, {"antennas": None}, "give antennas and streams"),
        (ZF, {"streams": 5}, "cannot separate"),
        (ZF, {"snr_per": "symbol"}, "stream, antenna, array, bit"),
        (ZF, {"csi_error": -20}, "0 or more"),
        (ZF, {"code_rate": 1}, "no parity"),
        (ZF, {"channel": np.ones((3, 2))}, "3 antennas and 2 streams"),
        (ZF, {"channel": np.full((4, 2), np.nan)}, "finite"),
        (ZF, {"channel": lambda rng, count: np.ones((4, 2))}, "must give"),
        (ZF, {"modulation": "16qam"}, "the one modulation"),
        (gm.Detector(), {}, "a modulation"),
        ({"zf": ZF, "mine": lambda h, y, n: y}, {}, r"mine must return symbols \(\d+, 2\)"),
        ({"zf": ZF, "mine": lambda h, y, n: y[:, :2]}, {"code_rate": 0.5}, "must return LLRs"),
    ],
)
def test_bad_calls(detectors, settings, cause):
    with pytest.raises(ValueError, match=cause):
        gm.simulate(detectors, 0, **{"antennas": 4, "streams": 2, **settings})
