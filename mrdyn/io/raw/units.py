"""Trajectory units and sample times, for formats that do not fix them."""

import math
from typing import Any

import numpy as np
import torch

from mrdyn.checks import InputError, require_choice, require_seconds
from mrdyn.io.guards import require_modest
from mrdyn.io.raw.options import ReadOptions
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, centre_sample

TRAJECTORY_UNITS = (
    "cycles/m",
    "cycles/cm",
    "cycles/mm",
    "rad/m",
    "cycles/fov",
    "cycles/voxel",
    "rad/voxel",
    "nyquist",
)


def note_overruled(options: ReadOptions, stored: dict[str, Any], notes: list[str]) -> None:
    """Say which of the values `stored` in a file, by option, the options replace."""
    for name, value in stored.items():
        if getattr(options, name) and value:
            notes.append(f"data.{name}={getattr(options, name)} replaces the file's {np.round(value, 9).tolist()}.")


def grid_from(options: ReadOptions, matrix: list[int], fov: list[float]) -> Grid:
    """The grid that the options ask for, else the file's `matrix` and `fov` (m)."""
    matrix, fov = options.matrix or matrix, options.fov or fov
    if not matrix or not fov or not all(matrix) or not all(fov):
        raise InputError(
            "The matrix or field of view is not given; set both, as in data.matrix=[80,80] data.fov=[0.24,0.24]."
        )
    require_modest(matrix)
    return Grid(matrix, fov)


def unit_scale(k: np.ndarray, grid: Grid, unit: str, notes: list[str]) -> np.ndarray:
    """What multiplies `k`, `(samples, dims)`, into cycles/m.

    With `unit` "auto", the unit is the one that takes the trajectory to the edge of the grid's k-space.
    """
    require_choice("data.trajectory_unit", unit, ("auto", *TRAJECTORY_UNITS))
    if not np.isfinite(k).all():
        raise InputError("The trajectory holds NaN or infinite values; export it again.")
    fov, voxel = np.array(grid.fov[: k.shape[1]]), np.array(grid.voxel_size[: k.shape[1]])
    turn, one = 2 * math.pi, np.ones_like(fov)
    factors = (one, 100 * one, 1000 * one, one / turn, 1 / fov, 1 / voxel, 1 / (turn * voxel), 0.5 / voxel)
    scales = dict(zip(TRAJECTORY_UNITS, factors))
    reach = {name: float((2 * np.abs(k).max(0) * scale * voxel).max()) for name, scale in scales.items()}
    if unit != "auto":
        return scales[unit]
    for low, high in ((0.9, 1.06), (0.7, 1.45)):
        fitting = [name for name in scales if low <= reach[name] <= high]
        if fitting and all(np.allclose(scales[name], scales[fitting[0]], rtol=1e-3) for name in fitting):
            notes.append(
                f"The trajectory is read as {fitting[0]}: it then reaches {reach[fitting[0]]:.0%} of the "
                "grid's k-space. Set data.trajectory_unit to overrule this."
            )
            return scales[fitting[0]]
        if fitting:
            break
    verdict = f"it could be in {' or '.join(fitting)}" if fitting else "no usual unit takes that to the grid's edge"
    raise InputError(
        f"The trajectory's unit is ambiguous: it reaches {np.abs(k).max():.4g}, and {verdict}; check "
        f"data.matrix and data.fov, or set data.trajectory_unit to one of {', '.join(TRAJECTORY_UNITS)}."
    )


def echo_times_from(options: ReadOptions, stored: list[float], echoes: int) -> list[float]:
    """The echo times (s) that the options give, else those `stored` in the file."""
    times = options.echo_times or stored[:echoes]
    if len(times) != echoes:
        raise InputError(
            f"The data has {echoes} echo(es) but {len(times) or 'no'} echo times are given; set them in "
            "seconds, as in data.echo_times=[0.03]."
        )
    if not all(time >= 0 for time in times):
        raise InputError(f"The echo times are {times}; set data.echo_times to times from 0 up, in seconds.")
    require_seconds("The echo times", max(times))
    return list(times)


def dwell_time_from(options: ReadOptions, stored: float = 0.0) -> float:
    """The time between samples (s) that the options give, else that `stored` in the file."""
    dwell = options.dwell_time or stored
    if not 0 < dwell < 1e-3:
        cause = f"is {dwell:g} s, which looks like another unit" if dwell else "is not given"
        raise InputError(f"The dwell time {cause}; set it in seconds, as in data.dwell_time=4e-6.")
    return dwell


def timed_shots(shots: list[tuple[np.ndarray, np.ndarray]], echo_time: float) -> Trajectory:
    """Join shots of (k in cycles/m, clock in s), each with `echo_time` where it is nearest the centre."""
    times = [clock - clock[centre_sample(torch.tensor(k), torch.tensor(clock))] + echo_time for k, clock in shots]
    parts = (np.concatenate([k for k, _ in shots]), np.concatenate(times))
    return Trajectory(*(torch.from_numpy(part.astype(np.float64)) for part in parts))
