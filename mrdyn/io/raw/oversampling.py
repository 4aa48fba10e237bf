"""Phase and slice oversampling: solve on the encoded field of view, and crop the outputs to the image's."""

import dataclasses

import torch
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.io.raw.data import RawData
from mrdyn.sampling.grid import Grid


def on_encoded_grid(scan: RawData) -> RawData:
    """`scan` with further voxels of the same size out to the edge of what was encoded, where there may be signal."""
    if scan.encoded_shape is None:
        return scan
    narrow, shape = scan.geometry, scan.encoded_shape
    margins = [wide // 2 - size // 2 for wide, size in zip(shape, narrow.grid.shape)]
    affine = narrow.affine.copy()
    affine[:3, 3] -= affine[:3, : len(shape)] @ margins
    grid = Grid(shape, [size * step for size, step in zip(shape, narrow.grid.voxel_size)])
    kept = tuple(range(start, start + size) for start, size in zip([*margins, 0], narrow.shape))
    geometry = Geometry(grid, narrow.slices, affine, narrow.oriented, kept)
    return dataclasses.replace(
        scan,
        geometry=geometry,
        encoded_shape=None,
        reference=None if scan.reference is None else dataclasses.replace(scan.reference, geometry=geometry),
        remarks=[*scan.remarks, f"It is oversampled, so it is solved on {list(shape)} voxels and then cropped."],
    )


def padded(maps: Tensor, geometry: Geometry) -> Tensor:
    """Continue `maps` of the image, `(..., *grid.shape)`, with their edge values to the encoded `geometry`."""
    ndim = geometry.grid.ndim
    for axis, (kept, size) in enumerate(zip(geometry.kept or (), geometry.grid.shape)):
        places = (torch.arange(size, device=maps.device) - kept.start).clamp(0, len(kept) - 1)
        maps = maps.index_select(axis - ndim, places)
    return maps


def oversampling_note(scan: RawData) -> list[str]:
    """What a caller of the library, whose results keep the scan's grid, must know of oversampling."""
    if scan.encoded_shape is None:
        return []
    fov = [round(size * step, 6) for size, step in zip(scan.encoded_shape, scan.geometry.grid.voxel_size)]
    return [
        f"It is oversampled. If the object is longer than the image, open it with matrix={list(scan.encoded_shape)} "
        f"and fov={fov} and crop the results, as the command does."
    ]
