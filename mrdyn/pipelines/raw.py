"""What all methods on raw data share: the series, its calibration, and the operator of a slice."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mrdyn.checks import require_positive
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.raw.data import RawData
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.pipelines.acquisition import Acquisition
from mrdyn.pipelines.base import Pipeline
from mrdyn.pipelines.calibration import Calibrator, fallback_notes
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.sampling.trajectory import Trajectory

_LARGEST_BLOCK = 72  # frames; more would save little time, since the set-up is spread thinly already
_WORKING_IMAGES = 40  # that a solver holds for each frame
_CAUSES = (
    "a trajectory, its unit or its timing that is not what was played; coil maps or a field map of another position; "
    "a field map of the wrong sign or unit, or none; ghosts, folding or spikes; or too small a field of view"
)


class RawPipeline(Pipeline):
    """A pipeline on k-space. `memory_gib` bounds its block of frames and its normal operator."""

    needs_same_echo_time, fits_prior = False, False
    is_reentrant = False  # whether the work on one slice leaves that on another alone

    def __init__(self, scan: RawData, calibrator: Calibrator, memory_gib: float) -> None:
        super().__init__(calibrator.device)
        require_positive(memory_gib=memory_gib)
        calibrator.require_suits(scan, same_echo_time=self.needs_same_echo_time)
        self.scan, self.calibrator, self.prior = scan, calibrator, calibrator.prior
        self.geometry, self.grid, self.frames = scan.geometry, scan.geometry.grid, scan.frames
        self.repetition_time, self.facts = scan.repetition_time, scan.facts()
        self.acquisition = Acquisition(scan, self.device, calibrator.settings.correct_ghosts)
        self.sidecar |= sign_convention("conjugated" if scan.is_conjugate else "taken as it is")
        self.warnings += calibrator.doubts()

        # A third of the budget goes to the block of frames, and the rest to the normal operator.
        self.budget = memory_gib * 2**30
        frame_bytes = 8 * (3 * scan.frame_samples + _WORKING_IMAGES * self.grid.size)
        self.block = max(1, min(_LARGEST_BLOCK, int(self.budget / 3 / frame_bytes)))
        self._room, self._workers = int(self.budget / 3 / frame_bytes / min(self.block, self.frames)), 1

    def share_out(self, most: int) -> int:
        """As many as have room for their blocks; they share the rest of the budget too."""
        self._workers = max(1, min(most, self._room)) if self.is_reentrant else 1
        return self._workers

    def prepare(self, upcoming: Sequence[int]) -> None:
        self.calibrator.prepare(upcoming, self.budget, fit=self.fits_prior)

    def calibrate(self, index: int) -> Piece:
        return self.with_ghosts(index, self.calibrator.calibrate(index, fit=self.fits_prior))

    def with_ghosts(self, index: int, calibration: Piece) -> Piece:
        """The calibration of a slice, with the `ghosts` of the series if it is EPI."""
        if not self.acquisition.is_epi:
            return calibration
        near = calibration["prior_ghosts"][self.calibrator.frame, 0] if "prior_ghosts" in calibration else None
        return calibration | {"ghosts": self.acquisition.ghosts(index, calibration, near=near)}

    def acquired(self, index: int, frames: Sequence[int], calibration: Piece) -> tuple[list[Trajectory], Tensor]:
        """The trajectories of some frames, and their k-space in virtual coils, `(frames, echoes, coils, samples)`."""
        ghosts = calibration.get("ghosts")
        kspace = self.acquisition.kspace(index, frames, calibration["mixing"], ghosts)
        return self.acquisition.trajectories(frames, ghosts), kspace

    def review(self, pieces: Pieces) -> None:
        """Say how large the ghosts were, which slices are empty, and whether the model explains the data."""
        slices = pieces.complete()
        if self.acquisition.is_epi:
            source = "navigators" if self.scan.navigators else "the data"
            delay, phase = (
                torch.stack([pieces.load(i)["ghosts"] for i in slices]).flatten(0, 2).median(0).values.tolist()
            )
            self.sidecar["NyquistGhostCorrection"] = f"From {source}, for each slice and frame"
            self.notes.append(
                f"Nyquist ghosts are corrected from {source}: a median delay of {delay:.2f} samples "
                f"and phase of {phase:.2f} rad."
            )
        if empty := [str(index) for index in slices if not pieces.load(index)["mask"].any()]:
            (self.notes if len(empty) < len(slices) else self.warnings).append(
                f"No object was found in slice(s) {', '.join(empty)}, so they are zero; "
                "calibration.mask_threshold=0 keeps every voxel."
            )
        if not self.calibrator.kept:
            self.warnings += fallback_notes(map(pieces.load, slices))
        if "misfit" in pieces.load(slices[0], pieces.blocks[0]):
            self.report_misfit(pieces, _CAUSES)

    def operator(self, calibration: Piece, trajectory: Trajectory, **maps: Tensor | None) -> FieldCorrectedNufft:
        """The operator of a slice."""
        shared = {name: calibration[name].to(self.device) for name in ("coil_maps", "mask")}
        options: dict[str, Any] = shared | maps | {"memory_budget": self.budget * 2 / 3 / self._workers}
        return FieldCorrectedNufft(self.grid, trajectory, **options)
