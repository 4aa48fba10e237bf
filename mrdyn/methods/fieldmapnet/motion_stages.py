"""FieldMapNet's stages for head motion: find each frame's pose, move the reference scan with it, and realign."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.io.derivatives import Column
from mrdyn.methods.fieldmapnet.results import (
    FieldMaps,
    Poses,
    Realigned,
    ReferenceSlice,
)
from mrdyn.methods.realignment import (
    LEFT_THE_SUPPORT,
    all_slices,
    centred_response,
    confound_columns,
    frames_with_signal,
    kind_of_motion,
    review_poses,
    sums_over_time,
)
from mrdyn.motion.confounds import field_mean_and_slopes
from mrdyn.motion.poses import estimate_poses
from mrdyn.motion.reference import (
    PhaseSplit,
    ReferenceImage,
    ReferenceVolume,
    moved_reference,
    reference_volume,
    split_phase,
)
from mrdyn.motion.rigid import Stack
from mrdyn.records import to_device
from mrdyn.workflow.bad_frames import is_good_frame
from mrdyn.workflow.job import Extent, Job, Output
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Stage, Step, for_the_volume

# From the results, a slice and a block to that block's magnitudes, `(frames, nx, ny)`.
Magnitudes = Callable[[Results, int, range], Tensor]


@dataclass(frozen=True)
class Motion:
    """What the stages for motion need to know of a series.

    Attributes:
        extent: its size.
        echo_time: of its first echo, in s.
        first_magnitudes: its images before the dynamic maps are known, which give the first poses.
        magnitudes: its images under each correction that the report compares. The last are the ones to write.
        events: the task's onsets and durations in s, for the report's activation map.
    """

    extent: Extent
    echo_time: float
    first_magnitudes: Magnitudes
    magnitudes: Sequence[Magnitudes]
    events: Sequence[tuple[float, float]]

    def response(self, quality: FrameQuality) -> Tensor:
        """The expected response to the task less its mean, `(frames,)`; 0 in bad frames."""
        return centred_response(self.events, self.extent.repetition_time, quality)


def reference_slice(motion: Motion | None, at_rest: ReferenceImage) -> ReferenceSlice:
    """A slice of the reference, made ready to move if motion is estimated."""
    return ReferenceSlice(at_rest, None if motion is None else split_phase(at_rest, motion.echo_time))


def reference_for(motion: Motion | None, step: Step) -> ReferenceImage:
    """The reference with which a block's frames are compared: moved with the head, or else at rest."""
    own = step.earlier(ReferenceSlice)
    if motion is None or own.phase_split is None:
        return own.at_rest
    volume, poses = step.earlier(ReferenceVolume), step.earlier(Poses).values
    geometry = motion.extent.geometry
    return moved_reference(geometry, volume, own.phase_split.coil_phase, poses, step.slice_index, motion.echo_time)


def pose_stages(motion: Motion | None) -> list[Stage]:
    """The stages that come before the field maps; none if motion is not estimated."""
    if motion is None:
        return []
    return [
        for_the_volume(ReferenceVolume, partial(stack_reference, motion), by_block=False),
        for_the_volume(Poses, partial(find_poses, motion), by_block=True),
    ]


def stack_reference(motion: Motion, step: Step) -> ReferenceVolume:
    """Join the slices of the reference."""

    def load(index: int) -> tuple[ReferenceImage, PhaseSplit]:
        own = to_device(step.results.load(ReferenceSlice, index), step.device)
        assert own.phase_split is not None
        return own.at_rest, own.phase_split

    good = step.results.good_slices()
    is_sound = [index in good for index in range(step.results.slices)]
    return reference_volume(motion.extent.geometry, all_slices(step, load), is_sound, motion.echo_time)


def find_poses(motion: Motion, step: Step) -> Poses:
    """Register the first images of a block to the reference."""
    return Poses(_poses_of(motion, step, step.earlier(ReferenceVolume), motion.first_magnitudes))


def realign(motion: Motion, step: Step) -> Realigned:
    """Undo the motion of a block, and sum up what the report and the confounds need of it."""
    reference, poses = step.earlier(ReferenceVolume), step.earlier(Poses).values
    stack = _stack(motion, reference)
    response = motion.response(step.earlier(FrameQuality))[step.frames.start : step.frames.stop].to(step.device)
    is_good = is_good_frame(step.results, step.frames).to(step.device)
    with_signal = frames_with_signal(step.earlier(FrameQuality), step.frames)
    moments = []
    for source in motion.magnitudes:
        # A change of field shifts EPI and blurs spirals, which a registration takes for motion. So each series is
        # realigned by its own poses, as its user would.
        own_poses = poses if source is motion.first_magnitudes else _poses_of(motion, step, reference, source)
        realigned = stack.realigned(_frames(step, source, with_signal), own_poses).clamp_min(0)
        moments.append(sums_over_time(realigned * is_good[:, None, None, None], response).movedim(-1, 1))
    maps = _volumes(step, lambda results, index, block: results.load(FieldMaps, index, block).values.detach())
    changes = maps - reference.static_map.detach()
    field_change = field_mean_and_slopes(motion.extent.geometry, changes, reference.magnitude.detach())
    return Realigned(own_poses, realigned.movedim(-1, 1), torch.stack(moments, 1), field_change)


def realigned_like_first(motion: Motion, step: Step, source: Magnitudes) -> Tensor:
    """The magnitudes of a further echo, realigned by the poses of the first: `(frames, slices, nx, ny)`."""
    stack = _stack(motion, step.earlier(ReferenceVolume))
    with_signal = frames_with_signal(step.earlier(FrameQuality), step.frames)
    volumes = stack.realigned(_frames(step, source, with_signal), step.earlier(Realigned).poses)
    return volumes.clamp_min(0).movedim(-1, 1)


def with_realignment(job: Job, motion: Motion | None) -> Job:
    """`job`, ending with the realigned series, the confounds and a review of the motion, if that is estimated."""
    if motion is None:
        return job
    description = "Magnitude, realigned to the prior; a blank or noise frame is replaced by the nearest good one"
    sidecar = {"EchoTime": motion.echo_time, "Units": "arbitrary", "Description": description}
    output = Output(Realigned, lambda block: block.magnitudes, "func", "desc-realigned_bold", sidecar)
    return dataclasses.replace(
        job,
        stages=[*job.stages, for_the_volume(Realigned, partial(realign, motion), by_block=True)],
        remarks=job.remarks + kind_of_motion(motion.extent.geometry),
        reviews=[*job.reviews, partial(_review_motion, motion)],
        outputs=[*job.outputs, output],
        confounds=[partial(confounds, motion), *job.confounds],
    )


def confounds(motion: Motion, results: Results) -> dict[str, Column]:
    """The pose and the change of field of each frame, and a column for each frame with a sudden movement."""
    poses, field = results.series(Realigned, lambda own: own.poses), results.series(Realigned, lambda own: own.field)
    return confound_columns(motion.extent.geometry, results.load(ReferenceVolume).magnitude, poses, field)


def _review_motion(motion: Motion, results: Results) -> Remarks:
    """Say how far the head moved, and whether it is the head of the reference."""
    block = results.block_of(results.load(FrameQuality).good_frames[0])
    first_block = results.load(Realigned, block=block).magnitudes[is_good_frame(results, block)].mean(0).movedim(0, -1)
    poses, reference = results.series(Realigned, lambda block: block.poses), results.load(ReferenceVolume).magnitude
    return review_poses(motion.extent.geometry, reference, poses, first_block, LEFT_THE_SUPPORT)


def _poses_of(motion: Motion, step: Step, reference: ReferenceVolume, source: Magnitudes) -> Tensor:
    """The poses of a block, `(frames, 6)`. A bad frame gets the pose of the nearest good one."""
    frames = _frames(step, source, step.results.load(FrameQuality).stand_ins(step.frames))
    return estimate_poses(_stack(motion, reference), reference.magnitude, frames, reference.trust)


def _frames(step: Step, source: Magnitudes, frames: Sequence[int]) -> Tensor:
    """Some `frames` of all slices, from whichever blocks hold them: `(frames, nx, ny, nz)`."""
    blocks = {frame: step.results.block_of(frame) for frame in frames}
    volumes = {block: _volumes(step.on_slice(0, block), source) for block in set(blocks.values())}
    return torch.stack([volumes[blocks[frame]][frame - blocks[frame].start] for frame in frames])


def _stack(motion: Motion, reference: ReferenceVolume) -> Stack:
    return Stack(motion.extent.geometry.shape, motion.extent.geometry.affine, reference.magnitude)


def _volumes(step: Step, source: Magnitudes) -> Tensor:
    """A block of all slices on the device, `(frames, nx, ny, nz)`."""
    return torch.stack(all_slices(step, lambda index: source(step.results, index, step.frames)), -1).to(step.device)
