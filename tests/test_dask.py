"""Lazy detection, and sweeps on a cluster of two local processes."""

import os
import signal

import numpy as np
import pytest
from conftest import require_package
from numpy.testing import assert_allclose
from reference import link

import gpu_mimo as gm
from gpu_mimo._simulation import ber
from gpu_mimo._simulation.link import Link

require_package("distributed")
import dask  # noqa: E402
import dask.array as da  # noqa: E402
from distributed import Client, LocalCluster  # noqa: E402

FIELDS = ("symbols", "valid", "noise_var", "llrs", "bits")
CHANNEL, RECEIVED, *_ = link(0, 12, 5, systems=10, symbols=4, noise=0.1)
CHANNEL[3, 0, 0] = np.nan


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


def assert_same(lazy, eager):
    for name, found in zip(FIELDS, dask.compute(*(getattr(lazy, f) for f in FIELDS)), strict=True):
        expected = getattr(eager, name)
        assert getattr(lazy, name).shape == found.shape == expected.shape
        assert getattr(lazy, name).dtype == found.dtype == expected.dtype
        assert_allclose(found, expected, 1e-5, 1e-6)
    assert_allclose(lazy.quantized_llrs(0.5).compute(), eager.quantized_llrs(0.5), atol=1)


@pytest.mark.parametrize(
    "options",
    [
        {"noise_var": 0.1, "streams": [4, 1]},
        {"noise_var": np.linspace(0.1, 1, 10)[:, None]},
        {"noise_var": da.linspace(0.1, 1, 12, chunks=5)},
        {"noise_cov": np.eye(12) + 0.5},
    ],
)
@pytest.mark.parametrize(
    ("channel", "received"),
    [
        (da.from_array(CHANNEL, (4, 5, 2)), da.from_array(RECEIVED, (3, 3, 7))),
        (CHANNEL, da.from_array(RECEIVED, (1, 4, 12))),
        (da.from_array(CHANNEL[:1]), da.from_array(RECEIVED, (2, 5, 12))),
        (da.from_array(CHANNEL[0]), RECEIVED[0, 0]),
    ],
)
def test_lazy_equals_eager(channel, received, options):
    detector = gm.Detector("mmse", "16qam")
    eager = detector.detect(*dask.compute(channel, received), **dask.compute(options)[0])
    assert_same(detector.detect(channel, received, **options), eager)


def test_only_the_chunks_asked_for_are_read():
    read = []

    def note(chunk):
        read.append(chunk.shape)
        return chunk

    channel = da.from_array(CHANNEL, (2, 12, 5)).map_blocks(note, meta=CHANNEL[:0])
    result = gm.Detector("zf", "qpsk").detect(channel, RECEIVED)
    first = result.bits[:, :2], result.symbols[:, :2]
    assert not read and result.noise_var is None
    dask.compute(*first)
    assert read == [(2, 12, 5)]


def test_bad_calls_raise_at_once():
    channel = da.from_array(CHANNEL)
    with pytest.raises(ValueError, match="do not broadcast"):
        gm.Detector().detect(channel, RECEIVED[:, :3])
    with pytest.raises(ValueError, match="needs the noise"):
        gm.Detector("mmse").detect(channel, RECEIVED)
    with pytest.raises(ValueError, match="negative"):
        gm.Detector().detect(channel, RECEIVED, -1)


def test_on_a_cluster(client, command, tmp_path):
    detector = gm.Detector("mmse", "16qam")
    lazy = detector.detect(da.from_array(CHANNEL, 3), da.from_array(RECEIVED, 3), 0.1)
    assert_same(lazy, detector.detect(CHANNEL, RECEIVED, 0.1))

    sweep = ["ber", "--snr", "4:3:10", "--methods", "zf,mmse-sic", "--max-bits", "1e6", "--seed", 5]
    command(*sweep, "--csv", tmp_path / "local.csv")
    command(*sweep, "--csv", tmp_path / "spread.csv", "--scheduler", client.scheduler.address)
    assert (tmp_path / "local.csv").read_text() == (tmp_path / "spread.csv").read_text()


def test_a_worker_killed_midway_changes_no_count(client):
    detectors = {name: gm.Detector(name, "16qam") for name in ("zf", "mmse")}
    sweep = ber.Sweep(Link(16, 8, "16qam", 0.3, 1), detectors, [8.0], 10**9, 4_000_000)
    victims = list(client.run(os.getpid).values())[:1]

    def kill_once(share):
        if share > 0.3 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    assert list(ber.measure(sweep, client, kill_once)) == list(ber.measure(sweep))
    assert not victims
