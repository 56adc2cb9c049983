"""5G uplink slots to test on, with what was sent. py3gpp modulates them, and not our own code."""

import numpy as np
import py3gpp
import reference as ref
from control_information import with_control
from reference import gaussian

import gpu_mimo as gm
from gpu_mimo import nr

USERS = [nr.User([0, 1], "16qam"), nr.User([2], "64qam"), nr.User([3], "qpsk")]
CARRIER_HZ = 3427.515e6
SYMBOL_RATE = 28e3


class Link:
    """Users on channels of a few paths each, with every imperfection as an option."""

    def __init__(self, users=USERS, prbs=3, dmrs=None, antennas=8, slots=(0,), seed=0, **options):
        self.users = users
        self.rng = np.random.default_rng(seed)
        self.settings = {"users": users, "prbs": prbs, "dmrs": dmrs, **options}
        plain = nr.Receiver(**self.settings, backend="numpy")
        self.slots = np.array(slots)
        self.data = plain.data_mask
        self.sent = np.stack([plain.dmrs_grid(slot) for slot in slots])
        self.bits = []
        symbols = []
        for user in users:
            points, labels = ref.constellation(user.modulation)
            shape = (len(slots), self.data.sum(), len(user.ports))
            index = self.rng.integers(len(points), size=shape)
            symbols.append(points[index])
            self.bits.append(labels[index].reshape(len(slots), -1))
        self.symbols = [each.reshape(len(slots), -1) for each in symbols]
        self.sent[:, self.data] = np.concatenate(symbols, axis=-1)
        self.gains = gaussian(self.rng, len(slots), 4, antennas, self.sent.shape[-1]) / 2

    def channel(self, late=0.0, hertz=0.0, gain=1.0):
        delays = np.array([0, 0.1e-6, 0.25e-6, 0.4e-6])[:, None] + late
        across = np.exp(-2j * np.pi * 30e3 * np.arange(self.data.shape[1])[:, None, None] * delays)
        across = np.broadcast_to(across, (len(across), 4, self.sent.shape[-1]))
        times = np.arange(len(self.data))[:, None] / SYMBOL_RATE
        along = np.exp(2j * np.pi * times * hertz) * gain
        h = np.einsum("fpk,bpmk->bfmk", across, self.gains)
        return (h[:, None] * along[:, None, None]).astype("c8")

    def noise(self, snr_db, *shape):
        return np.float32(10 ** (-snr_db / 20)) * gaussian(self.rng, *shape)

    def grid(self, snr_db=30, **channel):
        clean = ref.through(self.channel(**channel), self.sent)
        return clean + self.noise(snr_db, *clean.shape)

    def sample_rate(self, size):
        return 1e3 * self.settings.get("spacing_khz", 30) * size

    def samples(self, snr_db=30, size=512, before=0, after=0, offset=0.0, **channel):
        """(slot, antenna, time), with a frequency ``offset`` in subcarriers."""
        spacing = self.settings.get("spacing_khz", 30)
        carrier = py3gpp.nrCarrierConfig(
            NSizeGrid=self.data.shape[1] // 12, SubcarrierSpacing=spacing
        )
        radio = {"SampleRate": self.sample_rate(size), "CarrierFrequency": CARRIER_HZ}

        def modulated(grid, slot):
            # py3gpp makes a subframe's first slot. A later one differs by its start's phase.
            wave, _ = py3gpp.nrOFDMModulate(carrier, grid.T, spacing, initialNSlot=0, **radio)
            seconds = slot % (spacing // 15) * 0.5e-3
            wave *= size**0.5 * np.exp(-2j * np.pi * CARRIER_HZ * seconds)
            return np.pad(wave, (before, after))

        grids = ref.through(self.channel(**channel), self.sent).transpose(0, 3, 1, 2)
        waves = [
            [modulated(grid, slot) for grid in by_antenna]
            for by_antenna, slot in zip(grids, self.slots.tolist(), strict=True)
        ]
        waves = np.array(waves)
        waves *= np.exp(2j * np.pi * offset * np.arange(waves.shape[-1]) / size)
        return waves.astype("c8") + self.noise(snr_db, *waves.shape)

    def receiver(self, backend="auto", **options):
        return nr.Receiver(**{**self.settings, **options}, backend=backend)

    def receive(self, grid, backend="auto", **options):
        return self.receiver(backend, **options).receive(grid, self.slots)

    def receive_samples(self, samples, size=512, start=None, **options):
        rate = self.sample_rate(size)
        receiver = self.receiver(**options)
        return receiver.receive_samples(samples, rate, CARRIER_HZ, self.slots, start=start)

    def errors(self, slot):
        pairs = zip(slot.bits, self.bits, strict=True)
        return [int((found != sent).sum()) for found, sent in pairs]

    def delivered_db(self, slot, user=0):
        """By slot: the true SINR of the valid symbols; -inf with none."""
        valid = slot.valid[user]
        error = (abs(slot.symbols[user] - self.symbols[user]) ** 2 * valid).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return 10 * np.log10(valid.sum(axis=-1) / (error + 1e-300))


def symbols_of(bits, modulation):
    if modulation != "pi/2-bpsk":
        return gm.modulate(bits.reshape(-1, ref.WIDTHS[modulation]), modulation)
    return (1 - 2.0 * bits) * (1 + 1j) / 2**0.5 * 1j ** (np.arange(len(bits)) % 2)


def grid_of(receiver, scrambled, is_precoded=False, slot=0):
    """(symbol, subcarrier, layer) from each user's scrambled bits."""
    grid = receiver.dmrs_grid(slot)
    is_data = receiver.data_mask
    pairs = zip(scrambled, receiver.users, strict=True)
    data = np.hstack([symbols_of(x, u.modulation).reshape(-1, len(u.ports)) for x, u in pairs])
    if is_precoded:
        data = np.fft.fft(data.reshape(-1, grid.shape[1], grid.shape[2]), axis=1, norm="ortho")
    grid[is_data] = data.reshape(-1, grid.shape[2])
    return grid


def arrived(grid, snr_db, seed=0, antennas=4):
    rng = np.random.default_rng(seed)
    paths = gaussian(rng, 3, grid.shape[2], antennas) / 3**0.5
    delays = np.exp(-2j * np.pi * np.outer(np.arange(grid.shape[1]), [0, 0.004, 0.015]))
    clean = np.einsum("sfk,fp,pkm->sfm", grid, delays, paths)
    return (clean + 10 ** (-snr_db / 20) * gaussian(rng, *clean.shape)).astype("c8")


def send(receiver, grants, payloads, is_precoded=False):
    scrambled = [
        code.encode(payload) ^ nr.scrambling_sequence(grant.rnti, grant.n_id, code.coded_bits)
        for code, grant, payload in zip(receiver.codes(grants), grants, payloads, strict=True)
    ]
    return grid_of(receiver, scrambled, is_precoded)


def random_payloads(codes):
    rng = np.random.default_rng(0)
    return [rng.integers(0, 256, code.size // 8, np.uint8) for code in codes]


def assert_blocks_arrive(backend, put):
    """One user with control information, precoded; and two code blocks that need a second try."""
    receiver = nr.Receiver([nr.User([0], "16qam")], 2, transform_precoding=True, backend=backend)
    grant = nr.Grant(7, 1, 12, uci=nr.Uci(ack_bits=2, csi1_bits=6))
    sent = with_control(np.random.default_rng(0), receiver, 0, grant)
    grid = arrived(grid_of(receiver, [sent.scrambled], is_precoded=True), 8)
    (block,) = receiver.receive(put(grid)).decode([grant])
    assert block.ok and block.payload.tolist() == sent.payload.tolist()
    for kind, message in sent.messages.items():
        assert getattr(block, kind).bits.tolist() == message.tolist()

    block = None
    for rv in 0, 2:
        code = nr.TransportCode(8456, 0.9, 9400, "qpsk", rv=rv, backend=backend)
        (payload,) = random_payloads([code])
        noise = np.random.default_rng(rv).normal(0, 0.7, 9400)
        llrs = 1 - 2.0 * code.encode(payload) + noise
        block = code.decode(put(llrs.astype("f4")), previous=block)
        assert bool(block.ok) == bool(rv)
    assert block.payload.tolist() == payload.tolist()


def fading(rng, link, doppler_hz, delays):
    """(slot, symbol, subcarrier, antenna, layer): paths of equal power, each in Clarke's model."""
    slots, symbols, subcarriers, layers = link.sent.shape
    antennas = link.gains.shape[2]
    waves = (slots, len(delays), antennas, layers, 16)
    shifts = doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, waves))
    times = np.arange(symbols).reshape(-1, 1, 1, 1, 1, 1) / SYMBOL_RATE
    paths = (gaussian(rng, *waves) * np.exp(2j * np.pi * shifts * times)).sum(axis=-1)
    across = np.exp(-2j * np.pi * 30e3 * np.outer(np.arange(subcarriers), delays))
    return (np.einsum("fp,sbpmk->bsfmk", across, paths) / (16 * len(delays)) ** 0.5).astype("c8")
