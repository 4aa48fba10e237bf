"""One subject under one condition, simulated or the user's, with the truth that methods are scored against."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.reference import Reference
from mrdyn.calibration.result import calibrate, calibration_of, reference_of
from mrdyn.checks import InputError
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import raw_data
from mrdyn.io.raw.skipping import skipping
from mrdyn.maps.smoothing import blur
from mrdyn.physics.intensity import typical
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.undersampling import Undersampling, with_samples
from mrdyn.simulation.settings import Simulation
from mrdyn.simulation.subject import SimulatedScan, Subject
from mrdyn.training.examples import BRAIN_THRESHOLD, maps_of_echoes
from mrdyn.training.recordings import Recording, require_fully_sampled
from mrdyn.workflow.opening import series_from_call, series_from_request
from mrdyn.workflow.protocols.matching import Needs
from mrdyn.workflow.raw_series import RawSeries, RawSlice


@dataclass(frozen=True)
class Case:
    """A series to score methods on. Tensors are `(slices, frames, nx, ny)`.

    Attributes:
        series: one echo, with a calibration that is finished, so that all methods share it.
        brain: where errors count. It is empty in a bad frame.
        field_maps: the true maps in Hz, for field-map networks.
        fully_sampled: the scan that gives the true images, for reconstruction networks.
    """

    series: RawSeries
    brain: Tensor
    field_maps: Tensor | None = None
    fully_sampled: RawSeries | None = None


def simulated_case(simulation: Simulation, device: torch.device, *, undersampled: bool) -> Case:
    """Simulate a subject. Every map that the methods get is estimated from its reference scan."""
    simulated = _simulated(simulation)
    calibration, needs = calibrate(simulated.prior, device=device), Needs(phase_of_slices=not undersampled)
    series = series_from_call(simulated.scan, calibration, device, needs=needs)
    if not series.reference.finished:
        series = dataclasses.replace(series, reference=_finished(series.reference))
    brain = simulated.truth.brain.to(device) > 0.5
    if not brain.any():
        raise InputError("The simulated slices hold no brain; check protocol.slice_offset, which is in m.")
    if not undersampled:
        return Case(series, brain, field_maps=simulated.truth.field_maps.to(device))
    ideal = dataclasses.replace(simulation.protocol, undersampling=1.0, snr=0.0)
    clean = _simulated(dataclasses.replace(simulation, protocol=ideal))
    return Case(series, brain, fully_sampled=RawSeries(raw_data(clean.scan), series.reference))


def multi_echo_case(recording: Recording, device: torch.device) -> Case:
    """The first echo of the user's series. As in the paper, the maps that all its echoes give are the truth."""
    given = _opened(recording, device)
    if len(given.scan.trajectories) < 2:
        raise InputError(
            f"{recording.path} has one echo, so its true field is unknown; give multi-echo series, or to score a "
            "reconstruction network set data.undersampling."
        )
    scan = given.scan
    if given.is_own_reference and scan.frames < 2:
        raise InputError(f"{recording.path} has one frame, which is its own reference; give a series, or data.priors.")
    # A frame that is its own reference has nothing to be estimated.
    series = RawSeries(skipping(scan, int(given.is_own_reference)), _finished(given.reference), remarks=given.remarks)
    quality, frames = quality_of_kspace(series.scan, device), range(series.scan.frames)
    slices = (
        RawSlice.calibrated(series, index, fit_echoes=True, quality=quality) for index in range(scan.geometry.slices)
    )
    field_maps = torch.stack([maps_of_echoes(raw, frames) for raw in slices])
    is_good = torch.tensor([frame in quality.good_frames for frame in frames], device=device)
    first_echo = _picked(series.scan, slice(None))
    return Case(dataclasses.replace(series, scan=first_echo), _brain(series) & is_good[:, None, None], field_maps)


def undersampled_case(recording: Recording, undersampling: Undersampling, device: torch.device) -> Case:
    """The first echo of the user's fully sampled scan, with the same lines or shots left out in every run."""
    given = _opened(recording, device)
    require_fully_sampled(given.scan)
    full = RawSeries(_picked(given.scan, slice(None)), _finished(given.reference))
    first = given.scan.trajectories[0]
    scan = _picked(given.scan, undersampling.kept_samples(first, np.random.default_rng(0)))
    # Lines keep their centre, so they calibrate themselves, as they must in use. Shots need a reference scan.
    reference = full.reference
    if given.is_own_reference and not reference.has_echoes and find_lines(first.k) is not None:
        reference = _finished(dataclasses.replace(given.reference, scan=scan))
    brain = _brain(full).expand(-1, scan.frames, -1, -1)
    return Case(RawSeries(scan, reference, remarks=given.remarks), brain, fully_sampled=full)


def _simulated(simulation: Simulation) -> SimulatedScan:
    return Subject(simulation).in_memory(progress=False)


def _opened(recording: Recording, device: torch.device) -> RawSeries:
    if recording.data.phase:
        raise InputError(f"{recording.path} holds images, and the scores need reconstructions; give raw data.")
    series = series_from_request(recording.request(device, None))
    if series.grid.ndim != 2:
        raise InputError(f"{recording.path} is 3D, and the networks work on slices; give 2D scans.")
    return series


def _finished(reference: Reference) -> Reference:
    return reference_of(calibration_of(reference))


def _brain(series: RawSeries) -> Tensor:
    """Where the reference scan is bright, `(slices, 1, nx, ny)`, by one threshold for all slices."""
    smooth = blur(torch.stack([own.magnitude for own in series.reference.finished]), 1.0, 2)
    return (smooth > BRAIN_THRESHOLD * typical(smooth))[:, None]


def _picked(scan: RawData, samples: Tensor | slice) -> RawData:
    """Some `samples` of the first echo."""
    key = samples.numpy() if isinstance(samples, Tensor) else samples

    def picking(load: Callable[[int, range], Any]) -> Callable[[int, range], Any]:
        return lambda index, frames: load(index, frames)[:, :1][..., key]

    return dataclasses.replace(
        scan,
        trajectories=[with_samples(scan.trajectories[0], samples)],
        load=picking(scan.load),
        camera=None if scan.camera is None else scan.camera._replace(load=picking(scan.camera.load)),
    )
