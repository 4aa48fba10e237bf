"""What all frames of a slice share: coil maps, support and the level of the image."""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.coil_maps import estimate_coil_maps
from mrdyn.calibration.density import density_compensation
from mrdyn.calibration.support import support_mask
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.scaling import typical


class Preparation(NamedTuple):
    """`coil_maps` `(coils, *grid.shape)`, `mask` `grid.shape`, and the image's typical magnitude `level`."""

    coil_maps: Tensor
    mask: Tensor
    level: Tensor


def prepare(
    grid: Grid,
    trajectory: Trajectory,
    kspace: Tensor,
    *,
    field_map: Tensor | None = None,
    mask_threshold: float = 0.12,
    mask_margin: int = 2,
) -> Preparation:
    """Calibrate on one frame, `(coils, samples)`. A `mask_threshold` of 0 keeps every voxel."""
    coil_maps = estimate_coil_maps(grid, trajectory, kspace)
    readout = trajectory.shifted(echo_time_of(trajectory))
    weighted = kspace * density_compensation(grid, trajectory).to(kspace.real)
    operator = FieldCorrectedNufft(grid, readout, field_map=field_map, coil_maps=coil_maps, tolerance=1e-2)
    magnitude = operator.adjoint(weighted).abs()
    level = typical(magnitude)
    mask = support_mask(magnitude, threshold=mask_threshold, margin=mask_margin)
    return Preparation(coil_maps, mask | (mask_threshold == 0), torch.where(level > 0, level, 1))
