"""Imports run one way, and what earlier releases wrote still loads."""

import ast
import graphlib
import importlib.util
import pickle
import re

import numpy as np
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from reference import link
from uplinks import Link

import gpu_mimo as gm

# Each part may import only from those before it.
LAYERS = """
_core _backends _result _detection _gradients _dask _detector _functions ofdm nr sionna _files
_simulation _cli _extension
"""


# Within nr, the rooms in the order of the signal, and what joins them.
ROOMS = """
_standard _setup _synchronization _noise_estimation _channel_estimation _equalization
_phase_tracking _variance_check _chain _array_stages _coding _kernel_settings _measures _workspace
_native _cuda _backends
"""


def imports():
    """Every (importer, imported) among the package's modules, also from within functions."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "gpu_mimo").rglob("*.py")
    }
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(relative, name.rpartition(".")[0])
                for alias in node.names:
                    member = f"{source}.{alias.name}"
                    choices = member, f"{member}.__init__", source, f"{source}.__init__"
                    yield name, next(choice for choice in choices if choice in paths)


def test_imports_run_one_way():
    order = LAYERS.split()
    sorter = graphlib.TopologicalSorter()
    for importer, imported in imports():
        sorter.add(importer, imported)
        upper, lower = (name.split(".")[1] for name in (importer, imported))
        if not (upper.startswith("__") or lower.startswith("__")):
            assert order.index(lower) <= order.index(upper), (importer, imported)
    assert len(list(sorter.static_order())) > 40  # raises on a cycle


def test_includes_run_one_way():
    order = LAYERS.split()
    package = ROOT / "gpu_mimo"
    crossings = 0
    for path in package.rglob("*.[ch]pp"):
        for name in re.findall(r'#include "(.*)"', path.read_text()):
            included = path.parent / name if "/" not in name else package / name
            assert included.exists(), (path, name)
            upper, lower = (each.relative_to(package).parts[0] for each in (path, included))
            assert order.index(lower) <= order.index(upper), (path, name)
            crossings += lower != upper
    assert crossings > 10


def test_no_two_files_of_a_package_differ_by_a_plural():
    for part in (ROOT / "gpu_mimo").iterdir():
        stems = {path.stem.lstrip("_") for path in part.rglob("*") if path.is_file()}
        assert not {stem for stem in stems if f"{stem}s" in stems and "." not in stem}


def test_the_receivers_rooms_import_only_from_earlier_ones():
    order = {room: rank for rank, room in enumerate(ROOMS.split())}
    pairs = [pair for pair in imports() if all(".nr." in name for name in pair)]
    for pair in pairs:
        upper, lower = (order.get(name.split(".")[2], len(order)) for name in pair)
        assert lower <= upper, pair
    assert len(pairs) > 50


def test_a_detector_pickled_by_the_first_release():
    detector = pickle.loads(
        b"\x80\x02cgpu_mimo._detector\nDetector\nq\x00)\x81q\x01}q\x02(X\x07\x00\x00\x00_methodq\x03"
        b"X\x08\x00\x00\x00mmse-sicq\x04X\x0b\x00\x00\x00_modulationq\x05X\x05\x00\x00\x0016qamq\x06"
        b"X\x05\x00\x00\x00_bitsq\x07K\x04X\x05\x00\x00\x00_mmseq\x08\x88X\t\x00\x00\x00_sic_bitsq"
        b"\tK\x04X\x08\x00\x00\x00_requestq\nX\x05\x00\x00\x00numpyq\x0bK\x01N\x87q\x0c"
        b"X\x08\x00\x00\x00_backendq\rNub."
    )
    channel, received, _, bits = link(0, 12, 5, noise=0.01)
    assert repr(detector) == "Detector('mmse-sic', '16qam', backend='numpy')"
    assert (detector.detect(channel, received, 0.01).bits == bits).all()


@pytest.mark.parametrize("commit", ["d6a52e0", "227393a"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_receiver_and_a_slot_pickled_by_earlier_releases(commit, saved_again):
    """That commit wrote the file, with the slot's fields as it gave them."""
    saved = pickle.loads((ROOT / f"tests/project/pickles/uplink_{commit}.pickle").read_bytes())
    if saved_again:
        pickled = pickle.dumps([saved, gm.Detector()])
        assert set(re.findall(rb"gpu_mimo[a-z_.]*", pickled)) == {b"gpu_mimo", b"gpu_mimo.nr"}
        saved, _ = pickle.loads(pickled)
    assert saved["receiver"].method == "mmse-sic"
    again = saved["receiver"].receive(saved["grid"], slot=3)
    for found, sent in zip(again.bits, saved["bits"], strict=True):
        assert_array_equal(found, sent)
    for name, expected in saved["fields"].items():
        found = getattr(saved["slot"], name)
        assert_allclose(np.hstack([*found]), np.hstack([*expected]), rtol=1e-5, err_msg=name)


def test_blocks_and_codes_pickled_by_an_earlier_release():
    """883140f wrote a first try that failed and one that passed, and a slot that repeats them."""
    saved = pickle.loads((ROOT / "tests/project/pickles/blocks_883140f.pickle").read_bytes())
    earlier = saved["block"]
    assert earlier.ok.tolist() == [False, True] and earlier.ack.dtx.shape == (2,)
    assert_array_equal(saved["code"].encode(saved["payload"]), saved["coded"])
    assert not saved["slot"].decode([saved["grant"]])[0].ok.any()
    (block,) = saved["slot"].decode([saved["grant"]], previous=[earlier])
    assert block.ok.all() and (block.payload == saved["payload"]).all()


def test_a_slot_is_pickled_with_the_channel_in_its_released_order():
    uplink = Link(prbs=1, antennas=5, dmrs=gm.nr.Dmrs([2, 7, 11]))
    state = uplink.receive(uplink.grid()).__getstate__()
    assert state["found"]["channel"].shape == (1, 12, 3, 5, 4)
