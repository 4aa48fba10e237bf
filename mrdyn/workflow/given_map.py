"""Check a field map that the user gives: its sign, and whether it is of this head."""

import dataclasses
from contextlib import suppress

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.calibration.sign import Evidence, kspace_evidence, pooled
from mrdyn.checks import InputError
from mrdyn.motion.poses import resemblance
from mrdyn.sampling.trajectory import of_frames
from mrdyn.workflow.raw_series import CalibratedSlice, RawSeries, RawSlice
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results

# One measured head keeps 0.45 between a GRE and a distorted spin-echo EPI. Six pairs of different heads have up to 0.3.
_LEAST_RESEMBLANCE = 0.35
_SLICE_PLACES = (0.5, 0.3, 0.7)  # in the stack; the next is tried while the data cannot tell


@torch.no_grad()
def with_checked_sign(series: RawSeries, *, chooses: bool) -> RawSeries:
    """`series` with remarks on the sign of its given map. If it `chooses`, a map that is wrong is reversed.

    A reversed map still explains a single echo's data, so the later check of the fit would not see it.
    """
    found: list[Evidence] = []
    slices = series.scan.geometry.slices
    for index in dict.fromkeys(int(place * slices) for place in _SLICE_PLACES):
        with suppress(InputError):  # a slice that fails is reported by the run
            found.append(_slice_evidence(series, index))
        if found and pooled(found).sign:
            break
    sign, remarks = judged_sign(pooled(found) if found else Evidence(0, 0), chooses=chooses)
    reference = series.reference
    if sign < 0 and reference.field_map is not None:
        reference = dataclasses.replace(reference, field_map=-reference.field_map)
    return dataclasses.replace(series, reference=reference, remarks=series.remarks + remarks)


def judged_sign(evidence: Evidence, *, chooses: bool) -> tuple[int, Remarks]:
    """The factor for the map, which is -1 only if the run `chooses` and the data are clear, and what to say of it."""
    remarks = Remarks()
    sign = -1 if chooses and evidence.sign < 0 else 1
    if chooses:
        remarks.sidecar = {"FieldMapSign": sign, "FieldMapSignEvidence": evidence._asdict()}
    if evidence.sign == 0:
        (remarks.warnings if chooses else remarks.notes).append(
            f"The data cannot tell the sign of the given field map ({evidence}), so it is left as it is. "
            "It must be positive above the nasal cavity; compare the corrected images with the uncorrected ones."
        )
    elif chooses:
        remarks.notes.append(f"sign=auto chose {sign}: {evidence}.")
    elif evidence.sign < 0:
        remarks.warnings.append(
            f"The given field map suits the data better reversed, so its sign may be wrong: {evidence}. "
            "Negate the map, or run the command with sign=auto."
        )
    return sign, remarks


def doubt_other_head(map_magnitude: Tensor, magnitude: Tensor) -> Remarks:
    """Warn if the image that came with a map does not show the head of the series; both are `(nx, ny, nz)`."""
    found = resemblance(map_magnitude.to(magnitude), magnitude)
    if not found < _LEAST_RESEMBLANCE:
        return Remarks()
    warning = (
        f"The magnitude image of the field map does not look like the series (they correlate by {found:.2f}). Likely "
        "causes: a map of another subject or session; a head that was repositioned; or a wrong orientation in a header."
    )
    return Remarks(warnings=[warning])


def review_map_magnitude(series: RawSeries, results: Results) -> Remarks:
    """`doubt_other_head` for raw data, whose images come with the calibration."""
    given, slices = series.reference.map_magnitude, results.good_slices()
    if given is None:
        return Remarks()
    own = torch.stack([results.load(CalibratedSlice, index).calibration.magnitude.cpu() for index in slices])
    as_volumes = (part[0] if series.grid.ndim == 3 else part.movedim(0, 2) for part in (given[slices], own))
    return doubt_other_head(*as_volumes)


def _slice_evidence(series: RawSeries, index: int) -> Evidence:
    quality = quality_of_kspace(series.scan, series.device, [index])
    raw = RawSlice.calibrated(series, index, fit_echoes=False, quality=quality)
    readout = of_frames(raw.readouts(raw.first_good)[0], 0)
    operator = raw.operator(readout, field_map=raw.calibration.field_map, mask=None, tolerance=1e-2)
    kspace = raw.kspace(raw.first_good)[0, 0] / raw.calibration.intensity_scale
    is_spiral = series.grid.ndim == 2 and not is_cartesian(series.grid, readout.k)
    return kspace_evidence(operator, kspace, series.scan.echo_times[0], is_spiral)
