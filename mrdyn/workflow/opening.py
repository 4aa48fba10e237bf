"""Open a series with its reference scan (`prior`), from the command's files or from a library call's arguments.

Both ways end in `_checked_series`, so that both get the same checks, notes and warnings.
"""

import dataclasses
from pathlib import Path

import torch

from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.reference import MEMORY_GIB, Reference
from mrdyn.calibration.result import Calibration, device_for, reference_of
from mrdyn.checks import InputError
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.coil_maps import read_coil_maps
from mrdyn.io.images.field_maps import GivenMap, read_field_map
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.formats import read_scan, require_coverage
from mrdyn.io.raw.scan import Scan, map_magnitude_of, map_notes, raw_data
from mrdyn.io.remarks import doubts_among, notes_among
from mrdyn.io.text import read_events
from mrdyn.workflow.given_map import with_checked_map
from mrdyn.workflow.job import Extent
from mrdyn.workflow.raw_series import RawSeries
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Data, Request

# A file for imaging must reach this share of its grid's k-space. Less is far more often a wrong unit than a choice.
_LEAST_IMAGING_COVERAGE = 0.3
# Events are far beyond a series if they end later than this many times its length, plus one block of a task.
_FAR_BEYOND = 1.5
_LONGEST_BLOCK = 30.0  # s


def series_from_request(request: Request, *, makes_images: bool = True) -> RawSeries:
    """Read the files of a request. The reference is the last frame of `data.prior`, or else the series' first."""
    data = request.data
    scan = read_scan(Path(str(data.kspace)), data)
    prior = scan if data.prior is None else read_scan(Path(data.prior), prior_options(data))
    field_map = map_magnitude = coil_maps = None
    of_maps: list[str] = []
    if data.field_map is not None:
        given = given_map(request, scan.geometry)
        field_map, of_maps = scan.geometry.by_slice(given.values), given.remarks
        map_magnitude = None if given.magnitude is None else scan.geometry.by_slice(given.magnitude)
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
        map_magnitude=map_magnitude,
        notes=notes_among(of_maps),
    )
    if prior is not scan:
        reference = reference.on_good_frame(quality_of_kspace(prior, request.device))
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
    takes_frame_maps: bool = False,
) -> RawSeries:
    """The arguments of a public call. Without a `calibration`, the reference is the series' first frame."""
    series = raw_data(scan)
    reference = (
        Reference(series, device_for(scan, device)) if calibration is None else reference_of(calibration, device)
    )
    if reference.frame_maps is not None and not takes_frame_maps:
        raise InputError(
            "This method starts from one static map, and the calibration has a map for each frame; give it one of "
            "those, or use reconstruct_static."
        )
    if reference.frame_maps is not None and reference.frame_maps.shape[1] != scan.frames:
        raise InputError(
            f"The calibration has maps for {reference.frame_maps.shape[1]} frame(s) and the scan has {scan.frames}; "
            "give one for each frame, or one map of shape (slices, *grid.shape) for all."
        )
    notes = list(reference.notes)
    if reference.field_map is not None or reference.has_edited_map:
        notes += map_notes(scan)
        if map_magnitude_of(scan) is not None:
            reference = dataclasses.replace(reference, map_magnitude=map_magnitude_of(scan))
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
        data,
        axes=data.prior_axes or data.axes,
        echo_times=data.prior_echo_times,
        sequence=data.prior_sequence,
        skip_frames=0,
    )


def given_map(request: Request, geometry: Geometry | None) -> GivenMap:
    """Read `data.field_map` in Hz, with any sign that is given."""
    data = request.data
    sign = None if request.sign in (None, "auto") else int(str(request.sign))
    return read_field_map(Path(str(data.field_map)), geometry, data.field_map_unit, data.field_map_flip, sign)


def events_for(extent: Extent, data: Data) -> tuple[list[tuple[float, float]], Remarks]:
    """The onsets and durations in `data.events`, in s from the first frame that is kept, and any doubt about them."""
    if data.events is None:
        return [], Remarks()
    events = read_events(Path(data.events), data.trial_type)
    if extent.repetition_time is None:
        raise InputError("data.events needs the time between frames; set data.repetition_time in seconds.")
    events = [(onset - data.skip_frames * extent.repetition_time, duration) for onset, duration in events]
    length = extent.frames * extent.repetition_time
    if min(onset for onset, _ in events) >= length:
        raise InputError(f"All events of {data.events} begin after the scan ends; give onsets in seconds.")
    remarks, end = Remarks(), max(onset + duration for onset, duration in events)
    if end > _FAR_BEYOND * length + _LONGEST_BLOCK:
        remarks.warnings.append(
            f"The events of {Path(data.events).name} last until {end:g} s, and the series only until {length:g} s. "
            "Likely causes: times in milliseconds; the events of another run; or a scan that was stopped early."
        )
    return events, remarks


def _checked_series(
    scan: RawData, reference: Reference, memory_gib: float, makes_images: bool, *, chooses_sign: bool
) -> RawSeries:
    if makes_images and scan.path is not None:
        require_coverage(scan, _LEAST_IMAGING_COVERAGE)
    of_reference = [f"{reference.scan.name}: {note}" for note in reference.scan.notes if note not in scan.notes]
    remarks = Remarks(
        notes=[*scan.notes, *of_reference, *reference.notes, *reference.frame_notes()],
        warnings=reference.doubts(),
        facts=scan.facts(),
        sidecar=dict(sign_convention("conjugated" if scan.is_conjugate else "taken as it is")),
    )
    series = RawSeries(scan, reference, memory_gib, remarks)
    has_given_map = (reference.field_map is not None or reference.has_edited_map) and reference.frame_maps is None
    return (
        with_checked_map(series, chooses_sign=chooses_sign)
        if has_given_map and (makes_images or chooses_sign)
        else series
    )


def _is_same_noise(scan: RawData, other: RawData) -> bool:
    return scan.noise is not None and other.noise is not None and torch.equal(scan.noise, other.noise.to(scan.noise))
