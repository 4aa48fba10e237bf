"""Archimedean spirals."""

import math

import torch

from mrdyn.checks import InputError, public, require_choice, require_positive, require_seconds
from mrdyn.sampling.gradients import time_optimal_trajectory
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory


@public
def spiral(
    grid: Grid,
    *,
    direction: str = "out",
    echo_time: float | None = None,
    shots: int = 1,
    undersampling: float = 1.0,
    max_gradient: float = 0.04,
    max_slew: float = 180.0,
    dwell_time: float = 4e-6,
) -> Trajectory:
    """The fastest spiral that covers the disc (or ellipse) inscribed in a 2D grid's k-space.

    Args:
        grid: a 2D grid.
        direction: "out" starts at the centre of k-space, "in" ends there.
        echo_time: when the centre is sampled, in s. By default the readout starts at t = 0.
        shots: interleaves, each after its own excitation.
        undersampling: distance between turns in units of 1 / fov.
        max_gradient: the largest gradient amplitude, in T/m.
        max_slew: the largest slew rate, in T/m/s.
        dwell_time: time between samples, in s.

    Returns:
        The shots one after another, in float64 on the CPU.
    """
    require_choice("direction", direction, ("in", "out"))
    require_positive(shots=shots, undersampling=undersampling)
    if grid.ndim != 2:
        raise InputError("A spiral needs a 2D grid; for 3D use yarn_ball or stack spirals in a Trajectory.")
    radii = torch.tensor([0.5 / step for step in grid.voxel_size], dtype=torch.float64, device="cpu")
    radius = float(radii.max())
    turns = radius * max(grid.fov) / (shots * undersampling)
    # Points crowd towards the centre, where the curve bends most.
    progress = torch.linspace(0, 1, max(4000, int(400 * turns)), dtype=torch.float64, device="cpu") ** 1.5
    curve = torch.view_as_real(torch.polar(radius * progress, 2 * math.pi * turns * progress))
    shot = time_optimal_trajectory(curve, max_gradient=max_gradient, max_slew=max_slew, dwell_time=dwell_time)

    k = torch.view_as_complex(shot.k.contiguous())
    time_to_centre = 0.0
    if direction == "in":
        k = k.flip(0)
        time_to_centre = float(shot.times[-1])
    echo_time = time_to_centre if echo_time is None else echo_time
    require_seconds("Echo times", echo_time)
    if echo_time < time_to_centre:
        raise InputError(
            f"This spiral needs {time_to_centre * 1e3:.1f} ms to reach the centre, "
            f"more than echo_time={echo_time} s; use a later echo, more shots or a higher max_slew."
        )
    angles = [2 * math.pi * index / shots for index in range(shots)]
    rotated = torch.cat([k * complex(math.cos(angle), math.sin(angle)) for angle in angles])
    times = (shot.times + (echo_time - time_to_centre)).repeat(shots)
    # Squeezing one axis of a round spiral lowers its gradient and slew, so the limits still hold.
    return Trajectory(torch.view_as_real(rotated) * radii / radius, times)
