"""`method=nmapping`: parcel time courses from acquired k-space, or from a BOLD series made into k-space."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.checks import InputError, public
from mrdyn.io.images.nifti import read_nifti, resample
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.maps.smoothing import blur
from mrdyn.methods.nmapping.connectivity import connectivity
from mrdyn.methods.nmapping.decoder import restored, static_misfit
from mrdyn.methods.nmapping.nuisance import RADIUS, gain_between, harmonic_names
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.pipelines.base import Pipeline, Step
from mrdyn.pipelines.calibration import MEMORY_GIB, Calibration, Calibrator, calibrator_for, fitted, shared_maps
from mrdyn.pipelines.confounds import Column, motion_columns
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.opening import open_raw
from mrdyn.pipelines.parcels import NMappingSettings, ParcelFiles, ParcelPipeline, ParcelSeries
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.raw import RawPipeline
from mrdyn.pipelines.request import RAW_FILES, Method, Request
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, require_shared
from mrdyn.sampling.yarn import yarn_ball

_REFERENCE_FRAMES = 8
_OUTLIER = 2.5  # times the misfit of a frame that fits well
_LEAST_MISFIT = 1e-3  # below it, a frame is explained whatever the others are
_FASTEST_DECAY = 1.0  # R2* times the start of the readout; what exceeds it goes into the image
_SHADING_WIDTH = 0.01  # m
_POOR_MODEL = 0.5  # the share of the static signal that the mean image and the maps may miss


class _Experiment(ParcelPipeline):
    """A BOLD series is sampled by the yarn ball, decoded, and compared with its own parcel means."""

    block = 32

    def __init__(self, request: Request, files: ParcelFiles) -> None:
        super().__init__(request.device)
        data, settings = request.data, request.method
        if data.field_map or data.prior:
            raise InputError(
                "data.field_map and data.prior belong to acquired k-space; add data.kspace or leave them out."
            )
        if (settings.field_order, settings.motion) != (NMappingSettings.field_order, NMappingSettings.motion):
            raise InputError("method.field_order and method.motion apply to acquired k-space; add data.kspace.")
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
        courses = restored(step.calibration)(kspace + self.noise_std * noise.to(self.device))
        return {"courses": courses, "reference": self.encoder.project(images)}

    def review(self, pieces: Pieces) -> None:
        super().review(pieces)
        pair = [pieces.series(0, name)[self.first_scored :].double() for name in ("reference", "courses")]
        mean = self.sidecar["MeanCorrelation"] = float(
            connectivity(torch.cat(pair, 1)).diagonal(pair[0].shape[1]).nanmean()
        )
        self.facts["Mean correlation"] = f"{mean:.3f} with the parcel means, from frame {self.first_scored} on"


class _Acquired(ParcelPipeline, RawPipeline):
    """Coil maps and the object's phase come from the prior, the variance from the calibration series."""

    def __init__(
        self, scan: RawData, calibrator: Calibrator, memory_gib: float, settings: NMappingSettings, files: ParcelFiles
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
        if settings.atlas_only or settings.calibration_frames != NMappingSettings.calibration_frames:
            self.warnings.append("method.atlas_only and method.calibration_frames have no effect on acquired k-space.")
        self.field_order, self.fits_motion = settings.field_order, settings.motion
        if self.field_order is None:
            self.warnings.append("No field is fitted, so breathing and drift stay in the time courses and swamp them.")
        elif scan.missing_timing:
            self.field_order = None
            self.warnings.append(
                f"No field is fitted, since {scan.name} does not say when it was sampled, so breathing and drift stay "
                f"in the time courses and swamp them; give {' '.join(scan.missing_timing)}."
            )
        elif self.series is None and self.prior is scan:
            self.field_order, self.fits_motion = 0, False
            self.warnings.append(
                "With no image of the head only a uniform field is fitted, and breathing's gradient and motion stay "
                "in the time courses; give data.prior or data.bold."
            )

    @torch.no_grad()
    def calibrate(self, index: int) -> Piece:
        calibration, maps, image = self._maps()
        labels, trajectory = self.atlas.labels.to(self.device), self.trajectory.to(self.device)
        series = None if self.series is None else self.series.to(self.device)
        encoder = ParcelEncoder(self.grid, trajectory, labels, **maps)  # type: ignore[arg-type]
        first = self._kspace(range(min(self.frames, _REFERENCE_FRAMES)), calibration)
        mean = (labels > 0).float() if series is None else series.mean(0)
        # One complex gain ties the model to the scanner's phase and to the units of the calibration series.
        shape = mean if image is None else image
        gain = gain_between(encoder.operator(shape), first[0], trajectory.times)
        unit = gain.new_ones(()) if series is None else gain.abs() * _shading(shape.abs(), mean, self.grid)
        encoder.operator = encoder.operator.with_maps(coil_maps=maps["coil_maps"] * gain.sgn() * unit)
        noise, fit = self.scan.noise, dict[str, Any]()
        noise_std = (
            self.settings.relative_noise * first[0].abs().max()
            if noise is None
            else (calibration["mixing"] @ noise.to(first)).std()
        )
        if self.field_order is not None:
            fit = {"field_order": self.field_order, "motion": self.fits_motion, "reference": first}
            fit["mean"] = shape * (gain.abs() / unit)
        return self.factor(encoder, series, float(noise_std), **fit) | {"mixing": calibration["mixing"]}

    def process(self, step: Step) -> Piece:
        decoder, kspace = restored(step.calibration), self._kspace(step.frames, step.calibration)
        if self.field_order is None:
            return {"courses": decoder(kspace)}
        courses, found = decoder.decode(kspace)
        return {"courses": courses, "field": found.field, "pose": found.pose, "left": found.misfit}

    def flagged(self, pieces: Pieces) -> list[int]:
        if self.field_order is None:
            return []
        misfit = pieces.series(0, "left").detach()
        return (misfit > _OUTLIER * misfit.quantile(0.1).clamp_min(_LEAST_MISFIT)).nonzero().flatten().tolist()

    def confounds(self, pieces: Pieces) -> dict[str, Column]:
        if self.field_order is None:
            return {}
        field, pose, misfit = (pieces.series(0, name).detach().cpu() for name in ("field", "pose", "left"))
        columns = (
            motion_columns(self._in_ras(pose), "data.bold" if self.prior is self.scan else "the prior")
            if self.fits_motion
            else {}
        )
        where = f"x, y and z run along the image's axes from its centre, in units of {RADIUS} m"
        for name, values in zip(harmonic_names(self.field_order), field.T):
            columns[f"field_{name}"] = Column(values, "Hz", f"Coefficient of the solid harmonic {name}; {where}")
        columns["misfit"] = Column(misfit, "arbitrary", "Signal that the model leaves, as a share of the static signal")
        for number, frame in enumerate(self.flagged(pieces)):
            is_it = (torch.arange(self.frames) == frame).float()
            columns[f"misfit_outlier{number:02d}"] = Column(
                is_it, "arbitrary", "A frame that the model does not explain"
            )
        return columns

    def review(self, pieces: Pieces) -> None:
        super().review(pieces)
        if self.field_order is None:
            return
        flagged, missed = self.flagged(pieces), static_misfit(restored(pieces.load(0)))
        self.sidecar |= {"FieldOrder": self.field_order, "FlaggedFrames": flagged}
        self.facts["Fitted to each frame"] = f"a field of order {self.field_order}" + " and a pose" * self.fits_motion
        if flagged:
            self.warnings.append(
                f"{len(flagged)} of {self.frames} frames are not explained by the fit, and are left out of the "
                "connectivity. Likely causes: a spike, motion beyond about 1 mm, or a field above method.field_order."
            )
        if missed > _POOR_MODEL and self.field_order:
            self.warnings.append(
                f"The mean image and the maps miss {missed:.0%} of the static signal, so the fit of the field is poor; "
                "check the trajectory and its timing, and give a multi-echo data.prior of the same position."
            )

    def _in_ras(self, pose: Tensor) -> Tensor:
        """From the grid's axes and centre to those of RAS."""
        affine, (shift, turn) = self.geometry.affine, np.split(pose.double().numpy(), 2, 1)
        axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        centre = (affine @ [*(size // 2 for size in self.grid.shape), 1])[:3] / 1e3
        turn = np.sign(np.linalg.det(axes)) * turn @ axes.T
        return torch.from_numpy(np.hstack([shift @ axes.T + centre - Rotation.from_rotvec(turn).apply(centre), turn]))

    def _kspace(self, frames: range, calibration: Piece) -> Tensor:
        return self.acquired(0, frames, calibration)[1].transpose(1, 2).flatten(2)

    def _maps(self) -> tuple[Piece, Piece, Tensor | None]:
        """The coils' mixing; the encoder's maps, whose coil maps carry the phase at t = 0; and the prior's image."""
        given = self.calibrator.given_map
        maps = {} if given is None else {"field_map": given[0].to(self.device)}
        if self.prior is self.scan:
            mixing = torch.ones((1, 1), dtype=torch.complex64, device=self.device)
            return {"mixing": mixing}, maps | {"coil_maps": mixing.new_ones((1, *self.grid.shape))}, None
        calibration = self.calibrator.calibrate(0, fit=True)
        if self.calibrator.has_echoes:
            baseline = fitted(calibration)
            # The few voxels that decay fastest hold little signal, yet their range would set the cost of the set-up.
            r2star = baseline.r2star.clamp_max(_FASTEST_DECAY / float(self.trajectory.times.min().clamp_min(1e-3)))
            image, maps = baseline.magnetization, {"field_map": calibration["static_map"], "r2star": r2star}
            image = image * torch.exp((r2star - baseline.r2star) * float(self.trajectory.times.min()))
        else:
            prior = self.calibrator.acquired(0, calibration)
            image = echo_images(self.grid, *prior, maps | shared_maps(calibration))[0]
            if given is not None:
                image = image * torch.exp(2j * torch.pi * self.prior.echo_times[0] * maps["field_map"])
        phase = (blur(image, 1.0, 3) + 1e-6 * calibration["level"]).sgn()
        return (
            calibration,
            maps | {"coil_maps": calibration["coil_maps"] * phase},
            image * phase.conj() * calibration["mask"],
        )


def _shading(image: Tensor, mean: Tensor, grid: Grid) -> Tensor:
    """The smooth factor from a series' `mean` to the scanner's `image`, which holds the coils' summed sensitivity."""
    sums = torch.stack([image * mean, mean.square()])
    product, power = blur(sums, _SHADING_WIDTH / min(grid.voxel_size), 3) + 1e-3 * sums.mean((1, 2, 3), keepdim=True)
    return product / power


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
        calibration: of a fully sampled prior of the same volume; several coils need one.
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
    calibrator = calibrator_for(scan, calibration, device)
    if field_map is not None:
        if calibration is not None or field_map.shape != (1, *scan.grid.shape):
            raise InputError("Give field_map as (1, *grid.shape), and to calibrate if there is a calibration.")
        calibrator.given_map = field_map
    settings = NMappingSettings(
        estimator=estimator, relative_noise=relative_noise, field_order=field_order, motion=motion
    )
    pipeline = _Acquired(raw_data(scan), calibrator, MEMORY_GIB, settings, ParcelFiles(atlas, bold, coverage))
    return pipeline.results(in_memory(pipeline, progress))


def _open(request: Request) -> Pipeline:
    """On acquired k-space if there is any; else the paper's experiment."""
    data = request.data
    if data.atlas is None:
        raise InputError("method=nmapping needs data.atlas: a NIfTI file of labels, in the space of the scan.")
    files = ParcelFiles(data.atlas, data.bold, data.coverage)
    if data.kspace:
        return open_raw(request, partial(_Acquired, files=files), least_coverage=0.05)
    return _Experiment(request, files)


METHOD = Method(NMappingSettings, (*RAW_FILES, "field_map", "bold", "atlas", "coverage"), _open)
