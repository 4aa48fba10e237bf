"""Density compensation, for quick images that need no iterative solve."""

import torch
from torch import Tensor

from mrdyn.checks import public
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, require_match

_ITERATIONS = 12  # rounds of Pipe and Menon's fixed-point update


@public
def density_compensation(grid: Grid, trajectory: Trajectory) -> Tensor:
    """Return weights w, `(..., samples)`, such that `A.adjoint(w[..., None, :] * y)` is roughly the image.

    The method is Pipe and Menon's. A fully sampled Cartesian grid has weights of 1. The weights have the device and
    precision of `trajectory.k`.
    """
    return density_weights(grid, trajectory, OperatorCache())


def density_weights(grid: Grid, trajectory: Trajectory, cache: OperatorCache) -> Tensor:
    """Return the weights of `density_compensation`, taking the NUFFT from `cache`."""
    require_match(grid, trajectory)
    k = trajectory.k
    doubled = Grid([2 * size for size in grid.shape], [2 * length for length in grid.fov])
    operator = cache.operator(doubled, Trajectory(k, torch.zeros_like(k[..., 0])), tolerance=2e-4)
    # A triangular window on the image convolves k-space with a non-negative kernel that is about 1 / fov wide.
    offsets = doubled.coordinates(device=k.device, dtype=k.dtype) / k.new_tensor(grid.fov)
    window = (1 - offsets.abs()).prod(-1) * 2**grid.ndim
    weights = torch.ones_like(k[..., None, :, 0])
    for _ in range(_ITERATIONS):
        weights = weights / operator(window * operator.adjoint(weights)).abs()
    return weights[..., 0, :]
