"""Opens input files by their content, and finds the variables to decode."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from .variable import FileError, Variable, reading

NAMES = {"channel": ("H", "channel"), "received": ("y", "received"), "noise-var": ("noise_var",)}


def _open(path: Path, resources: ExitStack, limit: int) -> Iterable[Variable]:
    import h5py

    from . import hdf5, matlab, numpy_files

    if path.exists() and not path.is_file():
        raise FileError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}")
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise FileError(f"{path} is empty")
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.open_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return numpy_files.open_npz(path, resources)
    if h5py.is_hdf5(path):
        return hdf5.open_hdf5(path, resources, matlab=head.startswith(b"MATLAB 7.3"))
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return matlab.open_mat(path, limit)
    if head.startswith((b"MATLAB", b"\x89HDF")):
        raise FileError(f"{path} is truncated or damaged: it ends within its header")
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise FileError(f"{path} holds pickled Python objects, which are never loaded")
    raise FileError(f"{path} is not in a known format: .npy, .npz, MATLAB v5 to v7.3, or HDF5")


def open_all(paths: Sequence[Path], resources: ExitStack, limit: int) -> list[Variable]:
    variables: list[Variable] = []
    for path in paths:
        with reading(path):
            variables += _open(path, resources, limit)
    return variables


def listing(variables: Sequence[Variable], most: int = 300) -> str:
    more = f" and {len(variables) - most} more" if len(variables) > most else ""
    return ", ".join(map(str, variables[:most])) + more or "no variables"


def matches(variables: Sequence[Variable], role: str, name: str | None) -> list[Variable]:
    """Those called ``name``, or else by the role's usual names. The closest spelling wins."""
    if name is None:
        usual = {each.lower() for each in NAMES[role]}
        return [v for v in variables if v.name.rpartition("/")[2].lower() in usual]
    spellings = {name.strip("/"), name.strip("/").replace(".", "/")}
    tails = tuple(f"/{spelling}".lower() for spelling in spellings)
    return (
        [v for v in variables if v.name in spellings or str(v.path) == name]
        or [v for v in variables if f"/{v.name}".lower() in tails]
        or [v for v in variables if f"/{v.name}".lower().endswith(tails)]
    )


def choose(variables: Sequence[Variable], role: str, name: str | None) -> Variable:
    found = matches(variables, role, name)
    if len(found) != 1:
        wanted = repr(name) if name else " or ".join(NAMES[role])
        doubt = "more than one variable is" if found else "no variable is"
        raise FileError(
            f"{doubt} called {wanted}; choose with --{role} NAME from: {listing(variables)}"
        )
    return usable(found[0])


def usable(variable: Variable) -> Variable:
    if variable.problem:
        raise FileError(f"{variable.name} in {variable.path} holds {variable.problem}")
    return variable


def choose_pair(
    variables: Sequence[Variable], channel: str | None, received: str | None
) -> tuple[Variable, Variable]:
    """Two ``.npy`` files whose names do not say otherwise are the channel, then the received."""
    if len(variables) == 2 and all(v.name == v.path.stem for v in variables):
        first, second = variables
        named = matches([second], "channel", channel), matches([first], "received", received)
        if not (channel or received or any(named)):
            return usable(first), usable(second)
    return choose(variables, "channel", channel), choose(variables, "received", received)
