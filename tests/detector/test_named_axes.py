"""Arrays with names for their axes, as xarray's have."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from reference import gaussian, link

import gpu_mimo as gm


class Named:
    def __init__(self, values, dims):
        self.values = values
        self.dims = tuple(dims.split())

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize(
    ("of_channel", "of_received", "cause"),
    [
        ("subcarrier antenna stream", "symbol subcarrier antenna", None),
        ("f m k", "s f m", None),
        ("subcarrier stream antenna", "symbol subcarrier antenna", "must end in antenna, stream"),
        ("subcarrier rx tx", "symbol rx subcarrier", "received .* must end in antenna"),
        ("f m k", "f s m", "'f' of channel"),
        ("f k m", "s f m", "'m' of channel"),
    ],
)
def test_names_that_contradict_the_order_are_refused(of_channel, of_received, cause):
    rng = np.random.default_rng(0)
    channel = gaussian(rng, 4, 4, 4)
    sent = gaussian(rng, 4, 4, 4)
    arrays = Named(channel, of_channel), Named((channel @ sent[..., None])[..., 0], of_received)
    if cause is None:
        np.testing.assert_allclose(gm.Detector("zf").detect(*arrays).symbols, sent, atol=1e-3)
    else:
        with pytest.raises(ValueError, match=cause):
            gm.Detector("zf").detect(*arrays)


def test_lmmse_is_mmse():
    assert gm.Detector("LMMSE").method == "mmse"


@pytest.mark.parametrize("systems", [4, 7])
@pytest.mark.parametrize("beside", [0, 0.05, -0.02, 0.02j])
def test_a_covariance_in_place_of_the_variance(systems, beside):
    channel, received, *_ = link(0, 4, 2, systems, 1)
    upper = np.triu(np.full((4, 4), beside), 1)
    covariance = 0.1 * np.eye(4) + upper + upper.conj().T
    detector = gm.Detector("mmse")
    with pytest.raises(ValueError, match="pass it as noise_cov"):
        detector.detect(channel, received, covariance)
    assert detector.detect(channel, received, np.full((systems, 4), 0.1)).valid.all()


def test_values_that_jax_traces(monkeypatch):
    tracer = type("Tracer", (), {})
    monkeypatch.setitem(sys.modules, "jax.core", SimpleNamespace(Tracer=tracer))
    with pytest.raises(TypeError, match=r"channel is being traced by JAX.*jax\.pure_callback"):
        gm.Detector().detect(tracer(), np.ones(2))
