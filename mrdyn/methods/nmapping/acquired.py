"""nMapping of acquired k-space.

The coil maps and the object's phase come from the reference scan (`prior`), and the variance from a calibration series.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.frame_quality import FrameQuality, quality_of_images
from mrdyn.calibration.slices import calibrate_slices
from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.nifti import read_nifti, resample
from mrdyn.maps.smoothing import blur
from mrdyn.methods.nmapping.decoder import restored
from mrdyn.methods.nmapping.echoes import CONTRAST_TIME, combined
from mrdyn.methods.nmapping.frame_fits import FieldFit, confounds, flagged_frames, review_fit
from mrdyn.methods.nmapping.nuisance import gain_between
from mrdyn.methods.nmapping.parcels import (
    TITLE,
    Decoder,
    Decoding,
    NMappingSettings,
    ParcelFiles,
    TimeCourses,
    factored_decoder,
    open_atlas,
    parcel_tables,
    review_decoder,
)
from mrdyn.methods.nmapping.reliability import Response
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, require_shared
from mrdyn.workflow.bad_frames import bad_frame_columns, quality_stages, review_frames
from mrdyn.workflow.job import Job
from mrdyn.workflow.raw_series import (
    RawSeries,
)
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block, for_each_slice

_REFERENCE_FRAMES = 8  # the first good frames, whose mean is the static signal that each frame's fit starts from
_FASTEST_DECAY = 1.0  # R2* times the start of the readout; what exceeds it goes into the image
_EARLIEST_START = 0.01  # s; an earlier readout counts as one that begins here
_SHADING_WIDTH = 0.01  # m


@dataclass(frozen=True)
class AcquiredDecoding:
    """What the stages on acquired k-space need.

    Attributes:
        series: the raw data.
        decoding: the atlas and the estimator.
        bold: the calibration series on the scan's grid, `(frames, *grid.shape)`, if there is one.
        field_fit: what is fitted to each frame, if anything.
        relative_noise: the noise as a share of the largest sample, for a scan with no noise of its own.
    """

    series: RawSeries
    decoding: Decoding
    bold: Tensor | None
    field_fit: FieldFit | None
    relative_noise: float


@dataclass(frozen=True)
class _SignalModel:
    """The `mixing` into virtual coils, the encoder's `maps` by name, and any `image` of the reference at t = 0."""

    mixing: Tensor
    maps: dict[str, Any]
    image: Tensor | None

    def from_time(self, start: float) -> "_SignalModel":
        """For a readout that begins at `start`, in s.

        The few voxels that decay fastest hold little signal, yet their range would set the cost of the set-up.
        """
        if "r2star" not in self.maps or self.image is None:
            return self
        r2star = self.maps["r2star"].clamp_max(_FASTEST_DECAY / max(start, _EARLIEST_START))
        image = self.image * torch.exp((r2star - self.maps["r2star"]) * start)
        return _SignalModel(self.mixing, self.maps | {"r2star": r2star}, image)


class _EchoDecoder(NamedTuple):
    """One echo's decoder as a `state`, its `response`, and the `levels` of the parcels in the mean image."""

    state: dict[str, Tensor]
    response: Response
    levels: Tensor


def acquired_job(series: RawSeries, settings: NMappingSettings, files: ParcelFiles) -> Job:
    """Decode every frame of a series of 3D readouts."""
    scan = series.scan
    _require_decodable(series)
    trajectory = scan.trajectories[0]
    require_shared(trajectory, "nMapping")
    has_maps = series.reference.field_map is not None or (not series.is_own_reference and series.reference.has_echoes)
    if has_maps or len(scan.trajectories) > 1:
        scan.require_timing()
    bold = None if files.bold is None else _read_calibration_series(Path(files.bold), scan.geometry)
    atlas, uses_variance, of_atlas = open_atlas(scan.geometry, settings, files, bold)
    field_fit, of_fit = _choose_field_fit(series, settings, has_bold=bold is not None)

    decoding = Decoding(atlas=atlas, trajectory=trajectory, uses_variance=uses_variance)
    reviews: list[Callable[[Results], Remarks]] = [review_frames, partial(review_decoder, decoding)]
    if field_fit is not None:
        decoding = dataclasses.replace(
            decoding, confounds=partial(confounds, series, field_fit), flagged=flagged_frames
        )
        reviews.append(partial(review_fit, field_fit))
    inputs = AcquiredDecoding(series, decoding, bold, field_fit, settings.relative_noise)
    return Job(
        title=TITLE,
        inputs=decoding,
        extent=series.extent(),
        stages=[
            *quality_stages(scan),
            for_each_slice(Decoder, partial(make_decoder, inputs)),
            for_each_block(TimeCourses, partial(decode_block, inputs)),
        ],
        remarks=series.remarks_without_phase_terms + of_atlas + of_fit,
        reviews=reviews,
        confounds=[decoding.confounds, bad_frame_columns],
        tables=partial(parcel_tables, decoding, scan.repetition_time),
    )


@torch.no_grad()
def make_decoder(inputs: AcquiredDecoding, step: Step) -> Decoder:
    """Calibrate on the reference scan, and factor a decoder for each echo."""
    series, model = inputs.series, _signal_model(inputs.series, step)
    good_frames = step.results.load(FrameQuality).good_frames
    first_frames = series.acquisition.kspace(0, good_frames[:_REFERENCE_FRAMES], model.mixing)
    if series.scan.noise is None:
        noise_std = inputs.relative_noise * first_frames[0].abs().max()
    else:
        noise_std = (model.mixing @ series.scan.noise.to(first_frames)).std()
    echoes = [
        _echo_decoder(inputs, model, trajectory.to(step.device), kspace, float(noise_std))
        for trajectory, kspace in zip(series.scan.trajectories, first_frames.unbind(1))
    ]
    states = {str(number): echo.state for number, echo in enumerate(echoes)}
    if len(echoes) == 1:
        return Decoder(states, echoes[0].response.reliability, model.mixing)

    at_rest = torch.stack([restored(echo.state)(own).mean(0) for echo, own in zip(echoes, first_frames.unbind(1))])
    r2star = torch.zeros_like(at_rest[0])
    if "r2star" in model.maps and model.image is not None:
        labels, power = inputs.decoding.atlas.labels.to(step.device), model.image.abs().square()
        project = ParcelEncoder(series.grid, inputs.decoding.trajectory, labels).project
        r2star = project(power * model.maps["r2star"]) / project(power).clamp_min(1e-30)
    offsets = torch.stack([echo.state.get("offset", 0 * own).real for echo, own in zip(echoes, at_rest)])
    levels = torch.stack([echo.levels for echo in echoes])
    combination, reliability = combined([echo.response for echo in echoes], at_rest, offsets, levels, r2star)
    return Decoder(states, reliability, model.mixing, combination)


def _echo_decoder(
    inputs: AcquiredDecoding, model: _SignalModel, trajectory: Trajectory, first_frames: Tensor, noise_std: float
) -> _EchoDecoder:
    """Tie the model to one echo of the series' `first_frames`, and factor its decoder."""
    series, device, model = inputs.series, first_frames.device, model.from_time(float(trajectory.times.min()))
    labels = inputs.decoding.atlas.labels.to(device)
    bold = None if inputs.bold is None else inputs.bold.to(device)
    encoder = ParcelEncoder(series.grid, trajectory, labels, **model.maps)

    # One complex gain ties the model to the scanner's phase and to the units of the calibration series.
    mean = (labels > 0).float() if bold is None else bold.mean(0)
    image = mean if model.image is None else model.image
    gain = gain_between(encoder.operator(image), first_frames[0], trajectory.times)
    unit = gain.new_ones(()) if bold is None else gain.abs() * _shading(image.abs(), mean, series.grid)
    encoder.operator = encoder.operator.with_maps(coil_maps=model.maps["coil_maps"] * gain.sgn() * unit)

    image = image * (gain.abs() / unit)
    options: dict[str, Any] = {}
    if (fit := inputs.field_fit) is not None:
        options = {"field_order": fit.order, "motion": fit.motion, "reference": first_frames, "mean": image}
    if len(series.scan.trajectories) > 1:
        options["contrast"] = trajectory.times / CONTRAST_TIME
    state, response = factored_decoder(inputs.decoding, encoder, image, bold, noise_std, **options)
    return _EchoDecoder(state, response, encoder.project(image.abs() if bold is None else mean))


def decode_block(inputs: AcquiredDecoding, step: Step) -> TimeCourses:
    """The parcels' values in each frame of a block, once any field and pose are fitted and removed."""
    factored = step.earlier(Decoder)
    echoes = zip(factored.of_echoes, inputs.series.acquisition.kspace(0, step.frames, factored.mixing).unbind(1))
    decoded = [(decoder(own), None) if inputs.field_fit is None else decoder.decode(own) for decoder, own in echoes]
    values, fit = decoded[factored.main_echo]
    if factored.combination is None:
        return TimeCourses(values, fit)
    values, r2star = factored.combination.courses(torch.stack([own for own, _ in decoded], 1))
    return TimeCourses(values, fit, r2star=r2star)


def _require_decodable(series: RawSeries) -> None:
    if series.grid.ndim != 3:
        raise InputError(
            "nMapping needs a 3D readout and this scan is 2D; give a 3D scan, or three axes in data.matrix."
        )
    if series.reference.coil_maps is not None and series.is_own_reference:
        raise InputError("Coil maps lack the object's phase; give a fully sampled scan as data.prior as well.")
    if series.scan.coils > 1 and series.is_own_reference:
        raise InputError("Several coils need their maps; give a fully sampled scan of the same volume as data.prior.")


def _read_calibration_series(path: Path, geometry: Geometry) -> Tensor:
    """The good frames of a NIfTI series on the scan's grid, `(frames, *grid.shape)`, and zero beyond its edge."""
    image = read_nifti(path)
    volumes = (resample(np.nan_to_num(volume), image.affine, geometry, 1) for volume in np.moveaxis(image.values, 3, 0))
    series = torch.from_numpy(np.stack([values * covered for values, covered in volumes]))
    quality = quality_of_images(lambda some: series[some, None], len(series))
    series = series[quality.good_frames]
    if len(series) < 2:
        raise InputError(f"{path} has one volume, which has no variance; give a short series.")
    return series


def _choose_field_fit(series: RawSeries, settings: NMappingSettings, has_bold: bool) -> tuple[FieldFit | None, Remarks]:
    """As much of the fit that the settings ask for as the files allow, with a warning for what is left out."""
    scan, remarks = series.scan, Remarks()
    if settings.atlas_only or settings.calibration_frames != NMappingSettings.calibration_frames:
        remarks.warnings.append("method.atlas_only and method.calibration_frames have no effect on acquired k-space.")
    if settings.field_order is None:
        remarks.warnings.append("No field is fitted, so breathing and drift stay in the time courses and swamp them.")
        return None, remarks
    if scan.missing_timing:
        remarks.warnings.append(
            f"No field is fitted, since {scan.name} does not say when it was sampled, so breathing and drift stay "
            f"in the time courses and swamp them; give {' '.join(scan.missing_timing)}."
        )
        return None, remarks
    if series.is_own_reference and not has_bold:
        remarks.warnings.append(
            "With no image of the head only a uniform field is fitted, and breathing's gradient and motion stay "
            "in the time courses; give data.prior or data.bold."
        )
        return FieldFit(order=0, motion=False), remarks
    return FieldFit(settings.field_order, settings.motion), remarks


def _signal_model(series: RawSeries, step: Step) -> _SignalModel:
    """The encoder's maps. Its coil maps carry the object's phase at t = 0, so that the parcels' values are real."""
    reference = series.reference
    maps = {} if reference.field_map is None else {"field_map": reference.field_map[0].to(step.device)}
    if series.is_own_reference:
        mixing = torch.ones((1, 1), dtype=torch.complex64, device=step.device)
        return _SignalModel(mixing, maps | {"coil_maps": mixing.new_ones((1, *series.grid.shape))}, None)

    (calibration,) = calibrate_slices(reference, [0], step.cache, series.memory_bytes, fit_echoes=True)
    if (fitted := calibration.baseline) is not None:
        image, maps = fitted.magnetization, {"field_map": calibration.static_map, "r2star": fitted.r2star}
    else:
        trajectories, kspace = reference.echoes_of(0, calibration)
        image = echo_images(series.grid, trajectories, kspace, maps | calibration.coils_and_mask, step.cache)[0]
        if "field_map" in maps:
            image = image * torch.exp(2j * torch.pi * reference.scan.echo_times[0] * maps["field_map"])
    phase = (blur(image, 1.0, 3) + 1e-6 * calibration.intensity_scale).sgn()
    maps["coil_maps"] = calibration.coil_maps * phase
    return _SignalModel(calibration.mixing, maps, image * phase.conj() * calibration.mask)


def _shading(image: Tensor, mean: Tensor, grid: Grid) -> Tensor:
    """The smooth factor from a series' `mean` to the scanner's `image`, which holds the coils' summed sensitivity."""
    sums = torch.stack([image * mean, mean.square()])
    product, power = blur(sums, _SHADING_WIDTH / min(grid.voxel_size), 3) + 1e-3 * sums.mean((1, 2, 3), keepdim=True)
    return product / power
