"""One shape rule, whatever the lengths, the memory layout or the number type."""

import tracemalloc

import numpy as np
import pytest
import reference as ref
from conftest import on_cpus
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, gaussian, link, through

import gpu_mimo as gm


def check_batch(backend, method, systems, vectors, levels=()):
    rng = np.random.default_rng(0)
    channel = gaussian(rng, *systems, 5, 3)
    received = gaussian(rng, *vectors, 5)
    noise = rng.uniform(0.1, 1, (*levels, 1))
    symbols, variance = ref.linear(method, channel, received, ref.covariance_of(noise, 5))
    detector = gm.Detector(method, "qpsk", backend)
    prepared = detector.prepare(channel, noise)
    for result in detector.detect(channel, received, noise), prepared.detect(received):
        assert_close(result.symbols, symbols, 2e-5)
        assert_allclose(result.noise_var, variance, 2e-5)
        assert_close(result.llrs, ref.llrs(symbols, variance, "qpsk"), 2e-5)


@given(mutually_broadcastable_shapes(num_shapes=3, max_dims=6, max_side=3), st.booleans())
def test_any_broadcast(backend, shapes, mmse):
    check_batch(backend, "mmse" if mmse else "zf", *shapes.input_shapes)


BATCHES = [
    ((), ()),
    ((), (1031,)),
    ((3, 1), (3, 301)),
    ((9, 1), (4, 9, 12)),
    ((3, 1, 7, 1), (3, 2, 7, 5)),
    ((2, 1, 3, 1, 2), (2, 2, 2, 3, 3, 2)),
    ((37,), ()),
]


@pytest.mark.parametrize(("systems", "vectors"), BATCHES)
@pytest.mark.parametrize("budget", [None, 1500])
def test_batches_whole_and_in_blocks(backend, systems, vectors, budget, monkeypatch):
    if budget:
        kind = type(gm.Detector(backend=backend)._placement.backend)
        for name, value in {
            "chunk_bytes": budget,
            "streamed_bytes": budget,
            "in_place_bytes": 0,
        }.items():
            monkeypatch.setattr(kind, name, value)
    check_batch(backend, "mmse", systems, vectors)


@pytest.mark.parametrize("chunk_bytes", [1500, 1 << 30])
def test_awkward_arrays_are_gathered_in_blocks(backend, chunk_bytes, monkeypatch):
    monkeypatch.setattr(
        type(gm.Detector(backend=backend)._placement.backend), "chunk_bytes", chunk_bytes
    )
    check_batch(backend, "mmse", (7,), (3, 1), levels=(3, 7))


@on_cpus
def test_a_channel_repeated_by_the_noise_is_not_copied_out(backend):
    channel, received, *_ = link(0, 32, 8, systems=1000, symbols=1)
    tracemalloc.start()
    result = gm.Detector("mmse", backend=backend).detect(channel, received, np.ones((32, 1, 1)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.symbols.shape == (32, 1000, 8) and peak < 16 * channel.nbytes


def test_equal_lengths_do_not_change_the_meaning(backend):
    channel, received, sent, _ = link(0, 4, 4, systems=4, symbols=1)
    symbols = gm.solve(channel, received[0], backend=backend)
    assert_close(symbols, sent[0], 1e-4)


def test_a_broadcast_channel_is_eliminated_once(backend, monkeypatch):
    channel, received, sent, _ = link(1, 5, 3, systems=4, symbols=6)
    detector = gm.Detector(backend=backend)
    seen = []
    kind = type(detector._placement.backend)

    def counting(self, spec, layout, channel, *rest, original=kind.detect):
        seen.append(channel.size)
        return original(self, spec, layout, channel, *rest)

    monkeypatch.setattr(kind, "detect", counting)
    view = np.broadcast_to(channel, (6, 4, 5, 3))
    assert_close(detector.detect(view, received, np.ones((6, 4, 1))).symbols, sent, 1e-5)
    assert seen == [channel.size]


def misaligned(array):
    raw = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    raw[...] = array
    return raw


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
        lambda array: array[::-1].copy()[::-1],
        lambda array: array.astype(array.dtype.newbyteorder(">")),
        read_only,
        misaligned,
    ],
)
def test_memory_layouts(backend, form):
    channel, received, *_ = link(2, 12, 5, noise=0.1)
    plain = (channel, received, np.linspace(0.1, 1, 60, dtype=np.float32).reshape(5, 12))
    formed = [form(array.copy()) for array in plain]
    detector = gm.Detector("mmse", backend=backend)
    result = detector.detect(*formed)
    assert result.symbols.dtype == np.complex64
    assert_array_equal(result.symbols, detector.detect(*plain).symbols)
    for before, after in zip(plain, formed, strict=True):
        assert_array_equal(before, after)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("f4", "f4", "c8"),
        ("i2", "c8", "c8"),
        ("i8", "i8", "c16"),
        ("c8", "c16", "c16"),
        ("f8", "f2", "c16"),
    ],
)
def test_promotion(backend, first, second, expected):
    symbols = gm.solve(np.array([[2]], first), np.array([6], second), backend=backend)
    assert symbols.dtype == expected
    assert_allclose(symbols, [3], 1e-6)


@pytest.mark.parametrize(("systems", "vectors"), [((0,), (3, 0)), ((4,), (0, 4)), ((0, 1), (2,))])
def test_empty_batch(backend, systems, vectors):
    channel = np.ones((*systems, 5, 3), "c8")
    received = np.ones((*vectors, 5), "c8")
    shape = (*np.broadcast_shapes(systems, vectors), 3)
    detector = gm.Detector("mmse", "16qam", backend)
    for noise in 0.1, np.ones((*systems, 5)):
        prepared = detector.prepare(channel, noise)
        for result in detector.detect(channel, received, noise), prepared.detect(received):
            assert result.symbols.shape == result.valid.shape == result.noise_var.shape == shape
            assert result.llrs.shape == result.bits.shape == (*shape, 4)
    assert gm.estimate_noise(channel, received, backend=backend).shape == shape[:-1]


def test_masked_entries_erase():
    channel, _, sent, _ = link(3, 5, 3)
    received = np.ma.array(through(channel, sent))
    received[1, 2, 0] = np.ma.masked
    valid = gm.Detector().detect(channel, received).valid
    assert not valid[1, 2].any() and valid.sum() == valid.size - 3
