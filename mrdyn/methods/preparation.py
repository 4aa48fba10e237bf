"""What all frames of a slice share: the support and the level of the image."""

import torch
from torch import Tensor

from mrdyn.calibration.density import density_compensation
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.scaling import Regularization, typical

_UNFOLDING = Regularization(weight=0.01, tolerance=2e-3, max_iterations=30)
_FULL = 0.85  # share of the cells of k-space


def sampled_share(grid: Grid, k: Tensor, radius: float) -> float:
    """The share of the cells of k-space, 1 / fov wide, that hold a sample, within `radius` cells of the centre."""
    cycles = k.detach().flatten(0, -2).cpu() * torch.tensor(grid.fov, device="cpu")
    radii = cycles.abs().amax(0).clamp(0.5, radius)
    # Lines that lie half a cell off the grid must not fall into every other one.
    cells = (cycles + 0.3).floor()
    held = cells[(cells / radii).norm(dim=1) <= 1].unique(dim=0)
    axes = [torch.arange(-int(extent), int(extent) + 1, device="cpu") for extent in radii]
    return len(held) / int(((torch.cartesian_prod(*axes) / radii).norm(dim=1) <= 1).sum())


def is_undersampled(grid: Grid, k: Tensor, radius: float | None = None) -> bool:
    """Whether samples leave gaps within `radius` cells of the centre; by default, in most of the k-space they reach."""
    reach = float((k.detach().abs().flatten(0, -2).amax(0) * k.new_tensor(grid.fov)).max())
    return sampled_share(grid, k, 0.8 * reach if radius is None else radius) < _FULL


def quick_look(
    grid: Grid, trajectory: Trajectory, kspace: Tensor, coil_maps: Tensor, field_map: Tensor | None
) -> Tensor:
    """A rough image of one frame, `(coils, samples)`, over the whole grid; unfolded if it has to be."""
    readout = trajectory.shifted(echo_time_of(trajectory))
    operator = FieldCorrectedNufft(grid, readout, field_map=field_map, coil_maps=coil_maps, tolerance=1e-2)
    if len(coil_maps) > 1 and is_undersampled(grid, trajectory.k):
        return _UNFOLDING.solve(operator, kspace).value
    power = squared_magnitude(coil_maps).sum(0)
    weighted = kspace * density_compensation(grid, trajectory).to(kspace.real)
    return operator.adjoint(weighted) / power.clamp_min(1e-2 * typical(power))
