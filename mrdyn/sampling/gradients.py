"""Time-optimal gradient waveforms for a k-space curve (Lustig, Kim and Pauly, IEEE TMI 2008)."""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite, require_positive
from mrdyn.sampling.trajectory import Trajectory

GYROMAGNETIC_RATIO = 42.577478e6  # Hz/T, hydrogen
_STEPS = 20_000  # fewest integration steps along a curve


@public
def time_optimal_trajectory(
    curve: Tensor, *, max_gradient: float = 0.04, max_slew: float = 150.0, dwell_time: float = 4e-6
) -> Trajectory:
    """Traverse a curve from rest as fast as the gradient system allows.

    Both limits hold for the length of the vector, so the result may be rotated freely. The design
    runs on the host and is not differentiable; a curve that requires gradients is refused.

    Args:
        curve: `(points, dims)` in cycles/m, joined by a cubic spline.
        max_gradient: in T/m.
        max_slew: in T/m/s.
        dwell_time: time between samples, in s.

    Returns:
        The samples, on the device and in the precision of `curve`; times start at 0.
    """
    require_positive(max_gradient=max_gradient, max_slew=max_slew, dwell_time=dwell_time)
    if max_gradient > 1 or dwell_time > 1e-3:
        raise InputError(f"max_gradient={max_gradient}, dwell_time={dwell_time}: give them in T/m and s.")
    if curve.requires_grad:
        raise InputError("time_optimal_trajectory has no derivative; pass curve.detach().")
    require_finite("The curve", curve)
    path = _by_arc_length(curve.cpu().double().numpy())
    arc = np.interp(np.linspace(0, len(path.x) - 1, max(_STEPS, len(path.x))), range(len(path.x)), path.x)
    speed = _fastest_speed(path, arc, GYROMAGNETIC_RATIO * max_gradient, GYROMAGNETIC_RATIO * max_slew)

    # Within a step the acceleration along the curve is constant.
    durations = 2 * np.diff(arc) / (speed[1:] + speed[:-1])
    starts = np.concatenate([[0], np.cumsum(durations)])
    acceleration = np.diff(speed) / durations

    # The limits hold at the integration steps, but the sampled waveform may still exceed them, so it is slowed down
    # until it does not.
    stretch = 1.0
    while True:
        count = max(3, math.ceil(starts[-1] * stretch / dwell_time) + 1)
        clock = np.linspace(0, starts[-1], count)
        step = np.clip(np.searchsorted(starts, clock, side="right") - 1, 0, len(durations) - 1)
        elapsed = clock - starts[step]
        k = torch.from_numpy(path(arc[step] + speed[step] * elapsed + acceleration[step] * elapsed**2 / 2))
        gradient, slew = (float(part.norm(dim=1).max()) for part in waveforms(k, dwell_time))
        excess = max(gradient / max_gradient, math.sqrt(slew / max_slew))
        if excess <= 1:
            times = torch.arange(count, dtype=curve.dtype, device=curve.device) * dwell_time
            return Trajectory(k.to(curve), times)
        stretch *= excess * 1.0001


def waveforms(k: Tensor, dwell_time: float) -> tuple[Tensor, Tensor]:
    """Return the gradient (T/m) and slew rate (T/m/s), each `(samples - 1, dims)`, of a shot that starts from rest."""
    gradient = k.diff(dim=0) / (GYROMAGNETIC_RATIO * dwell_time)
    return gradient, gradient.diff(dim=0, prepend=torch.zeros_like(gradient[:1])) / dwell_time


def _by_arc_length(points: np.ndarray) -> CubicSpline:
    """Return a cubic spline through `points`, `(points, dims)`, whose parameter is the arc length."""
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"The curve has shape {points.shape}; give it as (points, 2) or (points, 3).")
    chords = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if not chords.any():
        raise InputError("The curve has no length; give at least two different points.")
    knots = np.concatenate([[0], np.cumsum(chords[chords > 0])])
    rough = CubicSpline(knots, points[np.concatenate([[True], chords > 0])])
    # Chords equal arc lengths only once the points are dense.
    fine = rough(np.interp(np.linspace(0, len(knots) - 1, max(_STEPS, len(knots))), range(len(knots)), knots))
    return CubicSpline(np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(fine, axis=0), axis=1))]), fine)


def _fastest_speed(path: CubicSpline, arc: np.ndarray, max_speed: float, max_acceleration: float) -> np.ndarray:
    """Return the highest speed through k-space, in cycles/m/s, at each arc length in `arc`.

    A forward sweep limits the acceleration and a backward sweep the braking. Both use only the part of the slew rate
    that following the curve's bends leaves over.
    """
    curvature = np.linalg.norm(path(arc, 2), axis=1)
    squared = np.minimum(max_speed**2, max_acceleration / np.maximum(curvature, 1e-30)).tolist()
    squared[0] = 0.0
    bends = curvature.tolist()
    steps = np.diff(arc).tolist()
    forwards = ((index, index + 1) for index in range(len(steps)))
    backwards = ((index + 1, index) for index in reversed(range(len(steps))))
    for sweep in (forwards, backwards):
        for here, there in sweep:
            # Solve (gain / (2 step))² + (bend · (squared + gain))² = max_acceleration² for the gain in squared speed.
            # Taking the bend at the new speed keeps the step within the limit and free of chatter.
            along = 0.25 / steps[min(here, there)] ** 2
            across = max(bends[here], bends[there]) ** 2
            room = (along + across) * max_acceleration**2 - along * across * squared[here] ** 2
            reached = (along * squared[here] + math.sqrt(max(room, 0.0))) / (along + across)
            squared[there] = min(squared[there], reached)
    return np.sqrt(squared)
