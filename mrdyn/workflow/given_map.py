"""Check a field map that the user gives: its sign, its centre frequency, and whether it is of this head."""

import dataclasses
from contextlib import suppress

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.frequency import navigator_frequencies
from mrdyn.calibration.map_offset import map_offset
from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.calibration.sign import Evidence, kspace_evidence, pooled
from mrdyn.checks import InputError
from mrdyn.motion.poses import resemblance
from mrdyn.sampling.trajectory import first_of, of_frames, readout_duration
from mrdyn.workflow.raw_series import CalibratedSlice, RawSeries, RawSlice
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results

# One measured head keeps 0.45 between a GRE and a distorted spin-echo EPI. Six pairs of different heads have up to 0.3.
_LEAST_RESEMBLANCE = 0.35
_SHORTEST_READOUT = 0.008  # s; over less, a re-tuning hardly shows in the images
_USUAL_SHIFT = 1.5  # voxels; a head often moves by less between two scans, so that gets only a note
_SLICE_PLACES = (0.5, 0.3, 0.7)  # in the stack; the next is tried while the data cannot tell


def with_checked_map(series: RawSeries, *, chooses_sign: bool) -> RawSeries:
    """`series` with its given map checked against the data, and corrected where they are clear.

    A wrong map still explains a single echo's data, so the later check of the fit would not see it.
    """
    checked, sign = _with_checked_sign(series, chooses_sign)
    if series.reference.has_edited_map or (sign < 0 and not chooses_sign):
        return checked
    if sign:
        return _with_checked_offset(checked)
    # A large offset hides the sign.
    retuned = _with_checked_offset(series)
    return checked if retuned is series else _with_checked_sign(retuned, chooses_sign)[0]


def _with_checked_offset(series: RawSeries) -> RawSeries:
    """Add to the map what the scanner was re-tuned by before the reference scan, or warn if that may be a movement."""
    reference, index = series.reference, series.scan.geometry.slices // 2
    first = first_of(reference.scan.trajectories[0])
    duration = readout_duration(first)
    if reference.field_map is None or series.grid.ndim != 2 or duration < _SHORTEST_READOUT:
        return series
    try:
        with torch.no_grad():
            raw = _calibrated(series, index)
            trajectories, kspace = raw.reference_echoes()
            echo_time, calibration = reference.scan.echo_times[0], raw.calibration
            operator = raw.operator(
                trajectories[0].shifted(echo_time), field_map=calibration.field_map, mask=None, tolerance=1e-2
            )
            offset = map_offset(operator, kspace[0] / calibration.intensity_scale, echo_time)
    except InputError:
        return series  # the run reports that slice
    if not offset:
        return series
    if is_cartesian(series.grid, first.k) and not _navigators_confirm(raw, offset):
        doubt = (
            f"The images lie shifted against the given field map, as if by {offset:+.0f} Hz. One echo cannot decide "
            "whether the scanner was re-tuned or the head moved, so the map is left as it is; add that frequency to "
            "it or register it, or give a multi-echo scan as data.prior."
        )
        remarks = Remarks(warnings=[doubt]) if abs(offset) * duration > _USUAL_SHIFT else Remarks(notes=[doubt])
        return dataclasses.replace(series, remarks=series.remarks + remarks)
    finished = [dataclasses.replace(own, field_map=own.static_map + offset) for own in reference.finished]
    reference = dataclasses.replace(reference, field_map=reference.field_map + offset, finished=finished)
    note = f"The scanner's frequency differs from the given field map's by {offset:+.1f} Hz; that is corrected."
    remarks = Remarks(notes=[note], sidecar={"FieldMapOffset": round(offset, 2)})
    return dataclasses.replace(series, reference=reference, remarks=series.remarks + remarks)


def _navigators_confirm(raw: RawSlice, offset: float) -> bool:
    """Whether the navigators' mean frequency is nearer to the map's with `offset`, in Hz, than halfway to none."""
    calibration = raw.calibration
    measured = navigator_frequencies(raw.series.reference.scan, [raw.index], [int(calibration.frame)])
    power = (calibration.magnitude / calibration.intensity_scale).square() * calibration.mask
    of_map = float((power * calibration.static_map.detach()).sum() / power.sum())
    return measured is not None and abs(float(measured) - of_map - offset) < abs(offset) / 2


@torch.no_grad()
def _with_checked_sign(series: RawSeries, chooses: bool) -> tuple[RawSeries, int]:
    """`series` with remarks on its map's sign, and that `Evidence.sign`. If it `chooses`, a wrong map is reversed."""
    found: list[Evidence] = []
    slices = series.scan.geometry.slices
    for index in dict.fromkeys(int(place * slices) for place in _SLICE_PLACES):
        with suppress(InputError):  # a slice that fails is reported by the run
            found.append(_slice_evidence(series, index))
        if found and pooled(found).sign:
            break
    evidence = pooled(found) if found else Evidence(0, 0)
    sign, remarks = judged_sign(evidence, chooses=chooses)
    reference = series.reference
    if sign < 0 and reference.field_map is not None:
        reference = dataclasses.replace(reference, field_map=-reference.field_map)
    return dataclasses.replace(series, reference=reference, remarks=series.remarks + remarks), evidence.sign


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
    return doubt_other_head(*map(series.scan.geometry.as_volume, (given[slices], own)))


def _calibrated(series: RawSeries, index: int) -> RawSlice:
    quality = quality_of_kspace(series.scan, series.device, [index])
    return RawSlice.calibrated(series, index, fit_echoes=False, quality=quality)


def _slice_evidence(series: RawSeries, index: int) -> Evidence:
    raw = _calibrated(series, index)
    readout = of_frames(raw.readouts(raw.first_good)[0], 0)
    operator = raw.operator(readout, field_map=raw.calibration.field_map, mask=None, tolerance=1e-2)
    kspace = raw.kspace(raw.first_good)[0, 0] / raw.calibration.intensity_scale
    is_spiral = series.grid.ndim == 2 and not is_cartesian(series.grid, readout.k)
    return kspace_evidence(operator, kspace, series.scan.echo_times[0], is_spiral)
