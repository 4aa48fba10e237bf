"""Move a trajectory to where the gradients really were, if they came later than the file says."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.raw.data import RawData
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import Trajectory

_LONGEST_DELAY = 1e-4  # s; a longer one is probably in another unit
_LARGEST_GAP = 1.5  # dwell times; samples that lie further apart in time belong to different readouts


def with_gradient_delay(scan: RawData, setting: float | Sequence[float] | None) -> RawData:
    """`scan` under `data.gradient_delay`: one delay in s, or one for each image axis. A positive one is late."""
    if setting is None:
        return scan
    delays = _delays(setting, scan.geometry.grid.ndim)
    lines = find_lines(scan.trajectories[0].k)
    # Lines that all run one way are only shifted along themselves, which changes no magnitude.
    if not any(delays) or (lines is not None and not lines.alternate):
        return scan
    if scan.camera is not None:
        raise InputError("A field camera's trajectory holds the gradients' delay already; unset data.gradient_delay.")
    if "data.dwell_time=SECONDS" in scan.missing_timing:
        raise InputError("data.gradient_delay needs the time between samples; set data.dwell_time in s.")
    note = f"The gradients are taken to be {', '.join(f'{1e6 * delay:g}' for delay in delays)} µs late."
    trajectories = [late_trajectory(trajectory, delays) for trajectory in scan.trajectories]
    return dataclasses.replace(scan, trajectories=trajectories, remarks=[*scan.remarks, note])


def late_trajectory(trajectory: Trajectory, delays: Sequence[float]) -> Trajectory:
    """k(t - delay) along each axis, for `delays` in s. Beyond its ends, a readout keeps its gradient."""
    k, times = trajectory.k, trajectory.times.expand(*trajectory.k.shape[:-2], *trajectory.times.shape[-1:])
    if trajectory.times.ndim > k.ndim - 1:
        times = trajectory.times[0]
    steps = times.diff(dim=-1)
    dwell = steps[steps > 0].median()
    index = torch.arange(k.shape[-2], device=k.device).expand(times.shape)
    is_break = (steps <= 0) | (steps > _LARGEST_GAP * dwell)
    if (lines := find_lines(k)) is not None:
        is_break = is_break | (index[..., 1:] % lines.length == 0)
    edge = torch.ones_like(is_break[..., :1])
    firsts = torch.where(torch.cat([edge, is_break], -1), index, 0).cummax(-1).values
    lasts = torch.where(torch.cat([is_break, edge], -1), index, k.shape[-2]).flip(-1).cummin(-1).values.flip(-1)

    def late(along: Tensor, delay: float) -> Tensor:
        place = index - delay / dwell
        before = torch.maximum(torch.minimum(place.floor().long(), lasts - 1), firsts)
        after = torch.minimum(before + 1, lasts)
        return torch.lerp(along.gather(-1, before), along.gather(-1, after), (place - before).to(along))

    return Trajectory(torch.stack(list(map(late, k.unbind(-1), delays)), -1), trajectory.times)


def _delays(setting: float | Sequence[float], ndim: int) -> list[float]:
    values = list(setting) if isinstance(setting, Sequence) else [setting] * ndim
    is_number = all(isinstance(value, int | float) and abs(value) < _LONGEST_DELAY for value in values)
    if not is_number or not ndim <= len(values) <= 3:
        raise InputError(
            f"data.gradient_delay is {setting}; give one time in seconds, such as 2e-6, or one for each of the "
            f"image's {ndim} axes."
        )
    return [float(value) for value in values[:ndim]]
