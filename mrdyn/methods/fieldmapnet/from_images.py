"""FieldMapNet on magnitude and phase images. The first frame is the reference, and its field map is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from mrdyn.calibration.sign import phase_agreement
from mrdyn.checks import InputError
from mrdyn.methods.fieldmapnet.motion_stages import (
    Motion,
    pose_stages,
    reference_for,
    reference_slice,
    with_realignment,
)
from mrdyn.methods.fieldmapnet.results import FIELD_MAPS_OUTPUT, FieldMaps, ReferenceSlice
from mrdyn.methods.fieldmapnet.settings import TITLE, Network, field_estimator
from mrdyn.motion.reference import ReferenceImage
from mrdyn.workflow.image_series import ImageSeries, images_from_request
from mrdyn.workflow.job import Job
from mrdyn.workflow.opening import events_for, given_map
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block, for_each_slice

_FRAMES_PER_BLOCK = 32


@dataclass(frozen=True)
class ImageMapping:
    """What the stages on images need.

    Attributes:
        series: the images.
        first_map: the field in the first frame, `(nx, ny, nz)` in Hz.
        estimate_field: `update_field_map`, with the echo time, the network and the estimator filled in.
        motion: None if it is not estimated.
    """

    series: ImageSeries
    first_map: Tensor
    estimate_field: Callable[..., Tensor]
    motion: Motion | None


def image_job(request: Request, network: Network | None) -> Job:
    """Give each frame of the request's images its field map."""
    data, settings = request.data, request.method
    series = images_from_request(request, by_slice=True, sign=None, frames_per_block=_FRAMES_PER_BLOCK)
    if data.field_map is None or data.prior is not None:
        raise InputError("With images, give the field at the first frame as data.field_map, and no data.prior.")
    first_map, of_map = _first_map(request, series)
    extent, echo_time = series.extent, series.echo_times[0]
    estimate_field, of_weights = field_estimator(extent, echo_time, settings.estimator, network)
    motion = None
    if settings.motion and series.has_magnitude:
        motion = Motion(extent, echo_time, partial(_magnitudes, series), None, events_for(extent, data))
    inputs = ImageMapping(series, first_map, estimate_field, motion)
    job = Job(
        title=TITLE,
        inputs=inputs,
        extent=extent,
        stages=[
            for_each_slice(ReferenceSlice, partial(prepare_reference, inputs)),
            *pose_stages(motion),
            for_each_block(FieldMaps, partial(estimate_maps, inputs)),
        ],
        remarks=series.remarks + of_map + of_weights,
        outputs=[FIELD_MAPS_OUTPUT],
        acquisition=series.acquisition,
    )
    return with_realignment(job, motion)


def prepare_reference(inputs: ImageMapping, step: Step) -> ReferenceSlice:
    """The first frame of a slice with its map, ready to move with the head."""
    field_map = inputs.series.extent.geometry.part(inputs.first_map, step.slice_index).to(step.device)
    image = inputs.series.read(step.slice_index, range(1))[0, 0]
    return reference_slice(inputs.motion, ReferenceImage(image, field_map, field_map))


def estimate_maps(inputs: ImageMapping, step: Step) -> FieldMaps:
    """Each frame's field map, from how the phase of its first echo differs from that of the reference."""
    reference = reference_for(inputs.motion, step)
    images = inputs.series.read(step.slice_index, step.frames)[:, 0]
    return FieldMaps(inputs.estimate_field(images, reference.image, reference.field_map))


def _first_map(request: Request, series: ImageSeries) -> tuple[Tensor, Remarks]:
    """`data.field_map`, with the sign that is given or that suits the first frame's phase."""
    field_map, of_reader = given_map(request, series.extent.geometry)
    remarks = Remarks.of_reader(of_reader)
    if request.sign != "auto":
        # A sign that is given relates the map to the images as they are stored.
        return field_map * (series.phase_sign if request.sign else 1), remarks
    first, echo_time = series.images[0, 0], series.echo_times[0]
    as_given, when_reversed = (phase_agreement(first, sign * field_map, echo_time) for sign in (1, -1))
    sign = 1 if as_given >= when_reversed else -1
    remarks.sidecar["FieldMapSign"] = sign
    remarks.notes.append(
        f"sign=auto chose {sign}: neighbours agree in phase by {as_given:.3f} with the map as it is, "
        f"and {when_reversed:.3f} with its sign reversed."
    )
    return sign * field_map, remarks


def _magnitudes(series: ImageSeries, results: Results, index: int, block: range) -> Tensor:
    return series.read(index, block)[:, 0].abs()
