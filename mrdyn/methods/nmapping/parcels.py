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
from mrdyn.methods.nmapping.connectivity import connectivity, unmixing
from mrdyn.methods.nmapping.decoder import ParcelDecoder, restored, stored
from mrdyn.methods.nmapping.echoes import EchoCombination
from mrdyn.methods.nmapping.nuisance import ORDERS, FrameFit
from mrdyn.methods.nmapping.reliability import Response, predicted_response
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.workflow.bad_frames import bad_frame_columns
from mrdyn.workflow.job import Table
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import MethodSettings
from mrdyn.workflow.results import Results

TITLE = "nMapping: parcel time courses from k-space"
_File = str | Path
_POOR = 0.7  # a reliability below which under half of a course's variance is its own parcel's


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
        reliability: `(parcels,)`, the correlation with the true parcel mean that the model predicts.
        r2star: `(frames, parcels)` in 1/s, if there are several echoes; None otherwise.
    """

    parcels: list[int]
    courses: Tensor
    connectivity: Tensor
    noise_amplification: Tensor
    condition_number: float
    confounds: dict[str, Tensor] = field(default_factory=dict)
    flagged: list[int] = field(default_factory=list)
    reliability: Tensor | None = None
    r2star: Tensor | None = None


class ParcelFiles(NamedTuple):
    """The NIfTI files that go with the k-space."""

    atlas: _File
    bold: _File | None
    coverage: _File | None


@dataclass(frozen=True)
class Decoder:
    """The factored decoders of a scan.

    Attributes:
        states: of each echo's `ParcelDecoder`, by its number as text.
        reliability: `(parcels,)`, as `ParcelSeries` has it.
        mixing: into the virtual coils of acquired k-space.
        combination: of the echoes, if there are several.
    """

    states: dict[str, dict[str, Tensor]]
    reliability: Tensor
    mixing: Tensor | None = None
    combination: EchoCombination | None = None

    @property
    def of_echoes(self) -> list[ParcelDecoder]:
        """Each echo's."""
        return [restored(state) for state in self.states.values()]

    @property
    def main_echo(self) -> int:
        """The echo that counts most. Its field, pose and noise amplification are the ones reported."""
        return 0 if self.combination is None else int(self.combination.weights.sum(1).argmax())

    @property
    def main(self) -> ParcelDecoder:
        """That echo's decoder."""
        return self.of_echoes[self.main_echo]

    def connectivity(self, courses: Tensor) -> Tensor:
        """As `ParcelDecoder.connectivity`. Each echo mixes the parcels in its own way."""
        resolutions = [own._resolution for own in self.of_echoes if own._resolution is not None]
        if self.combination is None or not resolutions:
            return self.main.connectivity(courses)
        weights = self.combination.weights[..., None]
        return connectivity(courses, unmixing((weights * torch.stack(resolutions)).sum(0)))


@dataclass(frozen=True)
class TimeCourses:
    """A block of frames.

    Attributes:
        values: `(frames, parcels that were acquired)`.
        fit: the field and the pose that were removed from each frame, if any were fitted.
        parcel_means: like `values`, the true means, if the k-space was made from a BOLD series.
        r2star: like `values`, in 1/s, if there are several echoes.
    """

    values: Tensor
    fit: FrameFit | None = None
    parcel_means: Tensor | None = None
    r2star: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """What nMapping's tables and report need to know of a job.

    Attributes:
        atlas: on the scan's grid.
        trajectory: of the first echo.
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
    decoding: Decoding, encoder: ParcelEncoder, image: Tensor, series: Tensor | None, noise_std: float, **options: Any
) -> tuple[dict[str, Tensor], Response]:
    """The state of the decoder of a head with this mean `image`, and how it will respond.

    It uses the calibration `series` if the estimator does, and any further `options` of `ParcelDecoder`.
    """
    if series is not None and decoding.uses_variance:
        options = {"variance": series.var(0), "mean": series.mean(0), "noise_std": noise_std} | options
    decoder = ParcelDecoder(encoder, **options)
    return stored(decoder), predicted_response(decoder, encoder, image, series, noise_std)


def review_decoder(decoding: Decoding, results: Results) -> Remarks:
    """State the condition number, and warn of the parcels that will be decoded poorly."""
    decoder = results.load(Decoder, 0)
    condition, reliability = decoder.main.condition_number, decoder.reliability
    acquired = [label for label in decoding.atlas.parcels if label not in decoding.atlas.missing]
    poor = [label for label, value in zip(acquired, reliability.tolist()) if value < _POOR]
    remarks = Remarks(
        facts={
            "Condition number": f"{condition:.3g}",
            "Predicted reliability": f"{reliability.median():.2f} (median), {reliability.min():.2f} at worst",
        },
        sidecar={"ConditionNumber": condition, "UnreliableParcels": poor},
    )
    if poor:
        mend = "acquire an early echo too, or shim" if decoding.trajectory.times.min() > 0.01 else "merge them"
        remarks.warnings.append(
            f"{len(poor)} of {len(acquired)} parcels are predicted to correlate with their true course by less than "
            f"{_POOR}: {', '.join(map(str, poor))}. Leave them out, or {mend}."
        )
    return remarks


def parcel_series(decoding: Decoding, results: Results) -> ParcelSeries:
    """The results with a column for every label of the atlas, NaN for those that were not acquired."""
    labels, decoder = decoding.atlas.parcels, results.load(Decoder, 0)
    decoded = results.series(TimeCourses, lambda block: block.values, 0)
    columns = np.flatnonzero(~np.isin(labels, decoding.atlas.missing)).tolist()

    def for_every_label(values: Tensor) -> Tensor:
        whole = decoded.new_full((*values.shape[:-1], len(labels)), torch.nan)
        whole[..., columns] = values.to(decoded)
        return whole

    flagged = sorted({*decoding.flagged(results), *results.load(FrameQuality).bad_frames})
    matrix = decoded.new_full((len(labels),) * 2, torch.nan, dtype=torch.float64)
    matrix[np.ix_(columns, columns)] = decoder.connectivity(decoded[sorted(set(range(results.frames)) - set(flagged))])
    r2star = [block.r2star for _, block in results.stream(TimeCourses, 0) if block.r2star is not None]
    return ParcelSeries(
        parcels=labels,
        courses=for_every_label(decoded),
        connectivity=matrix,
        noise_amplification=for_every_label(decoder.main.noise_amplification),
        condition_number=decoder.main.condition_number,
        confounds={
            name: column.values for name, column in (decoding.confounds(results) | bad_frame_columns(results)).items()
        },
        flagged=flagged,
        reliability=for_every_label(decoder.reliability),
        r2star=for_every_label(torch.cat(r2star)) if r2star else None,
    )


def parcel_tables(decoding: Decoding, repetition_time: float | None, results: Results, remarks: Remarks) -> list[Table]:
    """The time courses, their correlations and their reliability, and with several echoes the courses of R2*."""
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
    of_reliability = {
        "reliability": {"Description": "The correlation with the true parcel mean that the model predicts"}
    }
    assert found.reliability is not None
    reliability = torch.stack([torch.tensor(found.parcels), found.reliability.cpu().double()], 1)
    tables = [
        Table("desc-nmapping_timeseries", found.parcels, found.courses, remarks.sidecar | of_courses),
        Table("desc-nmapping_relmat", found.parcels, found.connectivity, remarks.sidecar | of_matrix),
        Table("desc-nmapping_reliability", ["parcel", "reliability"], reliability, remarks.sidecar | of_reliability),
    ]
    if found.r2star is not None:
        description = "R2* of each parcel; its change since the first frames, unless a multi-echo prior gave its start"
        sidecar = remarks.sidecar | of_courses | {"Units": "1/s", "Description": description}
        tables.append(Table("desc-R2star_timeseries", found.parcels, found.r2star, sidecar))
    return tables
