"""Each frame's field map in the distorted space, from how its phase differs from that of the first good frame."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.frequency import spread_over_frames, unwrap_in_time
from mrdyn.methods.fieldmapnet.context import nearest
from mrdyn.methods.fieldmapnet.settings import Comparison, FieldEstimator
from mrdyn.methods.frame_frequencies import unsure_steps
from mrdyn.motion.reference import ReferenceImage, ReferenceVolume, moved_reference, reference_volume, split_phase
from mrdyn.records import map_tensors, unstack_record
from mrdyn.workflow.image_series import ImageSeries
from mrdyn.workflow.remarks import Remarks

_LEAST_SHARE = 0.2  # of the reference's signal that a bad frame must have for its frequency to count
_WIDE_SPACING = 0.01  # s; the phase difference of echoes this far apart is about as precise as the phase of one


@dataclass(frozen=True)
class PhaseSource:
    """Whose phase shows the field: the echo `later`, less the echo `earlier` if there is one. `time` is in s."""

    later: int
    earlier: int | None
    time: float

    @staticmethod
    def of(series: ImageSeries, has_given_map: bool) -> "PhaseSource":
        """A difference is free of the coils' and the receiver's phase, so a series without a given map prefers it."""
        times = series.echo_times
        if len(set(times)) > 1:
            earlier, later = (times.index(time) for time in sorted(set(times))[:2])
            spacing = times[later] - times[earlier]
            if series.echoes.is_difference or (not has_given_map and spacing >= min(_WIDE_SPACING, times[earlier])):
                return PhaseSource(later, earlier, spacing)
        return PhaseSource(0, None, times[0])

    def __call__(self, images: Tensor) -> Tensor:
        """From `(frames, echoes, nx, ny, nz)` to `(frames, nx, ny, nz)`, with the phase -2π f `time`."""
        if self.earlier is None:
            return images[:, self.later]
        return images[:, self.later] * images[:, self.earlier].sgn().conj()


@dataclass(frozen=True, kw_only=True)
class FrameMapper:
    """All that the frames are compared with.

    Attributes:
        series: the images.
        source: of the phase.
        estimator: of each frame's field.
        frequencies: each frame's overall frequency since the reference, `(frames,)` in Hz.
        at_rest: the reference and its map, `(nx, ny, nz)`.
        volume: the same, ready to move with the head; None if motion is not estimated.
        coil_phase: the smooth phasor, `(nx, ny, nz)`, that stays with the scanner; None likewise.
    """

    series: ImageSeries
    source: PhaseSource
    estimator: FieldEstimator
    frequencies: Tensor
    at_rest: ReferenceImage
    volume: ReferenceVolume | None = None
    coil_phase: Tensor | None = None

    def maps(
        self, frames: Sequence[int], images: Tensor, poses: Tensor, poses_of: Callable[[Sequence[int]], Tensor]
    ) -> Tensor:
        """The maps in Hz, `(frames, nx, ny, nz)`, of some `frames` with these `images` and `poses`.

        `poses_of` gives the poses of any other frames, which a network's context may need.
        """
        compared = self.comparison(frames, images, poses)
        has_phase = self.series.quality.has_phase[list(frames)].to(images.device)
        return self.estimator.maps(compared, has_phase, context=self._context(frames, compared, poses_of)).movedim(
            0, -1
        )

    def comparison(self, frames: Sequence[int], images: Tensor, poses: Tensor) -> Comparison:
        """The frames beside the reference as each would have it, all as `(slices, frames, nx, ny)`."""
        reference = map_tensors(lambda values: values[None], self.at_rest)
        if self.volume is not None and self.coil_phase is not None:
            geometry = self.series.extent.geometry
            reference = moved_reference(geometry, self.volume, self.coil_phase, poses, slice(None), self.source.time)
        frequencies = self.frequencies[list(frames)].to(images.device)
        return Comparison(_by_slice(self.source(images)), map_tensors(_by_slice, reference), frequencies)

    def _context(
        self, frames: Sequence[int], compared: Comparison, poses_of: Callable[[Sequence[int]], Tensor]
    ) -> Tensor | None:
        """The further channels that the network asks for. The nearest slice or frame stands in for a missing one."""
        if not self.estimator.context.offsets:
            return None
        with_phase = self.series.quality.has_phase.nonzero().flatten().tolist()
        inputs, parts = {tuple(frames): self.estimator.inputs(compared)}, []
        slices = torch.arange(len(compared.images), device=compared.images.device)
        for slice_offset, frame_offset in self.estimator.context.offsets:
            wanted = tuple(nearest(with_phase, frame + frame_offset) for frame in frames)
            if wanted not in inputs:
                other = self.comparison(wanted, self.series.read(wanted), poses_of(wanted))
                inputs[wanted] = self.estimator.inputs(other)
            parts.append(inputs[wanted][(slices + slice_offset).clamp(0, len(slices) - 1)])
        return torch.cat(parts, 2)


def frame_mapper(
    series: ImageSeries,
    source: PhaseSource,
    estimator: FieldEstimator,
    first_map: Tensor,
    *,
    is_given: bool,
    follows_motion: bool,
) -> tuple[FrameMapper, Remarks]:
    """Prepare the reference. `first_map`, `(nx, ny, nz)` in Hz, is the field of the first frame with phase.

    One that `is_given` is the field at the start of the series, even if a fault spoils the phase there.
    """
    first, good = series.first_with_phase, series.quality.good_frames[0]
    frequencies, remarks = _frame_frequencies(series, source)
    first_map = first_map + float(frequencies[first]) * is_given
    frequencies = frequencies - frequencies[first]
    at_rest = ReferenceImage(source(series.read([first]))[0], first_map, first_map)
    mapper = FrameMapper(series=series, source=source, estimator=estimator, frequencies=frequencies, at_rest=at_rest)
    if good != first:
        # The map is that of a frame before the steady state, whose contrast would mislead the registration.
        images = series.read([good])
        (field_map,) = mapper.maps([good], images, first_map.new_zeros((1, 6)), lambda frames: first_map.new_zeros(()))
        at_rest = ReferenceImage(source(images)[0], field_map, field_map)
        mapper = dataclasses.replace(mapper, frequencies=frequencies - frequencies[good], at_rest=at_rest)
    if not follows_motion:
        return mapper, remarks
    slices = unstack_record(map_tensors(_by_slice, at_rest), first_map.shape[2])
    splits = [split_phase(own, source.time) for own in slices]
    volume = reference_volume(series.extent.geometry, list(zip(slices, splits)), [True] * len(slices), source.time)
    coil_phase = torch.stack([split.coil_phase for split in splits], -1)
    return dataclasses.replace(mapper, volume=volume, coil_phase=coil_phase), remarks


def _by_slice(volumes: Tensor) -> Tensor:
    return volumes.movedim(-1, 0).contiguous()


def _frame_frequencies(series: ImageSeries, source: PhaseSource) -> tuple[Tensor, Remarks]:
    """Each frame's overall frequency since the first, in Hz, by continuity in time; and what to say of it."""
    reference = source(series.read([series.first_with_phase])).flatten()
    reference = reference / reference.abs().max().clamp_min(1e-30)
    phasors = torch.cat([source(series.read(block)).flatten(1) @ reference.conj() for block in series.extent.blocks])
    phasors = phasors.cpu()
    # A frame with a spike or a blank slice still shows its overall frequency.
    is_shown = series.quality.has_phase | (phasors.abs() > _LEAST_SHARE * phasors[series.first_with_phase].abs())
    frames = is_shown.nonzero().flatten().tolist()
    found = unwrap_in_time(phasors[frames], source.time, frames)
    values, is_unsure = spread_over_frames(found, frames, series.extent.frames)
    values = values - values[frames[0]]
    facts = {"Frequency": f"from {values.min():+.1f} to {values.max():+.1f} Hz since the first frame"}
    return values, Remarks(facts=facts) + unsure_steps(is_unsure, source.time)
