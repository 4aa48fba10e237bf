"""What all frames of a slice share: how fully it is sampled, a first look at it, and its noise."""

import torch
from torch import Tensor

from mrdyn.calibration.density import density_weights
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.regularization import Regularization

_UNFOLDING = Regularization(weight=0.01, tolerance=2e-3, max_iterations=30)
_FULL = 0.85  # share of the cells of k-space


def _sampled_share(grid: Grid, k: Tensor, radius: float) -> float:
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
    return _sampled_share(grid, k, 0.8 * reach if radius is None else radius) < _FULL


def is_cartesian(grid: Grid, k: Tensor) -> bool:
    """Whether the samples lie on the grid's own lines of k-space, along all axes but one."""
    cycles = k.detach().flatten(0, -2) * k.new_tensor(grid.fov)
    turns = torch.exp(2j * torch.pi * cycles).mean(0).abs()
    return int((turns > 0.9).sum()) >= grid.ndim - 1


def quick_look(
    grid: Grid,
    trajectory: Trajectory,
    kspace: Tensor,
    coil_maps: Tensor,
    field_map: Tensor | None,
    cache: OperatorCache,
) -> Tensor:
    """A rough image of each slice, `(slices, coils, samples)`, over the whole grid; unfolded if it has to be."""
    readout = trajectory.shifted(echo_time_of(trajectory))
    operator = cache.operator(grid, readout, field_map=field_map, coil_maps=coil_maps, tolerance=1e-2)
    if coil_maps.shape[1] > 1 and is_undersampled(grid, trajectory.k):
        return _UNFOLDING.solve(operator, kspace).value
    power = squared_magnitude(coil_maps).sum(1)
    weighted = kspace * density_weights(grid, trajectory, cache).to(kspace.real)
    return operator.adjoint(weighted) / power.clamp_min(1e-2 * typical(power, grid.ndim))


def relative_noise(grid: Grid, k: Tensor, kspace: Tensor, intensity_scale: Tensor) -> Tensor:
    """The noise of an image from `(coils, samples)`, as a share of its `intensity_scale`.

    Far from the centre of k-space, the coils' middling principal component is noise.
    """
    outer = kspace[:, k.norm(dim=1).argsort()[-len(k) // 4 :]] / intensity_scale
    outer = outer.to(torch.complex128)
    variance = torch.linalg.eigvalsh(outer @ outer.mH / outer.shape[1]).median()
    return (variance * grid.size / len(k)).clamp_min(0).sqrt().to(intensity_scale.dtype)
