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
from sionna.phy import config, mimo, nr, ofdm  # noqa: E402

from gpu_mimo.sionna._pusch import receiver_for  # noqa: E402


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
    found.carrier.n_size_grid, found.carrier.slot_number, found.tb.mcs_index = prbs, slot, mcs
    found.num_layers, found.num_antenna_ports = len(ports), 4 if precoded else len(ports)
    if precoded:
        found.precoding, found.tpmi = "codebook", 7
    for name, value in {**dmrs, "dmrs_port_set": list(ports)}.items():
        setattr(found.dmrs, name, value)
    return found


def test_dmrs_positions_in_every_allocation():
    checked = 0
    for mapping, length, extra, first, start, count in itertools.product(
        "AB", (1, 2), range(4), (2, 3), (0, 3), range(1, 15)
    ):
        try:
            theirs = pusch(
                [0],
                1,
                mapping,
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
            assert gm.nr.dmrs_symbols(extra, mapping=mapping, length=length, **where) == expected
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
        ours, allocated = receiver_for([theirs]), slice(symbols[0], sum(symbols))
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
    ours, theirs = gm.sionna.LinearDetector(*arguments), ofdm.LinearDetector(*arguments)
    for error, no in [
        (0.0, torch.tensor(0.3)),
        (torch.rand(h.shape) / 10, torch.rand(y.shape[:3]) + 0.1),
        (torch.rand(h.shape[3:]) / 10, torch.rand(2) + 0.1),
    ]:
        found, expected = ours(y, h, error, no), theirs(y, h, error, no)
        assert found.dtype == expected.dtype
        assert_close(found.numpy(), expected.numpy(), 1e-4)


@pytest.mark.parametrize(
    ("output", "hard"), list(itertools.product(("bit", "symbol"), (False, True)))
)
def test_ep_detector(output, hard):
    y, h, root = gaussian(3, 5, 6), gaussian(3, 5, 6, 4), gaussian(6, 12)
    covariance = (root @ root.mH / 40).expand(3, 5, 6, 6)
    theirs = mimo.EPDetector(output, 4, hard)
    theirs._es = torch.tensor(
        0.5
    )  # it starts from the levels' sample variance; we, from the true one
    found, expected = (
        gm.sionna.EPDetector(output, 4, hard)(y, h, covariance),
        theirs(y, h, covariance),
    )
    assert found.dtype == expected.dtype
    assert_close(found.numpy(), expected.numpy(), 2e-3)


def test_under_torch_compile():
    y, h, covariance = gaussian(5, 6), gaussian(5, 6, 2), 0.1 * torch.eye(6, dtype=torch.complex64)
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
        gm.sionna.PUSCHReceiver(transmitter, "perfect")
    with pytest.raises(ValueError, match=r"\(batch, 1, antennas, 14, 24\)"):
        gm.sionna.PUSCHReceiver(transmitter)(gaussian(1, 2, 4, 14, 24))
    with pytest.raises(ValueError, match="'lmmse' or 'zf'"):
        gm.sionna.LinearDetector("mf", "bit", "app", *ofdm_link([[1]])[:2], "qam", 2)
    with pytest.raises(ValueError, match="damping"):
        gm.sionna.EPDetector("bit", 2, beta=0.5)
