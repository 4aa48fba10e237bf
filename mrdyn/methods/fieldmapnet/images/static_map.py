"""The field at the start of a series of images: from its own echoes, or from a given map that is registered to it."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.field_maps import GivenMap
from mrdyn.maps.distortion import DISTORTED, UNDISTORTED, PhaseEncoding
from mrdyn.maps.echo_phase import fallback_note
from mrdyn.maps.field_map import fit_field
from mrdyn.maps.support import extend_map
from mrdyn.methods.fieldmapnet.images.signs import evidence_for, phase_follows_map, with_sign_of_map, with_sign_of_phase
from mrdyn.motion.confounds import head_centre
from mrdyn.motion.map_registration import Registration, registered_map
from mrdyn.motion.rigid import HEAD_RADIUS, about
from mrdyn.records import to_device
from mrdyn.workflow.given_map import doubt_other_head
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


def static_map(
    request: Request, series: ImageSeries, encoding: PhaseEncoding | None
) -> tuple[StaticMap, ImageSeries, Remarks]:
    """The static map that the request gives, or else that of the echoes; and the series, whose sign it may settle."""
    if not request.data.has_static_map:
        assert encoding is not None
        (images,) = series.read([series.first_with_phase])
        field_map, fallback = fit_field(images, series.echo_times, None)
        source = f"the phase of the series' {len(series.echo_times)} echoes"
        remarks = Remarks(warnings=fallback_note(float(fallback)))
        return StaticMap(field_map, encoding.undistorted(field_map), None, source), series, remarks

    given = to_device(given_map(request, series.extent.geometry), request.device)
    first, remarks = series.read(series.quality.good_frames[:1])[0, 0], Remarks.of_reader(given.remarks)
    follows_map = encoding is not None and phase_follows_map(request, series, given)
    chooses_sign = request.sign == "auto" and not series.has_phase
    if follows_map:
        chooses_sign = request.sign is not None and request.data.reversed_pair is None
    else:
        field_map, of_sign = with_sign_of_phase(request, series, given, first, corrects=encoding is not None)
        given, remarks = given._replace(values=field_map), remarks + of_sign
    static, of_placement = _placed(request, series, given, first, encoding, chooses_sign)
    return static, with_sign_of_map(series, static.distorted, first) if follows_map else series, remarks + of_placement


def _placed(
    request: Request,
    series: ImageSeries,
    given: GivenMap,
    first: Tensor,
    encoding: PhaseEncoding | None,
    chooses_sign: bool,
) -> tuple[StaticMap, Remarks]:
    """A given map at the series' frequency, and where the head lies in its `first` image."""
    source = "a pair of opposite phase encodings" if request.data.reversed_pair else "the given field map"
    offset, remarks = _retuning(given, series, encoding)
    given = given._replace(values=given.values + offset)
    magnitude = given.magnitude if series.has_magnitude else None
    if encoding is None:
        remarks += Remarks() if magnitude is None else doubt_other_head(magnitude, first.abs())
        return StaticMap(given.values, given.values, None, source), remarks
    polarities = [encoding, encoding.reversed()] if chooses_sign else [encoding]
    could_be_distorted = given.space != UNDISTORTED and series.has_phase
    if could_be_distorted and all(_is_distorted_already(given.values, first, series, own) for own in polarities):
        remarks.notes.append("By the images' phase, the given field map lies in their distorted space; it is inverted.")
        return StaticMap(given.values, encoding.undistorted(given.values), None, source), remarks
    if given.space == DISTORTED and not series.has_phase:
        remarks.warnings.append(
            "The field map's sidecar says MapSpace: distorted, but has no AcquiredPhaseEncoding, so it is used as if "
            "it were undistorted. If it came from EPI, make it again with that scan's phase encoding."
        )

    if not given.is_covered.all():
        given = given._replace(values=extend_map(given.values, given.is_covered))
    field_map = encoding.unfolded(given.values)
    if magnitude is not None:
        geometry = series.extent.geometry
        found, of_registration = _registered(geometry, given, first.abs(), encoding, offset, chooses_sign)
        field_map, magnitude, remarks = found.field_map, found.magnitude, remarks + of_registration
    elif chooses_sign and not series.has_phase:
        raise InputError("sign=auto needs the series' phase, or a _magnitude file beside the map; set sign=1 or -1.")
    else:
        remarks.notes.append(
            "The field map has no magnitude image, so it is not registered to the series and its polarity is not "
            "checked; name the two *_fieldmap.nii.gz and *_magnitude.nii.gz to have both."
        )
    return StaticMap(encoding.distorted(field_map), field_map, magnitude, source), remarks


def _is_distorted_already(field_map: Tensor, first: Tensor, series: ImageSeries, encoding: PhaseEncoding) -> bool:
    """Whether the map explains the phase clearly better as it is than when it is distorted as the images are."""
    as_it_is, when_distorted = (
        1 - abs(evidence_for(own, first, series).correlation) for own in (field_map, encoding.distorted(field_map))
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
            remarks.notes.append(f"The sign {sign} is chosen for the map: {compared} with the map reversed.")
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
