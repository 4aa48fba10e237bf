"""Let operators on equal trajectories share their set-up."""

from typing import Any

from mrdyn.physics.encoding.sampler import Pool
from mrdyn.physics.operator import FieldCorrectedNufft, planner_of
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import MonitoredTrajectory, Trajectory


class OperatorCache:
    """Makes operators that share their NUFFT tables and time segmentations wherever their trajectories are equal.

    A NUFFT plan serves one thread at a time, so each thread needs a cache of its own.
    """

    def __init__(self) -> None:
        self._pool = Pool()

    def operator(self, grid: Grid, trajectory: Trajectory, **options: Any) -> FieldCorrectedNufft:
        """A new `FieldCorrectedNufft` with these arguments, and with the phase terms that `trajectory` brings."""
        if isinstance(trajectory, MonitoredTrajectory):
            options |= trajectory.phase_terms
        operator = FieldCorrectedNufft(grid, trajectory, **options)
        planner_of(operator).pool = self._pool
        return operator
