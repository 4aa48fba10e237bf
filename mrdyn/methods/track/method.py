"""`method=track`: R2* and field for each frame, from the signal difference."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.reference import MEMORY_GIB
from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public, require_positive
from mrdyn.io.raw.scan import Scan
from mrdyn.maps.trust import unreliable_voxels
from mrdyn.methods.track.alignment import align
from mrdyn.methods.track.log_fit import log_fit, matching_sigma
from mrdyn.methods.track.tracker import TrackedMaps, Tracker, TrackingSettings, held_maps
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.records import stack_records
from mrdyn.sampling.trajectory import Trajectory, require_shared
from mrdyn.workflow.bad_frames import bad_frame_columns
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.job import Job, Output, unreliable_output
from mrdyn.workflow.misfit import misfit, review_misfit
from mrdyn.workflow.opening import events_for, series_from_call, series_from_request
from mrdyn.workflow.raw_series import (
    MISFIT_CAUSES,
    RawSeries,
    RawSlice,
    calibration_stages,
    review_calibration,
    support_output,
)
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import RAW_FILES, Method, MethodSettings, Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block, for_each_slice

_WORTH_A_NOTE = 8.0  # Hz; breathing and motion alone change the frequency by less
_POOR_BASELINE = 0.3  # relative misfit of the strongest samples of the first frame


@dataclass
class TrackSettings(TrackingSettings, MethodSettings):
    """As `Tracker` describes them."""

    name: str = "track"

    def check(self) -> None:
        require_positive(**{name: value for name, value in vars(self).items() if name not in ("name", "single_step")})


@dataclass(frozen=True)
class Tracking:
    """The `series` that is tracked, the `settings`, and the task's `events` as onsets and durations in s."""

    series: RawSeries
    settings: TrackSettings
    events: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class FirstFrameMaps:
    """The maps of the reference scan (`prior`), brought into step with the series' first good frame.

    Attributes:
        magnetization: complex, at t = 0.
        r2star: in 1/s.
        field_map: in Hz.
        offset: what was added to the reference's field map, in Hz.
        mismatch: the share of the first frame's strongest samples that they do not explain.
    """

    magnetization: Tensor
    r2star: Tensor
    field_map: Tensor
    offset: Tensor
    mismatch: Tensor


@dataclass(frozen=True)
class TrackedFrames:
    """The `maps` of a block, the `tracker_state` from which the next goes on, and the first frame's `misfit`."""

    maps: TrackedMaps
    tracker_state: dict[str, Tensor]
    misfit: Tensor


@dataclass(frozen=True)
class LogFit:
    """The changes of R2* (1/s) and field (Hz) since the first frame, as the conventional fit to images gives them."""

    r2star_change: Tensor
    field_change: Tensor


def tracking_job(tracking: Tracking, *, with_log_fit: bool) -> Job:
    """Track every slice. The log fit serves only the report, which shows it for comparison."""
    series = tracking.series
    _require_trackable(series)
    stages = [
        *calibration_stages(series, fit_echoes=True),
        for_each_slice(FirstFrameMaps, lambda step: first_frame_maps(RawSlice.of(series, step))),
        for_each_block(TrackedFrames, partial(track_block, tracking)),
    ]
    if with_log_fit:
        stages.append(for_each_block(LogFit, partial(log_fit_block, tracking)))
    return Job(
        title="Dynamic R2* and field maps",
        inputs=tracking,
        extent=series.extent(),
        stages=stages,
        remarks=series.remarks_without_phase_terms,
        reviews=[
            partial(review_calibration, series),
            lambda results: review_misfit(results, TrackedFrames, lambda block: block.misfit, MISFIT_CAUSES),
            _review_tracking,
        ],
        confounds=[bad_frame_columns],
        outputs=[
            Output(TrackedFrames, lambda block: block.maps.r2star, "func", "desc-track_R2starmap", {"Units": "1/s"}),
            Output(TrackedFrames, lambda block: block.maps.field_map, "func", "desc-track_fieldmap", {"Units": "Hz"}),
            Output(FirstFrameMaps, lambda maps: maps.magnetization.abs(), "anat", "S0map", {"Units": "arbitrary"}),
            unreliable_output(FirstFrameMaps, partial(_unreliable, series.scan.echo_times[-1])),
            support_output("func"),
        ],
    )


def first_frame_maps(raw: RawSlice) -> FirstFrameMaps:
    """Allow for another flip angle or receiver gain in the reference scan, and for drift since then."""
    fitted = raw.calibration.baseline
    assert fitted is not None
    zero = fitted.r2star.new_zeros(())
    maps = FirstFrameMaps(fitted.magnetization, fitted.r2star, fitted.field_map, zero, zero)
    if raw.series.is_own_reference and [int(raw.calibration.frame)] == raw.first_good:
        return maps
    with torch.no_grad():
        operator = joined_operator(raw, maps)
        gain, offset, mismatch = align(
            operator(maps.magnetization), joined_kspace(raw, raw.first_good)[0], operator.times
        )
    return FirstFrameMaps(gain * maps.magnetization, maps.r2star, maps.field_map + offset, offset, mismatch)


def joined_operator(raw: RawSlice, maps: FirstFrameMaps) -> FieldCorrectedNufft:
    """The operator of the first frame, with all echoes as one readout."""
    readout = Trajectory.concatenate(raw.trajectories(range(1)))
    return raw.operator(readout, field_map=maps.field_map, r2star=maps.r2star)


def joined_kspace(raw: RawSlice, frames: Sequence[int]) -> Tensor:
    """`(frames, coils, samples)`, with all echoes as one readout."""
    return raw.kspace(frames).transpose(1, 2).flatten(2)


def track_block(tracking: Tracking, step: Step) -> TrackedFrames:
    """Track the frames of a block, going on from where the block before has ended. Bad frames keep the last maps."""
    raw, start = RawSlice.of(tracking.series, step), step.earlier(FirstFrameMaps)
    operator = joined_operator(raw, start)
    (first,) = joined_kspace(raw, raw.first_good)
    options = {name: value for name, value in vars(tracking.settings).items() if name != "name"}
    tracker = Tracker(operator, start.magnetization, first, **options)
    if before := step.previous_block(TrackedFrames):
        tracker.load_state_dict(before.tracker_state)
    frames = []
    for frame, kspace in zip(step.frames, joined_kspace(raw, step.frames)):
        is_bad = frame in raw.quality.bad_frames
        frames.append(
            held_maps(tracker, flagged=is_bad) if is_bad or [frame] == raw.first_good else tracker.step(kspace)
        )
        step.advance(1)
    first_misfit = misfit(first[None], operator(start.magnetization)[None], start.magnetization[None])
    return TrackedFrames(stack_records(frames), tracker.state_dict(), first_misfit)


def log_fit_block(tracking: Tracking, step: Step) -> LogFit:
    """Reconstruct each echo, and fit the logarithm of its ratio to the first frame, smoothed as tracking is."""
    series = tracking.series
    raw = RawSlice.of(series, step)
    frames = [*raw.first_good, *raw.quality.stand_ins(step.frames)]
    maps = raw.calibration.coils_and_mask | {"field_map": step.earlier(FirstFrameMaps).field_map}
    images = echo_images(series.grid, raw.trajectories(frames), raw.kspace(frames), maps, step.cache)
    width = matching_sigma(tracking.settings.r2star_smoothness)
    return LogFit(*log_fit(images[1:], images[0], series.scan.echo_times, width))


def _unreliable(echo_time: float, maps: FirstFrameMaps) -> Tensor:
    return unreliable_voxels(maps.magnetization.abs(), maps.field_map, echo_time)


def _require_trackable(series: RawSeries) -> None:
    reference = series.reference
    require_shared(series.scan.trajectories[0], "Tracking, which takes differences between frames,")
    series.scan.require_timing()
    reference.scan.require_timing()
    if reference.r2star is not None:
        return
    if len(set(reference.scan.echo_times)) < 2:
        raise InputError(
            f"The baseline {reference.name} has a single echo, which cannot separate R2* and the field from the "
            "magnetisation; give a multi-echo scan as data.prior."
        )
    if reference.field_map is not None:
        raise InputError("Tracking fits its baseline to the prior's echoes; calibrate without a field_map.")


def _review_tracking(results: Results) -> Remarks:
    """Name the frames that were flagged or did not converge, and the slices that the reference explains poorly."""
    remarks, slices = Remarks(), results.good_slices()
    flagged = results.whole(TrackedFrames, lambda block: block.maps.flagged)
    converged = results.whole(TrackedFrames, lambda block: block.maps.converged)
    by_slice = {str(index): row.nonzero().flatten().tolist() for index, row in zip(slices, flagged) if row.any()}
    bad_frames = results.load(FrameQuality).bad_frames
    for index, all_flagged in by_slice.items():
        if not (frames := [frame for frame in all_flagged if frame not in bad_frames]):
            continue
        remarks.warnings.append(
            f"In slice {index} the model misses frame(s) {', '.join(map(str, frames))} (a sudden movement "
            "or a spike); they keep the last good maps."
        )
    unconverged = int((~converged & ~flagged).sum())
    if unconverged:
        remarks.warnings.append(f"{unconverged} frame(s) did not converge; raise method.max_linearizations.")
    if unlike := [str(i) for i in slices if results.load(FirstFrameMaps, i).mismatch > _POOR_BASELINE]:
        remarks.warnings.append(
            f"The prior explains the first frame poorly in slice(s) {', '.join(unlike)}, so changes "
            "there may be scaled wrongly; acquire the prior just before the series."
        )
    offset = float(torch.stack([results.load(FirstFrameMaps, index).offset for index in slices]).median())
    if abs(offset) > _WORTH_A_NOTE:
        remarks.notes.append(
            f"The scanner's frequency differs from the reference's by {offset:+.1f} Hz; that is corrected."
        )
    remarks.sidecar = {"FlaggedFrames": by_slice, "Converged": not unconverged, "FrequencyOffset": round(offset, 2)}
    return remarks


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
    job = tracking_job(Tracking(series_from_call(scan, calibration, device, memory_gib), settings), with_log_fit=False)
    with torch.no_grad():
        results, _ = run_in_memory(job, progress)
    names = (part.name for part in dataclasses.fields(TrackedMaps))
    return TrackedMaps(*(results.whole(TrackedFrames, attrgetter(f"maps.{name}")) for name in names))


def _open(request: Request) -> Job:
    series = series_from_request(request)
    events, of_events = events_for(series.extent(), request.data)
    series = dataclasses.replace(series, remarks=series.remarks + of_events)
    return tracking_job(Tracking(series, request.method, events), with_log_fit=True)


METHOD = Method(TrackSettings, (*RAW_FILES, "events"), _open)
