"""Writes the same arrays in every container that ``decode`` reads, and reads its output."""

import h5py
import numpy as np
from scipy.io import loadmat, savemat


def as_matlab(array):
    """At least two axes, and no trailing ones of length 1 beyond those."""
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def compound(array, part=None, names=("real", "imag")):
    if array.dtype.kind != "c":
        return array
    packed = np.empty(array.shape, [(name, part or array.real.dtype) for name in names])
    packed[names[0]] = array.real
    packed[names[1]] = array.imag
    return packed


def big_endian(array):
    return array.astype(array.dtype.newbyteorder(">"))


def npz(path, arrays, save=np.savez):
    with path.open("wb") as file:
        save(file, **arrays)
    return [path]


def npy(path, arrays):
    paths = [path.with_name(f"{name}.npy") for name in arrays]
    for each, array in zip(paths, arrays.values(), strict=True):
        np.save(each, array)
    return paths


def mat5(path, arrays, struct=False, **options):
    arrays = {name: as_matlab(array) for name, array in arrays.items()}
    with path.open("wb") as file:
        savemat(file, {"s": {"inner": arrays, "note": "text"}} if struct else arrays, **options)
    return [path]


def hdf5(path, arrays, group="/"):
    with h5py.File(path, "w") as file:
        file.require_group(group).update(arrays)
    return [path]


def mat73(path, arrays, group="/"):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            values = compound(as_matlab(array).T)
            dataset = file.require_group(group).create_dataset(name, data=values, compression=1)
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if array.dtype == "c8" else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return [path]


def converting(write, convert):
    return lambda path, arrays: write(path, {name: convert(x) for name, x in arrays.items()})


WRITERS = {
    "npz": npz,
    "npz compressed": lambda path, arrays: npz(path, arrays, np.savez_compressed),
    "npz big-endian": converting(npz, big_endian),
    "npy": npy,
    "npy Fortran big-endian": converting(npy, lambda x: big_endian(x).copy("F")),
    "mat": mat5,
    "mat struct compressed": lambda path, arrays: mat5(path, arrays, True, do_compression=True),
    "v7.3": mat73,
    "v7.3 struct": lambda path, arrays: mat73(path, arrays, "s"),
    "hdf5": hdf5,
    "hdf5 group": lambda path, arrays: hdf5(path, arrays, "run/first"),
    "hdf5 big-endian pairs": converting(
        hdf5, lambda x: big_endian(compound(x, names=("Re", "Im")))
    ),
}


def read_output(path):
    if path.suffix.lower() == ".npz":
        with np.load(path) as file:
            return dict(file)
    if path.suffix.lower() == ".mat":
        return {name: value for name, value in loadmat(path).items() if name[:2] != "__"}
    with h5py.File(path) as file:
        return {name: dataset[()] for name, dataset in file.items()}
