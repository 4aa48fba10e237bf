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


# The ranges, as shares of the grid's k-space, in which a trajectory counts as reaching the edge. The wide one is
# tried only if no unit fits the narrow one.
_REACH_RANGES = ((0.9, 1.06), (0.7, 1.45))
_SAME_UNIT_TOLERANCE = 0.01  # relative difference up to which two units that both fit count as the same
LONGEST_DWELL_TIME = 1e-3  # s; a dwell time must be shorter, or it is probably in another unit
_LONGEST_ECHO_SPACING = 0.02  # s; an echo spacing must be shorter, or it is probably in another unit
_PLACEHOLDER_DWELL_TIME = 1e-7  # s; used where the dwell time is unknown
_PLACEHOLDER_ECHO_SPACING = 1e-3  # s; used where the echo spacing is unknown
_CONSTANT_AXIS_EXTENT = 1e-6  # k is constant along an axis where it spans at most this share of its widest extent


def overruled(options: ReadOptions, stored: dict[str, Any]) -> list[str]:
    """Return a note for each of the file's values that an option replaces. `stored` holds them by option name."""
    return [
        f"data.{name}={getattr(options, name)} replaces the file's {np.round(value, 9).tolist()}."
        for name, value in stored.items()
        if getattr(options, name) and value
    ]


def grid_from(options: ReadOptions, matrix: list[int], fov: list[float]) -> Grid:
    """Return the grid that the options ask for, with the file's `matrix` and `fov` (m) for what they leave unset."""
    matrix = options.matrix or matrix
    fov = options.fov or fov
    needed = []
    if not matrix or not all(matrix):
        needed.append("data.matrix=[NX,NY]")
    if not fov or not all(fov):
        needed.append("data.fov=[X,Y]")
    if needed:
        raise MissingSettingsError("The matrix or field of view is not given", needed)
    require_modest(matrix)
    return Grid(matrix, fov)


def unit_scale(k: np.ndarray, grids: Sequence[Grid], unit: str) -> tuple[np.ndarray, list[str]]:
    """Return the factors, `(dims,)`, that convert `k`, `(samples, dims)`, to cycles/m, and a note if they were chosen.

    With `unit` "auto", the unit is the one in which the trajectory reaches the edge of a grid's k-space. The `grids`
    are tried in order, and the first for which any unit fits decides.
    """
    require_choice("data.trajectory_unit", unit, ("auto", *TRAJECTORY_UNITS))
    if not np.isfinite(k).all():
        raise InputError("The trajectory holds NaN or infinite values; export it again.")
    fitting: list[str] = []
    for (low, high), grid in itertools.product(_REACH_RANGES, grids):
        fov = np.array(grid.fov[: k.shape[1]])
        voxel = np.array(grid.voxel_size[: k.shape[1]])
        turn = 2 * math.pi
        one = np.ones_like(fov)
        factors = (one, 100 * one, 1000 * one, one / turn, 1 / fov, 1 / voxel, 1 / (turn * voxel), 0.5 / voxel)
        scales = dict(zip(TRAJECTORY_UNITS, factors))
        if unit != "auto":
            return scales[unit], []
        reach = {name: float((2 * np.abs(k).max(0) * scale * voxel).max()) for name, scale in scales.items()}
        fitting = sorted(
            (name for name in scales if low <= reach[name] <= high), key=lambda n: round(abs(reach[n] - 1), 6)
        )
        if fitting and all(
            np.allclose(scales[name], scales[fitting[0]], rtol=_SAME_UNIT_TOLERANCE) for name in fitting
        ):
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
    """The times of a scan in s. Unknown ones hold placeholders, and `missing` lists the settings that give them."""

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
    """Return the timing that the options give, with the file's times (s) for what they leave unset.

    An unknown time is no error here, since only a model of off-resonance or decay needs the times.
    """
    times = list(options.echo_times or echo_times[:echoes])
    if options.echo_times and len(times) != echoes:
        raise InputError(
            f"The data has {echoes} echo(es) but {len(times)} echo times are given; set one for each in "
            "seconds, as in data.echo_times=[0.03]."
        )
    if not all(time >= 0 for time in times):
        raise InputError(f"The echo times are {times}; set data.echo_times to times from 0 up, in seconds.")
    require_seconds("The echo times", max(times, default=0))
    dwell = options.dwell_time or dwell_time
    spacing = options.echo_spacing or echo_spacing
    has_dwell = 0 < dwell < LONGEST_DWELL_TIME
    has_spacing = 0 < abs(spacing) < _LONGEST_ECHO_SPACING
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
        dwell if has_dwell else _PLACEHOLDER_DWELL_TIME,
        spacing if has_spacing else _PLACEHOLDER_ECHO_SPACING,
        [setting for setting, is_known in known.items() if not is_known],
    )


def timed_shots(shots: list[tuple[np.ndarray, np.ndarray]], echo_time: float, *, in_step: bool = False) -> Trajectory:
    """Join shots into one trajectory, with times since excitation.

    Each shot is a pair of k, `(samples, dims)` in cycles/m, and sample times in s from any origin. Its times are
    shifted so that `echo_time` falls where it is nearest the centre of k-space. Shots that are `in_step`, as the
    interleaves of EPI are, all get the shift of the one that comes nearest.
    """
    # An axis that is encoded once for the whole shot says nothing about when its echo comes.
    paths = [k * (np.ptp(k, axis=0) > _CONSTANT_AXIS_EXTENT * np.ptp(k, axis=0).max()) for k, _ in shots]
    centres = [int(centre_sample(torch.tensor(path), torch.tensor(clock))) for path, (_, clock) in zip(paths, shots)]
    origins = [clock[centre] for (_, clock), centre in zip(shots, centres)]
    if in_step:
        nearest = np.argmin([np.linalg.norm(path[centre]) for path, centre in zip(paths, centres)])
        origins = [origins[nearest]] * len(shots)
    times = [clock - origin + echo_time for (_, clock), origin in zip(shots, origins)]
    parts = (np.concatenate([k for k, _ in shots]), np.concatenate(times))
    return Trajectory(*(torch.from_numpy(part.astype(np.float64)) for part in parts))
