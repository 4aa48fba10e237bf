"""Trajectory units and sample times, for formats that do not fix them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mrdyn.checks import InputError, require_choice, require_seconds
from mrdyn.io.guards import require_modest
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.remarks import MissingSettingsError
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


def overruled(options: ReadOptions, stored: dict[str, Any]) -> list[str]:
    """A note for each of the values `stored` in a file, by option, that the options replace."""
    return [
        f"data.{name}={getattr(options, name)} replaces the file's {np.round(value, 9).tolist()}."
        for name, value in stored.items()
        if getattr(options, name) and value
    ]


def grid_from(options: ReadOptions, matrix: list[int], fov: list[float]) -> Grid:
    """The grid that the options ask for, else the file's `matrix` and `fov` (m)."""
    matrix, fov = options.matrix or matrix, options.fov or fov
    if not matrix or not fov or not all(matrix) or not all(fov):
        needed = ["data.matrix=[NX,NY]"] * (not matrix or not all(matrix)) + ["data.fov=[X,Y]"] * (
            not fov or not all(fov)
        )
        raise MissingSettingsError("The matrix or field of view is not given", needed)
    require_modest(matrix)
    return Grid(matrix, fov)


def unit_scale(k: np.ndarray, grids: Sequence[Grid], unit: str) -> tuple[np.ndarray, list[str]]:
    """What multiplies `k`, `(samples, dims)`, into cycles/m, and a note if that was a choice.

    With `unit` "auto", the unit is the one that takes the trajectory to the edge of the k-space of the first
    of `grids` for which there is one.
    """
    require_choice("data.trajectory_unit", unit, ("auto", *TRAJECTORY_UNITS))
    if not np.isfinite(k).all():
        raise InputError("The trajectory holds NaN or infinite values; export it again.")
    fitting: list[str] = []
    for (low, high), grid in itertools.product(((0.9, 1.06), (0.7, 1.45)), grids):
        fov, voxel = np.array(grid.fov[: k.shape[1]]), np.array(grid.voxel_size[: k.shape[1]])
        turn, one = 2 * math.pi, np.ones_like(fov)
        factors = (one, 100 * one, 1000 * one, one / turn, 1 / fov, 1 / voxel, 1 / (turn * voxel), 0.5 / voxel)
        scales = dict(zip(TRAJECTORY_UNITS, factors))
        if unit != "auto":
            return scales[unit], []
        reach = {name: float((2 * np.abs(k).max(0) * scale * voxel).max()) for name, scale in scales.items()}
        fitting = sorted(
            (name for name in scales if low <= reach[name] <= high), key=lambda n: round(abs(reach[n] - 1), 6)
        )
        if fitting and all(np.allclose(scales[name], scales[fitting[0]], rtol=0.01) for name in fitting):
            return scales[fitting[0]], [
                f"The trajectory is read as {fitting[0]}: it then reaches {reach[fitting[0]]:.0%} of the "
                "grid's k-space. Set data.trajectory_unit to overrule this."
            ]
        if fitting:
            break
    verdict = f"it could be in {' or '.join(fitting)}" if fitting else "no usual unit takes that to the grid's edge"
    raise MissingSettingsError(
        f"The trajectory's unit is ambiguous: it reaches {np.abs(k).max():.4g}, and {verdict} "
        "(are data.matrix and data.fov right?)",
        [f"data.trajectory_unit={'|'.join(fitting or TRAJECTORY_UNITS)}"],
    )


class Timing(NamedTuple):
    """The times of a scan in s, with placeholders for those that are `missing`, which lists their settings."""

    echo_times: list[float]
    dwell_time: float
    echo_spacing: float
    missing: list[str]


def timing_from(
    options: ReadOptions,
    echoes: int,
    *,
    is_epi: bool,
    echo_times: Sequence[float] = (),
    dwell_time: float = 0.0,
    echo_spacing: float = 0.0,
) -> Timing:
    """The times that the options give, else those of the file. Only a field or decay needs them."""
    times = list(options.echo_times or echo_times[:echoes])
    if options.echo_times and len(times) != echoes:
        raise InputError(
            f"The data has {echoes} echo(es) but {len(times)} echo times are given; set one for each in "
            "seconds, as in data.echo_times=[0.03]."
        )
    if not all(time >= 0 for time in times):
        raise InputError(f"The echo times are {times}; set data.echo_times to times from 0 up, in seconds.")
    require_seconds("The echo times", max(times, default=0))
    dwell, spacing = options.dwell_time or dwell_time, options.echo_spacing or echo_spacing
    has_dwell, has_spacing = 0 < dwell < 1e-3, 0 < abs(spacing) < 0.02
    if (options.dwell_time and not has_dwell) or (options.echo_spacing and not has_spacing):
        raise InputError(
            "The dwell time or echo spacing looks like another unit; set it in seconds, as in data.dwell_time=4e-6."
        )
    known = {
        f"data.echo_times=[{','.join(['SECONDS'] * echoes)}]": len(times) == echoes,
        "data.dwell_time=SECONDS": has_dwell,
        "data.echo_spacing=SECONDS": has_spacing or not is_epi,
    }
    return Timing(
        times if len(times) == echoes else [0.0] * echoes,
        dwell if has_dwell else 1e-7,
        spacing if has_spacing else 1e-3,
        [setting for setting, is_known in known.items() if not is_known],
    )


def timed_shots(shots: list[tuple[np.ndarray, np.ndarray]], echo_time: float, *, in_step: bool = False) -> Trajectory:
    """Join shots of (k in cycles/m, clock in s), each with `echo_time` where it is nearest the centre.

    Shots that are `in_step`, as the interleaves of EPI are, share the timing of the one that comes nearest.
    """
    # An axis that is encoded once for the whole shot says nothing about when its echo comes.
    paths = [k * (np.ptp(k, axis=0) > 1e-6 * np.ptp(k, axis=0).max()) for k, _ in shots]
    centres = [int(centre_sample(torch.tensor(path), torch.tensor(clock))) for path, (_, clock) in zip(paths, shots)]
    origins = [clock[centre] for (_, clock), centre in zip(shots, centres)]
    if in_step:
        origins = [origins[np.argmin([np.linalg.norm(path[centre]) for path, centre in zip(paths, centres)])]] * len(
            shots
        )
    times = [clock - origin + echo_time for (_, clock), origin in zip(shots, origins)]
    parts = (np.concatenate([k for k, _ in shots]), np.concatenate(times))
    return Trajectory(*(torch.from_numpy(part.astype(np.float64)) for part in parts))
