"""The stages on images: map, unwarp and realign each block of frames, and then sum up the series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mrdyn.maps.distortion import PhaseEncoding
from mrdyn.maps.echo_phase import flatness
from mrdyn.maps.splines import spline_of
from mrdyn.maps.support import above, brain_mask
from mrdyn.maps.trust import unreliable_voxels
from mrdyn.methods.fieldmapnet.images.frame_maps import FrameMapper
from mrdyn.methods.fieldmapnet.images.static_map import StaticMap
from mrdyn.methods.realignment import centred_response, frames_with_signal, sums_over_time
from mrdyn.motion.confounds import field_mean_and_slopes
from mrdyn.motion.poses import Registrar
from mrdyn.motion.rigid import Stack
from mrdyn.motion.unwarping import unwarped_and_realigned
from mrdyn.workflow.bad_frames import is_good_frame
from mrdyn.workflow.image_series import ImageSeries
from mrdyn.workflow.stages import Step

_USUAL_ECHO_TIME = 0.03  # s; tells where the field is steep, if the magnitudes state no echo time


@dataclass(frozen=True, kw_only=True)
class ImageCorrection:
    """What the stages on images need.

    Attributes:
        series: the images.
        encoding: of their phase; None if it is unknown, or if they are not distorted.
        static: the field at the start.
        mapper: gives each frame its own map; None without phase.
        follows_motion: whether each frame's pose is estimated.
        events: the task's onsets and durations in s, for the report's activation map.
        support_threshold: as `calibration.mask_threshold`.
        support_margin: as `calibration.mask_margin`.
    """

    series: ImageSeries
    encoding: PhaseEncoding | None
    static: StaticMap
    mapper: FrameMapper | None
    follows_motion: bool
    events: Sequence[tuple[float, float]]
    support_threshold: float
    support_margin: int

    @cached_property
    def reference(self) -> Tensor:
        """The magnitude of the first good frame's first echo, as it was acquired: `(nx, ny, nz)`."""
        return self.series.read(self.series.quality.good_frames[:1])[0, 0].abs()

    @cached_property
    def reference_map(self) -> Tensor:
        """Its field in the distorted space, in Hz."""
        return self.static.distorted if self.mapper is None else self.mapper.at_rest.field_map

    @cached_property
    def undistorted_map(self) -> Tensor:
        """Its field in the undistorted space, in Hz."""
        if self.mapper is None or self.encoding is None:
            return self.static.undistorted
        return self.encoding.undistorted(self.reference_map)

    @property
    def dephasing_time(self) -> float:
        """For how long the field dephases the first echo, in s. A spin echo undoes that."""
        sidecar = self.series.echoes.header.sidecar
        stated = f"{sidecar.get('scanningsequence')} {sidecar.get('imagetype')}".upper()
        return (
            0.0
            if re.search(r"(?<![A-Z])(SE|DIFFUSION)(?![A-Z])", stated)
            else [*self.series.echo_times, _USUAL_ECHO_TIME][0]
        )

    @cached_property
    def stack(self) -> Stack:
        """The geometry of the voxels."""
        geometry = self.series.extent.geometry
        return Stack(geometry.shape, geometry.affine, self.reference)

    @cached_property
    def distorted_registrar(self) -> Registrar:
        """Registers frames as they were acquired."""
        return Registrar(self.stack, self.reference, self._trust(self.reference_map))

    @cached_property
    def undistorted_registrar(self) -> Registrar:
        """Registers frames that were unwarped."""
        assert self.encoding is not None
        reference = self.encoding.unwarped(self.reference, self.undistorted_map).clamp_min(0)
        return Registrar(self.stack, reference, self._trust(self.undistorted_map))

    def apparent_poses(self, magnitudes: Tensor) -> Tensor:
        """The poses, `(frames, 6)`, that distorted `magnitudes` show. A change of field passes for motion in them."""
        return (
            self.distorted_registrar(magnitudes) if self.follows_motion else magnitudes.new_zeros((len(magnitudes), 6))
        )

    def _trust(self, field_map: Tensor) -> Tensor:
        """Where the field is steep, the magnitude changes with the pose."""
        return flatness(field_map * self.dephasing_time, by_slice=self.stack.in_plane)


@dataclass(frozen=True)
class CorrectedBlock:
    """A block of the whole volume. Maps and magnitudes are `(frames, slices, nx, ny)`.

    Attributes:
        poses: `(frames, 6)`.
        distorted_maps: in Hz; None without phase.
        undistorted_maps: in Hz, with the head where it lay in each frame; None without a phase encoding.
        realigned: the first echo, realigned but still distorted.
        corrected: every echo, `(echoes, frames, slices, nx, ny)`, unwarped too; None without a phase encoding.
    """

    poses: Tensor
    distorted_maps: Tensor | None
    undistorted_maps: Tensor | None
    realigned: Tensor
    corrected: Tensor | None


@dataclass(frozen=True)
class SeriesSummary:
    """What the masks, the confounds and the report need of the whole series. Masks are `(slices, nx, ny)`.

    Attributes:
        poses: `(frames, 6)`.
        field: `(frames, 4)`, the mean (Hz) and the slopes (Hz/m) of the change of field; None without phase.
        sums: `(3, series, slices, nx, ny)`, the `sums_over_time` of the good frames: realigned, and corrected if any.
        support: where the last of those has signal.
        brain: where it shows the brain.
        unreliable: where the field is too steep, in the images as they were acquired.
    """

    poses: Tensor
    field: Tensor | None
    sums: Tensor
    support: Tensor
    brain: Tensor
    unreliable: Tensor


def correct_block(inputs: ImageCorrection, step: Step) -> CorrectedBlock:
    """Find the pose and the field of each frame of a block, and undo both."""
    series, encoding, quality = inputs.series, inputs.encoding, inputs.series.quality
    # A bad frame takes the pose of the nearest good one, which may lie in another block.
    frames = sorted({*step.frames, *quality.stand_ins(step.frames)})
    own, stand_ins, shown = (
        [frames.index(frame) for frame in some]
        for some in (step.frames, quality.stand_ins(frames), frames_with_signal(quality, step.frames))
    )
    images = series.read(frames)
    magnitudes = images[:, : len(series.echoes.magnitudes)].abs()
    poses = inputs.apparent_poses(magnitudes[stand_ins, 0])
    realigned = magnitudes[shown, 0]
    if inputs.follows_motion:
        realigned = inputs.stack.realigned(realigned, poses[shown]).clamp_min(0)

    distorted = undistorted = corrected = None
    if inputs.mapper is not None:
        distorted = inputs.mapper.maps(frames, images, poses, lambda others: _apparent_poses_of(inputs, others))
    if encoding is not None:
        undistorted = _moved_static_map(inputs, poses) if distorted is None else encoding.undistorted(distorted)
        if inputs.follows_motion:
            unwarped = encoding.unwarped(magnitudes[stand_ins, 0], undistorted[stand_ins]).clamp_min(0)
            poses = inputs.undistorted_registrar(unwarped, start=poses)
            undistorted = _moved_static_map(inputs, poses) if distorted is None else undistorted
        corrected = unwarped_and_realigned(inputs.stack, encoding, magnitudes[shown], undistorted[shown], poses[shown])
    return CorrectedBlock(
        poses=poses[own],
        distorted_maps=None if distorted is None else distorted[own].movedim(-1, 1),
        undistorted_maps=None if undistorted is None else undistorted[own].movedim(-1, 1),
        realigned=realigned.movedim(-1, 1),
        corrected=None if corrected is None else corrected.clamp_min(0).permute(1, 0, 4, 2, 3),
    )


def summarise(inputs: ImageCorrection, step: Step) -> SeriesSummary:
    """Go through the finished blocks, one at a time."""
    series, extent = inputs.series, inputs.series.extent
    response = centred_response(inputs.events, extent.repetition_time, series.quality)
    poses, fields, sums = [], [], inputs.reference.new_zeros((), dtype=torch.float64)
    for frames in extent.blocks:
        block = step.on_slice(0, frames).earlier(CorrectedBlock)
        poses.append(block.poses)
        if block.distorted_maps is not None:
            changes = block.distorted_maps.movedim(1, -1) - inputs.reference_map
            fields.append(field_mean_and_slopes(extent.geometry, changes, inputs.reference))
        both = torch.stack([block.realigned] + ([] if block.corrected is None else [block.corrected[0]]), 1)
        is_good = is_good_frame(step.results, frames)
        sums = sums + sums_over_time(both[is_good], response[frames.start : frames.stop][is_good])

    mean = (sums[0, -1] / len(series.quality.good_frames)).to(inputs.reference)
    slices = zip(inputs.reference.unbind(2), inputs.reference_map.unbind(2))
    return SeriesSummary(
        poses=torch.cat(poses),
        field=torch.cat(fields) if fields else None,
        sums=sums,
        support=above(mean, inputs.support_threshold, inputs.support_margin),
        brain=brain_mask(mean.movedim(0, 2), (1e3 * inputs.stack.axes.norm(dim=0)).tolist()).movedim(2, 0),
        unreliable=torch.stack(
            [unreliable_voxels(image, field_map, inputs.dephasing_time) for image, field_map in slices]
        ),
    )


def _apparent_poses_of(inputs: ImageCorrection, frames: Sequence[int]) -> Tensor:
    return inputs.apparent_poses(inputs.series.read(inputs.series.quality.stand_ins(frames))[:, 0].abs())


def _moved_static_map(inputs: ImageCorrection, poses: Tensor) -> Tensor:
    """The undistorted static map with the head at each of `poses`: `(frames, nx, ny, nz)`."""
    return inputs.stack.moved(spline_of(inputs.static.undistorted[None]), poses)[0]
