"""The receiver and the detectors against Sionna's own transmitter, receiver and detectors."""

import itertools

import numpy as np
import pytest
from conftest import require_package
from numpy.testing import assert_array_equal
from reference import assert_close

import gpu_mimo as gm

require_package("sionna")
import torch  # noqa: E402
from sionna.phy import config, mapping, mimo, nr, ofdm  # noqa: E402


@pytest.fixture(autouse=True)
def seeded():
    config.seed = 0
    torch.manual_seed(0)


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.complex64)


def pusch(ports, prbs=2, mapping="A", symbols=(0, 14), mcs=10, slot=0, precoded=False, **dmrs):
    found = nr.PUSCHConfig(
        mapping_type=mapping, symbol_allocation=list(symbols), n_rnti=ports[0] + 1
    )
    found.carrier.n_size_grid = prbs
    found.carrier.slot_number = slot
    found.tb.mcs_index = mcs
    found.num_layers = len(ports)
    found.num_antenna_ports = 4 if precoded else len(ports)
    if precoded:
        found.precoding = "codebook"
        found.tpmi = 7
    for name, value in {**dmrs, "dmrs_port_set": list(ports)}.items():
        setattr(found.dmrs, name, value)
    return found


def receiver_for(config):
    dmrs = config.dmrs
    return gm.nr.Receiver(
        [gm.nr.User(dmrs.dmrs_port_set, n_id=dmrs.n_id[dmrs.n_scid], n_scid=dmrs.n_scid)],
        config.num_resource_blocks,
        gm.nr.Dmrs(
            config.dmrs_symbol_indices[:: dmrs.length],
            dmrs.config_type,
            dmrs.length,
            dmrs.num_cdm_groups_without_data,
        ),
        symbol_start=config.symbol_allocation[0],
        symbol_count=config.symbol_allocation[1],
    )


def test_dmrs_positions_in_every_allocation():
    checked = 0
    for kind, length, extra, first, start, count in itertools.product(
        "AB", (1, 2), range(4), (2, 3), (0, 3), range(1, 15)
    ):
        try:
            theirs = pusch(
                [0],
                1,
                kind,
                (start, count),
                length=length,
                additional_position=extra,
                type_a_position=first,
            )
            theirs.check_config()
            expected = theirs.dmrs_symbol_indices[::length]
        except (ValueError, AssertionError):
            continue
        if expected and expected[-1] + length <= start + count:
            where = {"symbol_start": start, "symbol_count": count, "type_a_position": first}
            assert gm.nr.dmrs_symbols(extra, mapping=kind, length=length, **where) == expected
            checked += 1
    assert checked > 300


@pytest.mark.parametrize(("kind", "length"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_every_port_sends_sionnas_dmrs(kind, length):
    rng = np.random.default_rng(0)
    for port, groups in itertools.product(range(2 * (kind + 1) * length), range(1, kind + 2)):
        if port // 2 % (kind + 1) >= groups:
            continue
        mapping, symbols = [("A", (0, 14)), ("A", (0, 10)), ("B", (4, 9))][rng.integers(3)]
        scrambling = {"n_id": rng.integers(65536, size=2).tolist(), "n_scid": int(rng.integers(2))}
        dmrs = {"config_type": kind, "length": length, "num_cdm_groups_without_data": groups}
        dmrs["additional_position"] = int(rng.integers(4 // length))
        theirs = pusch(
            [port], 3, mapping, symbols, slot=int(rng.integers(10)), **dmrs, **scrambling
        )
        ours = receiver_for(theirs)
        allocated = slice(symbols[0], sum(symbols))
        assert_close(ours.dmrs_grid(theirs.carrier.slot_number), theirs.dmrs_grid.T, 1e-6)
        assert_array_equal(ours.data_mask[allocated], ~theirs.dmrs_mask.T[allocated])


@pytest.mark.parametrize(
    ("ports", "options"),
    [
        ([[0], [1], [2]], {"additional_position": 1, "slot": 7}),
        ([[0, 1]], {"num_cdm_groups_without_data": 1, "mcs": 20, "prbs": 9}),
        ([[0, 1], [6, 7]], {"length": 2, "additional_position": 1, "precoded": True}),
        (
            [[0, 1, 2, 3], [8, 9, 10, 11]],
            {"config_type": 2, "length": 2, "num_cdm_groups_without_data": 3},
        ),
        ([[3]], {"config_type": 2, "mapping": "B", "symbols": (5, 7), "prbs": 1, "mcs": 2}),
    ],
)
@pytest.mark.parametrize("domain", ["freq", "time"])
def test_transport_blocks_arrive(ports, options, domain):
    transmitter = nr.PUSCHTransmitter(
        [pusch(each, **options) for each in ports], output_domain=domain
    )
    x, bits = transmitter(2)
    y = torch.einsum("bmua,bua...->bm...", gaussian(2, 16, *x.shape[1:3]), x)[:, None]
    y += 0.1 * torch.randn_like(y)
    settings = {"input_domain": domain, "l_min": 0, "return_tb_crc_status": True}
    found, passed = gm.sionna.PUSCHReceiver(transmitter, **settings)(y)
    expected = nr.PUSCHReceiver(transmitter, **settings)(y, 0.01)[0]
    assert found.dtype == expected.dtype and passed.all() and torch.equal(found, bits)


def through_a_channel(transmitter, stations=1):
    x, bits = transmitter(2)
    h = gaussian(2, stations, 8, *x.shape[1:3], 1, 1).expand(-1, -1, -1, -1, -1, *x.shape[3:])
    y = (h * x[:, None, None]).sum(dim=(3, 4))
    return y + 0.03 * torch.randn_like(y), h, bits


def test_a_config_that_changes_after_the_transmitter_was_built():
    config = pusch([1])
    transmitters = []
    for slot, port, prbs in (0, 1, 2), (1, 1, 2), (2, 2, 3):
        config.carrier.slot_number = slot
        config.carrier.n_size_grid = prbs
        config.carrier.n_cell_id = 7 * slot
        config.dmrs.dmrs_port_set = [port]
        config.tb.mcs_index = 5 * slot + 3
        transmitters.append(nr.PUSCHTransmitter(config))
    for transmitter in transmitters:
        y, _, bits = through_a_channel(transmitter)
        assert torch.equal(gm.sionna.PUSCHReceiver(transmitter)(y), bits)


def test_the_receiver_takes_sionnas_other_arguments():
    transmitter = nr.PUSCHTransmitter([pusch([0, 1], precoded=True), pusch([2, 3], precoded=True)])
    y, h, bits = through_a_channel(transmitter)
    assert torch.equal(gm.sionna.PUSCHReceiver(transmitter, "perfect")(y, 1e-3, h), bits)
    default = mimo.StreamManagement(np.ones((1, 2), int), 2)
    assert gm.sionna.PUSCHReceiver(transmitter, stream_management=default).receive(y).valid[0].all()
    ep = gm.sionna.EPDetector("bit", transmitter.resource_grid, default, 4)
    assert torch.equal(gm.sionna.PUSCHReceiver(transmitter, mimo_detector=ep)(y, 1e-3), bits)
    y, _, bits = through_a_channel(transmitter, stations=2)
    two = mimo.StreamManagement(np.eye(2, dtype=int), 2)
    receiver = gm.sionna.PUSCHReceiver(transmitter, stream_management=two)
    assert torch.equal(receiver(y, 1e-3), bits)


@pytest.mark.parametrize("order", [2, 4, 6, 8, torch.tensor(6)])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_every_detector_finds_what_was_sent(order, hard, output):
    grid, streams, _, h = ofdm_link([[1, 1]])
    bits = torch.randint(2, (2, 2, 2, grid.num_data_symbols * int(order))).float()
    x, index = mapping.Mapper("qam", int(order), return_indices=True)(bits)
    sent = ofdm.ResourceGridMapper(grid)(x)
    y = torch.zeros(2, 1, 8, 4, 27, dtype=x.dtype)
    used = grid.effective_subcarrier_ind
    y[..., used] = (h * sent[:, None, None][..., used]).sum(dim=(3, 4))

    def decided(found):
        return found if hard else found > 0 if output == "bit" else found.argmax(-1)

    expected = bits if output == "bit" else index
    for detector in [
        gm.sionna.EPDetector(output, grid, streams, order, hard),
        gm.sionna.LinearDetector(
            "lmmse", output, "maxlog", grid, streams, "qam", order, None, hard
        ),
        gm.sionna.LinearDetector("zf", output, "app", grid, streams, "qam", order, None, hard),
    ]:
        assert (decided(detector(y, h, 0.0, torch.tensor(1e-4))) == expected).all()

    flat = gaussian(*x.shape[:-1], grid.num_data_symbols, 4, 1)
    for detector in [
        gm.sionna.EPDetector(output, order, hard),
        gm.sionna.LinearDetector("lmmse", output, "maxlog", "qam", order, hard_out=hard),
        gm.sionna.LinearDetector("zf", output, "maxlog", "qam", order, hard_out=hard),
    ]:
        found = decided(detector(flat[..., 0] * x[..., None], flat, 1e-4 * torch.eye(4)))
        assert (found.reshape(expected.shape) == expected).all()


def ofdm_link(association, streams=2):
    receivers, transmitters = np.shape(association)
    grid = ofdm.ResourceGrid(4, 27, 30e3, transmitters, streams, 0, (1, 1), True, "kronecker", [1])
    h = gaussian(2, receivers, 8, transmitters, streams, 4, 24)
    return (
        grid,
        mimo.StreamManagement(np.array(association), streams),
        gaussian(2, receivers, 8, 4, 27),
        h,
    )


@pytest.mark.parametrize("association", [[[1, 1]], [[0, 1], [1, 0]]])
@pytest.mark.parametrize(
    ("equalizer", "output", "demapping", "hard"),
    [
        ("lmmse", "bit", "maxlog", False),
        ("lmmse", "bit", "maxlog", True),
        ("lmmse", "bit", "app", False),
        ("lmmse", "symbol", "app", False),
        ("zf", "bit", "maxlog", False),
        ("zf", "symbol", "maxlog", True),
    ],
)
def test_linear_detector(association, equalizer, output, demapping, hard):
    grid, streams, y, h = ofdm_link(association)
    arguments = (equalizer, output, demapping, grid, streams, "qam", 4, None, hard)
    ours = gm.sionna.LinearDetector(*arguments)
    theirs = ofdm.LinearDetector(*arguments)
    for error, no in [
        (0.0, torch.tensor(0.3)),
        (torch.rand(h.shape) / 10, torch.rand(y.shape[:3]) + 0.1),
        (torch.rand(h.shape[3:]) / 10, torch.rand(2) + 0.1),
    ]:
        found = ours(y, h, error, no)
        expected = theirs(y, h, error, no)
        assert found.dtype == expected.dtype
        assert_close(found.numpy(), expected.numpy(), 1e-4)


@pytest.mark.parametrize("association", [[[1, 1]], [[0, 1], [1, 0]]])
@pytest.mark.parametrize("equalizer", ["lmmse", "zf"])
@pytest.mark.parametrize("demapping", ["maxlog", "app"])
def test_the_linear_detectors_gradients(association, equalizer, demapping):
    grid, streams, y, h = ofdm_link(association)
    given = (y, h, torch.rand(h.shape) / 10, torch.rand(y.shape[:3]) + 0.1)

    def gradients(module):
        inputs = [each.clone().requires_grad_() for each in given]
        detector = module.LinearDetector(equalizer, "bit", demapping, grid, streams, "qam", 4)
        return torch.autograd.grad(detector(*inputs).sigmoid().sum(), inputs)

    for ours, theirs in zip(gradients(gm.sionna), gradients(ofdm), strict=True):
        assert_close(ours.numpy(), theirs.numpy(), 1e-3)


def test_what_has_no_gradients_says_so():
    transmitter = nr.PUSCHTransmitter(pusch([0]))
    with pytest.raises(ValueError, match="not differentiable"):
        gm.sionna.PUSCHReceiver(transmitter)(transmitter(1)[0].requires_grad_())


@pytest.mark.parametrize(
    ("output", "hard"), list(itertools.product(("bit", "symbol"), (False, True)))
)
def test_ep_detector(output, hard):
    y = gaussian(3, 5, 6)
    h = gaussian(3, 5, 6, 4)
    root = gaussian(6, 12)
    covariance = (root @ root.mH / 40).expand(3, 5, 6, 6)
    theirs = mimo.EPDetector(output, 4, hard, beta=0.7)
    theirs._es = torch.tensor(1.0)  # the variance of our first prior
    found = gm.sionna.EPDetector(output, 4, hard, beta=0.7)(y, h, covariance)
    expected = theirs(y, h, covariance)
    assert found.dtype == expected.dtype
    assert_close(found.numpy(), expected.numpy(), 2e-3)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("output", "hard"), [("bit", False), ("bit", True), ("symbol", True)])
def test_kbest_detector_with_every_path(output, hard, real):
    y = gaussian(3, 5, 4)
    h = gaussian(3, 5, 4, 2)
    root = gaussian(4, 12)
    flat = (y, h, (root @ root.mH / 40).expand(3, 5, 4, 4))
    grid, streams, *link = ofdm_link([[1]])
    settings = {"num_bits_per_symbol": 4, "constellation_type": "qam", "hard_out": hard}
    for module, where, inputs in (mimo, (), flat), (ofdm, (grid, streams), (*link, 0.0, 0.5)):
        ours = gm.sionna.KBestDetector(output, 2, 256, *where, **settings, use_real_rep=real)
        # Sionna's real form shrinks its points, so the complex one is the reference.
        theirs = module.KBestDetector(output, 2, 256, *where, **settings)
        with torch.compiler.set_stance("force_eager"):
            expected = theirs(*inputs)
        found = ours(*inputs)
        assert found.dtype == expected.dtype or (real and output == "symbol")
        assert_close(found.numpy(), expected.numpy(), 1e-4)


def test_under_torch_compile():
    y = gaussian(5, 6)
    h = gaussian(5, 6, 2)
    covariance = 0.1 * torch.eye(6, dtype=torch.complex64)
    grid, streams, *link = ofdm_link([[1, 1]])
    transmitter = nr.PUSCHTransmitter(pusch([0]))
    receiver = gm.sionna.PUSCHReceiver(transmitter, tb_decoder=lambda logits: (logits, None))
    llrs = torch.compiler.disable(lambda y: gm.Detector("mmse", "qpsk").detect(h, y, 0.1).llrs)
    for block, arguments in [
        (
            mimo.LinearDetector(gm.sionna.lmmse_equalizer, "bit", "maxlog", "qam", 4),
            (y, h, covariance),
        ),
        (
            mimo.LinearDetector(gm.sionna.zf_equalizer, "bit", "maxlog", "qam", 4),
            (y, h, covariance),
        ),
        (gm.sionna.EPDetector("bit", 4), (y, h, covariance)),
        (
            gm.sionna.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4),
            (*link, 0.0, 0.1),
        ),
        (receiver, (transmitter(2)[0],)),
        (lambda y: llrs(2 * y), (y,)),
    ]:
        assert torch.allclose(torch.compile(block, backend="eager")(*arguments), block(*arguments))


def test_what_the_drop_ins_refuse():
    transmitter = nr.PUSCHTransmitter(pusch([0]))
    with pytest.raises(ValueError, match="its own estimator"):
        gm.sionna.PUSCHReceiver(transmitter, "perfect", method="ep")
    with pytest.raises(ValueError, match="ports clash"):
        gm.sionna.PUSCHReceiver(nr.PUSCHTransmitter([pusch([0]), pusch([1], n_id=[5, 5])]))
    with pytest.raises(ValueError, match=r"\(batch, 1, antennas, 14, 24\)"):
        gm.sionna.PUSCHReceiver(transmitter)(gaussian(1, 2, 4, 14, 24))
