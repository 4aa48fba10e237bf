"""Open arrays in .npy, .npz, MATLAB and BART files. Where the format allows, only the part asked for is read."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import io as matlab

from mrdyn.checks import InputError
from mrdyn.io.guards import reading, require_within
from mrdyn.io.remarks import MissingSettingsError

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".cfl", ".hdr")
_SMALL_ARRAY = 16  # elements; an array of up to this size is not chosen by default if the file has a larger one


class Array(NamedTuple):
    """An array's shape, and a function that reads the part that a tuple of slices selects."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def whole(self) -> np.ndarray:
        """Read the whole array into memory."""
        require_within("array elements held in memory", math.prod(self.shape))
        return self.read((slice(None),) * len(self.shape))


def list_arrays(path: Path) -> dict[str, Array]:
    """Return a file's numeric arrays by name. MATLAB's are named `struct.field`, `cell{1}` and `structs(2).field`."""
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
                return dict(_matlab_hdf5(path, "", file))
        for _, shape, _ in matlab.whosmat(path):
            require_within("array elements held in memory", math.prod(shape))
        return dict(_matlab_value("", matlab.loadmat(path, struct_as_record=False)))


def open_array(path: Path, variable: str | None, option: str, *, prefer_complex: bool = False) -> Array:
    """Open the array named `variable`, or the file's only likely candidate if that is None.

    `option` is the config key that chooses the array, for the error message. With `prefer_complex`, real arrays are
    candidates only if no complex one is.
    """
    arrays = list_arrays(path)
    if variable is None:
        # The members of a cell array that is also listed as one stacked array are not candidates of their own.
        whole = [name for name in arrays if name.partition("{")[0] not in arrays or "{" not in name]
        names = [name for name in whole if math.prod(arrays[name].shape) > _SMALL_ARRAY] or list(arrays)
        if prefer_complex:
            names = [name for name in names if arrays[name].is_complex] or names
        variable = names[0] if len(names) == 1 else None
    if variable not in arrays:
        largest = sorted(arrays, key=lambda name: -math.prod(arrays[name].shape))[:8]
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in largest)
        kind = MissingSettingsError if variable is None and arrays else InputError
        raise kind(f"{path} holds {listed or 'no numeric array'}; choose one with {option}.")
    return arrays[variable]


def _mapped(open_: Callable[[], np.ndarray]) -> Array:
    """Wrap the memory-mapped array that `open_` returns."""
    values = open_()
    if values.dtype.kind not in "iufc":
        raise InputError(f"It holds {values.dtype} values; give a numeric array.")
    # Mapping the file anew for each read releases the memory pages that earlier reads touched.
    return Array(values.shape, values.dtype.kind == "c", lambda key: np.array(open_()[key]))


def _zipped(path: Path) -> Iterator[tuple[str, Array]]:
    """Yield the numeric arrays of a .npz file. Only their headers are read until their values are asked for."""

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
    """Open a BART pair of .hdr and .cfl files, which holds complex64 values in column-major order."""
    with reading(path.with_suffix(".hdr"), "a BART header"):
        lines = [line.strip() for line in path.with_suffix(".hdr").read_text().splitlines()]
        shape = tuple(map(int, lines[lines.index("# Dimensions") + 1].split()))
    data = path.with_suffix(".cfl")
    if not data.is_file() or data.stat().st_size != 8 * math.prod(shape):
        raise InputError(f"{data} is missing or not of the size that its .hdr gives, {shape}; copy both again.")
    return _mapped(partial(np.memmap, data, "<c8", "r", shape=shape, order="F"))


def _matlab_value(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the numeric arrays, with their names, within a value that SciPy loaded from a MATLAB file."""
    if isinstance(value, dict | matlab.matlab.mat_struct):
        for key, field in (value if isinstance(value, dict) else vars(value)).items():
            if not key.startswith("_"):
                yield from _matlab_value(f"{name}.{key}".lstrip("."), field)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
        yield name, Array(value.shape, value.dtype.kind == "c", value.__getitem__)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.size:
        brackets = "()" if isinstance(value.flat[0], matlab.matlab.mat_struct) else "{}"
        yield from _members(name, brackets, value.ravel("F"), _matlab_value)


def _matlab_hdf5(path: Path, name: str, node: Any) -> Iterator[tuple[str, Array]]:
    """Yield the numeric arrays, with their names, within a node of a MATLAB 7.3 (HDF5) file."""
    if isinstance(node, h5py.Group):
        for key, member in node.items():
            if not key.startswith("#"):
                yield from _matlab_hdf5(path, f"{name}.{key}".lstrip("."), member)
    elif node.dtype.kind in "iufc" or node.dtype.names == ("real", "imag"):
        yield name, Array(node.shape[::-1], node.dtype.kind in "cV", partial(_read_hdf5, path, node.name))
    elif h5py.check_dtype(ref=node.dtype) and node.size:
        yield from _members(name, "{}", [node.file[entry] for entry in node[()].ravel()], partial(_matlab_hdf5, path))


def _members(
    name: str,
    brackets: str,
    members: Sequence[Any] | np.ndarray,
    walk: Callable[[str, Any], Iterator[tuple[str, Array]]],
) -> Iterator[tuple[str, Array]]:
    """Yield the arrays in a cell or struct array, numbered from 1 as in MATLAB.

    A lone member gets no number. Members that are all arrays of one shape are also listed as one array, stacked along a
    new last axis.
    """
    if len(members) == 1:
        yield from walk(name, members[0])
        return
    names = [f"{name}{brackets[0]}{number}{brackets[1]}" for number in range(1, len(members) + 1)]
    found = {key: array for pair in zip(names, members) for key, array in walk(*pair)}
    if list(found) == names and len({array.shape for array in found.values()}) == 1:
        parts = list(found.values())

        def read(key: tuple[slice, ...]) -> np.ndarray:
            return np.stack([part.read(key[:-1]) for part in parts[key[-1]]], -1)

        yield name, Array((*parts[0].shape, len(parts)), any(part.is_complex for part in parts), read)
    yield from found.items()


def _read_hdf5(path: Path, name: str, key: tuple[slice, ...]) -> np.ndarray:
    """Read part of a MATLAB 7.3 array. MATLAB stores arrays column-major, so HDF5 shows them transposed."""
    with h5py.File(path, "r") as file:
        values = np.asarray(file[name][key[::-1]]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
