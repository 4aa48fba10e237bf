"""Where the slices of an MRD file lie."""

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.raw.readouts import ranks
from mrdyn.io.remarks import Doubt
from mrdyn.sampling.grid import Grid

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def placed(
    heads: np.ndarray, grid: Grid, thickness: float, spacing: float | None
) -> tuple[Geometry, np.ndarray, list[str]]:
    """The geometry, the place in space of each slice counter that occurs, in ascending order, and any doubts."""
    counter = ranks(heads["idx"]["slice"])
    firsts = heads[np.unique(counter, return_index=True)[1]]
    count, thickness = len(firsts), spacing or thickness
    # Prospective motion correction moves a slice between frames, so only one frame is looked at.
    is_first_frame = heads["idx"]["repetition"] == heads["idx"]["repetition"].min()
    if np.abs(heads["position"] - firsts["position"][counter])[is_first_frame].max() > 0.5:
        raise InputError(
            "Readouts with one slice counter lie at different positions; number the slices and export it again."
        )
    if grid.ndim == 3 and count > 1:
        raise InputError(f"It holds {count} 3D slabs; export each as a file of its own.")
    directions = np.stack([firsts[name] for name in ("read_dir", "phase_dir", "slice_dir")], -1).astype(float)
    if not np.allclose(directions[0].T @ directions[0], np.eye(3), atol=1e-2):
        doubt = Doubt("The file gives no orientation, so left and right are unknown.")
        return Geometry.unoriented(grid, count, thickness), np.arange(count), [doubt]
    if not np.allclose(directions, directions[0], atol=1e-2):
        raise InputError("Its slices are not parallel; export each stack as a file of its own.")
    positions = firsts["position"].astype(float)
    order = np.argsort(positions @ directions[0, :, 2], kind="stable")
    affine, doubts = np.eye(4), list[str]()
    affine[:3, :3] = directions[0] * np.array([*grid.voxel_size, thickness or grid.voxel_size[0]][:3]) * 1e3
    steps = np.diff(positions[order], axis=0)
    if count > 1 and not spacing and np.linalg.norm(steps.mean(0)) > 1e-3:
        affine[:3, 2] = steps.mean(0)
        if not np.allclose(steps, steps.mean(0), atol=0.05):
            doubts.append(Doubt("The slices are unevenly spaced; the NIfTI affine gives them their mean spacing."))
    affine[:3, 3] = positions[order[0]] - affine[:3, : grid.ndim] @ (np.array(grid.shape) // 2)
    if not np.isfinite(affine).all():
        raise InputError("Its slice positions are not numbers; export it again.")
    return Geometry(grid, count, _LPS_TO_RAS @ affine), np.argsort(order), doubts
