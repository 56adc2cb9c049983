"""Programs that extend Sionna's classes, run on those and on ours."""

import copy
import inspect

import numpy as np
import pytest
from conftest import require_package

import gpu_mimo as gm

require_package("sionna")
import torch  # noqa: E402
from sionna.phy import mapping, mimo, nr, ofdm  # noqa: E402

GRID = ofdm.ResourceGrid(3, 12, 30e3, num_streams_per_tx=2, device="cpu")
ON_GRID = (GRID, mimo.StreamManagement(np.ones((1, 1), int), 2))
QAM = {"constellation_type": "qam", "num_bits_per_symbol": 4}
FORMS = {
    "linear": (mimo.LinearDetector, ("lmmse", "bit", "maxlog"), QAM),
    "linear on a grid": (ofdm.LinearDetector, ("lmmse", "bit", "maxlog", *ON_GRID), QAM),
    "matched on a grid": (ofdm.LinearDetector, ("mf", "bit", "app", *ON_GRID), QAM),
    "ep": (mimo.EPDetector, ("bit", 4), {"l": 1}),
    "ep, damped": (mimo.EPDetector, ("bit", 4), {"beta": 0.5}),
    "ep on a grid": (ofdm.EPDetector, ("bit", *ON_GRID, 4), {"beta": 0.5}),
    "pic": (mimo.MMSEPICDetector, ("bit",), QAM),
    "pic on a grid": (ofdm.MMSEPICDetector, ("bit", "maxlog", *ON_GRID), QAM),
}


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.complex64)


def inputs_for(kind):
    torch.manual_seed(0)
    has_prior = "PIC" in kind.__name__
    if not issubclass(kind, ofdm.detection.OFDMDetector):
        flat = (gaussian(9, 4), gaussian(9, 4, 2), 0.3 * torch.eye(4).expand(9, 4, 4).cfloat())
        return *flat, *[torch.randn(9, 2, 4)] * has_prior
    signals = (gaussian(5, 1, 4, 3, 12), gaussian(5, 1, 4, 1, 2, 3, 12))
    return *signals, *[torch.randn(5, 1, 2, 144)] * has_prior, torch.tensor(0.01), torch.tensor(0.3)


def on_both(program, theirs):
    """``program`` takes a base class, and gives a tensor."""
    found, expected = program(getattr(gm.sionna, theirs.__name__)), program(theirs)
    assert found.shape == expected.shape
    assert (found - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("form", FORMS)
def test_a_subclass_with_its_own_constructor_call_and_weights(form):
    theirs, args, kwargs = FORMS[form]

    def program(base):
        class Mine(base):
            def __init__(self, gain):
                super().__init__(*args, **kwargs)
                self.gain = torch.nn.Parameter(torch.tensor(gain))

            def call(self, y, *rest):
                return super().call(self.gain * y, *rest) / 2

        mine = copy.deepcopy(Mine(0.8))
        assert type(mine) is Mine and isinstance(mine, theirs)
        logits = mine(*inputs_for(theirs))
        logits.square().mean().backward()
        return logits.detach() * mine.gain.grad

    on_both(program, theirs)


@pytest.mark.parametrize("form", FORMS)
def test_the_same_weights_and_values(form):
    theirs, args, kwargs = FORMS[form]
    ours = getattr(gm.sionna, theirs.__name__)
    assert ours(*args, **kwargs).state_dict().keys() == theirs(*args, **kwargs).state_dict().keys()
    assert "output" in inspect.signature(ours).parameters
    if not form.startswith("ep"):  # whose first prior is wider than Sionna's
        on_both(lambda base: base(*args, **kwargs)(*inputs_for(theirs)), theirs)


@pytest.mark.parametrize(
    ("form", "step"), [("linear on a grid", "_preprocess_inputs"), ("ep", "compute_sigma_mu")]
)
def test_a_step_that_is_replaced(form, step):
    theirs, args, kwargs = FORMS[form]

    def program(base):
        def halved(self, *inputs):
            first, *rest = getattr(base, step)(self, *inputs)
            return first / 2, *rest

        return type("Mine", (base,), {step: halved})(*args, **kwargs)(*inputs_for(theirs))

    on_both(program, theirs)


@pytest.mark.parametrize("form", ["linear", "linear on a grid", "pic", "pic on a grid"])
def test_a_subclass_of_constellation(form):
    class Turned(mapping.Constellation):
        def call(self):
            return super().call() * (0.8 + 0.6j)

    theirs, args, _ = FORMS[form]
    on_both(lambda base: base(*args, constellation=Turned("qam", 4))(*inputs_for(theirs)), theirs)


def trainable(base):
    points = torch.nn.Parameter(gaussian(16))
    constellation = mapping.Constellation("custom", 4, points=points)
    return base("lmmse", "bit", "app", *ON_GRID, constellation=constellation), points


def test_trained_points_load_from_sionna_and_from_our_former_names():
    trained, points = trainable(ofdm.LinearDetector)
    state = trained.state_dict()
    former = {key.removeprefix("_detector."): value for key, value in state.items()}
    del former["_constellation._points"]
    for saved in state, former:
        fresh, loaded = trainable(gm.sionna.LinearDetector)
        torch.nn.Sequential(fresh).load_state_dict({f"0.{key}": x for key, x in saved.items()})
        assert torch.equal(loaded, points)


def test_a_receiver_uses_a_part_that_a_subclass_sets():
    class Inverted(torch.nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, *inputs):
            return -self.inner(*inputs)

    class Mine(gm.sionna.PUSCHReceiver):
        def __init__(self, transmitter):
            super().__init__(transmitter)
            self._mimo_detector = Inverted(self._mimo_detector)

    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    x, bits = transmitter(1)
    receiver = gm.sionna.PUSCHReceiver(transmitter)
    assert torch.equal(receiver(x, 0.01), bits)
    assert not torch.equal(Mine(transmitter)(x, 0.01), bits)

    state = nr.PUSCHReceiver(transmitter).state_dict()
    receiver.load_state_dict(state)
    own = (key for key in state if key.startswith(("_tb_decoder", "_resource_grid")))
    receiver.load_state_dict({key.replace("_tb_decoder", "_decoder"): state[key] for key in own})


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize(
    ("demapping", "rounds", "bits"), [("maxlog", 1, 2), ("maxlog", 3, 6), ("app", 2, 4)]
)
def test_mmse_pic(output, demapping, rounds, bits):
    torch.manual_seed(0)
    root = gaussian(9, 6, 6)
    prior = 2 * torch.randn(9, 3, bits if output == "bit" else 2**bits)
    inputs = (gaussian(9, 6), gaussian(9, 6, 3), 0.05 * root @ root.mH + 0.1 * torch.eye(6), prior)
    on_both(
        lambda base: base(output, demapping, rounds, "qam", bits)(*inputs), mimo.MMSEPICDetector
    )


@pytest.mark.parametrize("form", ["linear on a grid", "ep", "pic"])
def test_as_one_compiled_graph(form):
    theirs, args, kwargs = FORMS[form]
    block = getattr(gm.sionna, theirs.__name__)(*args, **kwargs)
    inputs = inputs_for(theirs)
    expected = block(*inputs)
    torch.testing.assert_close(
        torch.compile(block, fullgraph=True, backend="eager")(*inputs), expected
    )
