"""Read coil maps that a user made."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.array_files import list_arrays
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading

# The orders of axes that a file may have; "image" stands for all axes of the grid.
_LAYOUTS = ("slices coils image", "coils image slices", "image slices coils", "image coils slices")


def read_coil_maps(path: Path, geometry: Geometry, coils: int, is_conjugate: bool) -> tuple[Tensor, list[str]]:
    """Return coil maps as `(slices, coils, *grid.shape)`, and notes on how they were read.

    The file must hold exactly one array of that many elements; the order of its axes is worked out from its shape.
    `is_conjugate` says that the scan's data were conjugated on reading, which adds a note.
    """
    sizes = {"slices": (geometry.slices,), "coils": (coils,), "image": geometry.grid.shape}
    arrays = list_arrays(path)
    with reading(path, "coil maps"):
        fitting = [array for array in arrays.values() if math.prod(array.shape) == coils * math.prod(geometry.shape)]
        values = np.squeeze(fitting[0].whole()) if len(fitting) == 1 else np.zeros(0)
        layouts = {tuple(name for name in layout.split() if sizes[name] != (1,)) for layout in _LAYOUTS}
        layouts = {names for names in layouts if sum((sizes[name] for name in names), ()) == values.shape}
        if len(layouts) > 1:
            smooth_layouts = {names for names in layouts if _is_smooth(values, names, sizes)}
            if len(smooth_layouts) == 1:
                layouts = smooth_layouts
        if len(layouts) != 1:
            listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise InputError(
                f"It holds {listed}, and the scan has {coils} coils and the shape {geometry.shape}; save one array as "
                "(slices, coils, nx, ny) or (nx, ny, slices, coils)."
            )
        (names,) = layouts
        maps = _arranged(values, names, sizes).astype(np.complex64)
        if not np.isfinite(maps).all() or not maps.any():
            raise InputError("Its maps are all zero, or hold NaN or infinite values; put zeros outside the object.")
    notes = [f"The coil maps come from {path.name}, with the axes {', '.join(names)}."]
    if is_conjugate:
        notes.append("They must be those of the conjugated data; data.conjugate=false leaves it as it is.")
    return torch.from_numpy(maps), notes


def _arranged(values: np.ndarray, names: tuple[str, ...], sizes: dict[str, tuple[int, ...]]) -> np.ndarray:
    """Rearrange `values`, whose axes are in the order of `names`, as `(slices, coils, *grid.shape)`."""
    grouped = values.reshape([math.prod(sizes[name]) for name in names])
    return grouped.transpose([names.index(name) for name in sizes if name in names]).reshape(sum(sizes.values(), ()))


def _is_smooth(values: np.ndarray, names: tuple[str, ...], sizes: dict[str, tuple[int, ...]]) -> bool:
    """Whether, in this order of axes, the maps change much more from coil to coil than from voxel to voxel.

    With as many coils as voxels along an axis, only the maps' smoothness tells which axis is which.
    """
    maps = _arranged(values, names, sizes)
    steps = [np.abs(np.diff(maps, axis=axis)).mean() for axis in range(1, maps.ndim)]
    return bool(steps[0] > 2 * max(steps[1:]))
