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
        radius: in cycles/m.
        turns: of θ.
        azimuth_ratio: φ / θ.
        tilt_ratio: γ / θ.
        exponent: of the radius' growth.
        echo_time: of the first sample, in s.
        max_gradient: in T/m.
        max_slew: in T/m/s.
        dwell_time: time between samples, in s.

    Returns:
        The time-optimal samples, in float64 on the CPU.
    """
    require_positive(radius=radius, turns=turns, exponent=exponent)
    progress = torch.linspace(0, 1, max(4000, int(400 * turns)), dtype=torch.float64, device="cpu") ** 1.5
    curve = radius * unit_yarn(progress, turns, azimuth_ratio, tilt_ratio, exponent)
    return time_optimal_trajectory(curve, max_gradient=max_gradient, max_slew=max_slew, dwell_time=dwell_time).shifted(
        -echo_time
    )


def unit_yarn(
    progress: Tensor,
    turns: float | Tensor,
    azimuth_ratio: float | Tensor,
    tilt_ratio: float | Tensor,
    exponent: float | Tensor,
) -> Tensor:
    """The curve of radius 1 at `progress` = θ / θmax, `(points, 3)`."""
    polar = 2 * math.pi * turns * progress
    azimuth, tilt = azimuth_ratio * polar, tilt_ratio * polar
    across, up = azimuth.cos() * polar.sin(), polar.cos()
    directions = [
        azimuth.sin() * polar.sin(),
        across * tilt.cos() - up * tilt.sin(),
        across * tilt.sin() + up * tilt.cos(),
    ]
    return torch.stack(directions, 1) * (progress**exponent)[:, None]
