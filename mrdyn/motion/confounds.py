"""The columns of the confounds table that describe motion and the field. Those of motion have fMRIPrep's names."""

import numpy as np
import torch
from torch import Tensor

from mrdyn.io.derivatives import Column, outlier_columns
from mrdyn.io.geometry import Geometry
from mrdyn.maps.smoothing import blur
from mrdyn.motion.rigid import Stack, about, framewise_displacement
from mrdyn.physics.intensity import typical

_LARGE_DISPLACEMENT = 0.5  # mm, fMRIPrep's default
_OBJECT_THRESHOLD = 0.3  # of the typical magnitude


def head_centre(geometry: Geometry, magnitude: Tensor) -> Tensor:
    """The centre of mass of `magnitude`, `(nx, ny, nz)`, in RAS in m."""
    stack = Stack(geometry.shape, geometry.affine, magnitude)
    weights = (magnitude / magnitude.max().clamp_min(1e-30) + 1e-9)[..., None]
    return stack.positions((stack.voxels * weights).sum((0, 1, 2)) / weights.sum())


def motion_columns(poses: Tensor, centre: Tensor, reference: str = "the prior") -> dict[str, Column]:
    """The columns for `poses`, `(frames, 6)` in m and radians since `reference`, in RAS and about its origin.

    The framewise displacement is taken about the head's `centre`, in RAS in m, as fMRIPrep's is. About the origin,
    it would grow with the head's distance from there.
    """
    columns = {}
    for axis, values in zip("xyz", 1e3 * poses[:, :3].T):
        columns[f"trans_{axis}"] = Column(values, "mm", f"Translation along {axis} of RAS, since {reference}")
    for axis, values in zip("xyz", poses[:, 3:].T):
        description = f"Rotation about {axis} of RAS, through its origin, since {reference}"
        columns[f"rot_{axis}"] = Column(values, "rad", description)
    # The first frame gets 0 and not n/a, which a design matrix would refuse.
    displacement = 1e3 * framewise_displacement(about(poses, centre)).nan_to_num()
    description = "Sum of the absolute changes of the pose about the head's centre, with rotations at 50 mm"
    return columns | {"framewise_displacement": Column(displacement, "mm", description)}


def motion_outliers(columns: dict[str, Column]) -> dict[str, Column]:
    """A column for each frame whose displacement, among the `motion_columns`, is large."""
    is_large = columns["framewise_displacement"].values > _LARGE_DISPLACEMENT
    return outlier_columns("motion", is_large, f"A frame whose framewise displacement exceeds {_LARGE_DISPLACEMENT} mm")


def field_mean_and_slopes(geometry: Geometry, changes: Tensor, magnitude: Tensor) -> Tensor:
    """Fit a mean (Hz) and slopes along the axes of RAS (Hz/m) to each frame's change of field, over the object.

    Args:
        geometry: of the volumes.
        changes: `(frames, nx, ny, nz)` in Hz.
        magnitude: `(nx, ny, nz)`, which shows the object.

    Returns:
        `(frames, 4)`. A lone slice has NaN for the slope through it.
    """
    stack = Stack(geometry.shape, geometry.affine, magnitude)
    smooth = blur(magnitude.movedim(2, 0), 1.0, 2).movedim(0, 2)
    inside = smooth >= _OBJECT_THRESHOLD * typical(smooth)
    points = stack.positions(stack.voxels[inside]).double()
    values = changes[:, inside].double()
    slopes = values @ torch.linalg.pinv(points - points.mean(0), rtol=1e-4).T
    if geometry.shape[2] == 1:
        slopes[:, int(np.abs(geometry.affine[:3, 2]).argmax())] = torch.nan
    return torch.cat([values.mean(1, keepdim=True), slopes], 1).to(changes.dtype)


def field_columns(mean_and_slopes: Tensor) -> dict[str, Column]:
    """The columns for what `field_mean_and_slopes` gives."""
    mean, *slopes = mean_and_slopes.T
    columns = {"field_mean": Column(mean, "Hz", "Mean of the dynamic minus the static map, over the object")}
    for axis, values in zip("xyz", slopes):
        if not values.isnan().all():
            columns[f"field_gradient_{axis}"] = Column(values, "Hz/m", f"Slope of that difference along {axis} of RAS")
    return columns
