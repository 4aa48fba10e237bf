"""The yarn-ball readout of nMapping (Wong)."""

import math

import torch
from torch import Tensor

from mrdyn.checks import require_positive
from mrdyn.sampling.gradients import time_optimal_trajectory
from mrdyn.sampling.trajectory import Trajectory


def yarn_ball(
    *,
    radius: float = 62.0,
    turns: float = 48.0,
    azimuth_ratio: float = 0.236,
    tilt_ratio: float = 0.0204,
    exponent: float = 0.634,
    echo_time: float = 0.0,
    max_gradient: float = 0.04,
    max_slew: float = 150.0,
    dwell_time: float = 4e-6,
) -> Trajectory:
    """A single 3D shot that winds outwards from the centre; the defaults are the paper's.

    With θ from 0 to 2 pi turns, φ = azimuth_ratio θ, γ = tilt_ratio θ and r = radius (θ / θmax)^exponent,
    the point r (sin φ sin θ, cos φ sin θ, cos θ) is turned by γ about the first axis.

    Args:
        radius: the largest distance from the centre of k-space, in cycles/m.
        turns: how many full turns θ makes.
        azimuth_ratio: φ / θ.
        tilt_ratio: γ / θ.
        exponent: the power of θ with which the radius grows.
        echo_time: the time of the first sample, in s.
        max_gradient: the largest gradient amplitude, in T/m.
        max_slew: the largest slew rate, in T/m/s.
        dwell_time: time between samples, in s.

    Returns:
        The time-optimal samples, in float64 on the CPU.
    """
    require_positive(radius=radius, turns=turns, exponent=exponent)
    progress = torch.linspace(0, 1, max(4000, int(400 * turns)), dtype=torch.float64, device="cpu") ** 1.5
    curve = radius * unit_yarn(progress, turns, azimuth_ratio, tilt_ratio, exponent)
    shot = time_optimal_trajectory(curve, max_gradient=max_gradient, max_slew=max_slew, dwell_time=dwell_time)
    return shot.shifted(-echo_time)


def unit_yarn(
    progress: Tensor,
    turns: float | Tensor,
    azimuth_ratio: float | Tensor,
    tilt_ratio: float | Tensor,
    exponent: float | Tensor,
) -> Tensor:
    """Return the curve of `yarn_ball` for a radius of 1, as `(points, 3)`, at `progress` = θ / θmax."""
    polar = 2 * math.pi * turns * progress
    azimuth = azimuth_ratio * polar
    tilt = tilt_ratio * polar
    across = azimuth.cos() * polar.sin()
    up = polar.cos()
    directions = [
        azimuth.sin() * polar.sin(),
        across * tilt.cos() - up * tilt.sin(),
        across * tilt.sin() + up * tilt.cos(),
    ]
    return torch.stack(directions, 1) * (progress**exponent)[:, None]
