"""The detector under PyTorch's compilers and transforms, against plain PyTorch."""

import subprocess
import sys

import numpy as np
import pytest
from conftest import require_package

import gpu_mimo as gm

require_package("torch")
import torch  # noqa: E402
from torch.func import grad, jacfwd, jacrev, vmap  # noqa: E402
from torch.testing import assert_close  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from gpu_mimo._functions import operators as functions  # noqa: E402
from gpu_mimo._gradients import detection_operators  # noqa: E402


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def link():
    return gaussian(5, 4, 2), gaussian(5, 4), 0.1 + torch.rand(4, dtype=torch.double)


def ours(h, y, noise):
    return gm.Detector("mmse", "qpsk").detect(h, y, noise).llrs


def plain(h, y, noise):
    rows = torch.linalg.solve(h @ h.mH + noise * torch.eye(4), h).mH
    error = 1 - (rows * h.mT).sum(-1).real
    return 8**0.5 * torch.view_as_real((rows @ y[..., None])[..., 0] / error)


def loss_of(llrs):
    return lambda *inputs: torch.nn.functional.softplus(-llrs(*inputs)).mean()


def gradients(loss, *inputs):
    leaves = [each.clone().requires_grad_() for each in inputs]
    return torch.autograd.grad(loss(*leaves), leaves)


def calls_of(operator, monkeypatch, run):
    calls = []
    forward = operator._run
    monkeypatch.setattr(operator, "_run", lambda *args: calls.append(args) or forward(*args))
    run()
    monkeypatch.undo()
    return calls


@pytest.mark.parametrize(
    ("operator", "run"),
    [
        (
            detection_operators.detect,
            lambda h, y, v: gm.Detector("mmse").detect(h, y, v, streams=[1]),
        ),
        (
            detection_operators.detect,
            lambda h, y, v: gm.Detector().detect(h[0], y, noise_cov=v.diag() + 1),
        ),
        (detection_operators.demap, ours),
        (functions.inverse_rows, lambda h, y, v: gm.inverse_vectors(h)),
        (functions.precode, lambda h, y, v: gm.precode(h.mT, y[:, :2], v[0])),
    ],
)
def test_opcheck(operator, run, monkeypatch):
    inputs = [each.requires_grad_() for each in link()]
    ((settings, *tensors),) = calls_of(operator, monkeypatch, lambda: run(*inputs))
    leaves = [x if x is None else x.detach().requires_grad_(x.requires_grad) for x in tensors]
    assert set(torch.library.opcheck(operator.forward, (settings, *leaves)).values()) == {"SUCCESS"}


TRANSFORMS = {
    "grad": lambda f: grad(loss_of(f), (0, 1, 2)),
    "vmap": lambda f: vmap(f, (0, 0, None)),
    "vmap of one input": lambda f: lambda h, y, v: vmap(f, (None, None, 1))(h, y, v.outer(v)),
    "jacrev": lambda f: lambda h, y, v: jacrev(lambda v: f(h, y, v))(v),
    "for each example": lambda f: vmap(grad(loss_of(f), (0, 1, 2)), (0, 0, None)),
    "grad of vmap": lambda f: grad(loss_of(vmap(f, (0, 0, None))), (0, 1, 2)),
    "checkpoint": lambda f: (
        lambda *x: gradients(loss_of(lambda *x: checkpoint(f, *x, use_reentrant=False)), *x)
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(name):
    inputs = link()
    assert_close(TRANSFORMS[name](ours)(*inputs), TRANSFORMS[name](plain)(*inputs))


def test_a_precoders_gradients_for_each_example():
    def loss(h, x, regularization):
        return gm.precode(h, x, regularization).real.sum()

    h, x, regularization = gaussian(3, 2, 4), gaussian(3, 2), torch.tensor(0.3).double()
    found = vmap(grad(loss, (0, 2)), (0, 0, None))(h, x, regularization)
    expected = gradients(loss, h[1], x[1], regularization)
    assert_close((found[0][1], found[1][1]), expected[::2])


class Model(torch.nn.Module):
    def __init__(self, work):
        super().__init__()
        self.work = work

    def forward(self, h, y, noise):
        return self.work(h, y, noise)


def everything(h, y, noise):
    propagated = gm.Detector("ep", "16qam").detect(h, y, noise)
    cancelled = gm.Detector("mmse", "16qam").detect(h, y, noise, prior=propagated.llrs)
    found = (propagated.bits, cancelled.quantized_llrs(4), cancelled.noise_var, gm.solve(h, y))
    return *found, gm.precode(gm.inverse_vectors(h), found[-1], 0.1)


RECORDERS = {
    "compile": lambda model, _: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "export": lambda model, example: torch.export.export(model, example).module(),
    "trace": torch.jit.trace,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", RECORDERS)
def test_a_recorded_model_takes_new_inputs(name):
    example, new = link(), link()
    recorded = RECORDERS[name](Model(ours), example)
    assert_close(gradients(loss_of(recorded), *new), gradients(loss_of(plain), *new))
    recorded = RECORDERS[name](Model(everything), example)
    recorded(*example)
    assert_close(recorded(*new), everything(*new))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_cannot_work_raises():
    h, y, noise = link()
    with pytest.raises(ValueError, match="no PyTorch operator"):
        torch.jit.trace(lambda h: gm.qr(h)[0], h)
    with pytest.raises(ValueError, match="no PyTorch operator"):
        vmap(lambda y: gm.Detector().prepare(h[0]).detect(y).symbols)(y)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        jacrev(grad(lambda v: loss_of(ours)(h, y, v)))(noise)
    with pytest.raises(NotImplementedError, match="jvp"):
        jacfwd(lambda v: ours(h, y, v))(noise)


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_a_buffer_may_be_reused_before_the_backward_pass(wrap):
    h, y, noise = link()

    def loss(h):
        buffer = y.numpy().copy()
        value = loss_of(ours)(h, wrap(buffer), noise)
        buffer[...] = 1
        return value

    assert_close(gradients(loss, h)[0], gradients(loss_of(plain), h, y, noise)[0])


@pytest.mark.parametrize(
    "output",
    [
        ours,
        lambda h, y, v: gm.Detector("mmse").detect(h, y, v).symbols,
        lambda h, y, v: gm.Detector("mmse").detect(h, y, v).noise_var + y.abs().sum(),
        lambda h, y, v: gm.inverse_vectors(h * y[..., None] * v[0]),
        lambda h, y, v: gm.precode(h.mT, y[:, :2], v[0]),
    ],
)
def test_outputs_may_be_edited_in_place(output):
    inputs = link()
    edited = gradients(lambda *x: (output(*x).mul_(3) - 1).abs().sum(), *inputs)
    assert_close(edited, gradients(lambda *x: (output(*x) * 3 - 1).abs().sum(), *inputs))


def test_lists_of_tensors_keep_their_gradients():
    inputs = link()
    listed = gradients(loss_of(lambda h, y, v: ours(list(h), y, tuple(v))), *inputs)
    assert_close(listed, gradients(loss_of(plain), *inputs))


def test_a_model_that_diverged_is_told_of():
    h, y, noise = link()
    with pytest.warns(RuntimeWarning, match="channel requires gradients and is not finite"):
        gradients(lambda weight: loss_of(ours)(weight * h, y, noise), torch.tensor(torch.nan))


@pytest.mark.slow
def test_an_exported_model_loads_in_another_process(tmp_path):
    inputs = link()
    torch.export.save(torch.export.export(Model(ours), inputs), tmp_path / "model.pt2")
    torch.save((inputs, plain(*inputs)), tmp_path / "case.pt")
    program = """
import torch, gpu_mimo
gpu_mimo.register_operators()
inputs, expected = torch.load("case.pt")
torch.testing.assert_close(torch.export.load("model.pt2").module()(*inputs), expected)
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
