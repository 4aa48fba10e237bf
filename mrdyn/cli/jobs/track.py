"""`method=track`: R2* and field for each frame, from the signal difference."""

from pathlib import Path

import torch

from mrdyn.calibration.baseline import echo_images
from mrdyn.checks import InputError, require_positive
from mrdyn.cli.jobs.base import Output
from mrdyn.cli.jobs.display import Display
from mrdyn.cli.jobs.raw import RawJob
from mrdyn.cli.jobs.track_report import (
    activation_sections,
    baseline_section,
    change_section,
    residual_section,
)
from mrdyn.cli.pieces import Piece, Pieces
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.io.text import read_events
from mrdyn.methods.alignment import align
from mrdyn.methods.log_fit import log_fit, matching_sigma
from mrdyn.methods.tracking import Tracker, first_maps, stack_maps
from mrdyn.report.page import Section
from mrdyn.sampling.trajectory import Trajectory

_STATE = "tracker."
_POOR_BASELINE = 0.3  # relative misfit of the strongest samples


def check(config: ReconConfig) -> None:
    """Refuse settings out of range."""
    require_positive(
        **{name: value for name, value in vars(config.method).items() if name not in ("name", "single_step")}
    )


class TrackJob(RawJob):
    """The baseline comes from `data.prior`, or from the series' first frame."""

    title = "Dynamic R2* and field maps"

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        if len(set(self.prior.echo_times)) < 2:
            raise InputError(
                f"The baseline {self.prior.path} has a single echo, which cannot separate R2* and the field from the "
                "magnetisation; give a multi-echo scan as data.prior."
            )
        self.events = None if self.data.events is None else read_events(Path(self.data.events), self.data.trial_type)
        if self.events is not None:
            if self.repetition_time is None:
                raise InputError("data.events needs the time between frames; set data.repetition_time in seconds.")
            if min(onset for onset, _ in self.events) >= self.frames * self.repetition_time:
                raise InputError(f"All events of {self.data.events} begin after the scan ends; give onsets in seconds.")
        self.trajectory = Trajectory.concatenate(self.scan.trajectories)
        self.settings = {name: value for name, value in vars(config.method).items() if name != "name"}
        self.outputs = [
            Output("r2star", "func", "desc-track_R2starmap", {"Units": "1/s"}),
            Output("field_map", "func", "desc-track_fieldmap", {"Units": "Hz"}),
            Output("magnitude", "anat", "S0map", {"Units": "arbitrary"}, static=True),
            Output("mask", "func", "desc-support_mask", {"Type": "ROI"}, static=True),
        ]

    def calibrate(self, index: int) -> Piece:
        calibration, kspace = self.prepare(index)
        baseline = self.baseline(calibration, kspace, passes=3)
        magnetization, field_map, misfit = baseline.magnetization, baseline.field_map, calibration["level"] * 0
        if self.prior is not self.scan:
            # The prior may have another flip angle or receiver gain, and the field drifts between scans.
            operator = self.operator(calibration, self.trajectory, field_map=field_map, r2star=baseline.r2star)
            first = self.kspace(index, range(1), calibration)[0].transpose(0, 1).flatten(1)
            gain, offset, misfit = align(operator(magnetization), first, operator.times)
            magnetization, field_map = gain * magnetization, field_map + offset
        maps = {"magnetization": magnetization, "r2star": baseline.r2star, "field_map": field_map}
        return calibration | maps | {"magnitude": magnetization.abs(), "misfit": misfit}

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        echoes = torch.cat([self.kspace(index, range(1), calibration), self.kspace(index, frames, calibration)])
        first, *kspace = echoes.transpose(1, 2).flatten(2)
        operator = self.operator(
            calibration, self.trajectory, field_map=calibration["field_map"], r2star=calibration["r2star"]
        )
        tracker, results = Tracker(operator, calibration["magnetization"], first, **self.settings), []
        if previous is not None:
            tracker.load_state_dict(
                {name.removeprefix(_STATE): part for name, part in previous.items() if name.startswith(_STATE)}
            )
        for frame, data in zip(frames, kspace):
            results.append(tracker.step(data) if frame else first_maps(tracker))
            self.advance(1)

        maps = {name: calibration[name] for name in ("field_map", "coil_maps", "mask")}
        images = echo_images(self.grid, self.trajectories(self.scan), echoes, dict(maps))
        sigma = matching_sigma(self.settings["r2star_smoothness"])
        conventional = dict(
            zip(("log_r2star", "log_field_map"), log_fit(images[1:], images[0], self.scan.echo_times, sigma))
        )
        return (
            vars(stack_maps(results))
            | conventional
            | {_STATE + name: part for name, part in tracker.state_dict().items()}
        )

    def summarise(self, pieces: Pieces) -> list[Section]:
        flagged, stuck = (
            {str(i): pieces.series(i, name).eq(value).nonzero().flatten().tolist() for i in pieces.complete()}
            for name, value in (("flagged", True), ("converged", False))
        )
        self.sidecar["FlaggedFrames"] = {index: frames for index, frames in flagged.items() if frames}
        for index, frames in self.sidecar["FlaggedFrames"].items():
            self.warnings.append(
                f"In slice {index} the model misses frame(s) {', '.join(map(str, frames))} (a spike or a sudden "
                "movement); they keep the last good maps."
            )
        unconverged = sum(len(set(stuck[index]) - set(flagged[index])) for index in stuck)
        self.sidecar["Converged"] = not unconverged
        if unconverged:
            self.warnings.append(f"{unconverged} frame(s) did not converge; raise method.max_linearizations.")
        unlike = [index for index in pieces.complete() if pieces.load(index)["misfit"] > _POOR_BASELINE]
        if unlike:
            self.warnings.append(
                f"The prior explains the first frame poorly in slice(s) {', '.join(map(str, unlike))}, so changes "
                "there may be scaled wrongly; acquire the prior just before the series."
            )
        display = Display(self, pieces)
        activation = [] if self.events is None else activation_sections(display, self.events)
        return [*activation, change_section(display), residual_section(display), baseline_section(display)]


open_job = TrackJob
