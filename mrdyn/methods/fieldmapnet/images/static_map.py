"""The field at the start of a series of images: from its own echoes, or from a given map that is registered to it."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mrdyn.calibration.sign import phase_evidence
from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.field_maps import GivenMap
from mrdyn.maps.distortion import PhaseEncoding
from mrdyn.maps.echo_phase import fallback_note
from mrdyn.maps.field_map import fit_field
from mrdyn.maps.support import extend_map
from mrdyn.motion.confounds import head_centre
from mrdyn.motion.map_registration import Registration, registered_map
from mrdyn.motion.rigid import HEAD_RADIUS, about
from mrdyn.records import to_device
from mrdyn.workflow.given_map import doubt_other_head, judged_sign
from mrdyn.workflow.image_series import ImageSeries
from mrdyn.workflow.opening import given_map
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Request

# Hz. Sidecars give the centre frequency to about 1 Hz, and a scanner is not re-tuned by more within a session.
_LEAST_RETUNING = 2.0
_LARGEST_RETUNING = 500.0
_FAR = 0.01  # m that the head may have moved since the map without a warning
_CLEARLY_BETTER_PHASE = 0.8  # the ratio of what two maps leave unexplained of the phase
# The likeness by which one polarity must beat the other. On a measured AP and PA pair the right one leads by over 0.1.
_CLEARLY_BETTER_SHAPE = 0.03


@dataclass(frozen=True)
class StaticMap:
    """The field in the series' first frame with a phase, or in its first good one if there is no phase.

    Attributes:
        distorted: where the images show it, `(nx, ny, nz)` in Hz.
        undistorted: where it is. Without a phase encoding the two are the same.
        magnitude: the undistorted image that came with a given map, registered as that is; or None.
        source: what it was made from, in a few words.
    """

    distorted: Tensor
    undistorted: Tensor
    magnitude: Tensor | None
    source: str


def static_map(request: Request, series: ImageSeries, encoding: PhaseEncoding | None) -> tuple[StaticMap, Remarks]:
    """The static map that the request gives, or else that of the series' echoes."""
    if request.data.has_static_map:
        return _given(request, series, encoding)
    assert encoding is not None
    (images,) = series.read([series.first_with_phase])
    field_map, fallback = fit_field(images, series.echo_times, None)
    source = f"the phase of the series' {len(series.echo_times)} echoes"
    remarks = Remarks(warnings=fallback_note(float(fallback)))
    return StaticMap(field_map, encoding.undistorted(field_map), None, source), remarks


def _given(request: Request, series: ImageSeries, encoding: PhaseEncoding | None) -> tuple[StaticMap, Remarks]:
    given = to_device(given_map(request, series.extent.geometry), request.device)
    first = series.read(series.quality.good_frames[:1])[0, 0]
    source = "a pair of opposite phase encodings" if request.data.reversed_pair else "the given field map"
    field_map, of_sign = _with_sign(request, series, given, first)
    offset, of_retuning = _retuning(given, series, encoding)
    given = given._replace(values=field_map + offset)
    remarks = Remarks.of_reader(given.remarks) + of_sign + of_retuning
    magnitude = given.magnitude if series.has_magnitude else None
    if encoding is None:
        remarks += Remarks() if magnitude is None else doubt_other_head(magnitude, first.abs())
        return StaticMap(given.values, given.values, None, source), remarks
    if not given.is_undistorted and series.has_phase and _is_distorted_already(given.values, first, series, encoding):
        remarks.notes.append("By the images' phase, the given field map lies in their distorted space; it is inverted.")
        return StaticMap(given.values, encoding.undistorted(given.values), None, source), remarks

    if not given.is_covered.all():
        given = given._replace(values=extend_map(given.values, given.is_covered))
    field_map = encoding.unfolded(given.values)
    chooses = request.sign == "auto" and not series.has_phase
    if magnitude is not None:
        found, of_registration = _registered(series.extent.geometry, given, first.abs(), encoding, offset, chooses)
        field_map, magnitude, remarks = found.field_map, found.magnitude, remarks + of_registration
    elif chooses:
        raise InputError("sign=auto needs the series' phase, or a _magnitude file beside the map; set sign=1 or -1.")
    else:
        remarks.notes.append(
            "The field map has no magnitude image, so it is not registered to the series and its polarity is not "
            "checked; name the two *_fieldmap.nii.gz and *_magnitude.nii.gz to have both."
        )
    return StaticMap(encoding.distorted(field_map), field_map, magnitude, source), remarks


def _with_sign(request: Request, series: ImageSeries, given: GivenMap, first: Tensor) -> tuple[Tensor, Remarks]:
    """The map with the sign that is given, or that suits the phase of the `first` image."""
    if not series.has_phase:
        return given.values, Remarks()
    # A sign that is given relates the map to the images as they are stored.
    is_related = request.sign not in (None, "auto") and request.data.field_map is not None
    field_map = given.values * (series.echoes.sign if is_related else 1)
    if series.echoes.is_difference:
        return field_map, Remarks()  # the first echo then has no phase to ask
    evidence = phase_evidence(first.movedim(2, 0), field_map.movedim(2, 0), series.echo_times[0], 2)
    sign, remarks = judged_sign(evidence, chooses=request.sign == "auto")
    return sign * field_map, remarks


def _is_distorted_already(field_map: Tensor, first: Tensor, series: ImageSeries, encoding: PhaseEncoding) -> bool:
    """Whether the map explains the phase clearly better as it is than when it is distorted as the images are."""
    as_it_is, when_distorted = (
        1 - abs(phase_evidence(first.movedim(2, 0), own.movedim(2, 0), series.echo_times[0], 2).correlation)
        for own in (field_map, encoding.distorted(field_map))
    )
    return as_it_is < _CLEARLY_BETTER_PHASE * when_distorted


def _retuning(given: GivenMap, series: ImageSeries, encoding: PhaseEncoding | None) -> tuple[float, Remarks]:
    """What to add to the map, in Hz: a scanner that is tuned higher sees the same field as lower."""
    of_map, of_series = given.centre_frequency, series.echoes.header.centre_frequency
    offset = of_map - of_series if of_map and of_series else 0.0
    if abs(offset) > _LARGEST_RETUNING:
        warning = (
            f"ImagingFrequency differs by {-offset:+.0f} Hz between the field map and the series, which is not "
            "corrected. Likely causes: a map of another session or scanner; or a sidecar that rounds it."
        )
        return 0.0, Remarks(warnings=[warning])
    if abs(offset) < _LEAST_RETUNING:
        return 0.0, Remarks()
    if not series.has_phase and encoding is not None and abs(offset * encoding.voxels_per_hertz) < 1:
        note = (
            f"ImagingFrequency differs by {-offset:+.1f} Hz from the field map's. A scanner follows its own drift by "
            "that much, and it would shift the whole image by under a voxel, so the map is left as it is."
        )
        return 0.0, Remarks(notes=[note])
    note = (
        f"The scanner was re-tuned since the field map, by its ImagingFrequency, so {offset:+.1f} Hz is added to "
        "the map. One echo cannot show how far the field itself drifted in between."
    )
    return offset, Remarks(notes=[note], sidecar={"FrequencyOffset": round(offset, 2)})


def _registered(
    geometry: Geometry, given: GivenMap, image: Tensor, encoding: PhaseEncoding, offset: float, chooses_sign: bool
) -> tuple[Registration, Remarks]:
    """The map, which holds an `offset` in Hz, moved to the head of `image`. Its shape is tried with both polarities."""
    assert given.magnitude is not None
    found, opposite = (
        registered_map(geometry, values, given.magnitude, given.is_covered, image, encoding)
        for values in (given.values, 2 * offset - given.values)
    )
    lead, remarks = found.likeness - opposite.likeness, Remarks()
    compared = (
        f"the corrected image is like the map's magnitude by {found.likeness:.2f}, and by {opposite.likeness:.2f}"
    )
    if chooses_sign:
        sign = -1 if lead < -_CLEARLY_BETTER_SHAPE else 1
        found, remarks.sidecar = opposite if sign < 0 else found, {"FieldMapSign": sign}
        if abs(lead) > _CLEARLY_BETTER_SHAPE:
            remarks.notes.append(f"sign=auto chose {sign}: {compared} with the map reversed.")
        else:
            remarks.warnings.append(f"The data cannot tell the map's sign, so it is left: {compared} with it reversed.")
    elif lead < -_CLEARLY_BETTER_SHAPE:
        remarks.warnings.append(
            f"The correction seems to go the wrong way, which doubles the distortion: {compared} the other way. Check "
            "the polarity of PhaseEncodingDirection and the sign of the field map."
        )
    if max(found.likeness, opposite.likeness) == found.likeness:
        remarks += doubt_other_head(found.magnitude, encoding.unwarped(image, found.field_map).clamp_min(0))
    return found, remarks + _pose_remarks(geometry, found.pose, image)


def _pose_remarks(geometry: Geometry, pose: Tensor, image: Tensor) -> Remarks:
    shift, turn = (float(part.norm()) for part in about(pose[None], head_centre(geometry, image))[0].chunk(2))
    moved = f"{1e3 * shift:.1f} mm and {math.degrees(turn):.1f}°"
    remarks = Remarks(
        notes=[f"The field map is registered to the series, by {moved}."],
        sidecar={"FieldMapPose": np.round(pose.tolist(), 6).tolist()},
    )
    if max(shift, HEAD_RADIUS * turn) > _FAR:
        remarks.warnings.append(
            f"The head lies {moved} from where it lay in the field map. Its field has changed on the way, or the map "
            "is of another session; acquire one just before the series."
        )
    return remarks
