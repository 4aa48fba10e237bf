"""Tune the shape of the yarn-ball trajectory so that it separates the parcels of an atlas well."""

import math

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_positive, require_trailing
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.physics.precision import full_precision
from mrdyn.sampling.gradients import GYROMAGNETIC_RATIO
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.sampling.yarn import unit_yarn, yarn_ball

_SHAPE_PARAMETERS = ("turns", "azimuth_ratio", "tilt_ratio", "exponent")
_CURVE_POINTS = 2000  # points that stand for the trajectory during the descent
_DIFFERENCE_STEP = 0.02  # of the finite differences along the curve, as a share of the spacing of those points
_COARSE_VOXEL = 0.006  # m; the atlas is thinned to about this voxel size, since a yarn ball resolves nothing finer
_RADIUS_ITERATIONS = 8  # fixed-point steps that scale the approximate design to the duration
_FIRST_RADIUS = 62.0  # cycles/m; the paper's radius, from which the search for the exact one starts
_RADIUS_ATTEMPTS = 40  # most steps of that search


@public
def optimize_yarn_ball(
    grid: Grid,
    labels: Tensor,
    *,
    duration: float = 0.0236,
    max_gradient: float = 0.04,
    max_slew: float = 150.0,
    iterations: int = 60,
    learning_rate: float = 0.02,
) -> dict[str, float]:
    """Lower the encoding's condition number by gradient descent on the yarn ball's shape.

    The radius is whatever the duration and the hardware limits allow. The cost has many local minima, so the best
    of all iterations is kept, and the paper's shape is returned if it is better still.

    Args:
        grid: the atlas's grid, which must be 3D.
        labels: the atlas, as whole numbers, `grid.shape`.
        duration: the length of the readout, in s.
        max_gradient: in T/m.
        max_slew: in T/m/s.
        iterations: the number of Adam steps.
        learning_rate: Adam's step size, on the logarithm of each parameter.

    Returns:
        Keyword arguments for `yarn_ball`.
    """
    require_positive(duration=duration, iterations=iterations, learning_rate=learning_rate)
    require_trailing("labels", labels, grid.shape, "the grid")
    if grid.ndim != 3 or labels.ndim != 3:
        raise InputError("A yarn ball is tuned to a 3D atlas of whole numbers; give a 3D grid and labels.")
    limits = {"max_gradient": max_gradient, "max_slew": max_slew}
    strides = [max(1, round(_COARSE_VOXEL / size)) for size in grid.voxel_size]
    coarse = labels[tuple(slice(None, None, stride) for stride in strides)]
    coarse_grid = Grid(
        coarse.shape, [n * stride * size for n, stride, size in zip(coarse.shape, strides, grid.voxel_size)]
    )

    paper = {name: yarn_ball.__kwdefaults__[name] for name in _SHAPE_PARAMETERS}  # type: ignore[index]
    with torch.inference_mode(False), torch.enable_grad(), full_precision():
        log_shape = torch.tensor(list(paper.values()), dtype=torch.float64, device=labels.device).log().requires_grad_()
        optimizer = torch.optim.Adam([log_shape], learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
        visited = []
        for _ in range(iterations):
            k, time_shares = _relaxed_design(log_shape.exp(), duration, **limits)
            encoder = ParcelEncoder(coarse_grid, Trajectory(k, torch.zeros_like(time_shares)), coarse)
            loss = _condition_number(encoder.matrix() * time_shares.sqrt()[:, None]).log()
            visited.append((loss.item(), log_shape.exp().tolist()))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()

    best = dict(zip(_SHAPE_PARAMETERS, min(visited)[1]))
    candidates = [_fit_radius(shape | limits, duration) for shape in (best, paper)]
    return min(
        candidates,
        key=lambda design: float(_condition_number(ParcelEncoder(grid, yarn_ball(**design), labels).matrix())),
    )


def _condition_number(matrix: Tensor) -> Tensor:
    matrix = matrix.to(torch.complex128)
    eigenvalues = torch.linalg.eigvalsh(matrix.mH @ matrix)
    return (eigenvalues[-1] / eigenvalues[0].clamp_min(1e-14 * eigenvalues[-1])).sqrt()


def _relaxed_design(shape: Tensor, duration: float, max_gradient: float, max_slew: float) -> tuple[Tensor, Tensor]:
    """Approximate the design differentiably, as if only the gradient limit and the curve's bends limited the speed.

    Returns points on the curve, `(points, 3)` in cycles/m, and the share of the readout time spent at each.
    """
    progress = (torch.arange(_CURVE_POINTS, dtype=shape.dtype, device=shape.device) + 0.5) / _CURVE_POINTS
    step = _DIFFERENCE_STEP / _CURVE_POINTS
    before, here, after = (unit_yarn(progress + offset, *shape) for offset in (-step, 0, step))
    velocity, acceleration = (after - before) / (2 * step), (after - 2 * here + before) / step**2
    speed = velocity.norm(dim=1)
    normal_acceleration = torch.linalg.cross(velocity, acceleration).norm(dim=1) / speed
    radius = shape.new_tensor(1.0)
    for _ in range(_RADIUS_ITERATIONS):
        # The pace is the time per unit of progress, under the slew limit or the gradient limit.
        pace = torch.maximum(
            (radius * normal_acceleration / (GYROMAGNETIC_RATIO * max_slew)).sqrt(),
            radius * speed / (GYROMAGNETIC_RATIO * max_gradient),
        )
        # Time grows as the radius to a power between 1/2 and 1, so this converges under either limit.
        radius = radius * (duration / pace.mean()) ** 1.5
    return radius * here, pace / pace.sum()


def _fit_radius(design: dict[str, float], duration: float) -> dict[str, float]:
    """Add to `design` the largest radius whose exact time-optimal readout lasts no longer than `duration`."""
    radius = _FIRST_RADIUS
    for attempt in range(_RADIUS_ATTEMPTS):
        ratio = duration / float(yarn_ball(radius=radius, **design).times[-1])
        # The readout may end 0.1% early, and a further 0.1% with each attempt. The update aims at 0.03% early.
        if 1 <= ratio < 1.001 * math.exp(attempt * 1e-3):
            break
        radius *= (ratio / 1.0003) ** 1.5
    return {"radius": radius} | design
