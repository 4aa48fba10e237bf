"""Where the slices of an MRD file lie."""

from typing import NamedTuple

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import require_modest
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.header import Header
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import ranks
from mrdyn.io.remarks import Doubt
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import find_lines

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # from MRD's patient coordinates to NIfTI's
_POSITION_TOLERANCE = 0.5  # mm; how far the positions of one slice's readouts may differ
_DIRECTION_TOLERANCE = 1e-2  # how far direction cosines may be from orthonormal, or from those of the first slice
_SMALLEST_SLICE_STEP = 1e-3  # mm; positions no further apart than this do not give the slice spacing
_SPACING_TOLERANCE = 0.05  # mm; how far a step between slices may differ from the mean without a warning


class Placement(NamedTuple):
    """Where the slices of some readouts lie.

    Attributes:
        geometry: of the stack.
        slice_of: by a slice counter, that slice's index in the stack; -1 if none of the readouts has the counter.
        heights: of the slices along their normal, ascending, in mm.
        doubts: any warnings.
    """

    geometry: Geometry
    slice_of: np.ndarray
    heights: np.ndarray
    doubts: list[str]


def placed(heads: np.ndarray, grid: Grid, thickness: float, spacing: float | None) -> Placement:
    """Stack the slices of some readouts by their positions.

    Args:
        heads: the headers of the readouts.
        grid: the grid of one slice, or of the volume.
        thickness: the header's slice thickness in m, which is the spacing if the positions give none.
        spacing: the user's slice spacing in m, which replaces the file's.
    """
    counter = ranks(heads["idx"]["slice"])
    firsts = heads[np.unique(counter, return_index=True)[1]]
    count = len(firsts)
    slice_of = np.full(np.iinfo(heads["idx"]["slice"].dtype).max + 1, -1)
    thickness = spacing or thickness
    # Prospective motion correction moves a slice between frames, so only one frame is looked at.
    is_first_frame = heads["idx"]["repetition"] == heads["idx"]["repetition"].min()
    if np.abs(heads["position"] - firsts["position"][counter])[is_first_frame].max() > _POSITION_TOLERANCE:
        raise InputError(
            "Readouts with one slice counter lie at different positions; number the slices and export it again."
        )
    if grid.ndim == 3 and count > 1:
        raise InputError(f"It holds {count} 3D slabs; export each as a file of its own.")
    directions = np.stack([firsts[name] for name in ("read_dir", "phase_dir", "slice_dir")], -1).astype(float)
    if not np.allclose(directions[0].T @ directions[0], np.eye(3), atol=_DIRECTION_TOLERANCE):
        doubt = Doubt("The file gives no orientation, so left and right are unknown.")
        slice_of[firsts["idx"]["slice"]] = np.arange(count)
        return Placement(Geometry.unoriented(grid, count, thickness), slice_of, np.arange(count), [doubt])
    if not np.allclose(directions, directions[0], atol=_DIRECTION_TOLERANCE):
        raise InputError("Its slices are not parallel; export each stack as a file of its own.")
    positions = firsts["position"].astype(float)
    heights = positions @ directions[0, :, 2]
    order = np.argsort(heights, kind="stable")
    slice_of[firsts["idx"]["slice"]] = np.argsort(order)
    doubts: list[str] = []
    affine = np.eye(4)
    affine[:3, :3] = directions[0] * np.array([*grid.voxel_size, thickness or grid.voxel_size[0]][:3]) * 1e3
    steps = np.diff(positions[order], axis=0)
    if count > 1 and not spacing and np.linalg.norm(steps.mean(0)) > _SMALLEST_SLICE_STEP:
        affine[:3, 2] = steps.mean(0)
        if not np.allclose(steps, steps.mean(0), atol=_SPACING_TOLERANCE):
            doubts.append(Doubt("The slices are unevenly spaced; the NIfTI affine gives them their mean spacing."))
    # MRD gives the position of a slice's centre, and the affine needs that of its first voxel.
    affine[:3, 3] = positions[order[0]] - affine[:3, : grid.ndim] @ (np.array(grid.shape) // 2)
    if not np.isfinite(affine).all():
        raise InputError("Its slice positions are not numbers; export it again.")
    return Placement(Geometry(grid, count, _LPS_TO_RAS @ affine), slice_of, heights[order], doubts)


def encoded_shape(header: Header, scan: RawData, options: ReadOptions) -> tuple[int, ...] | None:
    """Return how many of the image's voxels fit into the encoded field of view, if phase encodings are oversampled.

    Oversampling along the lines folds nothing into the image, and a grid that the user has chosen is kept.
    """
    grid, lines = scan.geometry.grid, find_lines(scan.trajectories[0].k)
    if lines is None or options.matrix or options.fov:
        return None
    sizes = [round(length / step) for length, step in zip(header.encoded_fov, grid.voxel_size)]
    shape = tuple(size if axis == lines.axis else max(size, sizes[axis]) for axis, size in enumerate(grid.shape))
    require_modest(shape)
    return None if shape == tuple(grid.shape) else shape
