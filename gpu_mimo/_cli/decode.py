"""Decode channels and received vectors from .npy, .npz, MATLAB, Octave or HDF5 files."""

from __future__ import annotations

import argparse
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._detector import Detector, constellation_of, placement_of
from .._files import axes, inputs, iq, names, outputs
from .._files.axes import ANTENNA, STREAM, Labelled
from .._files.recording import Recording, check_memory, default_memory
from .._files.variable import FileError, Variable, size_text
from .._functions.noise import residual_noise
from . import options
from .energy import EnergyCheck

_FIELDS = ("symbols", "valid", "noise_var", "bits", "llrs")


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT]?)B?", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 8G")
    return int(float(match[1]) * 1000 ** "_KMGT".index(match[2] or "_"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, nargs="+", metavar="INPUT", help="a file, or CHANNEL.npy RECEIVED.npy")
    add("-o", "--output", type=options.destination, required=True, help=".npz, .mat or .h5")
    options.add_method(parser, "zf")
    options.add_detector_settings(parser)
    options.add_modulation(parser, None)
    add(
        "--constellation",
        metavar="NAME",
        help="a variable with the points sent, in the order of their bits",
    )
    add(
        "--noise-cov",
        metavar="NAME",
        help="covariances; default noise_cov, if there is no variance",
    )
    add(
        "--noise-var",
        metavar="VALUE",
        help="a number or a variable; default noise_var, or estimated",
    )
    add("--channel", metavar="NAME", help="such as rx.H, H{1} or frames(:).H; default H or channel")
    add("--received", metavar="NAME", help="default y or received")
    add("--channel-axes", metavar="NAMES", help="such as antenna,stream,subcarrier")
    add("--received-axes", metavar="NAMES", help="such as antenna,subcarrier,symbol")
    add("--noise-axes", metavar="NAMES", help="such as subcarrier")
    add(
        "--max-memory",
        type=_size,
        default=default_memory(),
        metavar="SIZE",
        help="limit on data that cannot stream; default a third of the memory",
    )
    options.add_hardware(parser)


def _recording(args: argparse.Namespace, variables: list[Variable]) -> Recording:
    both = (ANTENNA, STREAM)
    antenna = (ANTENNA,)
    recording = Recording(
        *axes.label_pair(
            *names.choose_pair(variables, args.channel, args.received),
            axes.parse(args.channel_axes, "--channel-axes", both, both),
            axes.parse(args.received_axes, "--received-axes", antenna, antenna),
        )
    )
    if not recording.system_bytes:
        raise FileError(f"the channel, {recording.channel}, is empty")
    if recording.streams > recording.antennas and args.method.startswith("zf"):
        raise FileError(
            f"zero forcing cannot separate more streams than antennas: channel "
            f"{recording.channel}; use --method mmse, or "
            f"{axes.advice(recording.channel, recording.received)}"
        )
    named = args.channel_axes and args.received_axes
    if not named and iq.could_be_meant(recording.channel.variable, recording.received.variable):
        warnings.warn(
            f"the arrays are real, and are decoded as such; {iq.HINT}", UserWarning, stacklevel=2
        )
    return recording


def _given_noise(
    args: argparse.Namespace, variables: list[Variable], recording: Recording
) -> Labelled | float | None:
    if args.noise_var is not None and args.noise_cov is not None:
        raise ValueError("give --noise-var or --noise-cov, not both")
    with suppress(TypeError, ValueError):
        return float(args.noise_var)
    noise_axes = axes.parse(args.noise_axes, "--noise-axes", (), (ANTENNA,))
    named = bool(args.channel_axes or args.received_axes)
    if not args.noise_cov and (
        args.noise_var is not None or names.matches(variables, "noise-var", None)
    ):
        variance = names.choose(variables, "noise-var", args.noise_var)
        lengths = {**recording.batch, ANTENNA: recording.antennas}
        return axes.label_noise(variance, noise_axes, lengths, named)
    if args.noise_cov or names.matches(variables, "noise-cov", None):
        covariance = names.choose(variables, "noise-cov", args.noise_cov)
        recording.covariance = axes.label_covariance(
            covariance, noise_axes, recording.batch, recording.antennas, named
        )
    return recording.covariance


def _points(args: argparse.Namespace, variables: list[Variable]) -> Variable | None:
    if args.constellation is None:
        return None
    if args.modulation:
        raise ValueError("give --modulation or --constellation, not both")
    points = names.choose(variables, "constellation", args.constellation)
    if math.prod(points.shape) > 1 << 16:
        raise FileError(f"{points} is too large to be a constellation")
    return points


def _estimated_noise(recording: Recording, detector: Detector) -> float | None:
    if recording.antennas > recording.streams:
        value, count = recording.estimate_noise(partial(residual_noise, placement_of(detector)))
        if count:
            print(f"noise     none given; estimated {value:.4g} from {count:,} vectors")
            return value
    if not detector.method.startswith("zf"):
        raise ValueError(
            f"{detector.method} needs the noise, which this data cannot show: give --noise-var"
        )
    print("noise     none given and none to estimate, so no noise_var or llrs; see --noise-var")
    return None


def _fields(recording: Recording, detector: Detector, noise: float | None) -> outputs.Fields:
    """The shape and type of each field that the detector can give, learnt from an empty batch."""
    empty = np.zeros((0, recording.antennas, recording.streams), recording.dtype)
    sample = detector.detect(empty, empty[..., 0], noise)
    fields = {}
    for name in _FIELDS:
        with suppress(ValueError):  # it needs a modulation or a noise level that is not there
            if (field := getattr(sample, name)) is not None:
                fields[name] = ((*recording.batch.values(), *field.shape[1:]), field.dtype)
    return fields


def _decode(
    recording: Recording, detector: Detector, noise: Labelled | float | None, arrays: Any
) -> int:
    erased = 0
    total = math.prod(recording.batch.values())
    constellation = constellation_of(detector)
    check = constellation and EnergyCheck(constellation)
    with tqdm(
        total=total, unit=" vectors", unit_scale=True, leave=False, delay=1, disable=None
    ) as bar:
        for tile in recording.tiles():
            order = (*recording.batch, ANTENNA)
            level = noise.read(tile, order) if isinstance(noise, Labelled) else noise
            if recording.covariance:
                flat = np.asarray(level)
                matrices = flat.reshape(*flat.shape[:-1], recording.antennas, -1)
                result = detector.detect(*recording.read(tile), noise_cov=matrices)
            else:
                result = detector.detect(*recording.read(tile), level)
            if check:
                check.add(result)
            place = tuple(tile[name] for name in recording.batch)
            for name, array in arrays.items():
                array[place] = np.ascontiguousarray(getattr(result, name))
            erased += result.valid.size - int(np.count_nonzero(result.valid))
            bar.update(result.valid.size // recording.streams)
    if check:
        check.warn()
    return erased


def _with_parts(variables: Sequence[Variable]) -> list[Variable]:
    return [each for whole in variables for each in (whole, *_with_parts(whole.parts))]


def run(args: argparse.Namespace) -> None:
    outputs.check_suffix(args.output)
    options.check_outputs([args.output], args.input)
    with ExitStack() as resources:
        variables = inputs.open_all(args.input, resources, args.max_memory)
        recording = _recording(args, variables)
        noise = _given_noise(args, variables, recording)
        sources = {"channel": recording.channel, "received": recording.received}
        if isinstance(noise, Labelled):
            sources["noise"] = noise
        used = [source.variable for source in sources.values()]
        memory = check_memory(used, args.max_memory)
        if recording.system_bytes > memory:
            raise FileError(
                f"one channel takes {size_text(recording.system_bytes)}, over --max-memory"
            )
        points = _points(args, variables)
        used += [points] if points else []
        modulation = points.read((slice(None),) * len(points.shape)) if points else args.modulation
        detector = Detector(args.method, modulation, **options.detector_settings(args))
        fields = _fields(recording, detector, noise if isinstance(noise, float) else 1.0)
        outputs.check_room(args.output, fields, memory)

        for role, source in sources.items():
            print(f"{role:10}{source.variable.path}: {source}")
        if ignored := [variable for variable in variables if variable not in _with_parts(used)]:
            print(f"ignored   {names.listing(ignored, 6)}")
        notes: dict[str, Any] = {"method": detector.method, "modulation": args.modulation or ""}
        if points:
            notes.update(modulation="points", constellation=detector.modulation)
        notes["axes"] = ",".join((*recording.batch, STREAM))
        if isinstance(noise, float):
            print(f"noise     {noise:g}, as given")
        elif noise is None and (noise := _estimated_noise(recording, detector)) is not None:
            notes["estimated_noise_var"] = noise
        elif noise is None:
            fields = _fields(recording, detector, None)
        with outputs.writing(args.output, fields, notes) as arrays:
            erased = _decode(recording, detector, noise, arrays)
    shape = fields["symbols"][0]
    print(f"decoded   {detector.method} in {recording.dtype} on {detector.backend}")
    print(f"erased    {erased:,} of {math.prod(shape):,} stream symbols")
    print(f"wrote     {args.output}: {', '.join(fields)}; {shape} as {notes['axes']}")
