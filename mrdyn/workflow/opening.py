"""Open a series with its reference scan (`prior`), from the command's files or from a library call's arguments.

Both ways end in `_checked_series`, so that both get the same checks, notes and warnings.
"""

import dataclasses
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.multiband.separation import under_maps
from mrdyn.calibration.reference import MEMORY_GIB, Reference
from mrdyn.calibration.result import Calibration, device_for, reference_of
from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.coil_maps import read_coil_maps
from mrdyn.io.images.field_maps import GivenMap, read_field_map
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.formats import read_scan, require_coverage
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.oversampling import on_encoded_grid, padded
from mrdyn.io.raw.scan import Scan, map_magnitude_of, map_notes, raw_data
from mrdyn.io.remarks import doubts_among, notes_among
from mrdyn.io.text import read_events
from mrdyn.workflow.given_map import with_checked_map
from mrdyn.workflow.job import Extent
from mrdyn.workflow.protocols.matching import Needs, matched
from mrdyn.workflow.raw_series import RawSeries
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Data, Request, paths
from mrdyn.workflow.reversed_pair import map_of_reversed_pair

# A file for imaging must reach this share of its grid's k-space. Less is far more often a wrong unit than a choice.
_LEAST_IMAGING_COVERAGE = 0.3
# Events are far beyond a series if they end later than this many times its length, plus one block of a task.
_FAR_BEYOND = 1.5
_LONGEST_BLOCK = 30.0  # s


def series_from_request(request: Request, *, needs: Needs = Needs()) -> RawSeries:  # noqa: B008
    """Read the files of a request. The reference is the last frame of `data.prior`, or else the series' first."""
    data = request.data
    as_read = read_scan(Path(str(data.kspace)), data)
    scan = on_encoded_grid(as_read)
    prior = scan if data.prior is None else on_encoded_grid(read_scan(Path(data.prior), prior_options(data)))
    maps, of_maps = _given_maps(request, as_read)
    reference = Reference(
        prior,
        request.device,
        frame=0 if prior is scan else prior.frames - 1,
        settings=request.calibration,
        noise=scan.noise,
        notes=notes_among(of_maps),
    )
    given = None
    if maps:
        wide_maps: dict[str, Any] = {name: padded(values, scan.geometry) for name, values in maps.items()}
        given = dataclasses.replace(reference, scan=scan, frame=0, **wide_maps)
    if prior is not scan:
        reference = reference.on_good_frame(quality_of_kspace(prior, request.device))
    series = _checked_series(scan, reference, given, request.memory_gib, needs, chooses_sign=request.sign == "auto")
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
    needs: Needs = Needs(),  # noqa: B008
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
    return _checked_series(series, reference, None, memory_gib, needs, chooses_sign=False)


def prior_options(data: Data) -> Data:
    """The options with which the reference scan is read."""
    for name in data.prior_options:
        require_choice(
            "Each key of data.prior_options", name, [field.name for field in dataclasses.fields(ReadOptions)]
        )
    shared = dataclasses.replace(
        data,
        axes=data.prior_axes or data.axes,
        echo_times=data.prior_echo_times,
        sequence=data.prior_sequence,
        skip_frames=0,
        multiband_factor=None,
        caipi_shift=None,
        soft_delays={},
    )
    return dataclasses.replace(shared, **data.prior_options)


def given_map(request: Request, geometry: Geometry | None) -> GivenMap:
    """The static map in Hz: `data.field_map` with any sign that is given, or else that of `data.reversed_pair`."""
    data = request.data
    if data.reversed_pair is not None:
        if data.field_map is not None:
            raise InputError("Both data.field_map and data.reversed_pair are given; give one of them.")
        if request.sign == "-1" and not data.phase:
            raise InputError("The sidecars of data.reversed_pair give its map's sign; leave sign unset, or mend them.")
        return map_of_reversed_pair(paths(data.reversed_pair), geometry, request.device)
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


def _given_maps(request: Request, scan: RawData) -> tuple[dict[str, Tensor], list[str]]:
    """The maps that the request names, by their names in `Reference`, and the remarks of their readers."""
    data, maps, remarks = request.data, {}, []
    if data.has_static_map:
        given = given_map(request, scan.geometry)
        maps["field_map"], remarks = scan.geometry.by_slice(given.values), given.remarks
        if given.magnitude is not None:
            maps["map_magnitude"] = scan.geometry.by_slice(given.magnitude)
    elif request.sign not in (None, "1"):
        raise InputError("sign applies to data.field_map or data.phase; a map estimated from raw data needs none.")
    if data.coil_maps is not None:
        maps["coil_maps"], of_coils = read_coil_maps(Path(data.coil_maps), scan.geometry, scan.coils, scan.is_conjugate)
        remarks += of_coils
    return maps, remarks


def _checked_series(
    scan: RawData, prior: Reference, given: Reference | None, memory_gib: float, needs: Needs, *, chooses_sign: bool
) -> RawSeries:
    require_positive(memory_gib=memory_gib)
    if needs.images and scan.path is not None:
        require_coverage(scan, _LEAST_IMAGING_COVERAGE)
    facts, known_doubts = scan.facts(), scan.warnings
    scan, reference, of_matching = matched(scan, prior, given, needs, memory_gib * 2**30)
    of_prior = [f"{prior.scan.name}: {note}" for note in prior.scan.notes if note not in scan.notes]
    new_doubts = [doubt for doubt in scan.warnings if doubt not in known_doubts]  # those of a separation
    remarks = Remarks(
        notes=[*scan.notes, *of_prior, *reference.notes, *prior.frame_notes()],
        warnings=new_doubts + (reference if reference.lender is None else prior).doubts(),
        facts=facts,
        sidecar=dict(sign_convention("conjugated" if scan.is_conjugate else "taken as it is")),
    )
    series = RawSeries(scan, reference, memory_gib, remarks + of_matching)
    has_given_map = (reference.field_map is not None or reference.has_edited_map) and reference.lender is None
    if not has_given_map or reference.frame_maps is not None or not (needs.images or chooses_sign):
        return series
    series = with_checked_map(series, chooses_sign=chooses_sign)
    if scan.acquired is None or series.reference.field_map is reference.field_map:
        return series
    scan = under_maps(scan, series.reference.field_map)
    return dataclasses.replace(series, scan=scan, reference=dataclasses.replace(series.reference, scan=scan))


def _is_same_noise(scan: RawData, other: RawData) -> bool:
    return scan.noise is not None and other.noise is not None and torch.equal(scan.noise, other.noise.to(scan.noise))
