"""`method=track`: R2* and field for each frame, from the signal difference."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.checks import InputError, public, require_positive
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.methods.misfit import misfit
from mrdyn.methods.track.alignment import align
from mrdyn.methods.track.log_fit import log_fit, matching_sigma
from mrdyn.methods.track.tracker import TrackedMaps, Tracker, TrackingSettings, first_maps, stack_maps
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.pipelines.base import Output, Step
from mrdyn.pipelines.calibration import MEMORY_GIB, Calibration, Calibrator, calibrator_for, fitted, shared_maps
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.opening import events_for, open_raw
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.raw import RawPipeline
from mrdyn.pipelines.request import RAW_FILES, Method, MethodSettings, Request
from mrdyn.sampling.trajectory import Trajectory, require_shared

_STATE = "tracker."
_POOR_BASELINE = 0.3  # relative misfit of the strongest samples


@dataclass
class TrackSettings(TrackingSettings, MethodSettings):
    """As `Tracker` describes them."""

    name: str = "track"

    def check(self) -> None:
        require_positive(**{name: value for name, value in vars(self).items() if name not in ("name", "single_step")})


class TrackPipeline(RawPipeline):
    """Tracks from the prior's baseline. With `compares`, the conventional log fit is made too."""

    title, fits_prior = "Dynamic R2* and field maps", True

    def __init__(self, scan: RawData, calibrator: Calibrator, memory_gib: float, settings: TrackSettings) -> None:
        super().__init__(scan, calibrator, memory_gib)
        require_shared(scan.trajectories[0], "Tracking, which takes differences between frames,")
        scan.require_timing()
        self.prior.require_timing()
        if len(set(self.prior.echo_times)) < 2:
            raise InputError(
                f"The baseline {self.prior.name} has a single echo, which cannot separate R2* and the field from the "
                "magnetisation; give a multi-echo scan as data.prior."
            )
        if calibrator.given_map is not None:
            raise InputError("Tracking fits its baseline to the prior's echoes; calibrate without a field_map.")
        self.settings = {name: value for name, value in vars(settings).items() if name != "name"}
        self.compares, self.events = False, list[tuple[float, float]]()
        self.outputs = [
            Output("r2star", "func", "desc-track_R2starmap", {"Units": "1/s"}),
            Output("field_map", "func", "desc-track_fieldmap", {"Units": "Hz"}),
            Output("magnetization", "anat", "S0map", {"Units": "arbitrary"}, static=True, view=torch.abs),
            Output("mask", "func", "desc-support_mask", {"Type": "ROI"}, static=True),
        ]

    def calibrate(self, index: int) -> Piece:
        calibration = super().calibrate(index)
        baseline = fitted(calibration)
        maps = {"magnetization": baseline.magnetization, "r2star": baseline.r2star, "field_map": baseline.field_map}
        calibration |= maps | {"mismatch": calibration["level"] * 0}
        if self.prior is self.scan and self.calibrator.frame == 0:
            return calibration
        # The prior may have another flip angle or receiver gain, and the field drifts between scans.
        with torch.no_grad():
            operator, (first,) = self.joined(index, range(1), calibration)
            gain, offset, mismatch = align(operator(baseline.magnetization), first, operator.times)
        moved = {"magnetization": gain * baseline.magnetization, "field_map": baseline.field_map + offset}
        return calibration | moved | {"mismatch": mismatch}

    def joined(self, index: int, frames: range, calibration: Piece) -> tuple[FieldCorrectedNufft, Tensor]:
        """The operator at the baseline, and k-space `(frames, coils, samples)`, with the echoes as one readout."""
        trajectories, echoes = self.acquired(index, frames, calibration)
        rates = {name: calibration[name] for name in ("field_map", "r2star")}
        return self.operator(calibration, Trajectory.concatenate(trajectories), **rates), echoes.transpose(
            1, 2
        ).flatten(2)

    def process(self, step: Step) -> Piece:
        index, calibration = step.slice_index, step.calibration
        operator, (first,) = self.joined(index, range(1), calibration)
        kspace = self.joined(index, step.frames, calibration)[1]
        tracker, results = Tracker(operator, calibration["magnetization"], first, **self.settings), []
        if step.previous is not None:
            tracker.load_state_dict(
                {name.removeprefix(_STATE): part for name, part in step.previous.items() if name.startswith(_STATE)}
            )
        for frame, data in zip(step.frames, kspace):
            results.append(tracker.step(data) if frame else first_maps(tracker))
            step.advance(1)
        piece = vars(stack_maps(results)) | {_STATE + name: part for name, part in tracker.state_dict().items()}
        piece["misfit"] = misfit(
            first[None], operator(calibration["magnetization"])[None], calibration["magnetization"][None]
        )
        return piece | self._log_fit(step) if self.compares else piece

    def review(self, pieces: Pieces) -> None:
        super().review(pieces)
        flagged, converged = pieces.whole("flagged"), pieces.whole("converged")
        rows = zip(pieces.complete(), flagged)
        self.sidecar["FlaggedFrames"] = {str(i): row.nonzero().flatten().tolist() for i, row in rows if row.any()}
        for index, frames in self.sidecar["FlaggedFrames"].items():
            self.warnings.append(
                f"In slice {index} the model misses frame(s) {', '.join(map(str, frames))} (a spike or a sudden "
                "movement); they keep the last good maps."
            )
        unconverged = int((~converged & ~flagged).sum())
        self.sidecar["Converged"] = not unconverged
        if unconverged:
            self.warnings.append(f"{unconverged} frame(s) did not converge; raise method.max_linearizations.")
        unlike = [index for index in pieces.complete() if pieces.load(index)["mismatch"] > _POOR_BASELINE]
        if unlike:
            self.warnings.append(
                f"The prior explains the first frame poorly in slice(s) {', '.join(map(str, unlike))}, so changes "
                "there may be scaled wrongly; acquire the prior just before the series."
            )

    def _log_fit(self, step: Step) -> Piece:
        trajectories, echoes = self.acquired(step.slice_index, [0, *step.frames], step.calibration)
        maps = shared_maps(step.calibration) | {"field_map": step.calibration["field_map"]}
        images = echo_images(self.grid, trajectories, echoes, maps)
        changes = log_fit(
            images[1:], images[0], self.scan.echo_times, matching_sigma(self.settings["r2star_smoothness"])
        )
        return dict(zip(("log_r2star", "log_field_map"), changes))


@public
def track_series(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    r2star_smoothness: float = TrackSettings.r2star_smoothness,
    field_smoothness: float = TrackSettings.field_smoothness,
    single_step: bool = TrackSettings.single_step,
    step_tolerance: float = TrackSettings.step_tolerance,
    max_linearizations: int = TrackSettings.max_linearizations,
    memory_gib: float = MEMORY_GIB,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> TrackedMaps:
    """R2* and field of every slice and frame, as `method=track` gives them.

    The baseline is fitted to the prior's echoes, starting from the calibration's maps, and brought into step
    with the first frame. For gradients, use `track`, which takes the baseline as it is. The arguments that are
    not listed are those of `Tracker` and `reconstruct_static`.

    Args:
        scan: the series, of one echo or more.
        calibration: of a multi-echo prior; by default, of the series' first frame.

    Returns:
        The maps and their status, with the leading axes `(slices, frames)`.
    """
    settings = TrackSettings(
        TrackSettings.name, r2star_smoothness, field_smoothness, single_step, step_tolerance, max_linearizations
    )
    pipeline = TrackPipeline(raw_data(scan), calibrator_for(scan, calibration, device), memory_gib, settings)
    with torch.no_grad():
        pieces = in_memory(pipeline, progress)
    return TrackedMaps(*(pieces.whole(field.name) for field in dataclasses.fields(TrackedMaps)))


def _open(request: Request) -> TrackPipeline:
    pipeline, data = open_raw(request, TrackPipeline), request.data
    pipeline.compares = True
    if data.events is not None:
        pipeline.events = events_for(pipeline, data)
    return pipeline


METHOD = Method(TrackSettings, (*RAW_FILES, "events"), _open)
