"""`method=nmapping`: parcel time courses from acquired k-space, or from a BOLD series made into k-space."""

from abc import abstractmethod
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.smoothing import blur
from mrdyn.checks import InputError, require_choice
from mrdyn.cli import recon_config
from mrdyn.cli.jobs.base import Job
from mrdyn.cli.jobs.nmapping_report import connectivity, parcel_sections
from mrdyn.cli.jobs.raw import RawJob
from mrdyn.cli.pieces import Piece, Pieces
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.io.atlases import read_atlas
from mrdyn.io.bids import Derivatives, write_table
from mrdyn.io.nifti import read_nifti, resample
from mrdyn.methods.parcel_mapping import ParcelDecoder
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.report.page import Section
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.sampling.yarn import yarn_ball


def check(config: ReconConfig) -> None:
    """Refuse settings out of range."""
    method = config.method
    assert isinstance(method, recon_config.NMapping)
    require_choice("method.estimator", method.estimator, ("auto", "least_squares", "minimum_variance"))
    if method.calibration_frames < 2 or not method.relative_noise >= 0:
        raise InputError("Set method.calibration_frames to 2 or more, and method.relative_noise to 0 or more.")
    if (config.data.kspace or config.data.bold) and config.data.atlas is None:
        raise InputError("method=nmapping needs data.atlas: a NIfTI file of labels, in the space of the scan.")


def open_job(config: ReconConfig, device: torch.device) -> Job:
    """On acquired k-space if there is any; else the paper's experiment."""
    return _Acquired(config, device) if config.data.kspace else _Experiment(config, device)


class _ParcelJob(Job):
    title = "nMapping: parcel time courses from k-space"
    trajectory: Trajectory
    first_scored = 0

    @abstractmethod
    def frames_of(self, frames: range, calibration: Piece) -> tuple[Tensor, Piece]:
        """K-space `(frames, coils, samples)`, and anything else to keep of these frames."""

    def read_parcels(self, has_signal: np.ndarray | None) -> None:
        """Read the settings and the atlas, once the geometry is known."""
        assert isinstance(self.config.method, recon_config.NMapping)
        self.method = self.config.method
        if self.data.coverage is not None:
            coverage = read_nifti(Path(self.data.coverage))
            inside, covered = resample(coverage.values[..., 0], coverage.affine, self.geometry, order=0)
            has_signal = (inside > 0) & covered & (True if has_signal is None else has_signal)
        if not self.geometry.oriented:
            self.warnings.append(
                "The scan has no orientation, so its axes are taken for right, anterior and superior, and its "
                "centre for the atlas's origin; if they are not, the parcels are misplaced."
            )
        self.atlas = read_atlas(Path(str(self.data.atlas)), self.geometry, has_signal)
        self.uses_variance = self.method.estimator != "least_squares" and self.data.bold is not None
        if self.method.estimator == "minimum_variance" and not self.uses_variance:
            raise InputError("The minimum-variance estimate needs a short calibration series; give it as data.bold.")
        estimator = "minimum variance" if self.uses_variance else "least squares"
        self.facts |= {
            "Atlas": f"{Path(str(self.data.atlas)).name}, {len(self.atlas.parcels)} parcels",
            "Estimator": estimator,
        }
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
        condition = offset.real.new_tensor(decoder.condition_number)
        return {
            "matrix": decoder.matrix,
            "offset": offset,
            "amplification": decoder.noise_amplification,
            "condition": condition,
        }

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        kspace, piece = self.frames_of(frames, calibration)
        self.advance(len(frames))
        return piece | {"courses": (kspace.flatten(1) @ calibration["matrix"].T + calibration["offset"]).real}

    def summarise(self, pieces: Pieces) -> list[Section]:
        return parcel_sections(self, pieces, self.atlas.labels, self.trajectory, self.first_scored)

    def write(self, pieces: Pieces, derivatives: Derivatives) -> None:
        labels, courses = self.atlas.parcels, pieces.series(0, "courses")
        columns = np.flatnonzero(~np.isin(labels, self.atlas.missing))
        series, matrix = np.full((self.frames, len(labels)), np.nan), np.full((len(labels),) * 2, np.nan)
        series[:, columns], matrix[np.ix_(columns, columns)] = courses.numpy(), connectivity(courses).numpy()
        noise = dict(zip((str(labels[column]) for column in columns), pieces.load(0)["amplification"].tolist()))
        rate = 1 / self.repetition_time if self.repetition_time else None
        for name, values, sidecar in (
            (
                "timeseries",
                series,
                {
                    "RepetitionTime": self.repetition_time,
                    "SamplingFrequency": rate,
                    "NoiseAmplification": noise,
                },
            ),
            (
                "relmat",
                matrix,
                {"RelationshipMeasure": "Pearson correlation; rows are in the order of the columns"},
            ),
        ):
            path = derivatives.path("func", f"desc-nmapping_{name}.tsv")
            write_table(path, labels, values)
            derivatives.write_sidecar(path, self.sidecar | sidecar)


class _Experiment(_ParcelJob):
    """A BOLD series is sampled by the yarn ball, decoded, and compared with its own parcel means."""

    block = 32

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        if self.data.field_map or self.data.prior:
            raise InputError(
                "data.field_map and data.prior belong to acquired k-space; add data.kspace or leave them out."
            )
        image = read_nifti(Path(str(self.data.bold)))
        self.series = torch.from_numpy(image.values).movedim(3, 0).nan_to_num(0, 0, 0)
        self.geometry, self.frames, self.trajectory = image.geometry(3), len(self.series), yarn_ball()
        self.repetition_time = self.data.repetition_time or image.repetition_time
        self.facts = {"Geometry": str(self.geometry), "Series": f"{self.frames} frames"}
        self.read_parcels((self.series != 0).any(0).numpy())
        self.first_scored = self.method.calibration_frames
        if self.frames < self.first_scored + 3:
            raise InputError(
                f"The series has {self.frames} frames; lower method.calibration_frames to leave 3 to score."
            )
        if self.method.atlas_only:
            self.series = self.series * (self.atlas.labels > 0)
        self.encoder = ParcelEncoder(
            self.geometry.grid, self.trajectory.to(device), self.atlas.labels.to(device), tolerance=1e-7
        )
        self.noise_std = self.method.relative_noise * abs(float(self.series[0].sum())) / self.geometry.grid.size**0.5
        self.facts["Noise"] = f"{self.method.relative_noise:g} of the k = 0 sample"

    def calibrate(self, index: int) -> Piece:
        return self.factor(self.encoder, self.series[: self.first_scored].to(self.device), self.noise_std)

    def frames_of(self, frames: range, calibration: Piece) -> tuple[Tensor, Piece]:
        images = self.series[frames.start : frames.stop].to(self.device, torch.float64)
        kspace = self.encoder.operator(images).to(torch.complex64)
        noise = [
            torch.randn(kspace.shape[1:], dtype=kspace.dtype, generator=torch.Generator().manual_seed(f))
            for f in frames
        ]
        return kspace + self.noise_std * torch.stack(noise).to(self.device), {"reference": self.encoder.project(images)}


class _Acquired(_ParcelJob, RawJob):
    """Coil maps and the object's phase come from `data.prior`, the variance from `data.bold`."""

    least_coverage = 0.05

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        if self.grid.ndim != 3:
            raise InputError(
                "nMapping needs a 3D readout and this scan is 2D; give a 3D scan, or three axes in data.matrix."
            )
        if self.scan.coils > 1 and self.prior is self.scan:
            raise InputError(
                "Several coils need their maps; give a fully sampled scan of the same volume as data.prior."
            )
        self.trajectory, self.series = Trajectory.concatenate(self.scan.trajectories), None
        if self.data.bold is not None:
            image = read_nifti(Path(self.data.bold))
            volumes = (
                resample(np.nan_to_num(volume), image.affine, self.geometry, 1)
                for volume in np.moveaxis(image.values, 3, 0)
            )
            self.series = torch.from_numpy(np.stack([values * covered for values, covered in volumes]))
            if len(self.series) < 2:
                raise InputError(f"{self.data.bold} has one volume, which has no variance; give a short series.")
        self.read_parcels(None if self.series is None else (self.series != 0).any(0).numpy())

    def calibrate(self, index: int) -> Piece:
        calibration = {"mixing": torch.ones((1, 1), dtype=torch.complex64, device=self.device)}
        coil_maps, field_map, r2star = (
            calibration["mixing"].new_ones((1, *self.grid.shape)),
            self.map_for(0),
            None,
        )
        if self.prior is not self.scan:
            calibration, kspace = self.prepare(0)
            if len(kspace) > 1:
                baseline = self.baseline(calibration, kspace)
                image, r2star, field_map = (
                    baseline.magnetization,
                    baseline.r2star,
                    baseline.field_map if field_map is None else field_map,
                )
            else:
                maps = {
                    "field_map": field_map,
                    "coil_maps": calibration["coil_maps"],
                    "mask": calibration["mask"],
                }
                image = echo_images(self.grid, self.trajectories(self.prior), kspace, maps)[0]
                image = (
                    image
                    if field_map is None
                    else image * torch.exp(2j * torch.pi * self.prior.echo_times[0] * field_map)
                )
            coil_maps = calibration["coil_maps"] * (blur(image, 1.0, 3) + 1e-6 * calibration["level"]).sgn()

        # One complex gain ties the model to the scanner's phase and to the units of the calibration series.
        labels, trajectory = self.atlas.labels.to(self.device), self.trajectory.to(self.device)
        series = None if self.series is None else self.series.to(self.device)
        encoder = ParcelEncoder(self.grid, trajectory, labels, field_map=field_map, r2star=r2star, coil_maps=coil_maps)
        model, first = (
            encoder.operator((labels > 0).float() if series is None else series.mean(0)),
            self.frames_of(range(1), calibration)[0][0],
        )
        gain = (model.conj() * first).sum() / model.abs().square().sum()
        encoder.operator = encoder.operator.with_maps(coil_maps=coil_maps * (gain.sgn() if series is None else gain))
        noise = self.scan.noise
        noise_std = (
            self.method.relative_noise * first.abs().max()
            if noise is None
            else (calibration["mixing"] @ noise.to(first)).std()
        )
        return self.factor(encoder, series, float(noise_std)) | {"mixing": calibration["mixing"]}

    def frames_of(self, frames: range, calibration: Piece) -> tuple[Tensor, Piece]:
        return self.kspace(0, frames, calibration).transpose(1, 2).flatten(2), {}
