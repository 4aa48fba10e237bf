"""`method=track`: R2* and field for each frame, from the signal difference."""

import dataclasses
from functools import partial
from itertools import repeat
from operator import attrgetter

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.reference import MEMORY_GIB
from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public
from mrdyn.io.raw.scan import Scan
from mrdyn.maps.trust import unreliable_voxels
from mrdyn.methods.realignment import kind_of_motion
from mrdyn.methods.track import motion_stages
from mrdyn.methods.track.baseline import first_frame_maps, joined_kspace, joined_operator
from mrdyn.methods.track.inflow import echoes_show_inflow
from mrdyn.methods.track.results import (
    FirstFrameMaps,
    Poses,
    Realigned,
    StaticImages,
    TrackedFrames,
    Tracking,
)
from mrdyn.methods.track.settings import TrackSettings
from mrdyn.methods.track.tracker import TrackedMaps, held_maps, moved_step, tissue_change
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
from mrdyn.workflow.request import RAW_FILES, Method, Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block, for_each_slice, for_the_volume

_WORTH_A_NOTE = 8.0  # Hz; breathing and motion alone change the frequency by less
_LARGEST_BLOCK = 144  # frames; each block makes its own preconditioners, which cost as much as ten frames
_POOR_BASELINE = 0.3  # relative misfit of the strongest samples of the first frame


def tracking_job(tracking: Tracking, *, with_log_fit: bool) -> Job:
    """Track every slice. The log fit serves only the report, which shows it for comparison."""
    series, follows_motion = tracking.series, tracking.settings.follows_motion
    _require_trackable(series)
    stages = [
        *calibration_stages(series, fit_echoes=True),
        for_each_slice(FirstFrameMaps, lambda step: first_frame_maps(RawSlice.of(series, step))),
    ]
    if with_log_fit or follows_motion:
        echoes = len(series.scan.echo_times) if with_log_fit else 1
        stages.append(for_each_block(StaticImages, partial(motion_stages.reconstruct_echoes, tracking, echoes)))
    stages += [
        *(motion_stages.pose_stages(tracking) if follows_motion else []),
        for_each_block(TrackedFrames, partial(track_block, tracking)),
        for_the_volume(Realigned, partial(motion_stages.realign, tracking, with_log_fit), by_block=True),
    ]
    job = Job(
        title="Dynamic R2* and field maps",
        inputs=tracking,
        extent=series.extent(largest_block=_LARGEST_BLOCK),
        stages=stages,
        remarks=series.remarks_without_phase_terms + Remarks(sidecar={"InflowSeparated": separates_inflow(tracking)}),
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
    if not follows_motion:
        return job
    sidecar = {"Units": "1/s", "Description": "R2*, realigned to the first good frame"}
    return dataclasses.replace(
        job,
        remarks=job.remarks + kind_of_motion(series.scan.geometry),
        reviews=[*job.reviews, partial(motion_stages.review_motion, tracking)],
        confounds=[partial(motion_stages.confounds, tracking), *job.confounds],
        outputs=[*job.outputs, Output(Realigned, lambda own: own.r2star, "func", "desc-realigned_R2starmap", sidecar)],
    )


def separates_inflow(tracking: Tracking) -> bool:
    """Whether a change of the magnetisation is told from one of R2*."""
    settings, readout = tracking.settings, Trajectory.concatenate(tracking.series.scan.trajectories)
    is_asked = settings.inflow_width is not None and not settings.single_step
    return is_asked and echoes_show_inflow(readout.k, readout.times)


def track_block(tracking: Tracking, step: Step) -> TrackedFrames:
    """Track the frames of a block, going on from where the block before has ended. Bad frames keep the last maps."""
    raw, tracker = RawSlice.of(tracking.series, step), motion_stages.slice_tracker(tracking, step)
    if before := step.previous_block(TrackedFrames):
        tracker.load_state_dict(before.tracker_state)
    baselines = motion_stages.moved_baselines(tracking, step) if tracking.settings.follows_motion else repeat(None)
    frames, changes = [], []
    for frame, kspace, moved in zip(step.frames, joined_kspace(raw, step.frames), baselines):
        is_bad = frame in raw.quality.bad_frames
        is_held = is_bad or [frame] == raw.first_good
        frames.append(held_maps(tracker, flagged=is_bad) if is_held else moved_step(tracker, kspace, moved))
        changes.append(tissue_change(tracker))
        step.advance(1)
    start = step.earlier(FirstFrameMaps)
    predicted = joined_operator(raw, start)(start.magnetization)
    first_misfit = misfit(joined_kspace(raw, raw.first_good), predicted[None], start.magnetization[None])
    return TrackedFrames(stack_records(frames), torch.stack(changes), tracker.state_dict(), first_misfit)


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
    inflow_width: float | None = TrackSettings.inflow_width,
    motion: bool = TrackSettings.motion,
) -> TrackedMaps:
    """R2* and field of every slice and frame, as `method=track` gives them.

    The baseline is fitted to the prior's echoes, starting from the calibration's maps, and brought into step
    with the first frame. For gradients, use `track`, which takes the baseline as it is. The arguments that are
    not listed are those of `Tracker` and `reconstruct_static`.

    Args:
        scan: the series, of one echo or more.
        calibration: of a multi-echo prior; by default, of the series' first frame.
        motion: whether each frame's pose is estimated, and the baseline moved with the head.

    Returns:
        The maps and their status, with the leading axes `(slices, frames)`; and the poses, `(frames, 6)` in RAS.
    """
    settings = TrackSettings(
        TrackSettings.name,
        r2star_smoothness,
        field_smoothness,
        single_step,
        step_tolerance,
        max_linearizations,
        inflow_width,
        motion,
    )
    job = tracking_job(Tracking(series_from_call(scan, calibration, device, memory_gib), settings), with_log_fit=False)
    with torch.no_grad():
        results, _ = run_in_memory(job, progress)
    names = (part.name for part in dataclasses.fields(TrackedMaps) if not part.kw_only)
    return TrackedMaps(
        *(results.whole(TrackedFrames, attrgetter(f"maps.{name}")) for name in names),
        realigned_r2star=results.series(Realigned, lambda block: block.r2star).transpose(0, 1),
        poses=results.series(Poses, lambda block: block.values) if settings.follows_motion else None,
    )


def _open(request: Request) -> Job:
    series = series_from_request(request)
    events, of_events = events_for(series.extent(), request.data)
    series = dataclasses.replace(series, remarks=series.remarks + of_events)
    return tracking_job(Tracking(series, request.method, events), with_log_fit=True)


METHOD = Method(TrackSettings, (*RAW_FILES, "events"), _open)
