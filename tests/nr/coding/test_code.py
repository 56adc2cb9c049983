"""The transport code against MATLAB's codewords, other packages' tables, and what was sent."""

import json
import math
import pickle
from functools import cache
from pathlib import Path

import decoder_sweep
import numpy as np
import py3gpp
import pytest
from conftest import on_kernels
from numpy.testing import assert_array_equal

from gpu_mimo import nr
from gpu_mimo.nr._standard import _base_graphs, _crc, _mcs


def payloads(code, *batch, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (*batch, code.size // 8), np.uint8)


def through_noise(bits, snr_db, seed=1):
    variance = 10 ** (-snr_db / 10)
    noise = np.random.default_rng(seed).normal(0, variance**0.5, bits.shape)
    return ((1 - 2.0 * bits + noise) * 2 / variance).astype("f4")


@cache
def by_floats(seed):
    return decoder_sweep.by_floats(decoder_sweep.setting_of(seed))


def test_matlabs_codewords(data):
    cases = json.loads((data / "ulsch/vectors.json").read_text())
    arrays = np.load(data / "ulsch/vectors.npz")
    cases = {name: case for name, case in cases.items() if name.startswith("data")}
    assert len(cases) == 12
    for name, case in cases.items():
        settings = (case["rate_x1024"] / 1024, case["codeword_bits"], case["modulation"])
        block = None
        for rv, packed in zip(case["rvs"], arrays[f"{name}.codeword"], strict=True):
            code = nr.TransportCode(case["size"], *settings, case["layers"], rv)
            shape = (code.base_graph, code.code_blocks, code.lifting_size)
            assert shape == (case["base_graph"], case["code_blocks"], case["lifting_size"])
            bits = np.unpackbits(packed, count=code.coded_bits)
            assert_array_equal(code.encode(arrays[f"{name}.payload"]), bits, name)
            block = code.decode(1.0 - 2 * bits, previous=block)
            assert block.ok and block.payload.tobytes() == arrays[f"{name}.payload"].tobytes()


@pytest.mark.parametrize("graph", [1, 2])
def test_the_base_graphs_are_py3gpps(graph):
    path = Path(py3gpp.__file__).parent / f"codes/bg{graph}.csv"
    table = np.genfromtxt(path, delimiter=";", skip_header=2)
    sets = [[a << j for j in range(8) if a << j <= 384] for a in (2, 3, 5, 7, 9, 11, 13, 15)]
    for index, liftings in enumerate(sets):
        for lifting in liftings:
            rows = _base_graphs.rows_of(graph, lifting)
            expected = np.column_stack([table[:, 1], table[:, 2 + index] % lifting])
            assert_array_equal([edge for row in rows for edge in row], expected)
    assert_array_equal(np.cumsum([0, *map(len, rows)])[:-1], np.flatnonzero(table[:, 0] >= 0))


@pytest.mark.parametrize(("size", "rate", "rv"), [(1032, 0.5, 1), (25104, 0.6, 0), (7680, 0.2, 3)])
def test_random_payloads_encode_as_in_py3gpp(backend, size, rate, rv):
    coded_bits = 8 * round(size / rate / 8) + 8
    code = nr.TransportCode(size, rate, coded_bits, "16qam", 1, rv, backend=backend)
    payload = payloads(code)
    with_crc = py3gpp.nrCRCEncode(np.unpackbits(payload), "24A" if size > 3824 else "16")[:, 0]
    blocks = py3gpp.nrCodeBlockSegmentLDPC(with_crc, code.base_graph)
    words = py3gpp.nrLDPCEncode(blocks, code.base_graph)
    expected = py3gpp.nrRateMatchLDPC(words, code.coded_bits, rv, "16QAM", 1)
    assert_array_equal(code.encode(payload), expected)


@pytest.mark.parametrize("rv", range(4))
def test_a_limited_buffer_wraps_where_the_standard_says(backend, rv):
    size, limited = 16824, 28008  # two full code blocks, so there is no filler
    whole = nr.TransportCode(size, 0.8, 2 * 66 * 384, "pi/2-bpsk")
    code = nr.TransportCode(
        size, 0.8, 44000, "pi/2-bpsk", rv=rv, limited_buffer=limited, backend=backend
    )
    payload = payloads(code)
    length = int(limited / (2 * 2 / 3))
    start = (0, 17, 33, 56)[rv] * length // (66 * 384) * 384
    expected = whole.encode(payload).reshape(2, -1)[:, (start + np.arange(22000)) % length]
    assert_array_equal(code.encode(payload), expected.ravel())
    assert_array_equal(code.decode(through_noise(expected.ravel(), 4)).payload, payload)


def test_the_crcs():
    message = np.frombuffer(b"123456789", np.uint8)
    # The check values of CRC-16/XMODEM, CRC-24/LTE-A and CRC-24/LTE-B.
    for polynomial, check in (_crc.CRC16, "31c3"), (_crc.CRC24A, "cde703"), (_crc.CRC24B, "23ef52"):
        assert _crc.with_crc(message, polynomial)[9:].tobytes().hex() == check


def test_block_sizes_are_py3gpps():
    for prbs in [*range(1, 60), 106, 273]:
        for index in range(28):
            bits, rate = _mcs.scheme_of("2", index)
            name = "QPSK" if bits == 2 else f"{2**bits}QAM"
            expected = py3gpp.nrTBS(name, 1, prbs, 132, rate)
            assert _mcs.block_size(132 * prbs * rate * bits, rate) == expected, (prbs, index)


@pytest.mark.parametrize("graph", [1, 2])
def test_every_lifting_size_corrects_errors(graph):
    liftings = set()
    for size in range(8, 8425 if graph == 1 else 3825, 8):
        rate = 0.7 if graph == 1 else 0.3
        code = nr.TransportCode(size, rate, 2 * round((size + 24) / rate / 2))
        if code.base_graph == graph and code.lifting_size not in liftings:
            liftings.add(code.lifting_size)
            sent = payloads(code, 3)
            block = code.decode(through_noise(code.encode(sent), 6 if graph == 1 else 3))
            assert block.ok.all() and (block.payload == sent).all(), size
    assert liftings >= {z for z in _base_graphs.LIFTINGS if z >= 15}  # and some smaller in graph 2


@on_kernels
@pytest.mark.parametrize("graph", [1, 2])
def test_the_kernels_take_every_lifting_size(backend, graph):
    modulations = ["pi/2-bpsk", "qpsk", "16qam", "64qam", "256qam", "1024qam"]
    liftings = set()
    for size in range(8, 8425 if graph == 1 else 3825, 8):
        rate = 0.7 if graph == 1 else 0.3
        number = len(liftings)
        rv = number % 4
        coded_bits = 120 * math.ceil((size + 24) / rate * (2.5 if rv else 1) / 120)
        settings = (size, rate, coded_bits, modulations[number % 6], 1, rv)
        plain = nr.TransportCode(*settings, iterations=2, backend="numpy")
        if plain.base_graph != graph or plain.lifting_size in liftings:
            continue
        liftings.add(plain.lifting_size)
        code = nr.TransportCode(*settings, iterations=2, backend=backend)
        bits = code.encode(payloads(code))
        assert_array_equal(bits, plain.encode(payloads(code)), size)
        llrs = through_noise(bits, 1)  # too weak for two iterations, so every belief counts
        assert_array_equal(*(each.decode(llrs, scale=1).payload for each in (code, plain)), size)
    assert len(liftings) >= 38 and (graph == 1 or min(liftings) == 4)


@pytest.mark.parametrize("seed", [0, 44, 72, 92, 364, 372, 448, 484])
@pytest.mark.parametrize(("factor", "scale"), [(1, 1), (1, None), (20, None), (1e-3, None)])
@pytest.mark.parametrize("backend", ["native-portable", "numpy"], indirect=True)
def test_what_floats_decode_of_uneven_llrs(backend, seed, factor, scale):
    """The settings of the sweep in which one guess of the scale loses most blocks."""
    setting = decoder_sweep.setting_of(seed, backend)
    wanted = by_floats(seed) <= decoder_sweep.ITERATIONS
    assert wanted.sum() >= 11
    assert decoder_sweep.by_ours(setting, factor, scale=scale)[wanted].all()


@on_kernels
@pytest.mark.parametrize("factor", [1, 1e-3])
def test_half_of_the_bits_are_far_stronger(backend, factor):
    code = nr.TransportCode(1024, 0.3, 3412, backend=backend)
    sent = payloads(code, 2)
    bits = code.encode(sent)
    llrs = np.hstack([through_noise(bits[:, :1706], 35), through_noise(bits[:, 1706:], 3)])
    block = code.decode(factor * llrs)
    assert block.ok.all() and (block.payload == sent).all()


def test_a_scale_that_is_given_is_taken_at_its_word(backend):
    code = nr.TransportCode(1000, 0.5, 2000, backend=backend)
    llrs = np.rint(8 * through_noise(code.encode(payloads(code)), 2.2)).clip(-127, 127).astype("i1")
    assert code.decode(llrs, scale=8).ok and not code.decode(llrs, scale=800).ok


@on_kernels
@pytest.mark.parametrize(
    ("size", "rate", "modulation", "snr_db", "count"),
    [
        (24, 0.1, "qpsk", -4.5, 70),
        (296, 0.5, "1024qam", 1, 9),
        (1000, 0.85, "256qam", 5.6, 5),
        (3848, 0.24, "64qam", -3.1, 2),
        (8456, 0.92, "16qam", 6.8, 3),
    ],
)
def test_the_kernels_give_the_bits_of_the_array_code(
    backend, size, rate, modulation, snr_db, count
):
    blocks = {}
    for name in backend, "numpy":
        blocks[name] = [None]
        for rv in 0, 2:
            settings = (size, rate, 120 * round(size / rate / 120), modulation)
            code = nr.TransportCode(*settings, rv=rv, backend=name)
            llrs = through_noise(code.encode(payloads(code, count)), snr_db - rv, seed=rv)
            llrs[0] = through_noise(code.encode(payloads(code)), snr_db - 3)
            llrs[0, :3] = np.nan, np.inf, -np.inf
            blocks[name].append(code.decode(llrs, previous=blocks[name][-1]))
    for found, expected in zip(blocks[backend][1:], blocks["numpy"][1:], strict=True):
        assert_array_equal(found.ok, expected.ok)
        assert_array_equal(found.payload, expected.payload)
    assert blocks[backend][1].ok.sum() < blocks[backend][2].ok.sum()


@pytest.mark.parametrize("scale", [1e-20, 0.01, 1, 300, 1e20, "int8"])
def test_any_scale(backend, scale):
    code = nr.TransportCode(1000, 0.5, 2000, backend=backend)
    sent = payloads(code, 2, 2)
    llrs = through_noise(code.encode(sent), 2.2)
    llrs = np.rint(3 * llrs).astype("i1") if scale == "int8" else llrs * np.float64(scale)
    assert_array_equal(code.decode(llrs).payload, sent)


@pytest.mark.parametrize("rate", [0.1, 0.3, 0.5, 0.7])
@pytest.mark.parametrize("kind", ["erased", "far weaker", "far stronger", "hard"])
def test_llrs_of_very_different_sizes(rate, kind):
    code = nr.TransportCode(3000, rate, 6 * round(500 / rate), "64qam")
    sent = payloads(code, 40)
    bits = code.encode(sent)
    llrs = through_noise(bits, 12)
    hit = np.random.default_rng(2).random(llrs.shape) < 0.6 * (1 - rate)
    others = {
        "erased": 0,
        "far weaker": through_noise(bits, -20, seed=3),
        "far stronger": 1e30 * (1 - 2.0 * bits),
        "hard": np.sign(llrs),
    }
    llrs = np.sign(llrs) if kind == "hard" else np.where(hit, others[kind], llrs)
    assert code.decode(llrs).ok.all()


@pytest.mark.parametrize("size", [24, 8456])
def test_erased_input_is_never_ok(backend, size):
    code = nr.TransportCode(size, 0.8, 2 * round((size + 24) / 1.6), backend=backend)
    llrs = np.zeros((4, code.coded_bits), "f4")
    llrs[1] = np.nan
    llrs[2, ::3] = 5  # too few, though all agree with the zeros
    llrs[3] = 5
    block = code.decode(llrs)
    assert block.ok.tolist() == [False, False, False, True] and not block.payload[3].any()


def test_noise_is_seldom_ok():
    code = nr.TransportCode(24, 0.2, 200)
    assert code.decode(np.random.default_rng(0).normal(size=(20_000, 200))).ok.sum() <= 2


def test_code_blocks_that_pass_but_do_not_belong_together(backend):
    code = nr.TransportCode(8456, 0.9, 9600, backend=backend)
    sent = payloads(code, 2)
    first, second = 1.0 - 2 * code.encode(sent)
    mixed = code.decode(np.r_[first[:4800], second[4800:]])
    assert not mixed.ok
    assert_array_equal(code.decode(first, previous=mixed).payload, sent[0])


def test_combining_leaves_the_earlier_try_as_it_was(backend):
    codes = [nr.TransportCode(1000, 0.8, 1280, rv=rv, backend=backend) for rv in (0, 2)]
    sent = payloads(codes[0], 3)
    first, second = (through_noise(code.encode(sent), 2.5) for code in codes)
    earlier = codes[0].decode(first)
    first[...] = 0
    assert not earlier.ok.any() and not codes[1].decode(second).ok.any()
    wasted = codes[1].decode(-second, previous=earlier)
    code, earlier = pickle.loads(pickle.dumps((codes[1], earlier)))
    assert_array_equal(code.decode(second, previous=earlier).payload, sent)
    assert not wasted.ok.any()


def test_an_empty_batch(backend):
    code = nr.TransportCode(24, 0.2, 200, backend=backend)
    block = code.decode(code.encode(np.zeros((0, 2, 3), "u1")).astype("f4"))
    assert block.ok.shape == (0, 2) and block.payload.shape == (0, 2, 3)


CODE = nr.TransportCode(24, 0.2, 200, backend="numpy")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nr.TransportCode(25, 0.2, 200), "multiple of 8"),
        (lambda: nr.TransportCode(24, 948, 200), "between 0 and 1"),
        (lambda: nr.TransportCode(24, 0.2, 200, "64qam"), "whole elements of 6"),
        (lambda: nr.TransportCode(8448, 0.5, 20000), "not a transport block's"),
        (lambda: nr.TransportCode(8424, 0.5, 20000, limited_buffer=800), "too small"),
        (lambda: CODE.encode(np.zeros(24, int)), "packbits"),
        (lambda: CODE.encode([1, 2, 300]), "0 to 255"),
        (lambda: CODE.decode(np.zeros(200), scale=0), "scale must be"),
        (lambda: CODE.decode(np.zeros(199)), r"shape \(..., 200\)"),
        (lambda: CODE.decode(np.zeros(200, "u1")), "hard bits"),
        (lambda: CODE.decode(np.zeros(200), CODE.decode(np.zeros((2, 200)))), "batch"),
        (
            lambda: nr.TransportCode(32, 0.2, 200).decode(np.ones(200), CODE.decode(np.ones(200))),
            "another",
        ),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.emulated
def test_device_arrays_are_encoded_on_the_device(machine):
    import cupy

    code = nr.TransportCode(8456, 0.9, 9600, backend="cuda")
    sent = cupy.asarray(payloads(code, 2))
    code.encode(sent)  # which uploads the tables
    machine.bus_bytes = machine.waits = 0
    coded = code.encode(sent)
    assert machine.bus_bytes == machine.waits == 0
    plain = nr.TransportCode(8456, 0.9, 9600, backend="numpy")
    assert_array_equal(coded.get(), plain.encode(sent.get()))
