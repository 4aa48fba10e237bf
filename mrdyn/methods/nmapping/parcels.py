"""What both forms of `method=nmapping` share: the settings, the atlas, the stages' results and the tables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.checks import InputError, require_choice
from mrdyn.io.derivatives import Column
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.atlases import Atlas, read_atlas
from mrdyn.io.images.nifti import read_nifti, resample
from mrdyn.methods.nmapping.decoder import ParcelDecoder, restored, stored
from mrdyn.methods.nmapping.nuisance import ORDERS, FrameFit
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.workflow.bad_frames import bad_frame_columns
from mrdyn.workflow.job import Table
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import MethodSettings
from mrdyn.workflow.results import Results

TITLE = "nMapping: parcel time courses from k-space"
_File = str | Path


@dataclass
class NMappingSettings(MethodSettings):
    """docs/nmapping.md describes them."""

    name: str = "nmapping"
    estimator: str = "auto"
    calibration_frames: int = 24
    relative_noise: float = 1e-4
    atlas_only: bool = False
    field_order: int | None = 3
    motion: bool = True

    def check(self) -> None:
        require_choice("method.estimator", self.estimator, ("auto", "least_squares", "minimum_variance"))
        require_choice("method.field_order", self.field_order, (*ORDERS, None))
        if self.calibration_frames < 2 or not self.relative_noise >= 0:
            raise InputError("Set method.calibration_frames to 2 or more, and method.relative_noise to 0 or more.")


@dataclass(frozen=True, kw_only=True)
class ParcelSeries:
    """The time courses of an atlas's parcels. Those that were not acquired are NaN.

    Attributes:
        parcels: the labels, ascending.
        courses: `(frames, parcels)`.
        connectivity: `(parcels, parcels)`, as `ParcelDecoder.connectivity` gives it, of the frames not flagged.
        noise_amplification: `(parcels,)`, as in `ParcelDecoder`.
        condition_number: of the encoding matrix.
        confounds: the columns of the confounds table by name, each `(frames,)`; none if no field is fitted.
        flagged: the bad frames, such as those before the steady state, and those that the model does not explain.
    """

    parcels: list[int]
    courses: Tensor
    connectivity: Tensor
    noise_amplification: Tensor
    condition_number: float
    confounds: dict[str, Tensor] = field(default_factory=dict)
    flagged: list[int] = field(default_factory=list)


class ParcelFiles(NamedTuple):
    """The NIfTI files that go with the k-space."""

    atlas: _File
    bold: _File | None
    coverage: _File | None


@dataclass(frozen=True)
class Decoder:
    """The `state` of a factored `ParcelDecoder` and, for acquired k-space, the `mixing` into its virtual coils."""

    state: dict[str, Tensor]
    mixing: Tensor | None = None


@dataclass(frozen=True)
class TimeCourses:
    """A block of frames.

    Attributes:
        values: `(frames, parcels that were acquired)`.
        fit: the field and the pose that were removed from each frame, if any were fitted.
        parcel_means: like `values`, the true means, if the k-space was made from a BOLD series.
    """

    values: Tensor
    fit: FrameFit | None = None
    parcel_means: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """What nMapping's tables and report need to know of a job.

    Attributes:
        atlas: on the scan's grid.
        trajectory: with all echoes as one readout.
        uses_variance: whether the estimate is that of minimum variance, and not least squares.
        first_scored: the first frame that the calibration series has not seen.
        confounds: gives the columns of what was fitted to each frame.
        flagged: gives the good frames that the model does not explain.
    """

    atlas: Atlas
    trajectory: Trajectory
    uses_variance: bool
    first_scored: int = 0
    confounds: Callable[[Results], dict[str, Column]] = lambda results: {}
    flagged: Callable[[Results], list[int]] = lambda results: []


def open_atlas(
    geometry: Geometry, settings: NMappingSettings, files: ParcelFiles, series: Tensor | None
) -> tuple[Atlas, bool, Remarks]:
    """Read the atlas onto `geometry`, within what was acquired, and choose the estimator.

    Args:
        geometry: of the scan.
        settings: of the method.
        files: the atlas and any mask of the coverage.
        series: the calibration series, `(frames, *grid.shape)`, if there is one.

    Returns:
        The atlas, whether the minimum-variance estimate is used, and the remarks on both.
    """
    settings.check()
    remarks = Remarks()
    has_signal = None if series is None else (series != 0).any(0).numpy()
    if files.coverage is not None:
        coverage = read_nifti(Path(files.coverage))
        inside, covered = resample(coverage.values[..., 0], coverage.affine, geometry, order=0)
        has_signal = (inside > 0) & covered & (True if has_signal is None else has_signal)
    if not geometry.oriented:
        remarks.warnings.append(
            "The scan has no orientation, so its axes are taken for right, anterior and superior, and its "
            "centre for the atlas's origin; if they are not, the parcels are misplaced."
        )
    atlas = read_atlas(Path(files.atlas), geometry, has_signal)
    uses_variance = settings.estimator != "least_squares" and series is not None
    if settings.estimator == "minimum_variance" and not uses_variance:
        raise InputError("The minimum-variance estimate needs a short calibration series; give it as data.bold.")
    estimator = "minimum variance" if uses_variance else "least squares"
    remarks.facts = {"Atlas": f"{Path(files.atlas).name}, {len(atlas.parcels)} parcels", "Estimator": estimator}
    remarks.sidecar = {"Estimator": estimator, "MissingParcels": atlas.missing}
    if atlas.missing:
        listed = ", ".join(map(str, atlas.missing))
        remarks.warnings.append(
            f"{len(atlas.missing)} parcels lie mostly outside the acquired volume and are n/a: {listed}."
        )
    return atlas, uses_variance, remarks


def factored_decoder(
    decoding: Decoding, encoder: ParcelEncoder, series: Tensor | None, noise_std: float, **field_fit: Any
) -> dict[str, Tensor]:
    """The state of the decoder. It uses the calibration `series` if the estimator does, and any `field_fit` options."""
    options: dict[str, Any] = {}
    if series is not None and decoding.uses_variance:
        options = {"variance": series.var(0), "mean": series.mean(0), "noise_std": noise_std}
    return stored(ParcelDecoder(encoder, **(options | field_fit)))


def review_decoder(results: Results) -> Remarks:
    """State the condition number."""
    condition = restored(results.load(Decoder, 0).state).condition_number
    return Remarks(facts={"Condition number": f"{condition:.3g}"}, sidecar={"ConditionNumber": condition})


def parcel_series(decoding: Decoding, results: Results) -> ParcelSeries:
    """The results with a column for every label of the atlas, NaN for those that were not acquired."""
    labels = decoding.atlas.parcels
    decoder = restored(results.load(Decoder, 0).state)
    decoded = results.series(TimeCourses, lambda block: block.values, 0)
    columns = np.flatnonzero(~np.isin(labels, decoding.atlas.missing)).tolist()
    courses = decoded.new_full((results.frames, len(labels)), torch.nan)
    courses[:, columns] = decoded
    amplification = torch.full_like(courses[0], torch.nan)
    amplification[columns] = decoder.noise_amplification.to(decoded)
    flagged = sorted({*decoding.flagged(results), *results.load(FrameQuality).bad_frames})
    matrix = decoded.new_full((len(labels),) * 2, torch.nan, dtype=torch.float64)
    matrix[np.ix_(columns, columns)] = decoder.connectivity(decoded[sorted(set(range(results.frames)) - set(flagged))])
    return ParcelSeries(
        parcels=labels,
        courses=courses,
        connectivity=matrix,
        noise_amplification=amplification,
        condition_number=decoder.condition_number,
        confounds={
            name: column.values for name, column in (decoding.confounds(results) | bad_frame_columns(results)).items()
        },
        flagged=flagged,
    )


def parcel_tables(decoding: Decoding, repetition_time: float | None, results: Results, remarks: Remarks) -> list[Table]:
    """The time courses and their correlations."""
    found = parcel_series(decoding, results)
    noise = zip(found.parcels, found.noise_amplification.tolist())
    of_courses = {
        "RepetitionTime": repetition_time,
        "SamplingFrequency": 1 / repetition_time if repetition_time else None,
        "NoiseAmplification": {str(label): value for label, value in noise if label not in decoding.atlas.missing},
    }
    unmixed = ", with the mixing of neighbours undone" if decoding.uses_variance else ""
    of_matrix = {
        "RelationshipMeasure": "Pearson correlation; rows are in the order of the columns",
        "Description": f"Of the frames that are not flagged{unmixed}",
    }
    return [
        Table("desc-nmapping_timeseries", found.parcels, found.courses, remarks.sidecar | of_courses),
        Table("desc-nmapping_relmat", found.parcels, found.connectivity, remarks.sidecar | of_matrix),
    ]
