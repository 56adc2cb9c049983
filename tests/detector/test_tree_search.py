"""K-best against an exhaustive search and a plain one; and PAM, for every nonlinear method."""

import itertools
import pickle

import numpy as np
import pytest
import reference as ref
from conftest import on_cpus, require_package
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, conditioned, gaussian, link, through

import gpu_mimo as gm

PAM = np.array([-3.0, -1, 3, 1])
SHUFFLED = 3 * np.exp(0.3j) * np.array([1 + 1j, -1 - 1j, 1 - 1j, -1 + 1j])


def points_of(modulation):
    if not isinstance(modulation, str):
        return np.asarray(modulation, complex)
    bits = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}[modulation]
    return np.array([ref.point(label) for label in itertools.product((0, 1), repeat=bits)])


def sent_over(channel, points, noise, vectors=2):
    rng = np.random.default_rng(1)
    labels = rng.integers(len(points), size=(vectors, len(channel), channel.shape[-1]))
    clean = through(channel, points[labels])
    return labels, (clean + noise**0.5 * gaussian(rng, *clean.shape)).astype(channel.dtype)


def exhaustive(channel, received, noise, points):
    """The likeliest symbols, their mean square error, and max-log LLRs."""
    every = np.array([*itertools.product(range(len(points)), repeat=channel.shape[-1])])
    gaps = received[..., None] - channel.astype(complex) @ points[every].T
    costs = (abs(gaps) ** 2).sum(axis=-2) / noise
    best = points[every[costs.argmin(axis=-1)]]
    odds = np.exp(costs.min(axis=-1, keepdims=True) - costs)[..., None]
    error = (odds * abs(points[every] - best[..., None, :]) ** 2).sum(-2) / odds.sum(-2)
    bits = every[..., None] >> np.arange(len(points).bit_length() - 1)[::-1] & 1
    zero, one = (np.where(bits == n, costs[..., None, None], np.inf).min(-3) for n in (0, 1))
    return best, error, one - zero


@pytest.mark.parametrize(
    ("m", "k", "modulation", "noise", "dtype"),
    [
        (1, 1, "64qam", 0.05, "c8"),
        (3, 2, "16qam", 0.3, "c8"),
        (2, 3, "qpsk", 0.3, "c16"),
        (37, 5, "bpsk", 30.0, "c8"),
        (4, 3, PAM, 3.0, "c8"),
        (3, 3, SHUFFLED, 9.0, "c8"),
    ],
)
def test_a_list_of_every_path_is_maximum_likelihood(backend, m, k, modulation, noise, dtype):
    points = points_of(modulation)
    channel = gaussian(np.random.default_rng(0), 5, m, k, dtype=dtype)
    _, received = sent_over(channel, points, noise)
    symbols, error, llrs = exhaustive(channel, received, noise, points)
    detector = gm.Detector("kbest", modulation, backend, list_size=10**9)
    tolerance = 1e-4 if dtype == "c8" else 1e-6  # the reference's points are in single precision
    prepared = detector.prepare(channel, noise)
    for result in detector.detect(channel, received, noise), prepared.detect(received):
        assert_close(result.symbols, symbols, tolerance)
        assert_close(result.llrs, llrs, tolerance)
        assert_allclose(result.noise_var, error, rtol=1e-2, atol=1e-6)
        assert_array_equal(result.bits, llrs < 0)
        assert_array_equal(result.quantized_llrs(2), np.rint(2 * result.llrs).clip(-127, 127))


def plain_search(channel, y, noise, points, size):
    """On the QR of the MMSE matrix, with the weakest column first, and all children sorted."""
    m, k = channel.shape
    stacked = np.vstack([channel.astype(complex), noise**0.5 * np.eye(k)])
    order = []
    for _ in range(k):
        q = np.linalg.qr(stacked[:, order])[0]
        left = np.linalg.norm(stacked - q @ (q.conj().T @ stacked), axis=0)
        order.append(min(set(range(k)) - set(order), key=left.__getitem__))
    q, r = np.linalg.qr(stacked[:, order])
    z = q[:m].conj().T @ y
    paths = [(0.0, ())]
    for j in reversed(range(k)):
        children = [(cost, (x, *later)) for cost, later in paths for x in points]
        added = [abs(z[j] - r[j, j:] @ x) ** 2 - noise * abs(x[0]) ** 2 for _, x in children]
        paths = [(cost + more, x) for (cost, x), more in zip(children, added, strict=True)]
        paths = sorted(paths, key=lambda path: path[0])[:size]
    return np.array(paths[0][1])[np.argsort(order)]


@pytest.mark.parametrize(("modulation", "k", "size"), [("16qam", 6, 5), ("qpsk", 9, 40)])
def test_a_short_list_keeps_the_best_paths(backend, modulation, k, size):
    channel, received, *_ = link(0, k, k, 6, 2, 1.0, modulation)
    found = gm.Detector("kbest", modulation, backend, list_size=size).detect(channel, received, 1.0)
    points = points_of(modulation)
    for s, f in np.ndindex(2, 6):
        expected = plain_search(channel[f], received[s, f], 1.0, points, size)
        assert_close(found.symbols[s, f], expected, 1e-5)
    assert_allclose(gm.modulate(found.bits, modulation), found.symbols, atol=1e-6)


def test_ill_conditioned_channels_are_searched_rightly(backend):
    channel = conditioned(np.random.default_rng(0), 6, 8, 4, [1, 0.5, 1e-2, 1e-4]).astype("c8")
    points = points_of("16qam")
    labels, received = sent_over(channel, points, 1e-12)
    result = gm.Detector("kbest", "16qam", backend).detect(channel, received, 1e-12)
    assert_close(result.symbols, points[labels], 1e-5)


def test_bad_data_erases_only_itself(backend):
    channel, received, sent, _ = link(0, 8, 4, 4, 2, 1e-3)
    channel[0, :, 1] = 0
    received[:, 0] = through(channel, sent)[:, 0]
    channel[1, 2, 2] = np.nan
    received[1, 2, 0] = np.inf
    valid = np.ones(sent.shape, bool)
    valid[:, 0, 1] = valid[:, 1] = valid[1, 2] = False
    result = gm.Detector("kbest", "16qam", backend).detect(channel, received, 1e-3)
    assert_array_equal(result.valid, valid)
    assert_allclose(result.symbols, sent * valid, atol=1e-6)
    assert_array_equal(result.llrs != 0, np.repeat(valid[..., None], 4, axis=-1))
    assert_array_equal(result.noise_var == np.inf, ~valid)


@on_cpus
def test_streams_covariances_no_noise_and_no_vectors(backend):
    channel, received, sent, bits = link(0, 8, 4, 4, 2)
    detector = pickle.loads(pickle.dumps(gm.Detector("kbest", "16qam", backend, list_size=7)))
    assert "list_size=7" in repr(detector)
    covariance = 1e-3 * (np.eye(8) + np.ones((8, 8)))
    picked = detector.detect(channel, received, noise_cov=covariance, streams=[3, 0])
    assert_array_equal(picked.bits, bits[..., [3, 0], :])
    assert_close(detector.detect(channel, received, 0).symbols, sent, 1e-5)
    assert detector.detect(channel, received[:0], 0.1).llrs.shape == (0, 4, 4, 4)


def test_it_errs_far_less_than_propagation_on_a_square_channel():
    channel, received, _, bits = link(0, 8, 8, 4000, 1, 0.08)
    wrong = [
        (gm.Detector(method, "16qam").detect(channel, received, 0.08).bits != bits).sum()
        for method in ("kbest", "ep")
    ]
    assert 0 < 3 * wrong[0] < wrong[1]


def test_a_compiled_model_gets_its_llrs():
    require_package("torch")
    import torch

    channel, received = (torch.from_numpy(x) for x in link(0, 4, 4, noise=0.1)[:2])
    detector = gm.Detector("kbest", "16qam", list_size=8)

    def llrs(h, y):
        return detector.detect(h, y, 0.1).llrs

    compiled = torch.compile(llrs, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(channel, received), llrs(channel, received))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: gm.Detector("ep", "qpsk", list_size=4),
            "list_size is a setting of method 'kbest'",
        ),
        (lambda: gm.Detector("kbest", "qpsk", list_size=0), "list_size"),
        (lambda: gm.Detector("mmse", damping=0.5), "damping is a setting of method 'ep'"),
        (lambda: gm.Detector("ep", "qpsk", damping=1.5), "from 0 to 1"),
        (lambda: gm.Detector("kbest", "qpsk").detect(np.eye(2), np.ones(2)), "K-best needs the"),
        (lambda: gm.Detector("kbest", list_size=4), "needs a modulation"),
        (lambda: gm.nr.Cell(4, "kbest"), "K-best gives decisions"),
        (
            lambda: gm.Detector("kbest", "64qam", list_size=10**9).detect(np.eye(9), np.ones(9), 1),
            r"would take .* GB for each vector; with 9 streams .* the most is \d+",
        ),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_damping_follows_the_equations(backend):
    channel, received, *_ = link(0, 4, 4, 3, 1, 0.3)
    result = gm.Detector("ep", "16qam", backend, damping=0.6).detect(channel, received, 0.3)
    for h, y, found in zip(channel, received[0], result.symbols[0], strict=True):
        mean, _ = ref.propagation(h, y, 0.3, "16qam", 10, damping=0.6)
        assert_close(found, np.reshape(mean, (4, 2)) @ [1, 1j], 1e-4)


@pytest.mark.parametrize("method", ["mmse-sic", "ep"])
def test_a_real_model_with_pam_is_an_axis_of_the_complex_one_with_qam(backend, method):
    rng = np.random.default_rng(0)
    channel = rng.normal(size=(5, 6, 6))
    clean = through(channel + 0j, rng.choice(PAM, (2, 5, 6))).real
    received = clean + 0.7 * rng.normal(size=clean.shape)
    found = gm.Detector(method, PAM, backend).detect(channel, received + 0j, 2 * 0.7**2)
    scale = 10**0.5  # from the odd integers to 16-QAM of unit energy
    both = gm.Detector(method, "16qam", "numpy")
    expected = both.detect(channel, received * (1 + 1j) / scale, 2 * 0.7**2 / scale**2)
    tolerance = 1e-3 if method == "ep" else 1e-6  # EP's floor of variance is at unit energy in both
    assert_close(found.symbols, expected.symbols.real * scale, tolerance)
    assert_close(-found.llrs[..., 0], expected.llrs[..., 0], tolerance)


@pytest.mark.parametrize("method", ["zf-sic", "ep", "kbest"])
def test_pam_on_a_complex_channel(backend, method):
    channel = gaussian(np.random.default_rng(0), 5, 8, 3)
    points = 2j * np.arange(-7, 8, 2)
    labels, received = sent_over(channel, points, 0.05)
    bits = gm.Detector(method, points, backend).detect(channel, received, 0.05).bits
    assert_array_equal(bits @ [4, 2, 1], labels)
