"""What the methods that realign a series share: the sums behind temporal SNR and activation, and their remarks."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import GOOD, NO_SIGNAL, FrameQuality
from mrdyn.io.derivatives import Column
from mrdyn.io.geometry import Geometry
from mrdyn.methods.task_regressor import task_regressor
from mrdyn.motion.confounds import field_columns, head_centre, motion_columns, motion_outliers
from mrdyn.motion.poses import likeness
from mrdyn.motion.rigid import HEAD_RADIUS, about, frames_at_once, is_planar
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.stages import Step

_Part = TypeVar("_Part")
LEFT_THE_SUPPORT = "it may have left the support; raise calibration.mask_margin, and "
_LARGE_MOTION = 0.006  # m; the support's margin and the network's training end about here
# A measured head keeps 0.9 under another contrast or at an SNR of 10, and has 0.78 with its next slice.
_LEAST_LIKENESS = 0.85


def all_slices(step: Step, load: Callable[[int], _Part]) -> list[_Part]:
    """What `load` gives for each slice. A slice that failed is filled from its nearest good neighbour."""
    parts = {index: load(index) for index in step.results.good_slices()}
    return [parts[min(parts, key=lambda good: abs(good - index))] for index in range(step.results.slices)]


def kind_of_motion(geometry: Geometry) -> Remarks:
    """Which motion these slices show, for the sidecars' `MotionEstimate`."""
    if not is_planar(geometry.shape, geometry.affine):
        return Remarks(sidecar={"MotionEstimate": "Rigid, in 3D"})
    note = "Motion is estimated in the plane only: 3D needs at least 6 slices, at most 6.5 mm apart."
    return Remarks(notes=[note], sidecar={"MotionEstimate": "Rigid, in the plane of the slices"})


def confound_columns(
    geometry: Geometry, reference: Tensor, poses: Tensor, field: Tensor | None, since: str = "the prior"
) -> dict[str, Column]:
    """The `poses` and any change of `field`, `(frames, 4)`, and a column for each frame with a sudden movement.

    The other arguments are those of `review_poses`.
    """
    poses = poses.detach().cpu()
    columns = motion_columns(poses, head_centre(geometry, reference.detach()).to(poses), since)
    return columns | ({} if field is None else field_columns(field.cpu())) | motion_outliers(columns)


def review_poses(
    geometry: Geometry, reference: Tensor, poses: Tensor, realigned: Tensor | None, mend: str, since: str = "the prior"
) -> Remarks:
    """Say how far the head moved, and whether it is the head of the reference.

    Args:
        geometry: of the volumes.
        reference: the magnitude to which the frames were registered, `(nx, ny, nz)`.
        poses: `(frames, 6)`.
        realigned: the mean of some realigned frames, `(nx, ny, nz)`; None if the reference is one of them.
        mend: what follows from a large movement, and what to do about it.
        since: names the reference.
    """
    reference, poses = reference.detach(), poses.detach()
    poses = about(poses, head_centre(geometry, reference).to(poses))
    shift, turn = (float(part.norm(dim=1).max()) for part in poses.chunk(2, 1))
    moved = f"up to {1e3 * shift:.2f} mm and {math.degrees(turn):.2f}° since {since}"
    remarks = Remarks(facts={"Motion": moved})
    if max(shift, HEAD_RADIUS * turn) > _LARGE_MOTION:
        remarks.warnings.append(f"The head moved {moved}, so {mend}look at the confounds for frames to leave out.")
    if realigned is not None and (found := likeness(reference, realigned.detach().to(reference))) < _LEAST_LIKENESS:
        remarks.warnings.append(
            f"Even after realignment the series does not look like its prior (their detail correlates by "
            f"{found:.2f}), so the maps and poses are unreliable; check that the prior is of this head, "
            "and that the head has not left the slices."
        )
    return remarks


def frames_with_signal(quality: FrameQuality, frames: Sequence[int]) -> list[int]:
    """`frames`. One without signal has no pose to undo, so the nearest good one takes its place."""
    pairs = zip(frames, quality.stand_ins(frames))
    return [other if quality.causes[own] == NO_SIGNAL else own for own, other in pairs]


def centred_response(
    events: Sequence[tuple[float, float]], repetition_time: float | None, quality: FrameQuality
) -> Tensor:
    """The expected response to a task's onsets and durations in s, less its mean: `(frames,)`, and 0 in bad frames."""
    response = task_regressor(events, len(quality.causes), repetition_time or 1.0)
    return torch.where(quality.causes.cpu() == GOOD, response - response[quality.good_frames].mean(), 0)


def sums_over_time(volumes: Tensor, response: Tensor) -> Tensor:
    """The sums of `volumes`, `(frames, ...)`, of their square and of their product with `response`: `(3, ...)`."""
    sums = volumes.new_zeros((3, *volumes.shape[1:]), dtype=torch.float64)
    count = frames_at_once(volumes, math.prod(volumes.shape[1:]))
    for some, responses in zip(volumes.detach().split(count), response.to(sums).split(count)):
        values = some.double()
        sums += torch.stack([values.sum(0), values.square().sum(0), torch.tensordot(responses, values, 1)])
    return sums
