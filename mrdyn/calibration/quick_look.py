"""Quick estimates that hold for all frames of a slice: how fully it is sampled, a rough image, and its noise."""

import torch
from torch import Tensor

from mrdyn.calibration.density import density_weights
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.regularization import Regularization

_SENSE_SOLVER = Regularization(weight=0.01, tolerance=2e-3, max_iterations=30)
_FULLY_SAMPLED_SHARE = 0.85  # k-space is undersampled if a smaller share of its cells holds a sample
_JUDGED_EXTENT = 0.8  # the share of the largest k within which sampling is judged by default
_LEAST_ALIGNMENT = 0.9  # samples lie on the grid along an axis if the mean of exp(i 2 pi k fov) is larger than this


def _sampled_share(grid: Grid, k: Tensor, radius: float) -> float:
    """Return the share of the k-space cells within `radius` cells of the centre that hold a sample.

    A cell is 1 / fov wide.
    """
    cycles = k.detach().flatten(0, -2).cpu() * torch.tensor(grid.fov, device="cpu")
    radii = cycles.abs().amax(0).clamp(0.5, radius)
    # Plain rounding would put lines that lie half a cell off the grid into every other cell; this offset does not.
    cells = (cycles + 0.3).floor()
    sampled_cells = cells[(cells / radii).norm(dim=1) <= 1].unique(dim=0)
    axes = [torch.arange(-int(extent), int(extent) + 1, device="cpu") for extent in radii]
    return len(sampled_cells) / int(((torch.cartesian_prod(*axes) / radii).norm(dim=1) <= 1).sum())


def is_undersampled(grid: Grid, k: Tensor, radius: float | None = None) -> bool:
    """Return whether the samples leave gaps within `radius` cells, each 1 / fov wide, of the centre of k-space.

    By default, the radius covers most of the k-space that the samples reach.
    """
    reach = float((k.detach().abs().flatten(0, -2).amax(0) * k.new_tensor(grid.fov)).max())
    return _sampled_share(grid, k, _JUDGED_EXTENT * reach if radius is None else radius) < _FULLY_SAMPLED_SHARE


def is_cartesian(grid: Grid, k: Tensor) -> bool:
    """Return whether the samples lie on the grid's own lines of k-space along all axes, or all but one."""
    cycles = k.detach().flatten(0, -2) * k.new_tensor(grid.fov)
    alignment = torch.exp(2j * torch.pi * cycles).mean(0).abs()
    return int((alignment > _LEAST_ALIGNMENT).sum()) >= grid.ndim - 1


def quick_look(
    grid: Grid,
    trajectory: Trajectory,
    kspace: Tensor,
    coil_maps: Tensor,
    field_map: Tensor | None,
    cache: OperatorCache,
) -> Tensor:
    """Reconstruct rough, unmasked images, `(slices, *grid.shape)`, from k-space, `(slices, coils, samples)`.

    Undersampled data from several coils are unfolded by SENSE. All else gets the density-compensated adjoint.
    """
    readout = trajectory.shifted(echo_time_of(trajectory))
    operator = cache.operator(grid, readout, field_map=field_map, coil_maps=coil_maps, tolerance=1e-2)
    if coil_maps.shape[1] > 1 and is_undersampled(grid, trajectory.k):
        return _SENSE_SOLVER.solve(operator, kspace).value
    power = squared_magnitude(coil_maps).sum(1)
    weighted = kspace * density_weights(grid, trajectory, cache).to(kspace.real)
    return operator.adjoint(weighted) / power.clamp_min(1e-2 * typical(power, grid.ndim))


def relative_noise(grid: Grid, k: Tensor, kspace: Tensor, intensity_scale: Tensor) -> Tensor:
    """Estimate an image's noise from its k-space, `(coils, samples)`, as a share of its `intensity_scale`.

    In the outermost quarter of the samples, the median eigenvalue of the coils' covariance is taken as the noise
    variance, because the signal there lies in the few strongest components.
    """
    outer = kspace[:, k.norm(dim=1).argsort()[-len(k) // 4 :]] / intensity_scale
    outer = outer.to(torch.complex128)
    variance = torch.linalg.eigvalsh(outer @ outer.mH / outer.shape[1]).median()
    return (variance * grid.size / len(k)).clamp_min(0).sqrt().to(intensity_scale.dtype)
