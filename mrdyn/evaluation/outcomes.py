"""Apply each method to a case, through the jobs that `mrdyn-recon` and the public calls run."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mrdyn.calibration.density import density_weights
from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.evaluation.cases import Case
from mrdyn.evaluation.settings import EvaluationSettings
from mrdyn.methods.fieldmapnet.from_kspace import kspace_job
from mrdyn.methods.fieldmapnet.method import dynamic_series
from mrdyn.methods.fieldmapnet.settings import FieldMapNetSettings
from mrdyn.methods.imaging import Images
from mrdyn.methods.imaging_results import Series
from mrdyn.methods.mbir.method import StaticSettings, static_job
from mrdyn.methods.unrolled import unrolled_job
from mrdyn.sampling.trajectory import first_of
from mrdyn.training.examples import FULLY_SAMPLED
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.job import Job
from mrdyn.workflow.raw_series import RawSeries, RawSlice

TRUTH = "truth"
BASELINES = ("none", "zero_filled", "static", "tv", "frequency", "network", "phase", "default", TRUTH)


class Outcome(NamedTuple):
    """A method's `magnitudes` and, if it has any, its `field_maps` in Hz; each is `(slices, frames, nx, ny)`."""

    magnitudes: Tensor
    field_maps: Tensor | None = None


def field_map_outcomes(
    case: Case, networks: Mapping[str, nn.Module], settings: EvaluationSettings
) -> tuple[dict[str, Outcome], Tensor]:
    """The outcome of each baseline and field-map network, and the poses that the phase alone gives, `(frames, 6)`."""
    series, truth = case.series, case.field_maps
    assert truth is not None
    phase = _dynamic(series, None, "phase", motion=True)
    assert phase.frequency_images is not None and phase.frequencies is not None and phase.poses is not None
    static = torch.stack([own.static_map for own in series.reference.finished])[:, None].expand_as(truth)
    found = {
        "none": _under(series, 0 * truth),
        "static": Outcome(phase.static_images.abs(), static),
        "frequency": Outcome(phase.frequency_images.abs(), static + phase.frequencies[..., None, None]),
        "network": _outcome(_dynamic(series, None, "network", motion=False)),
        "phase": _outcome(phase),
        "default": _outcome(_dynamic(series, None, FieldMapNetSettings.estimator, motion=True)),
        TRUTH: _under(series, truth),
    }
    for name, network in networks.items():
        found[name] = _outcome(_dynamic(series, network, settings.estimator, motion=settings.motion))
    return found, phase.poses


def reconstruction_outcomes(case: Case, networks: Mapping[str, nn.Module]) -> dict[str, Outcome]:
    """The outcome of each baseline and reconstruction network."""
    series = case.series
    assert case.fully_sampled is not None
    sharp = StaticSettings(weight=FULLY_SAMPLED.weight, potential="quadratic")
    jobs = {
        "static": static_job(series, StaticSettings()),
        "tv": static_job(series, StaticSettings(potential="tv")),
        TRUTH: static_job(case.fully_sampled, sharp),
    }
    jobs |= {name: unrolled_job(series, network) for name, network in networks.items()}
    zero_filled = torch.stack([_zero_filled(series, index) for index in range(series.scan.geometry.slices)])
    return {"zero_filled": Outcome(zero_filled)} | {name: Outcome(_magnitudes(job)) for name, job in jobs.items()}


def _dynamic(series: RawSeries, network: nn.Module | None, estimator: str, *, motion: bool) -> Series:
    settings = FieldMapNetSettings(estimator=estimator, motion=motion)
    return dynamic_series(*run_in_memory(kspace_job(series, settings, network, in_memory=True), False), settings)


def _outcome(series: Series) -> Outcome:
    return Outcome(series.images[:, :, 0].abs(), series.field_maps)


def _under(series: RawSeries, field_maps: Tensor) -> Outcome:
    """The series under given maps, with the penalty that FieldMapNet's images have."""
    given = dataclasses.replace(series, reference=dataclasses.replace(series.reference, frame_maps=field_maps))
    return Outcome(_magnitudes(static_job(given, StaticSettings(), scale_follows_series=True)), field_maps)


def _magnitudes(job: Job) -> Tensor:
    return run_in_memory(job, False)[0].whole(Images, lambda images: images.values[:, 0].abs())


def _zero_filled(series: RawSeries, index: int) -> Tensor:
    """The adjoint of one slice, `(frames, nx, ny)`. Shots get a density compensation, and Cartesian lines none."""
    raw, frames = RawSlice.calibrated(series, index, fit_echoes=False), range(series.scan.frames)
    readout, kspace = raw.readouts(frames)[0], raw.kspace(frames)[:, 0]
    if not is_cartesian(series.grid, readout.k):
        kspace = kspace * density_weights(series.grid, first_of(readout), raw.cache).to(kspace.real)
    return raw.operator(readout, field_map=raw.calibration.field_map).adjoint(kspace).abs()
