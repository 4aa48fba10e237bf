"""What both forms of `method=nmapping` share: the settings, the atlas, the decoder and the tables."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError, require_choice
from mrdyn.io.derivatives import Derivatives, write_table
from mrdyn.io.images.atlases import read_atlas
from mrdyn.io.images.nifti import read_nifti, resample
from mrdyn.methods.nmapping.decoder import ParcelDecoder, restored, stored
from mrdyn.methods.nmapping.nuisance import ORDERS
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.pipelines.base import Pipeline
from mrdyn.pipelines.confounds import Column, write_confounds
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.request import MethodSettings
from mrdyn.sampling.trajectory import Trajectory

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
        flagged: the frames that the model does not explain.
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


class ParcelPipeline(Pipeline):
    """The calibration is the decoder, and each block has its `courses`."""

    title = "nMapping: parcel time courses from k-space"
    trajectory: Trajectory
    first_scored = 0

    def read_parcels(self, settings: NMappingSettings, files: ParcelFiles, series: Tensor | None) -> None:
        """Read the atlas, once the geometry is known."""
        settings.check()
        self.settings, has_signal = settings, None if series is None else (series != 0).any(0).numpy()
        if files.coverage is not None:
            coverage = read_nifti(Path(files.coverage))
            inside, covered = resample(coverage.values[..., 0], coverage.affine, self.geometry, order=0)
            has_signal = (inside > 0) & covered & (True if has_signal is None else has_signal)
        if not self.geometry.oriented:
            self.warnings.append(
                "The scan has no orientation, so its axes are taken for right, anterior and superior, and its "
                "centre for the atlas's origin; if they are not, the parcels are misplaced."
            )
        self.atlas = read_atlas(Path(files.atlas), self.geometry, has_signal)
        self.uses_variance = settings.estimator != "least_squares" and series is not None
        if settings.estimator == "minimum_variance" and not self.uses_variance:
            raise InputError("The minimum-variance estimate needs a short calibration series; give it as data.bold.")
        estimator = "minimum variance" if self.uses_variance else "least squares"
        self.facts |= {"Atlas": f"{Path(files.atlas).name}, {len(self.atlas.parcels)} parcels", "Estimator": estimator}
        self.sidecar |= {"Estimator": estimator, "MissingParcels": self.atlas.missing}
        if self.atlas.missing:
            listed = ", ".join(map(str, self.atlas.missing))
            self.warnings.append(
                f"{len(self.atlas.missing)} parcels lie mostly outside the acquired volume and are n/a: {listed}."
            )

    def factor(self, encoder: ParcelEncoder, series: Tensor | None, noise_std: float, **fit: Any) -> Piece:
        """The decoder, from the calibration `series` if the estimator uses one, with the arguments of any `fit`."""
        if series is not None and self.uses_variance:
            fit = {"variance": series.var(0), "mean": series.mean(0), "noise_std": noise_std} | fit
        return stored(ParcelDecoder(encoder, **fit))

    def confounds(self, pieces: Pieces) -> dict[str, Column]:
        """What was fitted to each frame."""
        return {}

    def flagged(self, pieces: Pieces) -> list[int]:
        """The frames that the model does not explain."""
        return []

    def review(self, pieces: Pieces) -> None:
        self.sidecar["ConditionNumber"] = float(pieces.load(0)["condition"])
        self.facts["Condition number"] = f"{self.sidecar['ConditionNumber']:.3g}"

    def results(self, pieces: Pieces) -> ParcelSeries:
        """With a column for every label."""
        labels, decoder, found = self.atlas.parcels, restored(pieces.load(0)), pieces.series(0, "courses")
        columns = np.flatnonzero(~np.isin(labels, self.atlas.missing)).tolist()
        courses = found.new_full((self.frames, len(labels)), torch.nan)
        amplification = torch.full_like(courses[0], torch.nan)
        courses[:, columns], amplification[columns] = found, decoder.noise_amplification.to(found)
        flagged, matrix = self.flagged(pieces), found.new_full((len(labels),) * 2, torch.nan, dtype=torch.float64)
        kept = sorted(set(range(self.frames)) - set(flagged))
        matrix[np.ix_(columns, columns)] = decoder.connectivity(found[kept])
        return ParcelSeries(
            parcels=labels,
            courses=courses,
            connectivity=matrix,
            noise_amplification=amplification,
            condition_number=decoder.condition_number,
            confounds={name: column.values for name, column in self.confounds(pieces).items()},
            flagged=flagged,
        )

    def write(self, pieces: Pieces, derivatives: Derivatives) -> None:
        results, rate = self.results(pieces), 1 / self.repetition_time if self.repetition_time else None
        noise = zip(results.parcels, results.noise_amplification.tolist())
        of_series = {
            "RepetitionTime": self.repetition_time,
            "SamplingFrequency": rate,
            "NoiseAmplification": {str(label): value for label, value in noise if label not in self.atlas.missing},
        }
        of_matrix = {"RelationshipMeasure": "Pearson correlation; rows are in the order of the columns"}
        of_matrix["Description"] = (
            "Of the frames that are not flagged" + ", with the mixing of neighbours undone" * self.uses_variance
        )
        for name, values, sidecar in (
            ("timeseries", results.courses, of_series),
            ("relmat", results.connectivity, of_matrix),
        ):
            path = derivatives.path("func", f"desc-nmapping_{name}.tsv")
            write_table(path, results.parcels, values.tolist())
            derivatives.write_sidecar(path, self.sidecar | sidecar)
        if results.confounds:
            write_confounds(derivatives, self.confounds(pieces), {})
