"""Textbook formulas in complex128, which share no code with the product, and test inputs."""

import itertools

import numpy as np

WIDTHS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8, "1024qam": 10}


def gaussian(rng, *shape, dtype=np.complex64):
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5).astype(dtype)


def through(channel, symbols):
    return (channel.astype(complex) @ symbols[..., None])[..., 0].astype(channel.dtype)


def conditioned(rng, count, m, k, singular_values):
    left = np.linalg.qr(gaussian(rng, count, m, k, dtype=complex))[0]
    right = np.linalg.qr(gaussian(rng, count, k, k, dtype=complex))[0]
    return ((left * singular_values) @ right).astype(np.complex64)


def point(bits):
    """3GPP TS 38.211, section 5.1, formula by formula."""
    s = [1 - 2 * int(bit) for bit in bits]
    if len(s) == 1:
        return complex(s[0], s[0]) / 2**0.5
    axis, energy = {
        2: (lambda b: b[0], 2),
        4: (lambda b: b[0] * (2 - b[1]), 10),
        6: (lambda b: b[0] * (4 - b[1] * (2 - b[2])), 42),
        8: (lambda b: b[0] * (8 - b[1] * (4 - b[2] * (2 - b[3]))), 170),
        10: (lambda b: b[0] * (16 - b[1] * (8 - b[2] * (4 - b[3] * (2 - b[4])))), 682),
    }[len(s)]
    return complex(axis(s[0::2]), axis(s[1::2])) / energy**0.5


def constellation(modulation):
    labels = np.array(list(itertools.product((0, 1), repeat=WIDTHS[modulation])), np.uint8)
    return np.array([point(label) for label in labels]), labels


def link(seed, m, k, systems=5, symbols=3, noise=0.0, modulation="16qam", dtype=np.complex64):
    """Channel (F, M, K), received (S, F, M), sent symbols and sent bits."""
    rng = np.random.default_rng(seed)
    points, labels = constellation(modulation)
    index = rng.integers(len(points), size=(symbols, systems, k))
    channel = gaussian(rng, systems, m, k, dtype=dtype)
    noise = (noise**0.5 * gaussian(rng, symbols, systems, m, dtype=dtype)).astype(dtype)
    return channel, through(channel, points[index]) + noise, points[index], labels[index]


def hermitian(matrix):
    return matrix.conj().swapaxes(-1, -2)


def covariance_of(noise_var, m):
    return np.asarray(noise_var, float)[..., None] * np.eye(m)


def linear(method, channel, received, covariance):
    """Unbiased symbols and their error variances."""
    h = channel.astype(complex)
    y = received.astype(complex)
    matched = hermitian(h) @ np.linalg.inv(covariance)
    gram = matched @ h
    error = np.linalg.inv(gram + np.eye(h.shape[-1]) * (method == "mmse"))
    bias = np.diagonal(error @ gram, axis1=-2, axis2=-1).real
    symbols = (error @ matched @ y[..., None])[..., 0] / bias
    variance = np.diagonal(error, axis1=-2, axis2=-1).real / bias
    return symbols, np.broadcast_to(variance, symbols.shape)


def moments(estimate, variance, points):
    """Mean and variance of a point, given an estimate with a circular Gaussian error."""
    distance = abs(estimate - points) ** 2
    odds = np.exp((distance.min() - distance) / variance)
    mean = odds @ points / odds.sum()
    return mean, odds @ abs(points - mean) ** 2 / odds.sum()


def successive(method, channel, received, noise_var, modulations):
    """One system, by Householder QR: order by residual norm, then decide in reverse.

    The estimates' errors are a triangle times independent parts, one for each stream. A decision
    scales its stream's part by the ratio of the variances after and before it.
    """
    h = channel.astype(complex)
    m, k = channel.shape
    mmse = method == "mmse"
    stacked = np.vstack([h / noise_var**0.5, np.eye(k) * mmse])
    order = []
    while len(order) < k:
        left = stacked - stacked[:, order] @ np.linalg.pinv(stacked[:, order]) @ stacked
        norms = np.linalg.norm(left, axis=0)
        norms[order] = np.inf
        order.append(int(norms.argmin()))
    q, r = np.linalg.qr(stacked[:, order])
    triangle = np.linalg.inv(r)
    points = [constellation(name)[0] for name in np.broadcast_to(modulations, k)]
    symbols = np.zeros((len(received), k), complex)
    variance = np.zeros((len(received), k))
    for s, y in enumerate(received):
        x = triangle @ hermitian(q[:m]) @ y / noise_var**0.5
        parts = np.ones(k)
        for j, stream in reversed(list(enumerate(order))):
            error = abs(triangle[j]) ** 2 @ parts
            bias = 1 - min(error, (abs(triangle[j]) ** 2).sum()) * mmse
            symbols[s, stream] = x[j] / bias
            variance[s, stream] = error / bias
            mean, spread = moments(x[j] / bias, error / bias, points[stream])
            x = x + triangle[:, j] / triangle[j, j] * (mean - x[j])
            parts[j] = spread / error
    return symbols, variance


def propagation(channel, y, noise_var, modulations, iterations, damping=0.9):
    """One vector, by Cespedes and others' equations, with a Gram matrix.

    Returns the last cavity's means and variances, (K, 2) for the two real axes. BPSK has one.
    """
    k = channel.shape[1]
    bpsk = "bpsk" in modulations
    h = channel.astype(complex) * ((1 + 1j) / 2**0.5 if bpsk else 1)
    h = h if bpsk else np.stack([h, 1j * h], -1).reshape(len(h), -1)
    gram = 2 * (hermitian(h) @ h).real / noise_var
    matched = 2 * (hermitian(h) @ y).real / noise_var
    levels = [np.unique(constellation(name)[0].real) for name in np.broadcast_to(modulations, k)]
    levels = [np.array([-1, 1])] * k if bpsk else [each for each in levels for _ in range(2)]
    precision = np.full(len(gram), 0.5 if bpsk else 1.0)
    shift = np.zeros(len(gram))
    for _ in range(iterations):
        covariance = np.linalg.inv(gram + np.diag(precision))
        variance = 1 / (1 / covariance.diagonal() - precision)
        mean = variance * (covariance @ (matched + shift) / covariance.diagonal() - shift)
        x, v = np.array([moments(*each) for each in zip(mean, 2 * variance, levels, strict=True)]).T
        v = np.maximum(v, 1e-6)
        step = (1 - damping) * (1 / v - 1 / variance > 1e-4)
        precision += step * (1 / v - 1 / variance - precision)
        shift += step * (x / v - mean / variance - shift)
    return mean.reshape(k, -1), variance.reshape(k, -1)


def llrs(symbols, variance, modulation):
    """Max-log, by searching every point."""
    points, labels = constellation(modulation)
    distance = abs(symbols[..., None] - points) ** 2 / variance[..., None]
    return np.stack(
        [distance[..., bit == 1].min(-1) - distance[..., bit == 0].min(-1) for bit in labels.T], -1
    )


def assert_close(actual, expected, tolerance):
    """Largest difference, relative to the largest expected value."""
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * abs(expected).max())
