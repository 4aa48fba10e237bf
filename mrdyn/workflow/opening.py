"""Open a series with its reference scan (`prior`), from the command's files or from a library call's arguments.

Both ways end in `_checked_series`, so that both get the same checks, notes and warnings.
"""

import dataclasses
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from mrdyn.calibration.reference import MEMORY_GIB, Reference
from mrdyn.calibration.result import Calibration, device_for, reference_of
from mrdyn.calibration.sign import Evidence, sign_evidence
from mrdyn.checks import InputError
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.coil_maps import read_coil_maps
from mrdyn.io.images.field_maps import read_field_map
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.formats import read_scan, require_coverage
from mrdyn.io.raw.scan import Scan, map_notes, raw_data
from mrdyn.io.remarks import doubts_among, notes_among
from mrdyn.io.text import read_events
from mrdyn.sampling.trajectory import of_frames
from mrdyn.workflow.job import Extent
from mrdyn.workflow.raw_series import RawSeries, RawSlice
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Data, Request

# A file for imaging must reach this share of its grid's k-space. Less is far more often a wrong unit than a choice.
_LEAST_IMAGING_COVERAGE = 0.3
_THIN_EVIDENCE = 0.02  # a ratio of `Evidence.overall` that is closer to 1 says nothing of the sign


def series_from_request(request: Request, *, makes_images: bool = True) -> RawSeries:
    """Read the files of a request. The reference is the last frame of `data.prior`, or else the series' first."""
    data = request.data
    scan = read_scan(Path(str(data.kspace)), data)
    prior = scan if data.prior is None else read_scan(Path(data.prior), prior_options(data))
    field_map = coil_maps = None
    of_maps: list[str] = []
    if data.field_map is not None:
        volume, of_maps = given_map(request, scan.geometry)
        field_map = scan.geometry.by_slice(volume)
    elif request.sign not in (None, "1"):
        raise InputError("sign applies to data.field_map or data.phase; a map estimated from raw data needs none.")
    if data.coil_maps is not None:
        coil_maps, of_coils = read_coil_maps(Path(data.coil_maps), scan.geometry, scan.coils, scan.is_conjugate)
        of_maps += of_coils
    reference = Reference(
        prior,
        request.device,
        frame=0 if prior is scan else prior.frames - 1,
        settings=request.calibration,
        field_map=field_map,
        coil_maps=coil_maps,
        noise=scan.noise,
        notes=notes_among(of_maps),
    )
    series = _checked_series(scan, reference, request.memory_gib, makes_images, chooses_sign=request.sign == "auto")
    # In the library, `ScanFile` and `read_field_map` warn of these as they read each file.
    of_readers = Remarks(warnings=scan.warnings + prior.warnings + doubts_among(of_maps))
    of_outputs = Remarks()
    if scan.frames > 1 and scan.repetition_time is None:
        of_outputs.warnings.append(
            "The time between frames is unknown; set data.repetition_time to have it in the outputs."
        )
    return dataclasses.replace(series, remarks=of_readers + series.remarks + of_outputs)


def series_from_call(
    scan: Scan,
    calibration: Calibration | None,
    device: torch.device | str | None,
    memory_gib: float = MEMORY_GIB,
    *,
    makes_images: bool = True,
) -> RawSeries:
    """The arguments of a public call. Without a `calibration`, the reference is the series' first frame."""
    series = raw_data(scan)
    reference = (
        Reference(series, device_for(scan, device)) if calibration is None else reference_of(calibration, device)
    )
    notes = list(reference.notes)
    if reference.field_map is not None or reference.has_edited_map:
        notes += map_notes(scan)
    if reference.noise is None and series.noise is not None and not _is_same_noise(series, reference.scan):
        notes.append(
            "The series has a noise scan of its own, by which the command would whiten the coils; for the same "
            "result, give it to calibrate as noise=scan.noise."
        )
    reference = dataclasses.replace(reference, notes=notes)
    return _checked_series(series, reference, memory_gib, makes_images, chooses_sign=False)


def prior_options(data: Data) -> Data:
    """The options with which the reference scan is read."""
    return dataclasses.replace(
        data, axes=data.prior_axes or data.axes, echo_times=data.prior_echo_times, sequence=data.prior_sequence
    )


def given_map(request: Request, geometry: Geometry | None) -> tuple[Tensor, list[str]]:
    """Read `data.field_map` in Hz, with any sign that is given. Returns the reader's remarks too."""
    data = request.data
    sign = None if request.sign in (None, "auto") else int(str(request.sign))
    return read_field_map(Path(str(data.field_map)), geometry, data.field_map_unit, data.field_map_flip, sign)


def events_for(extent: Extent, data: Data) -> list[tuple[float, float]]:
    """The onsets and durations in `data.events`, in s, if they suit the series; none if no file is given."""
    if data.events is None:
        return []
    events = read_events(Path(data.events), data.trial_type)
    if extent.repetition_time is None:
        raise InputError("data.events needs the time between frames; set data.repetition_time in seconds.")
    if min(onset for onset, _ in events) >= extent.frames * extent.repetition_time:
        raise InputError(f"All events of {data.events} begin after the scan ends; give onsets in seconds.")
    return events


def _checked_series(
    scan: RawData, reference: Reference, memory_gib: float, makes_images: bool, *, chooses_sign: bool
) -> RawSeries:
    if makes_images and scan.path is not None:
        require_coverage(scan, _LEAST_IMAGING_COVERAGE)
    series = RawSeries(scan, reference, memory_gib)
    of_reference = [f"{reference.scan.name}: {note}" for note in reference.scan.notes if note not in scan.notes]
    remarks = Remarks(
        notes=[*scan.notes, *of_reference, *reference.notes],
        warnings=reference.doubts(),
        facts=scan.facts(),
        sidecar=dict(sign_convention("conjugated" if scan.is_conjugate else "taken as it is")),
    )
    if chooses_sign:
        reference, of_sign = _with_better_sign(series)
        remarks += of_sign
    elif (reference.field_map is not None or reference.has_edited_map) and series.grid.ndim == 2:
        with suppress(InputError):  # a slice that fails is reported by the run
            remarks += _doubt_sign(series)
    return RawSeries(scan, reference, memory_gib, remarks)


def _is_same_noise(scan: RawData, other: RawData) -> bool:
    return scan.noise is not None and other.noise is not None and torch.equal(scan.noise, other.noise.to(scan.noise))


@torch.no_grad()
def _sign_evidence(series: RawSeries) -> tuple[int, Evidence]:
    """The middle slice, and what its first frame says of the sign of the given map."""
    index = series.scan.geometry.slices // 2
    raw = RawSlice.calibrated(series, index, fit_echoes=False)
    readout = of_frames(raw.readouts(range(1))[0], 0)
    operator = raw.operator(readout, field_map=raw.calibration.field_map, mask=None)
    return index, sign_evidence(operator, raw.kspace(range(1))[0, 0] / raw.calibration.intensity_scale)


def _doubt_sign(series: RawSeries) -> Remarks:
    """A reversed map still explains a single echo's data, so the check of the fit would not see it."""
    index, evidence = _sign_evidence(series)
    if evidence.overall >= 1 - _THIN_EVIDENCE:
        return Remarks()
    warning = (
        f"Slice {index} looks sharper with the given field map reversed, so its sign may be wrong; "
        "compare the images with the map negated, or run the command with sign=auto."
    )
    return Remarks(warnings=[warning])


def _with_better_sign(series: RawSeries) -> tuple[Reference, Remarks]:
    index, evidence = _sign_evidence(series)
    sign = 1 if evidence.overall >= 1 else -1
    remarks = Remarks(sidecar={"FieldMapSign": sign, "FieldMapSignEvidence": evidence._asdict()})
    remarks.notes.append(
        f"sign=auto chose {sign}: reversing the map multiplies the cost of slice {index} by {evidence.cost:.3f} "
        f"and the spread of its edges by {evidence.spread:.3f}."
    )
    if not abs(evidence.overall - 1) > _THIN_EVIDENCE:
        remarks.warnings.append("The data hardly tells the two signs apart; look at the images and set sign.")
    assert series.reference.field_map is not None
    return dataclasses.replace(series.reference, field_map=sign * series.reference.field_map), remarks
