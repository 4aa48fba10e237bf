"""Head motion as stages of a pipeline: move the prior with the head, and realign the series at the end."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.io.derivatives import Derivatives
from mrdyn.maps.echo_phase import flatness, reliability, smooth_phase
from mrdyn.maps.smoothing import blur
from mrdyn.methods.task_regressor import task_regressor
from mrdyn.motion.poses import HEAD_RADIUS, Stack, estimate_poses, frames_at_once, is_planar, likeness
from mrdyn.motion.splines import spline_of
from mrdyn.pipelines.base import Output, Pipeline, Step, VolumeStage
from mrdyn.pipelines.confounds import Column, motion_columns, write_confounds
from mrdyn.pipelines.pieces import LAST_STAGE, Piece, Pieces
from mrdyn.solvers.scaling import typical

POSES, REALIGNED = "poses", "realigned"
_MAPS = ("static_map", "prior_map")
_LARGE_MOTION = 0.006  # m; the support's margin and the network's training end about here
# A measured head keeps 0.9 under another contrast or at an SNR of 10, and has 0.78 with its next slice.
_LEAST_LIKENESS = 0.85
Magnitudes = Callable[[Pieces, range, int], Tensor]


class MovedPrior(NamedTuple):
    """The prior's maps in Hz and its image at the echo time, as each frame would have them: `(frames, nx, ny)`."""

    static_map: Tensor
    prior_map: Tensor
    image: Tensor


class Motion:
    """Adds its stages and output to a pipeline whose calibration has `prior_image`, `prior_map` and `static_map`.

    Args:
        pipeline: whose last stage gives each frame's `field_map`.
        echo_time: in s.
        before: a block's magnitudes, `(frames, nx, ny)`, as the static map gives them.
        after: as the dynamic maps give them, if that differs.
    """

    def __init__(self, pipeline: Pipeline, echo_time: float, before: Magnitudes, after: Magnitudes | None) -> None:
        self.pipeline, self.echo_time, self.before, self.after = pipeline, echo_time, before, after
        self.geometry, self.events = pipeline.geometry, list[tuple[float, float]]()
        pipeline.earlier_stages.append(VolumeStage(POSES, self._locate))
        pipeline.later_stages.append(VolumeStage(REALIGNED, self._realign))
        sidecar = {"EchoTime": echo_time, "Units": "arbitrary", "Description": "Magnitude, realigned to the prior"}
        pipeline.outputs.append(Output("realigned", "func", "desc-realigned_bold", sidecar, volume_stage=REALIGNED))
        in_plane = is_planar(self.geometry.shape, self.geometry.affine)
        pipeline.sidecar["MotionEstimate"] = "Rigid, in the plane of the slices" if in_plane else "Rigid, in 3D"
        if in_plane:
            pipeline.notes.append(
                "Motion is estimated in the plane only: 3D needs at least 6 slices, at most 6.5 mm apart."
            )

    def parts(self, image: Tensor, prior_map: Tensor) -> Piece:
        """For a slice's calibration: the prior's smooth phase at t = 0, which stays with the coils, and the rest.

        The phase at the echo time wraps within a few voxels, so it is never interpolated.
        """
        at_zero = image * torch.exp(2j * math.pi * self.echo_time * prior_map)
        trust = reliability(at_zero, prior_map * self.echo_time)[1]
        offset = smooth_phase(at_zero.sgn(), trust)
        return {"offset": offset, "anatomy": at_zero * offset.conj()}

    def prior(self, step: Step) -> MovedPrior:
        """For the frames of a step."""
        located = step.earlier(POSES)
        stack = Stack(self.geometry.shape, self.geometry.affine, located["spline"])
        static_map, prior_map, real, imaginary = stack.moved(located["spline"], located["poses"], step.slice_index)
        phase = step.calibration["offset"] * torch.exp(-2j * math.pi * self.echo_time * prior_map)
        return MovedPrior(static_map, prior_map, torch.complex(real, imaginary) * phase)

    def regressor(self) -> Tensor:
        """The expected response to `events` less its mean, `(frames,)`."""
        response = task_regressor(self.events, self.pipeline.frames, self.pipeline.repetition_time or 1.0)
        return response - response.mean()

    def confounds(self, pieces: Pieces) -> dict[str, Column]:
        """The pose and the field of each frame. A lone slice has no slope through it."""
        poses, field = (pieces.series(None, name, stage=REALIGNED).detach().cpu() for name in ("poses", "field"))
        columns = motion_columns(poses)
        columns["field_mean"] = Column(field[:, 0], "Hz", "Mean of the dynamic minus the static map, over the object")
        for axis, values in zip("xyz", field[:, 1:].T):
            if not values.isnan().all():
                columns[f"field_gradient_{axis}"] = Column(
                    values, "Hz/m", f"Slope of that difference along {axis} of RAS"
                )
        return columns

    def review(self, pieces: Pieces) -> None:
        """Say how far the head moved, and whether it is the prior's."""
        poses = pieces.series(None, "poses", stage=REALIGNED).detach()
        shift, turn = (float(part.norm(dim=1).max()) for part in poses.chunk(2, 1))
        self.pipeline.facts["Motion"] = f"up to {1e3 * shift:.2f} mm and {math.degrees(turn):.2f}° since the prior"
        if max(shift, HEAD_RADIUS * turn) > _LARGE_MOTION:
            self.pipeline.warnings.append(
                f"The head moved {self.pipeline.facts['Motion']}, so it may have left the support; raise "
                "calibration.mask_margin, and look at the confounds for frames to leave out."
            )
        anatomy = self._reference(pieces)[1]["anatomy"].detach().abs()
        first = pieces.load(None, pieces.blocks[0], REALIGNED)["realigned"].detach().mean(0).movedim(0, -1)
        if (found := likeness(anatomy, first.to(anatomy))) < _LEAST_LIKENESS:
            self.pipeline.warnings.append(
                f"Even after realignment the series does not look like its prior (their detail correlates by "
                f"{found:.2f}), so the maps and poses are unreliable; check that the prior is of this head, "
                "and that the head has not left the slices."
            )

    def write(self, pieces: Pieces, derivatives: Derivatives) -> None:
        """Write the confounds."""
        write_confounds(
            derivatives, self.confounds(pieces), {"MotionEstimate": self.pipeline.sidecar["MotionEstimate"]}
        )

    def _volume(self, pieces: Pieces, part: Callable[[int], Tensor]) -> Tensor:
        """`(..., nx, ny, nz)` on the device. A slice that failed is filled from its nearest neighbour."""
        failed = pieces.failures()
        parts = {index: part(index) for index in range(pieces.slices) if index not in failed}
        nearest = (min(parts, key=lambda other: abs(other - index)) for index in range(pieces.slices))
        return torch.stack([parts[index] for index in nearest], -1).to(self.pipeline.device)

    def _reference(self, pieces: Pieces) -> tuple[Stack, Piece, Tensor]:
        """The stack, the prior's volumes, and the trust in each voxel's magnitude."""
        calibrations = {i: pieces.load(i) for i in range(pieces.slices) if i not in pieces.failures()}

        def volume(name: str) -> Tensor:
            return self._volume(pieces, lambda index: calibrations[index][name])

        prior = {name: volume(name) for name in (*_MAPS, "anatomy")}
        stack = Stack(self.geometry.shape, self.geometry.affine, prior["anatomy"].real)
        # Where the field is steep, the magnitude changes with the pose.
        cycles = prior["prior_map"] * self.echo_time
        trust = torch.cat([flatness(part) for part in cycles.split(1 if stack.in_plane else pieces.slices, 2)], 2)
        return stack, prior, trust * trust.new_tensor([index in calibrations for index in range(pieces.slices)])

    def _locate(self, pieces: Pieces, block: range) -> Piece:
        stack, prior, trust = self._reference(pieces)
        frames = self._volume(pieces, partial(self.before, pieces, block))
        volumes = [*(prior[name].to(frames) for name in _MAPS), prior["anatomy"].real, prior["anatomy"].imag]
        poses = estimate_poses(stack, prior["anatomy"].abs(), frames, trust)
        return {"poses": poses, "spline": spline_of(torch.stack(volumes))}

    def _realign(self, pieces: Pieces, block: range) -> Piece:
        stack, prior, trust = self._reference(pieces)
        poses, moments = pieces.load(None, block, POSES)["poses"].to(trust.device), []
        regressor = self.regressor()[block.start : block.stop].to(trust.device)
        for source in filter(None, (self.before, self.after)):
            frames = self._volume(pieces, partial(source, pieces, block))
            if source is self.after:
                # A change of field shifts EPI and blurs spirals, which the first estimate took for motion.
                poses = estimate_poses(stack, prior["anatomy"].abs(), frames, trust)
            realigned = stack.realigned(frames, poses).clamp_min(0)
            sums = realigned.new_zeros((3, *stack.shape), dtype=torch.float64)
            count = frames_at_once(realigned, realigned[0].numel())
            for some, responses in zip(realigned.detach().split(count), regressor.double().split(count)):
                values = some.double()
                sums += torch.stack([values.sum(0), values.square().sum(0), torch.tensordot(responses, values, 1)])
            moments.append(sums.movedim(-1, 1))
        maps = self._volume(pieces, lambda index: pieces.load(index, block, LAST_STAGE)["field_map"].detach())
        return {
            "poses": poses,
            "realigned": realigned.movedim(-1, 1),
            "moments": torch.stack(moments, 1),
            "field": self._mean_and_slopes(stack, maps - prior["static_map"].detach(), prior["anatomy"].detach().abs()),
        }

    def _mean_and_slopes(self, stack: Stack, changes: Tensor, magnitude: Tensor) -> Tensor:
        """`(frames, 4)`, by least squares over the object."""
        smooth = blur(magnitude.movedim(2, 0), 1.0, 2).movedim(0, 2)
        inside = smooth >= 0.3 * typical(smooth)
        points, values = stack.positions(stack.voxels[inside]).double(), changes[:, inside].double()
        slopes = values @ torch.linalg.pinv(points - points.mean(0), rtol=1e-4).T
        if stack.shape[2] == 1:
            slopes[:, int(np.abs(self.geometry.affine[:3, 2]).argmax())] = torch.nan
        return torch.cat([values.mean(1, keepdim=True), slopes], 1).to(changes.dtype)
