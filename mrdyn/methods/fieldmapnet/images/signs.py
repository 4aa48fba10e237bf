"""The signs of a given map and of a series' phase.

The phase shows only whether the two agree. The distortion is corrected the right way only if both are physical too, and
that shows in the shape of the corrected head.
"""

import dataclasses

from torch import Tensor

from mrdyn.calibration.sign import Evidence, phase_evidence
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.images.field_maps import GivenMap
from mrdyn.workflow.given_map import judged_sign
from mrdyn.workflow.image_series import ImageSeries
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Request


def evidence_for(field_map: Tensor, first: Tensor, series: ImageSeries) -> Evidence:
    """How well a map explains the phase of the series' `first` image. Both are `(nx, ny, nz)`."""
    return phase_evidence(first.movedim(2, 0), field_map.movedim(2, 0), series.echo_times[0], 2)


def phase_follows_map(request: Request, series: ImageSeries, given: GivenMap) -> bool:
    """Whether the map's sign is better known than the phase's, when a distortion is to be corrected."""
    if not series.has_phase or series.echoes.is_difference:
        return False
    if request.data.reversed_pair is not None and request.sign == "auto":
        return True
    return series.echoes.sign_doubt is not None and given.magnitude is not None


def with_sign_of_map(series: ImageSeries, field_map: Tensor, first: Tensor) -> ImageSeries:
    """The series with the sign of phase that suits the distorted `field_map`; as it is if the data cannot tell."""
    evidence = evidence_for(field_map, first, series)
    if not evidence.sign:
        return series
    echoes = series.echoes if evidence.sign > 0 else series.echoes.conjugated()
    doubts = [warning for warning in series.remarks.warnings if warning != echoes.sign_doubt]
    found = Remarks(
        notes=[f"By the field map, the stored phase {'falls' if echoes.sign > 0 else 'rises'} with the field."],
        sidecar=dict(sign_convention("conjugated" if echoes.sign < 0 else "taken as it is")),
    )
    remarks = dataclasses.replace(series.remarks, warnings=doubts) + found
    return dataclasses.replace(series, echoes=echoes, remarks=remarks)


def with_sign_of_phase(
    request: Request, series: ImageSeries, given: GivenMap, first: Tensor, *, corrects: bool
) -> tuple[Tensor, Remarks]:
    """The map with the sign that is given, or that suits the `first` image. `corrects` says that it will unwarp."""
    if not series.has_phase:
        return given.values, Remarks()
    # A sign that is given relates the map to the phase as it is stored.
    refers_to_stored_phase = request.sign not in (None, "auto") and request.data.field_map is not None
    field_map = given.values * (series.echoes.sign if refers_to_stored_phase else 1)
    if series.echoes.is_difference:
        return field_map, Remarks()  # the first echo then has no phase to ask
    evidence = evidence_for(field_map, first, series)
    sign, remarks = judged_sign(evidence, chooses=request.sign == "auto")
    is_opposed = (evidence.sign < 0) != (refers_to_stored_phase and request.sign == "-1")
    if corrects and is_opposed and series.echoes.sign_doubt is not None:
        remarks.warnings.append(
            "The field map and the phase have opposite signs, and nothing tells which of them is reversed. If it is "
            "the phase, the correction goes wrong. Put the map's _magnitude file beside it, which settles that."
        )
    return sign * field_map, remarks
