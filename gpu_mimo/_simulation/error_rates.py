"""``simulate``: its arguments and its results."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._backends.placement import Placement, Request
from .._core.arrays import Origin, as_array, complex_dtype, move
from .._core.checks import check_channel, real_number, whole_number
from .._core.constellation import Constellation
from .._core.types import Array
from .._detector import Detector, constellation_of, placement_of
from .._files import axes, inputs, names
from .._files.recording import check_memory, default_memory
from . import ber
from .link import SNR_CONVENTIONS, ChannelModel, Link, channels_of, mean_power

BIT_ERRORS = 500
BLOCK_ERRORS = 100
MAX_BITS = 20_000_000
CODED_BITS = 1152
_PROBED_CHANNELS = 1024  # of a function, for its shape and its mean power
_MOST_CODE_RATE = 0.95  # with the CRC; a 5G receiver need not decode more


@dataclass(frozen=True)
class ErrorRate:
    """One detector at one SNR. ``pandas.DataFrame`` takes a list of them.

    Attributes:
        errors, bits, ber: After the decoder, if there is a code.
        low, high: A 95% interval of ``ber``.
        symbol_errors, symbols, ser: Of the detector's own decisions.
        block_errors, blocks, bler: Of codewords; None without a code.
    """

    method: str
    snr_db: float
    errors: int
    bits: int
    ber: float
    low: float
    high: float
    symbol_errors: int
    symbols: int
    ser: float
    block_errors: int | None = None
    blocks: int | None = None
    bler: float | None = None


def rates(sweep: ber.Sweep, *where: Any) -> Iterator[ErrorRate]:
    """``where`` are the last arguments of ``ber.measure``."""
    link = sweep.link
    for point, tally in ber.measure(sweep, *where):
        blocks = tally.trials * link.streams
        symbols = blocks * link.trial_channels
        of_bits = (tally.errors, tally.bits, tally.rate, *tally.interval())
        of_symbols = (tally.symbol_errors, symbols, tally.symbol_errors / symbols)
        of_blocks = (tally.block_errors, blocks, tally.block_errors / blocks)
        coded = of_blocks if link.payload_bits else ()
        yield ErrorRate(point.method, point.snr_db, *of_bits, *of_symbols, *coded)


def read_channels(path: Path, name: str | None = None, order: str | None = None) -> Array:
    """``(..., antenna, stream)`` from any file that ``decode`` reads."""
    both = (axes.ANTENNA, axes.STREAM)
    with ExitStack() as resources:
        variables = inputs.open_all([path], resources, default_memory())
        is_only = len(variables) == 1 and name is None
        chosen = names.usable(variables[0]) if is_only else names.choose(variables, "channel", name)
        check_memory([chosen], default_memory())
        found = axes.label_channel(chosen, axes.parse(order, "--channel-axes", both, both))
        return np.array(found.read({}, (*found.batch, *both)))


def _named(detectors: Any) -> dict[str, ber.Detect]:
    if isinstance(detectors, Detector):
        return {detectors.method: detectors}
    named = dict(detectors) if isinstance(detectors, Mapping) else {}
    if not named or not all(
        isinstance(each, Detector) or callable(each) for each in named.values()
    ):
        raise TypeError(
            "detectors must be a Detector, or a dict of names to Detectors and to functions of "
            "(channel, received, noise_var)"
        )
    return named


def _modulation(ours: list[Detector], given: Any) -> Any:
    if given is None and ours:
        given = ours[0].modulation
    if given is None:
        raise ValueError("give the detectors a modulation, or simulate one for your own functions")
    sent = Constellation.of(given)
    if any(constellation_of(each) != sent for each in ours):
        raise ValueError("every Detector must have the one modulation that is sent")
    return sent.name or np.array(sent.points)


def _with_channel(link: Link, channel: Any) -> Link:
    """With its sizes, which may not contradict those given."""
    if isinstance(channel, str | os.PathLike):
        channel = read_channels(Path(channel))
    if callable(channel):
        sample = channels_of(channel, np.random.default_rng(link.seed), _PROBED_CHANNELS)
    else:
        with Origin.of(channel).scope():
            sample = move(as_array(channel, "channel"), np)
        check_channel(sample.shape, mmse=True)
        sample = sample.astype(complex_dtype(sample.dtype), copy=False)
        channel = sample = sample.reshape(-1, *sample.shape[-2:])
    antennas, streams = sample.shape[1:]
    if link.antennas not in (0, antennas) or link.streams not in (0, streams):
        raise ValueError(f"the channels have {antennas} antennas and {streams} streams")
    if link.correlation:
        raise ValueError("correlation is a setting of the Rayleigh channel, not of a given one")
    sizes = {"antennas": antennas, "streams": streams}
    return link._replace(**sizes, channel=channel, channel_power=mean_power(sample))


def _with_code(link: Link, rate: Any, length: Any) -> Link:
    width = link.constellation.bits
    coded_bits = -(-whole_number("coded_bits", length, 64, 1 << 20) // width) * width
    rate = real_number("code_rate", rate)
    payload_bits = 8 * round(rate * coded_bits / 8) if 0 < rate < 1 else 0
    if not 0 < payload_bits <= _MOST_CODE_RATE * coded_bits - 16:
        raise ValueError(f"code_rate {rate} leaves no payload or no parity in {coded_bits} bits")
    return link._replace(payload_bits=payload_bits, coded_bits=coded_bits)


def _is_on_gpu(request: Request, is_all_local: bool) -> bool:
    """A cluster's workers and a user's function may not be ready for a GPU that ``auto`` finds."""
    if str(request.backend).lower() in ("cuda", "cupy"):
        return True
    return is_all_local and Placement(request).backend.xp is not np


def _levels(snr_db: Any) -> list[float]:
    levels = np.ravel(list(snr_db) if np.iterable(snr_db) else snr_db)
    if not levels.size or levels.dtype.kind not in "iuf" or not (abs(levels) <= 300).all():
        raise ValueError("snr_db must be one or more numbers between -300 and 300")
    return list(dict.fromkeys(map(float, levels)))


def plan(detectors: Any, snr_db: Any, given: Mapping[str, Any]) -> ber.Sweep:
    """``given`` has the other arguments of ``simulate``."""
    named = _named(detectors)
    ours = [each for each in named.values() if isinstance(each, Detector)]
    request = placement_of(ours[0]).request if ours else Request("auto")
    is_all_local = given["client"] is None and len(ours) == len(named)
    sizes = ("antennas", "streams")
    link = Link(
        **{
            name: whole_number(name, given[name], 1) if given[name] is not None else 0
            for name in sizes
        },
        modulation=_modulation(ours, given["modulation"]),
        correlation=real_number("correlation", given["correlation"]),
        seed=whole_number("seed", given["seed"], 0),
        csi_error=real_number("csi_error", given["csi_error"]),
        snr_per=given["snr_per"],
        request=request,
        is_on_gpu=not given["draw_on_host"] and _is_on_gpu(request, is_all_local),
    )
    if link.correlation >= 1:
        raise ValueError(f"correlation must be at least 0 and below 1, not {link.correlation}")
    if link.snr_per not in SNR_CONVENTIONS:
        raise ValueError(f"snr_per must be one of {', '.join(SNR_CONVENTIONS)}")
    if given["channel"] is not None:
        link = _with_channel(link, given["channel"])
    if not (link.antennas and link.streams):
        raise ValueError("give antennas and streams, or a channel")
    if given["code_rate"] is not None:
        link = _with_code(link, given["code_rate"], given["coded_bits"])
    check_channel((link.antennas, link.streams), not any("zf" in each.method for each in ours))
    target = given["target_errors"]
    if target is None:
        target = BLOCK_ERRORS if link.payload_bits else BIT_ERRORS
    limits = (
        whole_number("target_errors", target, 1),
        whole_number("max_bits", given["max_bits"], 1),
    )
    return ber.Sweep(link, named, _levels(snr_db), *limits)


def simulate(
    detectors: Detector | Mapping[str, ber.Detect],
    snr_db: float | Iterable[float],
    antennas: int | None = None,
    streams: int | None = None,
    *,
    modulation: str | Array | None = None,
    channel: Array | str | os.PathLike[str] | ChannelModel | None = None,
    correlation: float = 0.0,
    csi_error: float = 0.0,
    snr_per: str = "stream",
    code_rate: float | None = None,
    coded_bits: int = CODED_BITS,
    target_errors: int | None = None,
    max_bits: int = MAX_BITS,
    seed: int = 0,
    draw_on_host: bool = False,
    client: Any = None,
) -> list[ErrorRate]:
    """Error rates for each SNR and detector, all on the same channels, bits and noise.

    Args:
        detectors: By name. Your own is a function of ``channel (B, M, K)``, ``received (B, M)``
            and ``noise_var``. It returns symbols ``(B, K)``, integer bits or LLRs ``(B, K, b)`` as
            ln P(0)/P(1), or a ``Result``.
        snr_db: One or many.
        antennas, streams: Of a Rayleigh channel, which is new for every vector.
        modulation: By default, that of the detectors.
        channel: In place of that, channels ``(..., M, K)`` to draw from, a file of them, or a
            function of a NumPy ``Generator`` and a count. The SNR refers to their mean power.
        correlation: Antennas i and j of the Rayleigh channel correlate by its power ``|i - j|``.
        csi_error: The variance of an error in the channel that detectors get, relative to its mean
            power. Their ``noise_var`` includes what the error adds.
        snr_per: The signal whose power is compared with one antenna's noise: one ``"stream"`` at
            one antenna, all streams at one ``"antenna"``, one stream over the whole ``"array"``,
            or one ``"bit"`` of the payload at one antenna, which is Eb/N0.
        code_rate, coded_bits: Each stream sends 5G LDPC codewords, whose payload is whole bytes.
        target_errors: A point stops after so many; 500 bits, or under a code 100 blocks.
        max_bits: Or after so many bits.
        seed: The same one gives the same counts.
        draw_on_host: A GPU draws its own numbers, which differ from NumPy's, unless this is set.
            Beside your own function or a ``client`` it does so only if the first ``Detector``
            names its back end. The function then gets CuPy arrays.
        client: A Dask client to run on.

    Raises:
        ValueError: If settings contradict each other, or a function returns another shape.

    >>> (point,) = simulate(Detector("mmse", "qpsk"), 0, antennas=8, streams=4)
    >>> f"{point.ber:.2f}"
    '0.02'
    """
    return list(rates(plan(detectors, snr_db, locals()), client))
