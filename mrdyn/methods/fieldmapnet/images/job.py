"""The job on images: what the series has decides where its field comes from, and what is written."""

from functools import partial

from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.derivatives import Column
from mrdyn.io.images.phase_encoding import StatedEncoding, space_of_maps, stated_encoding
from mrdyn.maps.distortion import DISTORTED, UNDISTORTED
from mrdyn.methods.fieldmapnet.images.correction import (
    CorrectedBlock,
    ImageCorrection,
    SeriesSummary,
    correct_block,
    summarise,
)
from mrdyn.methods.fieldmapnet.images.frame_maps import PhaseSource, frame_mapper
from mrdyn.methods.fieldmapnet.images.static_map import static_map
from mrdyn.methods.fieldmapnet.settings import TITLE, Network, field_estimator
from mrdyn.methods.realignment import confound_columns, kind_of_motion, review_poses
from mrdyn.workflow.bad_frames import bad_frame_columns, known_quality, review_frames
from mrdyn.workflow.image_series import ImageSeries, images_from_request
from mrdyn.workflow.job import Job, Output, unreliable_output
from mrdyn.workflow.opening import events_for
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import RAW_FILES, Data, Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import for_the_volume

_STAND_IN = "a blank or noise frame is replaced by the nearest good one"


def image_job(request: Request, network: Network | None) -> Job:
    """Give each frame of the request's images its field map, and correct it with that."""
    data, settings = request.data, request.method
    if raw := [name for name in data.given() if name in RAW_FILES]:
        raise InputError(f"data.{raw[0]} is for raw data; with images, give data.field_map or data.reversed_pair.")
    # With data.field_map, a sign is the map's.
    sign = None if data.field_map is not None else request.sign
    series = images_from_request(request, by_slice=True, sign=sign)
    extent = series.extent
    if not data.has_static_map and not (series.has_phase and len(set(series.echo_times)) > 1):
        raise InputError(
            "Only several echoes with their phase show the field by themselves; give a static map as data.field_map, "
            "or two scans with opposite phase encodings as data.reversed_pair."
        )
    stated, of_encoding = _encoding(series, data)
    encoding = None if stated is None else stated.encoding
    static, series, of_map = static_map(request, series, encoding)
    remarks = series.remarks + of_encoding + of_map
    follows_motion = settings.motion and series.has_magnitude
    mapper = None
    if series.has_phase:
        source = PhaseSource.of(series, data.has_static_map)
        estimator, of_weights = field_estimator(extent, source.time, settings.estimator, network)
        mapper, of_frequencies = frame_mapper(
            series, source, estimator, static.distorted, is_given=data.has_static_map, follows_motion=follows_motion
        )
        remarks += of_weights + of_frequencies
    elif network is not None:
        raise InputError("A field-map network reads the phase; give data.phase too, or leave method.checkpoint out.")
    if data.events is not None and not follows_motion:
        raise InputError(
            "data.events is compared with the realigned series, which needs method.motion=true and magnitudes; "
            "give those, or leave data.events out."
        )
    events, of_events = events_for(extent, data)
    inputs = ImageCorrection(
        series=series,
        encoding=encoding,
        static=static,
        mapper=mapper,
        follows_motion=follows_motion,
        events=events,
        support_threshold=request.calibration.mask_threshold,
        support_margin=request.calibration.mask_margin,
    )
    return Job(
        title=TITLE if series.has_phase else "Distortion correction with a static field map",
        inputs=inputs,
        extent=extent,
        stages=[
            known_quality(series.quality),
            for_the_volume(CorrectedBlock, partial(correct_block, inputs), by_block=True),
            for_the_volume(SeriesSummary, partial(summarise, inputs), by_block=False),
        ],
        remarks=remarks + of_events + (kind_of_motion(extent.geometry) if follows_motion else Remarks()),
        reviews=[review_frames, partial(_review_motion, inputs)],
        confounds=[partial(confounds, inputs), bad_frame_columns],
        outputs=[*_maps_and_masks(inputs, stated), *_series_outputs(inputs, stated)],
        acquisition=series.acquisition | ({} if stated is None else stated.entries),
    )


def confounds(inputs: ImageCorrection, results: Results) -> dict[str, Column]:
    """The pose and the change of field of each frame, and a column for each frame with a sudden movement."""
    if not inputs.follows_motion:
        return {}
    summary = results.load(SeriesSummary)
    geometry = inputs.series.extent.geometry
    return confound_columns(geometry, inputs.reference, summary.poses, summary.field, "the first good frame")


def _encoding(series: ImageSeries, data: Data) -> tuple[StatedEncoding | None, Remarks]:
    """The phase encoding. Only a series with phase and a given map can do without it."""
    is_set = data.phase_encoding_direction is not None or data.total_readout_time is not None
    try:
        if series.echoes.header.sidecar.get("b0corrected") is True and not is_set:
            raise InputError("The images' sidecar says B0Corrected; give images as they were acquired")
        return stated_encoding(series.echoes.header, data.phase_encoding_direction, data.total_readout_time), Remarks()
    except InputError as error:
        if not (series.has_phase and data.field_map is not None) or is_set:
            raise InputError(f"The distortion cannot be corrected. {str(error).rstrip('.')}.") from error
        if series.echoes.header.sidecar.get("b0corrected") is True:
            return None, Remarks(notes=["The images' sidecar says B0Corrected, so they are not corrected again."])
        warning = f"The distortion is not corrected, so there is no desc-preproc_bold. {str(error).rstrip('.')}."
        return None, Remarks(warnings=[warning])


def _maps_and_masks(inputs: ImageCorrection, stated: StatedEncoding | None) -> list[Output]:
    as_acquired = space_of_maps(inputs.series.echoes.header)
    if stated is not None:
        as_acquired = {"MapSpace": DISTORTED, "AcquiredPhaseEncoding": stated.entries}
    outputs: list[Output] = [unreliable_output(SeriesSummary, lambda summary: summary.unreliable, **as_acquired)]
    if inputs.mapper is not None:
        sidecar = {"Units": "Hz"} | as_acquired
        outputs.append(Output(CorrectedBlock, _distorted_maps, "func", "desc-fieldmapnet_fieldmap", sidecar))
    if stated is not None:
        description = "The field in each frame, with the head where it lay in that frame"
        sidecar = {"Units": "Hz", "MapSpace": UNDISTORTED, "Description": description}
        outputs.append(Output(CorrectedBlock, _undistorted_maps, "func", "desc-undistorted_fieldmap", sidecar))
    if inputs.series.has_magnitude:
        outputs.append(Output(SeriesSummary, lambda own: own.support, "func", "desc-support_mask", {"Type": "ROI"}))
        outputs.append(Output(SeriesSummary, lambda own: own.brain, "func", "desc-brain_mask", {"Type": "Brain"}))
    return outputs


def _series_outputs(inputs: ImageCorrection, stated: StatedEncoding | None) -> list[Output]:
    series, outputs = inputs.series, []
    times: list[float | None] = [*series.echo_times] or [None] * len(series.echoes.magnitudes)
    if inputs.follows_motion:
        description = f"Magnitude, realigned to the first good frame with its distortion as it was; {_STAND_IN}"
        sidecar = {"EchoTime": times[0], "Units": "arbitrary", "Description": description}
        outputs.append(Output(CorrectedBlock, lambda block: block.realigned, "func", "desc-realigned_bold", sidecar))
    if stated is None or not series.has_magnitude:
        return outputs
    done = "unwarped and realigned to the first good frame in one resampling" if inputs.follows_motion else "unwarped"
    # With these keys at the top of its sidecar, other tools would correct a corrected image again.
    corrected = dict.fromkeys(stated.entries) | {"AcquiredPhaseEncoding": stated.entries, "B0Corrected": True}
    count = len(series.echoes.magnitudes)
    for echo, time in enumerate(times[:count]):
        name = f"echo-{echo + 1}_" * (count > 1) + "desc-preproc_bold"
        sidecar = {"EchoTime": time, "Units": "arbitrary", "Description": f"Magnitude, {done}; {_STAND_IN}"}
        outputs.append(Output(CorrectedBlock, partial(_corrected_echo, echo), "func", name, sidecar | corrected))
    return outputs


def _distorted_maps(block: CorrectedBlock) -> Tensor:
    assert block.distorted_maps is not None
    return block.distorted_maps


def _undistorted_maps(block: CorrectedBlock) -> Tensor:
    assert block.undistorted_maps is not None
    return block.undistorted_maps


def _corrected_echo(echo: int, block: CorrectedBlock) -> Tensor:
    assert block.corrected is not None
    return block.corrected[echo]


def _review_motion(inputs: ImageCorrection, results: Results) -> Remarks:
    if not inputs.follows_motion:
        return Remarks()
    summary = results.load(SeriesSummary)
    geometry, realigned = inputs.series.extent.geometry, summary.sums[0, 0].movedim(0, 2)
    return review_poses(geometry, inputs.reference, summary.poses, realigned, mend="", since="the first good frame")
