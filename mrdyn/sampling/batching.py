"""Let grids and trajectories pass through a `DataLoader` and a default `torch.load`."""

import torch

from mrdyn.checks import InputError
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, leading_axes
from mrdyn.torch_compat import register_collate


def register() -> None:
    """Tell torch of the two classes. It treats no other class differently for it."""
    register_collate(Grid, _collate_grids)
    register_collate(Trajectory, _collate_trajectories)
    torch.serialization.add_safe_globals([Grid, Trajectory])


def _collate_grids(grids: list[Grid]) -> Grid:
    """The one grid of a batch."""
    if other := next((grid for grid in grids if grid != grids[0]), None):
        raise InputError(f"A batch holds both {grids[0]} and {other}; batch only examples that share their grid.")
    return grids[0]


def _collate_trajectories(trajectories: list[Trajectory]) -> Trajectory:
    """One trajectory with the batch as its first leading axis."""
    shapes = {(*leading_axes(part), *part.k.shape[-2:]) for part in trajectories}
    if len(shapes) > 1:
        raise InputError(
            f"A batch holds trajectories of the shapes {sorted(shapes)}; batch only those of one length, or give "
            "the DataLoader collate_fn=list."
        )
    (shape,) = shapes
    k = torch.stack([part.k.expand(shape) for part in trajectories])
    return Trajectory(k, torch.stack([part.times.expand(shape[:-1]) for part in trajectories]))
