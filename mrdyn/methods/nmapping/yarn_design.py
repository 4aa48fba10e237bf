"""Tune the yarn ball to an atlas."""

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

_SHAPE = ("turns", "azimuth_ratio", "tilt_ratio", "exponent")
_POINTS = 2000
_COARSE_VOXEL = 0.006  # m; a yarn ball resolves nothing finer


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

    The radius is whatever the duration and the hardware limits allow. The landscape is rugged, so the best
    of all iterations is kept, and the paper's shape is returned if it is better still.

    Args:
        grid: 3D.
        labels: whole numbers, `grid.shape`.
        duration: of the readout, in s.
        max_gradient: in T/m.
        max_slew: in T/m/s.
        iterations: of Adam.
        learning_rate: on the logarithm of each parameter.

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

    paper = {name: yarn_ball.__kwdefaults__[name] for name in _SHAPE}  # type: ignore[index]
    with torch.inference_mode(False), torch.enable_grad(), full_precision():
        logs = torch.tensor(list(paper.values()), dtype=torch.float64, device=labels.device).log().requires_grad_()
        optimizer = torch.optim.Adam([logs], learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
        visited = []
        for _ in range(iterations):
            k, shares = _relaxed_design(logs.exp(), duration, **limits)
            encoder = ParcelEncoder(coarse_grid, Trajectory(k, torch.zeros_like(shares)), coarse)
            loss = _condition(encoder.matrix() * shares.sqrt()[:, None]).log()
            visited.append((loss.item(), logs.exp().tolist()))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()

    candidates = [_fit_radius(shape | limits, duration) for shape in (dict(zip(_SHAPE, min(visited)[1])), paper)]
    return min(
        candidates,
        key=lambda design: float(_condition(ParcelEncoder(grid, yarn_ball(**design), labels).matrix())),
    )


def _condition(matrix: Tensor) -> Tensor:
    matrix = matrix.to(torch.complex128)
    eigenvalues = torch.linalg.eigvalsh(matrix.mH @ matrix)
    return (eigenvalues[-1] / eigenvalues[0].clamp_min(1e-14 * eigenvalues[-1])).sqrt()


def _relaxed_design(shape: Tensor, duration: float, max_gradient: float, max_slew: float) -> tuple[Tensor, Tensor]:
    """Points on the curve and the share of time spent at each, if only its turns limited the speed."""
    progress = (torch.arange(_POINTS, dtype=shape.dtype, device=shape.device) + 0.5) / _POINTS
    step = 0.02 / _POINTS
    before, here, after = (unit_yarn(progress + offset, *shape) for offset in (-step, 0, step))
    velocity, acceleration = (after - before) / (2 * step), (after - 2 * here + before) / step**2
    speed = velocity.norm(dim=1)
    turning = torch.linalg.cross(velocity, acceleration).norm(dim=1) / speed
    radius = shape.new_tensor(1.0)
    for _ in range(8):
        pace = torch.maximum(
            (radius * turning / (GYROMAGNETIC_RATIO * max_slew)).sqrt(),
            radius * speed / (GYROMAGNETIC_RATIO * max_gradient),
        )
        # Time grows as the radius to a power between 1/2 and 1, so this converges under either limit.
        radius = radius * (duration / pace.mean()) ** 1.5
    return radius * here, pace / pace.sum()


def _fit_radius(design: dict[str, float], duration: float) -> dict[str, float]:
    """The largest radius whose exact time-optimal design lasts no longer than `duration`."""
    radius = 62.0
    for attempt in range(40):
        ratio = duration / float(yarn_ball(radius=radius, **design).times[-1])
        if 1 <= ratio < 1.001 * math.exp(attempt * 1e-3):
            break
        radius *= (ratio / 1.0003) ** 1.5
    return {"radius": radius} | design
