"""`method=nmapping`: parcel time courses from acquired k-space, or from a BOLD series made into k-space."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.smoothing import blur
from mrdyn.checks import InputError, public, require_choice
from mrdyn.io.derivatives import Derivatives, write_table
from mrdyn.io.images.atlases import read_atlas
from mrdyn.io.images.nifti import read_nifti, resample
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.methods.parcel_mapping import ParcelDecoder, connectivity
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.pipelines.base import Pipeline, Step
from mrdyn.pipelines.calibration import Calibration, Calibrator, calibrator_for, fitted, shared_maps
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.opening import open_raw
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.raw import MEMORY_GIB, RawPipeline
from mrdyn.pipelines.request import RAW_FILES, Method, MethodSettings, Request
from mrdyn.sampling.trajectory import Trajectory, require_shared
from mrdyn.sampling.yarn import yarn_ball

_File = str | Path


@dataclass
class NMappingSettings(MethodSettings):
    """docs/nmapping.md describes them."""

    name: str = "nmapping"
    estimator: str = "auto"
    calibration_frames: int = 24
    relative_noise: float = 1e-4
    atlas_only: bool = False

    def check(self) -> None:
        require_choice("method.estimator", self.estimator, ("auto", "least_squares", "minimum_variance"))
        if self.calibration_frames < 2 or not self.relative_noise >= 0:
            raise InputError("Set method.calibration_frames to 2 or more, and method.relative_noise to 0 or more.")


@dataclass(frozen=True, kw_only=True)
class ParcelSeries:
    """The time courses of an atlas's parcels. Those that were not acquired are NaN.

    Attributes:
        parcels: the labels, ascending.
        courses: `(frames, parcels)`.
        connectivity: `(parcels, parcels)`, Pearson's correlation.
        noise_amplification: `(parcels,)`, as in `ParcelDecoder`.
        condition_number: of the encoding matrix.
    """

    parcels: list[int]
    courses: Tensor
    connectivity: Tensor
    noise_amplification: Tensor
    condition_number: float


class _Images(NamedTuple):
    atlas: _File
    bold: _File | None
    coverage: _File | None


class _ParcelPipeline(Pipeline):
    title = "nMapping: parcel time courses from k-space"
    trajectory: Trajectory
    first_scored = 0

    def read_parcels(self, settings: NMappingSettings, files: _Images, series: Tensor | None) -> None:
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

    def factor(self, encoder: ParcelEncoder, series: Tensor | None, noise_std: float) -> Piece:
        """The decoder, from the calibration `series` if the estimator uses one."""
        decoder = (
            ParcelDecoder(encoder)
            if series is None or not self.uses_variance
            else ParcelDecoder(encoder, variance=series.var(0), mean=series.mean(0), noise_std=noise_std)
        )
        offset = torch.zeros_like(decoder.matrix[:, 0]) if decoder.offset is None else decoder.offset
        return {
            "matrix": decoder.matrix,
            "offset": offset,
            "amplification": decoder.noise_amplification,
            "condition": offset.real.new_tensor(decoder.condition_number),
        }

    def review(self, pieces: Pieces) -> None:
        self.sidecar["ConditionNumber"] = float(pieces.load(0)["condition"])
        self.facts["Condition number"] = f"{self.sidecar['ConditionNumber']:.3g}"

    def results(self, pieces: Pieces) -> ParcelSeries:
        """With a column for every label."""
        labels, calibration, found = self.atlas.parcels, pieces.load(0), pieces.series(0, "courses")
        columns = np.flatnonzero(~np.isin(labels, self.atlas.missing)).tolist()
        courses = found.new_full((self.frames, len(labels)), torch.nan)
        amplification = torch.full_like(courses[0], torch.nan)
        courses[:, columns], amplification[columns] = found, calibration["amplification"].to(found)
        return ParcelSeries(
            parcels=labels,
            courses=courses,
            connectivity=connectivity(courses),
            noise_amplification=amplification,
            condition_number=float(calibration["condition"]),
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
        for name, values, sidecar in (
            ("timeseries", results.courses, of_series),
            ("relmat", results.connectivity, of_matrix),
        ):
            path = derivatives.path("func", f"desc-nmapping_{name}.tsv")
            write_table(path, results.parcels, values.tolist())
            derivatives.write_sidecar(path, self.sidecar | sidecar)


def _decoded(kspace: Tensor, calibration: Piece) -> Piece:
    return {"courses": (kspace.flatten(1) @ calibration["matrix"].T.to(kspace) + calibration["offset"]).real}


class _Experiment(_ParcelPipeline):
    """A BOLD series is sampled by the yarn ball, decoded, and compared with its own parcel means."""

    block = 32

    def __init__(self, request: Request, files: _Images) -> None:
        super().__init__(request.device)
        data, settings = request.data, request.method
        if data.field_map or data.prior:
            raise InputError(
                "data.field_map and data.prior belong to acquired k-space; add data.kspace or leave them out."
            )
        image = read_nifti(Path(str(files.bold)))
        self.series = torch.from_numpy(image.values).movedim(3, 0).nan_to_num(0, 0, 0)
        self.geometry, self.frames, self.trajectory = image.geometry(3), len(self.series), yarn_ball()
        self.repetition_time = data.repetition_time or image.repetition_time
        self.facts = {"Geometry": str(self.geometry), "Series": f"{self.frames} frames"}
        self.read_parcels(settings, files, self.series)
        self.first_scored = settings.calibration_frames
        if self.frames < self.first_scored + 3:
            raise InputError(
                f"The series has {self.frames} frames; lower method.calibration_frames to leave 3 to score."
            )
        if settings.atlas_only:
            self.series = self.series * (self.atlas.labels > 0)
        self.encoder = ParcelEncoder(
            self.geometry.grid, self.trajectory.to(self.device), self.atlas.labels.to(self.device), tolerance=1e-7
        )
        self.noise_std = settings.relative_noise * abs(float(self.series[0].sum())) / self.geometry.grid.size**0.5
        self.facts["Noise"] = f"{settings.relative_noise:g} of the k = 0 sample"

    def calibrate(self, index: int) -> Piece:
        return self.factor(self.encoder, self.series[: self.first_scored].to(self.device), self.noise_std)

    def process(self, step: Step) -> Piece:
        images = self.series[step.frames.start : step.frames.stop].to(self.device, torch.float64)
        kspace = self.encoder.operator(images).to(torch.complex64)
        generators = (torch.Generator().manual_seed(frame) for frame in step.frames)
        noise = torch.stack([torch.randn(kspace.shape[1:], dtype=kspace.dtype, generator=g) for g in generators])
        courses = _decoded(kspace + self.noise_std * noise.to(self.device), step.calibration)
        return courses | {"reference": self.encoder.project(images)}

    def review(self, pieces: Pieces) -> None:
        super().review(pieces)
        pair = [pieces.series(0, name)[self.first_scored :].double() for name in ("reference", "courses")]
        mean = self.sidecar["MeanCorrelation"] = float(
            connectivity(torch.cat(pair, 1)).diagonal(pair[0].shape[1]).nanmean()
        )
        self.facts["Mean correlation"] = f"{mean:.3f} with the parcel means, from frame {self.first_scored} on"


class _Acquired(_ParcelPipeline, RawPipeline):
    """Coil maps and the object's phase come from the prior, the variance from the calibration series."""

    def __init__(
        self, scan: RawData, calibrator: Calibrator, memory_gib: float, settings: NMappingSettings, files: _Images
    ) -> None:
        super().__init__(scan, calibrator, memory_gib)
        if self.grid.ndim != 3:
            raise InputError(
                "nMapping needs a 3D readout and this scan is 2D; give a 3D scan, or three axes in data.matrix."
            )
        if calibrator.given_coil_maps is not None and self.prior is scan:
            raise InputError("Coil maps lack the object's phase; give a fully sampled scan as data.prior as well.")
        if scan.coils > 1 and self.prior is scan:
            raise InputError(
                "Several coils need their maps; give a fully sampled scan of the same volume as data.prior."
            )
        self.trajectory, self.series = Trajectory.concatenate(scan.trajectories), None
        require_shared(self.trajectory, "nMapping")
        if calibrator.given_map is not None or (self.prior is not scan and calibrator.has_echoes):
            scan.require_timing()
        if files.bold is not None:
            image = read_nifti(Path(files.bold))
            volumes = (
                resample(np.nan_to_num(volume), image.affine, self.geometry, 1)
                for volume in np.moveaxis(image.values, 3, 0)
            )
            self.series = torch.from_numpy(np.stack([values * covered for values, covered in volumes]))
            if len(self.series) < 2:
                raise InputError(f"{files.bold} has one volume, which has no variance; give a short series.")
        self.read_parcels(settings, files, self.series)

    @torch.no_grad()
    def calibrate(self, index: int) -> Piece:
        calibration, maps = self._maps()
        # One complex gain ties the model to the scanner's phase and to the units of the calibration series.
        labels, trajectory = self.atlas.labels.to(self.device), self.trajectory.to(self.device)
        series = None if self.series is None else self.series.to(self.device)
        encoder = ParcelEncoder(self.grid, trajectory, labels, **maps)  # type: ignore[arg-type]
        model = encoder.operator((labels > 0).float() if series is None else series.mean(0))
        first = self._kspace(range(1), calibration)[0]
        gain = (model.conj() * first).sum() / model.abs().square().sum()
        coil_maps = maps["coil_maps"] * (gain.sgn() if series is None else gain)
        encoder.operator, noise = encoder.operator.with_maps(coil_maps=coil_maps), self.scan.noise
        noise_std = (
            self.settings.relative_noise * first.abs().max()
            if noise is None
            else (calibration["mixing"] @ noise.to(first)).std()
        )
        return self.factor(encoder, series, float(noise_std)) | {"mixing": calibration["mixing"]}

    def process(self, step: Step) -> Piece:
        return _decoded(self._kspace(step.frames, step.calibration), step.calibration)

    def _kspace(self, frames: range, calibration: Piece) -> Tensor:
        return self.acquired(0, frames, calibration)[1].transpose(1, 2).flatten(2)

    def _maps(self) -> tuple[Piece, Piece]:
        """The coils' mixing, and the encoder's maps, whose coil maps carry the object's phase at t = 0."""
        given = self.calibrator.given_map
        maps = {} if given is None else {"field_map": given[0].to(self.device)}
        if self.prior is self.scan:
            mixing = torch.ones((1, 1), dtype=torch.complex64, device=self.device)
            return {"mixing": mixing}, maps | {"coil_maps": mixing.new_ones((1, *self.grid.shape))}
        calibration = self.calibrator.calibrate(0, fit=True)
        if self.calibrator.has_echoes:
            baseline = fitted(calibration)
            image, maps = baseline.magnetization, {"field_map": calibration["static_map"], "r2star": baseline.r2star}
        else:
            prior = self.calibrator.acquired(0, calibration)
            image = echo_images(self.grid, *prior, maps | shared_maps(calibration))[0]
            if given is not None:
                image = image * torch.exp(2j * torch.pi * self.prior.echo_times[0] * maps["field_map"])
        phase = (blur(image, 1.0, 3) + 1e-6 * calibration["level"]).sgn()
        return calibration, maps | {"coil_maps": calibration["coil_maps"] * phase}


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
) -> ParcelSeries:
    """Parcel time courses straight from a 3D readout, as `method=nmapping` gives them for acquired k-space.

    They are differentiable by the k-space. For labels and variances that are tensors, use `ParcelDecoder`.

    Args:
        scan: a series of volumes.
        calibration: of a fully sampled prior of the same volume; several coils need one.
        atlas: a NIfTI file of labels, which is resampled by its affine.
        bold: a NIfTI file of a short series, whose variance the minimum-variance estimate needs.
        coverage: a NIfTI mask of what was acquired.
        field_map: `(1, *grid.shape)` in Hz, for a scan with no `calibration` to hold it.
        estimator: "least_squares", "minimum_variance", or "auto" for the second if there is a `bold`.
        relative_noise: the noise as a share of the largest sample, for a scan with no noise of its own.
        device: where to work; by default where the calibration was made.
        progress: whether to show a bar.
    """
    calibrator = calibrator_for(scan, calibration, device)
    if field_map is not None:
        if calibration is not None or field_map.shape != (1, *scan.grid.shape):
            raise InputError("Give field_map as (1, *grid.shape), and to calibrate if there is a calibration.")
        calibrator.given_map = field_map
    settings = NMappingSettings(estimator=estimator, relative_noise=relative_noise)
    pipeline = _Acquired(raw_data(scan), calibrator, MEMORY_GIB, settings, _Images(atlas, bold, coverage))
    return pipeline.results(in_memory(pipeline, progress))


def _open(request: Request) -> Pipeline:
    """On acquired k-space if there is any; else the paper's experiment."""
    data = request.data
    if data.atlas is None:
        raise InputError("method=nmapping needs data.atlas: a NIfTI file of labels, in the space of the scan.")
    files = _Images(data.atlas, data.bold, data.coverage)
    if data.kspace:
        return open_raw(request, partial(_Acquired, files=files), least_coverage=0.05)
    return _Experiment(request, files)


METHOD = Method(NMappingSettings, (*RAW_FILES, "field_map", "bold", "atlas", "coverage"), _open)
