"""Open the raw files of a request: the series, its prior, and a given field map with its sign."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from mrdyn.calibration.sign import Evidence, sign_evidence
from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.coil_maps import read_coil_maps
from mrdyn.io.images.field_maps import read_field_map
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.remarks import doubts_among, notes_among
from mrdyn.io.text import read_events
from mrdyn.pipelines.base import Pipeline
from mrdyn.pipelines.calibration import Calibrator
from mrdyn.pipelines.raw import RawPipeline
from mrdyn.pipelines.request import Data, Request
from mrdyn.sampling.trajectory import of_frames

_Opened = TypeVar("_Opened", bound=RawPipeline)
_THIN_EVIDENCE = 0.02


def prior_options(data: Data) -> Data:
    """How to read the prior."""
    return dataclasses.replace(
        data, axes=data.prior_axes or data.axes, echo_times=data.prior_echo_times, sequence=data.prior_sequence
    )


def given_map(request: Request, geometry: Geometry | None) -> tuple[Tensor, list[str]]:
    """`data.field_map` with any sign that is given, and the reader's remarks."""
    data, sign = request.data, None if request.sign in (None, "auto") else int(str(request.sign))
    return read_field_map(Path(str(data.field_map)), geometry, data.field_map_unit, data.field_map_flip, sign)


def events_for(pipeline: Pipeline, data: Data) -> list[tuple[float, float]]:
    """The onsets and durations in `data.events`, in s, if they suit the series."""
    events = read_events(Path(str(data.events)), data.trial_type)
    if pipeline.repetition_time is None:
        raise InputError("data.events needs the time between frames; set data.repetition_time in seconds.")
    if min(onset for onset, _ in events) >= pipeline.frames * pipeline.repetition_time:
        raise InputError(f"All events of {data.events} begin after the scan ends; give onsets in seconds.")
    return events


def open_raw(request: Request, make: Callable[..., _Opened], *, least_coverage: float = 0.3) -> _Opened:
    """`make(scan, calibrator, memory_gib, settings)`, calibrated on the prior's last frame or the series' first."""
    data, remarks, maps = request.data, list[str](), dict[str, Tensor]()
    scan = prior = read_scan(Path(str(data.kspace)), data, least_coverage=least_coverage)
    if data.prior is not None:
        prior = read_scan(Path(data.prior), prior_options(data))
    if data.field_map is not None:
        volume, remarks = given_map(request, scan.geometry)
        maps["field_map"] = scan.geometry.by_slice(volume)
    elif request.sign not in (None, "1"):
        raise InputError("sign applies to data.field_map or data.phase; a map estimated from raw data needs none.")
    if data.coil_maps is not None:
        maps["coil_maps"], notes = read_coil_maps(Path(data.coil_maps), scan.geometry, scan.coils, scan.is_conjugate)
        remarks += notes
    frame = 0 if prior is scan else prior.frames - 1
    calibrator = Calibrator(prior, frame, request.calibration, request.device, noise=scan.noise, **maps)
    pipeline = make(scan, calibrator, request.memory_gib, request.method)

    of_prior = [f"{prior.name}: {note}" for note in prior.notes if note not in scan.notes]
    pipeline.notes[:0] = [*scan.notes, *of_prior, *notes_among(remarks)]
    pipeline.warnings[:0] = dict.fromkeys(scan.warnings + prior.warnings + doubts_among(remarks))
    if scan.frames > 1 and scan.repetition_time is None:
        pipeline.warnings.append(
            "The time between frames is unknown; set data.repetition_time to have it in the outputs."
        )
    if request.sign == "auto":
        _choose_sign(pipeline)
    elif data.field_map is not None and scan.geometry.grid.ndim == 2:
        with suppress(InputError):  # a slice that fails is reported by the run
            _doubt_sign(pipeline)
    return pipeline


@torch.no_grad()
def _sign_evidence(pipeline: RawPipeline) -> tuple[int, Evidence]:
    """The middle slice, and what it says of the given map."""
    index = pipeline.geometry.slices // 2
    calibration = pipeline.with_ghosts(index, pipeline.calibrator.calibrate(index, fit=False))
    trajectories, kspace = pipeline.acquired(index, range(1), calibration)
    readout = of_frames(trajectories[0], 0).shifted(pipeline.scan.echo_times[0])
    operator = pipeline.operator(calibration, readout, field_map=calibration["static_map"]).with_maps(mask=None)
    return index, sign_evidence(operator, kspace[0, 0] / calibration["level"])


def _doubt_sign(pipeline: RawPipeline) -> None:
    """A reversed map still explains a single echo's data, so the check of the fit would not see it."""
    index, evidence = _sign_evidence(pipeline)
    if evidence.overall < 1 - _THIN_EVIDENCE:
        pipeline.warnings.append(
            f"Slice {index} looks sharper with data.field_map reversed, so its sign may be wrong; "
            "run again with sign=auto, and compare the images."
        )


def _choose_sign(pipeline: RawPipeline) -> None:
    calibrator, (index, evidence) = pipeline.calibrator, _sign_evidence(pipeline)
    assert calibrator.given_map is not None
    sign = 1 if evidence.overall >= 1 else -1
    calibrator.given_map = sign * calibrator.given_map
    pipeline.sidecar |= {"FieldMapSign": sign, "FieldMapSignEvidence": evidence._asdict()}
    pipeline.notes.append(
        f"sign=auto chose {sign}: reversing the map multiplies the cost of slice {index} by {evidence.cost:.3f} "
        f"and the spread of its edges by {evidence.spread:.3f}."
    )
    if not abs(evidence.overall - 1) > _THIN_EVIDENCE:
        pipeline.warnings.append("The data hardly tells the two signs apart; look at the images and set sign.")
