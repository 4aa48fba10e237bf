"""What all methods on raw data share: the scan, its prior, a given field map, and coil calibration."""

from pathlib import Path

import torch
from torch import Tensor

from mrdyn.calibration.baseline import Baseline, estimate_baseline
from mrdyn.checks import InputError
from mrdyn.cli.inputs import prior_options
from mrdyn.cli.inspection import scan_facts
from mrdyn.cli.jobs.base import Job
from mrdyn.cli.pieces import Piece
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.io.field_maps import read_field_map
from mrdyn.io.pairs import coil_mixing, require_prior
from mrdyn.io.raw import read_scan
from mrdyn.io.scan import Scan
from mrdyn.methods.preparation import prepare
from mrdyn.methods.sign import sign_evidence
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.trajectory import Trajectory

_LARGEST_BLOCK = 72  # frames; more would save little time, since the set-up is spread thinly already
_WORKING_IMAGES = 40  # that a solver holds for each frame


class RawJob(Job):
    """A job on `data.kspace`. Calibration uses the prior's last frame, or else the series' first."""

    least_coverage = 0.3
    needs_same_echo_time = False

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        data = self.data
        self.scan = self.prior = read_scan(Path(str(data.kspace)), data, least_coverage=self.least_coverage)
        if data.prior is not None:
            self.prior = read_scan(Path(data.prior), prior_options(data))
            require_prior(self.scan, self.prior, same_echo_time=self.needs_same_echo_time)
        self.geometry, self.grid, self.frames = self.scan.geometry, self.scan.geometry.grid, self.scan.frames
        self.repetition_time, self.facts = self.scan.repetition_time, scan_facts(self.scan)
        self.notes += self.scan.notes
        self.notes += [f"{self.prior.path.name}: {note}" for note in self.prior.notes if note not in self.scan.notes]
        self.warnings += dict.fromkeys(self.scan.warnings + self.prior.warnings)
        if self.frames > 1 and self.repetition_time is None:
            self.warnings.append(
                "The time between frames is unknown; set data.repetition_time to have it in the outputs."
            )

        # A third of the budget goes to the block of frames, and the rest to the normal operator.
        self.budget = config.memory_gib * 2**30
        frame_bytes = 8 * (3 * self.scan.frame_samples + _WORKING_IMAGES * self.grid.size)
        self.block = max(1, min(_LARGEST_BLOCK, int(self.budget / 3 / frame_bytes)))
        self.given_map: Tensor | None = None
        if data.field_map is not None:
            self.given_map = read_field_map(
                Path(data.field_map), self.geometry, data.field_map_unit, data.field_map_flip, self.notes
            )
            self.given_map = self.given_map * self._sign()
        elif config.sign != "1":
            raise InputError("sign applies to data.field_map or data.phase; a map estimated from raw data needs none.")

    def trajectories(self, scan: Scan) -> list[Trajectory]:
        """A scan's trajectories on the device."""
        return [trajectory.to(self.device) for trajectory in scan.trajectories]

    def kspace(self, index: int, frames: range, calibration: Piece) -> Tensor:
        """The series in virtual coils, `(frames, echoes, coils, samples)`."""
        mixing = calibration["mixing"].to(self.device)
        result = mixing.new_empty(
            (len(frames), len(self.scan.trajectories), len(mixing), len(self.scan.trajectories[0].k))
        )
        for start in range(0, len(frames), 8):
            result[start : start + 8] = mixing @ self.scan.read(index, frames[start : start + 8]).to(self.device)
        return result

    def prepare(self, index: int) -> tuple[Piece, Tensor]:
        """Coil `mixing`, `coil_maps`, `mask` and `level`, and the prior's k-space `(echoes, coils, samples)`."""
        frame = 0 if self.prior is self.scan else self.prior.frames - 1
        raw, settings = (
            self.prior.read(index, range(frame, frame + 1))[0].to(self.device),
            self.config.calibration,
        )
        mixing = coil_mixing(self.prior if self.scan.noise is None else self.scan, raw, settings.virtual_coils)
        prepared = prepare(
            self.grid,
            self.trajectories(self.prior)[0],
            mixing @ raw[0],
            field_map=self.map_for(index),
            mask_threshold=settings.mask_threshold,
            mask_margin=settings.mask_margin,
        )
        return prepared._asdict() | {"mixing": mixing}, mixing @ raw

    def map_for(self, index: int) -> Tensor | None:
        """The slice's part of the given field map."""
        return None if self.given_map is None else self.geometry.part(self.given_map, index).to(self.device)

    def baseline(self, calibration: Piece, prior_kspace: Tensor, passes: int = 2) -> Baseline:
        """The maps of a multi-echo prior."""
        maps = {"coil_maps": calibration["coil_maps"], "mask": calibration["mask"]}
        return estimate_baseline(self.grid, self.trajectories(self.prior), prior_kspace, passes=passes, **maps)  # type: ignore[arg-type]

    def operator(self, calibration: Piece, trajectory: Trajectory, **maps: Tensor | None) -> FieldCorrectedNufft:
        """The operator of a slice."""
        shared = {name: calibration[name].to(self.device) for name in ("coil_maps", "mask")}
        operator = FieldCorrectedNufft(self.grid, trajectory.to(self.device), memory_budget=self.budget * 2 / 3)
        return operator.with_maps(**shared, **maps)

    def _sign(self) -> int:
        if self.config.sign != "auto":
            return int(self.config.sign)
        index = self.geometry.slices // 2
        calibration, _ = self.prepare(index)
        readout = self.scan.trajectories[0].shifted(self.scan.echo_times[0])
        operator = self.operator(calibration, readout, field_map=self.map_for(index)).with_maps(mask=None)
        kspace = self.kspace(index, range(1), calibration)[0, 0] / calibration["level"]
        evidence = sign_evidence(operator, kspace)
        sign = 1 if evidence.overall >= 1 else -1
        self.sidecar |= {"FieldMapSign": sign, "FieldMapSignEvidence": evidence._asdict()}
        self.notes.append(
            f"sign=auto chose {sign}: reversing the map multiplies the cost of slice {index} by {evidence.cost:.3f} "
            f"and the spread of its edges by {evidence.spread:.3f}."
        )
        if not abs(evidence.overall - 1) > 0.02:
            self.warnings.append("The data hardly tells the two signs apart; look at the images and set sign.")
        return sign
