"""FieldMapNet on magnitude and phase images. The first good frame is the reference; the first frame's map is given."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.frequency import spread_over_frames, unwrap_in_time
from mrdyn.calibration.sign import phase_evidence
from mrdyn.checks import InputError
from mrdyn.maps.trust import unreliable_voxels
from mrdyn.methods.fieldmapnet.context import context_inputs, context_stages
from mrdyn.methods.fieldmapnet.motion_stages import (
    Motion,
    pose_stages,
    reference_for,
    reference_slice,
    with_realignment,
)
from mrdyn.methods.fieldmapnet.results import FIELD_MAPS_OUTPUT, FieldMaps, ReferenceSlice
from mrdyn.methods.fieldmapnet.settings import TITLE, Comparison, FieldEstimator, Network, field_estimator
from mrdyn.methods.frame_frequencies import unsure_steps
from mrdyn.motion.reference import ReferenceImage
from mrdyn.workflow.bad_frames import bad_frame_columns, known_quality, review_frames
from mrdyn.workflow.given_map import doubt_other_head, judged_sign
from mrdyn.workflow.image_series import ImageSeries, images_from_request
from mrdyn.workflow.job import Job, unreliable_output
from mrdyn.workflow.opening import events_for, given_map
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block, for_each_slice

_FRAMES_PER_BLOCK = 32
_LEAST_SHARE = 0.2  # of the reference's signal that a bad frame must have for its frequency to count
# Hz. Sidecars give the centre frequency to about 1 Hz, and a scanner is not re-tuned by more within a session.
_LEAST_RETUNING = 2.0
_LARGEST_RETUNING = 500.0


@dataclass(frozen=True)
class ImageMapping:
    """What the stages on images need.

    Attributes:
        series: the images.
        first_map: the field in the first frame, `(nx, ny, nz)` in Hz.
        frequencies: each frame's overall frequency since the first, `(frames,)` in Hz.
        estimator: of each frame's field.
        motion: None if it is not estimated.
    """

    series: ImageSeries
    first_map: Tensor
    frequencies: Tensor
    estimator: FieldEstimator
    motion: Motion | None


def image_job(request: Request, network: Network | None) -> Job:
    """Give each frame of the request's images its field map."""
    data, settings = request.data, request.method
    series = images_from_request(request, by_slice=True, sign=None, frames_per_block=_FRAMES_PER_BLOCK)
    if data.field_map is None or data.prior is not None:
        raise InputError("With images, give the field at the first frame as data.field_map, and no data.prior.")
    first_map, of_map = _first_map(request, series)
    extent, echo_time = series.extent, series.echo_times[0]
    estimator, of_weights = field_estimator(extent, echo_time, settings.estimator, network)
    frequencies, of_frequencies = _frame_frequencies(series)
    remarks = series.remarks + of_map + of_weights + of_frequencies
    motion = None
    if settings.motion and series.has_magnitude:
        events, of_events = events_for(extent, data)
        magnitudes = partial(_magnitudes, series)
        motion = Motion(extent, echo_time, magnitudes, [magnitudes], events)
        remarks += of_events
    inputs = ImageMapping(series, first_map, frequencies, estimator, motion)
    job = Job(
        title=TITLE,
        inputs=inputs,
        extent=extent,
        stages=[
            known_quality(series.quality),
            for_each_slice(ReferenceSlice, partial(prepare_reference, inputs)),
            *pose_stages(motion),
            *context_stages(estimator.context, lambda step: estimator.inputs(_block_comparison(inputs, step))),
            for_each_block(FieldMaps, partial(estimate_maps, inputs)),
        ],
        remarks=remarks,
        reviews=[review_frames],
        confounds=[bad_frame_columns],
        outputs=[FIELD_MAPS_OUTPUT, unreliable_output(ReferenceSlice, partial(_unreliable, echo_time))],
        acquisition=series.acquisition,
    )
    return with_realignment(job, motion)


def prepare_reference(inputs: ImageMapping, step: Step) -> ReferenceSlice:
    """The first good frame of a slice with its map, ready to move with the head."""
    series, index = inputs.series, step.slice_index
    field_map = series.extent.geometry.part(inputs.first_map, index).to(step.device)
    first, good = _first_with_phase(series), series.quality.good_frames[0]
    field_map = field_map + float(inputs.frequencies[first])
    image = series.read(index, range(good, good + 1))[0, 0]
    if good != first:
        # The given map is that of a frame before the steady state, whose contrast would mislead the registration.
        given = ReferenceImage(series.read(index, range(first, first + 1))[0, 0], field_map, field_map)
        compared = _comparison(inputs, step, range(good, good + 1), given, first)
        # No context is known yet, so the frame stands in for its own.
        further = len(inputs.estimator.context.offsets)
        context = inputs.estimator.inputs(compared).repeat(1, further, 1, 1) if further else None
        field_map = inputs.estimator.maps(compared, image.new_ones(1, dtype=torch.bool), context=context)[0]
    return reference_slice(inputs.motion, ReferenceImage(image, field_map, field_map))


def estimate_maps(inputs: ImageMapping, step: Step) -> FieldMaps:
    """Each frame's field map, from how the phase of its first echo differs from that of the reference."""
    has_phase = inputs.series.quality.has_phase[step.frames.start : step.frames.stop].to(step.device)
    context = context_inputs(inputs.estimator.context, step)
    return FieldMaps(inputs.estimator.maps(_block_comparison(inputs, step), has_phase, context=context))


def _block_comparison(inputs: ImageMapping, step: Step) -> Comparison:
    reference = reference_for(inputs.motion, step)
    return _comparison(inputs, step, step.frames, reference, inputs.series.quality.good_frames[0])


def _comparison(
    inputs: ImageMapping, step: Step, frames: range, reference: ReferenceImage, reference_frame: int
) -> Comparison:
    frequencies = inputs.frequencies[frames.start : frames.stop] - inputs.frequencies[reference_frame]
    return Comparison(inputs.series.read(step.slice_index, frames)[:, 0], reference, frequencies.to(step.device))


def _first_with_phase(series: ImageSeries) -> int:
    return int(series.quality.has_phase.nonzero()[0])


def _frame_frequencies(series: ImageSeries) -> tuple[Tensor, Remarks]:
    """Each frame's overall frequency since the first, in Hz, by continuity in time; and what to say of it."""
    echo_time, images = series.echo_times[0], series.images[:, 0].flatten(1)
    reference = images[_first_with_phase(series)].to(torch.complex128)
    phasors = torch.stack([torch.vdot(reference, image.to(reference)) for image in images])
    # A frame with a spike or a blank slice still shows its overall frequency.
    frames = (
        (series.quality.has_phase | (phasors.abs() > _LEAST_SHARE * reference.norm() ** 2)).nonzero().flatten().tolist()
    )
    found = unwrap_in_time(phasors[frames], echo_time, frames)
    values, is_unsure = spread_over_frames(found, frames, series.extent.frames)
    values = values - values[0]
    facts = {"Frequency": f"from {values.min():+.1f} to {values.max():+.1f} Hz since the first frame"}
    return values, Remarks(facts=facts) + unsure_steps(is_unsure, echo_time)


def _first_map(request: Request, series: ImageSeries) -> tuple[Tensor, Remarks]:
    """`data.field_map` with the sign that is given or that suits the images, at the series' centre frequency."""
    given = given_map(request, series.extent.geometry)
    # A sign that is given relates the map to the images as they are stored.
    field_map = given.values * (series.phase_sign if request.sign not in (None, "auto") else 1)
    first = series.images[series.quality.good_frames[0], 0]
    evidence = phase_evidence(first.movedim(2, 0), field_map.movedim(2, 0), series.echo_times[0], 2)
    sign, of_sign = judged_sign(evidence, chooses=request.sign == "auto")
    remarks = Remarks.of_reader(given.remarks) + of_sign
    if given.magnitude is not None and series.has_magnitude:
        remarks += doubt_other_head(given.magnitude, first.abs())

    # A scanner that is tuned higher sees the same field as lower.
    known = given.centre_frequency and series.centre_frequency
    offset = given.centre_frequency - series.centre_frequency if known else 0.0  # type: ignore[operator]
    if abs(offset) > _LARGEST_RETUNING:
        remarks.warnings.append(
            f"ImagingFrequency differs by {-offset:+.0f} Hz between the field map and the series, which is not "
            "corrected. Likely causes: a map of another session or scanner; or a sidecar that rounds it."
        )
        offset = 0.0
    elif abs(offset) >= _LEAST_RETUNING:
        remarks.sidecar["FrequencyOffset"] = round(offset, 2)
        remarks.notes.append(
            f"The scanner was re-tuned since the field map, by its ImagingFrequency, so {offset:+.1f} Hz is added to "
            "the map. One echo cannot show how far the field itself drifted in between."
        )
    return sign * field_map + (offset if abs(offset) >= _LEAST_RETUNING else 0.0), remarks


def _unreliable(echo_time: float, own: ReferenceSlice) -> Tensor:
    return unreliable_voxels(own.at_rest.image.abs(), own.at_rest.field_map, echo_time)


def _magnitudes(series: ImageSeries, results: Results, index: int, block: range) -> Tensor:
    return series.read(index, block)[:, 0].abs()
