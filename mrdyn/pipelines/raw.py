"""What all methods on raw data share: the series, its calibration, and the operator of a slice."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.checks import require_positive
from mrdyn.io.raw.data import RawData
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.pipelines.base import Pipeline
from mrdyn.pipelines.calibration import Calibrator
from mrdyn.pipelines.pieces import Piece
from mrdyn.sampling.trajectory import Trajectory

MEMORY_GIB = 3.0
_LARGEST_BLOCK = 72  # frames; more would save little time, since the set-up is spread thinly already
_WORKING_IMAGES = 40  # that a solver holds for each frame
_READ_AT_ONCE = 8  # frames, which bounds the memory of all coils where few are kept


class RawPipeline(Pipeline):
    """A pipeline on k-space. `memory_gib` bounds its block of frames and its normal operator."""

    needs_same_echo_time = False

    def __init__(self, scan: RawData, calibrator: Calibrator, memory_gib: float) -> None:
        super().__init__(calibrator.device)
        require_positive(memory_gib=memory_gib)
        calibrator.require_suits(scan, same_echo_time=self.needs_same_echo_time)
        self.scan, self.calibrator, self.prior = scan, calibrator, calibrator.prior
        self.geometry, self.grid, self.frames = scan.geometry, scan.geometry.grid, scan.frames
        self.repetition_time, self.facts = scan.repetition_time, scan.facts()

        # A third of the budget goes to the block of frames, and the rest to the normal operator.
        self.budget = memory_gib * 2**30
        frame_bytes = 8 * (3 * scan.frame_samples + _WORKING_IMAGES * self.grid.size)
        self.block = max(1, min(_LARGEST_BLOCK, int(self.budget / 3 / frame_bytes)))

    def calibrate(self, index: int) -> Piece:
        return self.calibrator.calibrate(index, fit=False)

    def acquired(self, index: int, frames: Sequence[int], calibration: Piece) -> tuple[list[Trajectory], Tensor]:
        """The series' trajectories, and its k-space in virtual coils, `(frames, echoes, coils, samples)`."""
        parts = (self.scan.read(index, frames[at : at + _READ_AT_ONCE]) for at in range(0, len(frames), _READ_AT_ONCE))
        kspace = torch.cat([calibration["mixing"].to(self.device, part.dtype) @ part.to(self.device) for part in parts])
        return [trajectory.to(self.device) for trajectory in self.scan.trajectories], kspace

    def operator(self, calibration: Piece, trajectory: Trajectory, **maps: Tensor | None) -> FieldCorrectedNufft:
        """The operator of a slice."""
        shared = {name: calibration[name].to(self.device) for name in ("coil_maps", "mask")}
        operator = FieldCorrectedNufft(self.grid, trajectory, memory_budget=self.budget * 2 / 3)
        return operator.with_maps(**shared, **maps)
