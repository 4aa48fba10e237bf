"""`method=nmapping` and its public call: parcel time courses from k-space, acquired or made from a BOLD series."""

import dataclasses
from pathlib import Path

import torch
from torch import Tensor

from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public
from mrdyn.io.raw.scan import Scan
from mrdyn.methods.nmapping.acquired import acquired_job
from mrdyn.methods.nmapping.experiment import experiment_job
from mrdyn.methods.nmapping.parcels import (
    NMappingSettings,
    ParcelFiles,
    ParcelSeries,
    parcel_series,
)
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.job import Job
from mrdyn.workflow.opening import series_from_call, series_from_request
from mrdyn.workflow.protocols.matching import Needs
from mrdyn.workflow.request import RAW_FILES, STATIC_MAP_FILES, Method, Request


@public
def decode_series(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    atlas: str | Path,
    bold: str | Path | None = None,
    coverage: str | Path | None = None,
    field_map: Tensor | None = None,
    estimator: str = NMappingSettings.estimator,
    relative_noise: float = NMappingSettings.relative_noise,
    device: torch.device | str | None = None,
    progress: bool = False,
    field_order: int | None = NMappingSettings.field_order,
    motion: bool = NMappingSettings.motion,
) -> ParcelSeries:
    """Parcel time courses straight from a 3D readout, as `method=nmapping` gives them for acquired k-space.

    They are differentiable by the k-space. For labels and variances that are tensors, use `ParcelDecoder`.

    Args:
        scan: a series of volumes.
        calibration: of a fully sampled reference scan (`prior`) of the same volume; several coils need one.
        atlas: a NIfTI file of labels, which is resampled by its affine.
        bold: a NIfTI file of a short series, whose variance the minimum-variance estimate needs.
        coverage: a NIfTI mask of what was acquired.
        field_map: `(1, *grid.shape)` in Hz, for a scan with no `calibration` to hold it.
        estimator: "least_squares", "minimum_variance", or "auto" for the second if there is a `bold`.
        relative_noise: the noise as a share of the largest sample, for a scan with no noise of its own.
        device: where to work; by default where the calibration was made.
        progress: whether to show a bar.
        field_order: of the solid harmonics that are fitted to each frame and removed; None fits nothing.
        motion: whether that fit includes a small rigid motion.
    """
    series = series_from_call(scan, calibration, device, needs=Needs(images=False))
    if field_map is not None:
        if calibration is not None or field_map.shape != (1, *scan.grid.shape):
            raise InputError("Give field_map as (1, *grid.shape), and to calibrate if there is a calibration.")
        series = dataclasses.replace(series, reference=dataclasses.replace(series.reference, field_map=field_map))
    settings = NMappingSettings(
        estimator=estimator, relative_noise=relative_noise, field_order=field_order, motion=motion
    )
    job = acquired_job(series, settings, ParcelFiles(atlas, bold, coverage))
    results, _ = run_in_memory(job, progress)
    return parcel_series(job.inputs, results)


def _open(request: Request) -> Job:
    """On acquired k-space if there is any; else the paper's experiment."""
    data = request.data
    if data.atlas is None:
        raise InputError("method=nmapping needs data.atlas: a NIfTI file of labels, in the space of the scan.")
    files = ParcelFiles(data.atlas, data.bold, data.coverage)
    if data.kspace:
        return acquired_job(series_from_request(request, needs=Needs(images=False)), request.method, files)
    return experiment_job(request, files)


METHOD = Method(NMappingSettings, (*RAW_FILES, *STATIC_MAP_FILES, "bold", "atlas", "coverage"), _open)
