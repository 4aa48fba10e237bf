"""Open arrays in .npy, .npz, MATLAB and BART files. Those that the format allows are read piece by piece."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import io as matlab

from mrdyn.checks import InputError
from mrdyn.io.guards import reading, require_within

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".cfl", ".hdr")


class Array(NamedTuple):
    """An array's shape, and a function that reads the part that a tuple of slices selects."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def whole(self) -> np.ndarray:
        """All of it."""
        require_within("array elements held in memory", math.prod(self.shape))
        return self.read((slice(None),) * len(self.shape))


def list_arrays(path: Path) -> dict[str, Array]:
    """The numeric arrays in a file, by name; struct fields are named `struct.field`."""
    suffix = path.suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        raise InputError(f"{path} is not an array file; give one of {', '.join(ARRAY_SUFFIXES)}.")
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            return {path.stem: _mapped(partial(np.load, path, mmap_mode="r", allow_pickle=False))}
        if suffix == ".npz":
            return dict(_zipped(path))
        if suffix != ".mat":
            return {path.stem: _bart(path)}
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return dict(_matlab_hdf5(path, file))
        for _, shape, _ in matlab.whosmat(path):
            require_within("array elements held in memory", math.prod(shape))
        return dict(_matlab_fields("", matlab.loadmat(path, struct_as_record=False)))


def open_array(path: Path, variable: str | None, option: str, *, prefer_complex: bool = False) -> Array:
    """The array named `variable`, or the only candidate; `option` is the config key that names it."""
    arrays = list_arrays(path)
    if variable is None:
        names = [name for name, array in arrays.items() if math.prod(array.shape) > 16] or list(arrays)
        names = [name for name in names if prefer_complex and arrays[name].is_complex] or names
        variable = names[0] if len(names) == 1 else None
    if variable not in arrays:
        largest = sorted(arrays, key=lambda name: -math.prod(arrays[name].shape))[:8]
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in largest)
        raise InputError(f"{path} holds {listed or 'no numeric array'}; choose one with {option}.")
    return arrays[variable]


def _mapped(open_: Callable[[], np.ndarray]) -> Array:
    values = open_()
    if values.dtype.kind not in "iufc":
        raise InputError(f"It holds {values.dtype} values; give a numeric array.")
    # Mapping the file anew for each read lets go of the pages that were touched.
    return Array(values.shape, values.dtype.kind == "c", lambda key: np.array(open_()[key]))


def _zipped(path: Path) -> Iterator[tuple[str, Array]]:
    @cache
    def load(name: str) -> np.ndarray:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return archive[name]

    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        for name in archive.files:
            with archive.zip.open(f"{name}.npy") as member:
                is_first_version = np.lib.format.read_magic(member) == (1, 0)
                parse = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                shape, _, dtype = parse(member)
            if dtype.kind in "iufc":
                require_within("array elements held in memory", math.prod(shape))
                yield name, Array(shape, dtype.kind == "c", partial(lambda name, key: load(name)[key], name))


def _bart(path: Path) -> Array:
    with reading(path.with_suffix(".hdr"), "a BART header"):
        lines = [line.strip() for line in path.with_suffix(".hdr").read_text().splitlines()]
        shape = tuple(map(int, lines[lines.index("# Dimensions") + 1].split()))
    data = path.with_suffix(".cfl")
    if not data.is_file() or data.stat().st_size != 8 * math.prod(shape):
        raise InputError(f"{data} is missing or not of the size that its .hdr gives, {shape}; copy both again.")
    return _mapped(partial(np.memmap, data, "<c8", "r", shape=shape, order="F"))


def _matlab_fields(prefix: str, fields: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    for name, value in fields.items():
        if not isinstance(value, np.ndarray) or name.startswith("_"):
            continue
        if value.dtype.kind in "iufc":
            yield prefix + name, Array(value.shape, value.dtype.kind == "c", value.__getitem__)
        elif value.size == 1 and isinstance(value.flat[0], matlab.matlab.mat_struct):
            yield from _matlab_fields(f"{prefix}{name}.", vars(value.flat[0]))


def _matlab_hdf5(path: Path, group: h5py.Group) -> Iterator[tuple[str, Array]]:
    for key, node in group.items():
        if isinstance(node, h5py.Group) and not key.startswith("#"):
            yield from _matlab_hdf5(path, node)
        elif isinstance(node, h5py.Dataset) and (node.dtype.kind in "iufc" or node.dtype.names == ("real", "imag")):
            is_complex = node.dtype.kind in "cV"
            yield (
                node.name[1:].replace("/", "."),
                Array(node.shape[::-1], is_complex, partial(_read_hdf5, path, node.name)),
            )


def _read_hdf5(path: Path, name: str, key: tuple[slice, ...]) -> np.ndarray:
    """MATLAB stores column-major arrays, which HDF5 shows transposed."""
    with h5py.File(path, "r") as file:
        values = np.asarray(file[name][key[::-1]]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
