"""Trajectories that consist of parallel lines, as those of Cartesian scans and EPI do."""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory

_SHORTEST_LINE = 8  # fewest samples in a line
_FEWEST_LINES = 4  # fewest lines in a trajectory


class Lines(NamedTuple):
    """Lines of `length` samples along the image's `axis`; `polarity`, `(..., lines)`, is +1 where k rises."""

    axis: int
    length: int
    polarity: Tensor

    @property
    def alternate(self) -> bool:
        """Whether the lines run in both directions, as in EPI."""
        return float(self.polarity.mean(-1).abs().max()) < 0.6

    def along(self, k: Tensor) -> Tensor:
        """Return the coordinate of `k` along the lines, as `(..., lines, length)`."""
        return k[..., self.axis].unflatten(-1, (-1, self.length))


def find_lines(k: Tensor) -> Lines | None:
    """Return the lines of `k`, `(..., samples, dims)`, if it consists of equally long ones along one image axis."""
    first = k.detach()[(0,) * (k.ndim - 2)]
    if len(first) < _SHORTEST_LINE * _FEWEST_LINES:
        return None
    axis = int(first.diff(dim=0).abs().median(0).values.argmax())
    steps = first[:, axis].diff()
    turns = (steps * steps[: _SHORTEST_LINE - 1].sum() < 0).nonzero().flatten().tolist()
    if not turns:
        return None
    # Where a line turns, its last sample and the next line's first may lie in either order, so nearby lengths are
    # tried too.
    for length in (turns[0] + offset for offset in (1, 0, 2, -1)):
        if length < _SHORTEST_LINE or len(first) % length or len(first) < _FEWEST_LINES * length:
            continue
        lines = k.detach().unflatten(-2, (-1, length))
        extents = lines.amax(-2) - lines.amin(-2)
        span = extents[..., axis]
        travel = lines[..., axis].diff()
        is_straight = (extents.sum(-1) - span <= 0.1 * span) & (travel.abs().sum(-1) <= 1.001 * span) & (span > 0)
        if is_straight.all():
            return Lines(axis, length, torch.sign(travel.sum(-1)))
    return None


def echo_planar(grid: Grid, echo_time: float, echo_spacing: float, undersampling: int) -> Trajectory:
    """Return single-shot EPI with its readout along axis 0 of a 2D grid and no ramp sampling.

    Every `undersampling`-th line is kept. Lines are `echo_spacing` s apart, and the centre is sampled at `echo_time` s.
    """
    columns, rows = (torch.arange(size, dtype=torch.float64, device="cpu") - size // 2 for size in grid.shape)
    rows = rows[rows % undersampling == 0]
    along = torch.stack([columns.flip(0) if line % 2 else columns for line in range(len(rows))])
    k = torch.stack([along / grid.fov[0], rows[:, None].expand_as(along) / grid.fov[1]], -1).flatten(0, 1)
    times = torch.arange(len(k), dtype=torch.float64, device="cpu") * echo_spacing / len(columns)
    time_to_centre = float(times[k.norm(dim=1).argmin()])
    if echo_time < time_to_centre:
        raise InputError(
            f"This EPI needs {time_to_centre * 1e3:.1f} ms to reach the centre; use a later echo or a shorter spacing."
        )
    return Trajectory(k, times + (echo_time - time_to_centre))
