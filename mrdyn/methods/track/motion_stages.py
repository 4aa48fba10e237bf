"""Tracking's stages for head motion: find each frame's pose in its images, move the baseline, and realign the maps."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.frequency import off_resonance
from mrdyn.io.derivatives import Column
from mrdyn.io.geometry import Geometry
from mrdyn.maps.echo_phase import flatness
from mrdyn.methods.realignment import LEFT_THE_SUPPORT, all_slices, confound_columns, review_poses
from mrdyn.methods.track.alignment import common_shift
from mrdyn.methods.track.baseline import joined_kspace, joined_operator
from mrdyn.methods.track.log_fit import log_fit, matching_sigma
from mrdyn.methods.track.moving_head import (
    Anatomy,
    MovableHead,
    MovedBaseline,
    SplitBaseline,
    moved_anatomy,
    moved_head,
)
from mrdyn.methods.track.results import (
    FirstEchoes,
    FirstFrameMaps,
    HeadVolume,
    Poses,
    Realigned,
    StaticImages,
    TrackedFrames,
    Tracking,
)
from mrdyn.methods.track.tracker import Tracker, first_echoes
from mrdyn.motion.confounds import field_mean_and_slopes
from mrdyn.motion.poses import estimate_poses, likeness
from mrdyn.motion.rigid import Stack, is_planar
from mrdyn.records import map_tensors, unstack_record
from mrdyn.workflow.raw_series import RawSlice
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Stage, Step, for_each_slice, for_the_volume

_NEW_TISSUE = 0.25  # of the spacing: a slice at the end that moves so far shows much that the first frame did not


def reconstruct_echoes(tracking: Tracking, echoes: int, step: Step) -> StaticImages:
    """Reconstruct the first `echoes` of a block. A change of frequency is taken out, since it passes for motion."""
    series = tracking.series
    raw = RawSlice.of(series, step)
    frames = [*raw.first_good, *raw.quality.stand_ins(step.frames)]
    kspace, trajectories = raw.kspace(frames)[:, :echoes], raw.trajectories(frames)[:echoes]
    times = torch.stack([own.times for own in trajectories])
    before = step.previous_block(StaticImages)
    shifts = [times.new_zeros(()) if before is None else before.shift]
    for own in kspace[1:]:
        shifts.append(common_shift(kspace[0, 0], own[0], times[0], shifts[-1]))
    frequencies = torch.stack([0 * shifts[0], *shifts[1:]]) / math.tau
    kspace = kspace * off_resonance(-frequencies[:, None], times)[:, :, None].to(kspace.dtype)
    maps = raw.calibration.coils_and_mask | {"field_map": step.earlier(FirstFrameMaps).field_map}
    images = echo_images(series.grid, trajectories, kspace, maps, step.cache)
    width = matching_sigma(tracking.settings.r2star_smoothness)
    _, field_change = log_fit(images[1:], images[0], series.scan.echo_times[:echoes], width)
    field_change = field_change + frequencies[1:].to(field_change).reshape(-1, *[1] * series.grid.ndim)
    return StaticImages(images[1:].abs(), images[0].abs(), field_change, shifts[-1])


def pose_stages(tracking: Tracking) -> list[Stage]:
    """The stages between the `StaticImages` and the tracking."""
    return [
        for_each_slice(SplitBaseline, partial(_split_baseline, tracking)),
        for_the_volume(HeadVolume, partial(_register_baseline, tracking), by_block=False),
        for_each_slice(FirstEchoes, partial(_first_echoes, tracking)),
        for_the_volume(MovableHead, partial(_with_echoes, tracking), by_block=False),
        for_the_volume(Poses, partial(_find_poses, tracking), by_block=True),
    ]


def slice_tracker(tracking: Tracking, step: Step) -> Tracker:
    """The tracker of the step's slice, at the first good frame."""
    raw, maps = RawSlice.of(tracking.series, step), step.earlier(FirstFrameMaps)
    if tracking.settings.follows_motion:
        geometry = tracking.series.scan.geometry
        own = map_tensors(lambda values: geometry.by_slice(values)[step.slice_index], step.earlier(HeadVolume).anatomy)
        magnetization, rates = step.earlier(SplitBaseline).magnetization(own), own.rates
        maps = dataclasses.replace(
            maps, magnetization=magnetization, r2star=rates.real, field_map=rates.imag / math.tau
        )
    (first,) = joined_kspace(raw, raw.first_good)
    return Tracker(joined_operator(raw, maps), maps.magnetization, first, **tracking.settings.of_tracker)


def moved_baselines(tracking: Tracking, step: Step) -> Iterator[MovedBaseline]:
    """The baseline of the step's slice, in each frame of its block."""
    geometry, head, split = tracking.series.scan.geometry, step.earlier(MovableHead), step.earlier(SplitBaseline)
    stack, poses = Stack(geometry.shape, geometry.affine, split.time), step.earlier(Poses).values
    if geometry.grid.ndim == 3:
        return (split.joined(unstack_record(moved_head(stack, head, pose[None]), 1)[0]) for pose in poses)
    moved = moved_head(stack, head, poses, slice(step.slice_index, step.slice_index + 1))
    return map(split.joined, unstack_record(map_tensors(lambda values: values[..., 0], moved), len(poses)))


def realign(tracking: Tracking, with_log_fit: bool, step: Step) -> Realigned:
    """Take a block's changes back to the head of the first good frame. Without poses they stay where they are."""
    geometry = tracking.series.scan.geometry
    first = step.on_slice(0, step.results.blocks[0])
    baseline = _volume(geometry, first, lambda own: own.earlier(FirstFrameMaps).r2star)
    if tracking.settings.follows_motion:
        baseline = step.earlier(HeadVolume).anatomy.rates.real
    stack = Stack(geometry.shape, geometry.affine, baseline)

    def at_rest(get: Callable[[Step], Tensor]) -> Tensor:
        volumes = _volume(geometry, step, get).to(baseline)
        return stack.realigned(volumes, step.earlier(Poses).values) if tracking.settings.follows_motion else volumes

    r2star = baseline + at_rest(lambda own: own.earlier(TrackedFrames).changes.real)
    field_change = at_rest(lambda own: own.earlier(TrackedFrames).changes.imag / math.tau)
    magnitude = _volume(geometry, first, lambda own: own.earlier(FirstFrameMaps).magnetization.abs())
    field = field_mean_and_slopes(geometry, field_change, magnitude)
    of_logs = of_phase = baseline.new_zeros((0, *geometry.shape))
    if with_log_fit:
        times, width = tracking.series.scan.echo_times, matching_sigma(tracking.settings.r2star_smoothness)
        echoes = [at_rest(partial(_echo_magnitudes, echo)).clamp_min(0) for echo in range(len(times))]
        images = geometry.by_slice(torch.stack(echoes, 1)).unbind(2)
        references = all_slices(step, lambda index: step.on_slice(index).earlier(StaticImages).first)
        fits = [log_fit(own + 0j, reference + 0j, times, width)[0] for own, reference in zip(images, references)]
        of_logs = geometry.as_volume(torch.stack(fits))
        of_phase = at_rest(lambda own: own.earlier(StaticImages).field_change)
    by_slice = geometry.by_slice
    return Realigned(by_slice(r2star), by_slice(field_change), by_slice(of_logs), by_slice(of_phase), field)


def confounds(tracking: Tracking, results: Results) -> dict[str, Column]:
    """The pose and the change of field of each frame, and a column for each frame with a sudden movement."""
    poses, field = results.series(Poses, lambda own: own.values), results.series(Realigned, lambda own: own.field)
    reference = results.load(HeadVolume).magnitude
    return confound_columns(tracking.series.scan.geometry, reference, poses, field, "the first good frame")


def review_motion(tracking: Tracking, results: Results) -> Remarks:
    """Say how far the head moved, and which slices it has brought new tissue into."""
    geometry, magnitude = tracking.series.scan.geometry, results.load(HeadVolume).magnitude
    poses = results.series(Poses, lambda block: block.values).to(magnitude)
    remarks = review_poses(geometry, magnitude, poses, None, LEFT_THE_SUPPORT, since="the first good frame")
    stack, last = Stack(geometry.shape, geometry.affine, magnitude), geometry.shape[2] - 1
    is_head, beyond = magnitude > 0.25 * magnitude.max(), magnitude.new_zeros(last + 1)
    for pose in poses:
        heights = stack.sources(pose[None])[0, ..., 2]
        beyond = torch.maximum(beyond, (torch.maximum(-heights, heights - last) * is_head).amax((0, 1)))
    if not stack.in_plane and (slices := (beyond > _NEW_TISSUE).nonzero().flatten().tolist()):
        remarks.warnings.append(
            f"Tissue that the first frame does not hold has moved into slice(s) {', '.join(map(str, slices))}, so "
            "changes there are not to be trusted; acquire a slice or two beyond the region of interest."
        )
        remarks.sidecar["SlicesWithNewTissue"] = slices
    return remarks


def _split_baseline(tracking: Tracking, step: Step) -> SplitBaseline:
    maps, times = step.earlier(FirstFrameMaps), torch.cat([own.times for own in tracking.series.scan.trajectories])
    return SplitBaseline.of(maps.magnetization, torch.complex(maps.r2star, math.tau * maps.field_map), times)


def _register_baseline(tracking: Tracking, step: Step) -> HeadVolume:
    """Move the baseline to where the head lies in the first good frame, if that makes the two more alike."""
    scan = tracking.series.scan
    volume = partial(_volume, scan.geometry, step.on_slice(0, step.results.blocks[0]))
    image = volume(lambda own: own.earlier(SplitBaseline).anatomy.image)
    rates = volume(lambda own: own.earlier(SplitBaseline).anatomy.rates)
    head = HeadVolume(Anatomy(image, rates), volume(lambda own: own.earlier(StaticImages).first[0]))
    earlier = step.on_slice(step.results.good_slices()[0]).earlier(SplitBaseline).time - scan.echo_times[0]

    def first_echo(anatomy: Anatomy) -> Tensor:
        return anatomy.image.abs() * torch.exp(earlier * anatomy.rates.real)

    stack = Stack(scan.geometry.shape, scan.geometry.affine, head.magnitude)
    poses = estimate_poses(stack, first_echo(head.anatomy), head.magnitude[None], _trust(tracking, step, head))
    (moved,) = unstack_record(moved_anatomy(stack, head.anatomy, poses), 1)
    best = max(head.anatomy, moved, key=lambda own: likeness(first_echo(own), head.magnitude))
    return HeadVolume(best, head.magnitude)


def _first_echoes(tracking: Tracking, step: Step) -> FirstEchoes:
    images, times = first_echoes(slice_tracker(tracking, step))
    return FirstEchoes(images * step.earlier(SplitBaseline).coil_phase.conj(), times)


def _with_echoes(tracking: Tracking, step: Step) -> MovableHead:
    echoes = _volume(tracking.series.scan.geometry, step, lambda own: own.earlier(FirstEchoes).images)
    times = step.on_slice(step.results.good_slices()[0]).earlier(FirstEchoes).times
    return MovableHead(step.earlier(HeadVolume).anatomy, echoes, times)


def _trust(tracking: Tracking, step: Step, head: HeadVolume) -> Tensor:
    """Where the field is steep, the magnitude changes with the pose. A slice that failed does not count."""
    scan, good = tracking.series.scan, step.results.good_slices()
    in_plane = is_planar(scan.geometry.shape, scan.geometry.affine)
    trust = flatness(head.anatomy.rates.imag * scan.echo_times[0] / math.tau, by_slice=in_plane)
    return trust * trust.new_tensor([index in good for index in range(step.results.slices)])


def _find_poses(tracking: Tracking, step: Step) -> Poses:
    geometry, head = tracking.series.scan.geometry, step.earlier(HeadVolume)
    stack, frames = (
        Stack(geometry.shape, geometry.affine, head.magnitude),
        _volume(geometry, step, partial(_echo_magnitudes, 0)),
    )
    poses = estimate_poses(stack, head.magnitude, frames, _trust(tracking, step, head))
    quality = step.earlier(FrameQuality)
    is_later = [frame != quality.good_frames[0] for frame in quality.stand_ins(step.frames)]
    return Poses(poses * poses.new_tensor(is_later)[:, None])


def _echo_magnitudes(echo: int, step: Step) -> Tensor:
    return step.earlier(StaticImages).magnitudes[:, echo]


def _volume(geometry: Geometry, step: Step, get: Callable[[Step], Tensor]) -> Tensor:
    """What `get` takes from the step on each slice, `(..., *grid.shape)`, as `(..., nx, ny, nz)`."""
    return geometry.as_volume(torch.stack(all_slices(step, lambda index: get(step.on_slice(index)))))
