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
    h, y = channel.astype(complex), received.astype(complex)
    matched = hermitian(h) @ np.linalg.inv(covariance)
    gram = matched @ h
    error = np.linalg.inv(gram + np.eye(h.shape[-1]) * (method == "mmse"))
    bias = np.diagonal(error @ gram, axis1=-2, axis2=-1).real
    symbols = (error @ matched @ y[..., None])[..., 0] / bias
    variance = np.diagonal(error, axis1=-2, axis2=-1).real / bias
    return symbols, np.broadcast_to(variance, symbols.shape)


def successive(method, channel, received, noise_var, modulation):
    """One system: order by residual norm, then detect, decide and subtract a stream at a time."""
    h, (m, k) = channel.astype(complex), channel.shape
    stacked = np.vstack([h, np.eye(k) * noise_var**0.5 * (method == "mmse")])
    order = []
    while len(order) < k:
        left = stacked - stacked[:, order] @ np.linalg.pinv(stacked[:, order]) @ stacked
        norms = np.linalg.norm(left, axis=0)
        norms[order] = np.inf
        order.append(int(norms.argmin()))
    points, y = constellation(modulation)[0], received.astype(complex)
    symbols, variance = np.zeros((len(y), k), complex), np.zeros(k)
    for count in range(k, 0, -1):
        stream = order[count - 1]
        soft, spread = linear(method, h[:, order[:count]], y, covariance_of(noise_var, m))
        symbols[:, stream], variance[stream] = soft[:, -1], spread[0, -1]
        y = y - points[abs(soft[:, -1:] - points).argmin(axis=1), None] * h[:, stream]
    return symbols, variance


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
