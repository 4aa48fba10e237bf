"""The nMapping paper's experiment: a BOLD series is sampled by the yarn ball, decoded, and compared with its means."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality, quality_of_images
from mrdyn.checks import InputError
from mrdyn.io.images.nifti import read_nifti
from mrdyn.io.raw.skipping import kept_frames
from mrdyn.methods.nmapping.connectivity import connectivity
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
from mrdyn.physics.parcels import ParcelEncoder
from mrdyn.sampling.yarn import yarn_ball
from mrdyn.workflow.bad_frames import bad_frame_columns, known_quality, review_frames
from mrdyn.workflow.job import Extent, Job
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block, for_each_slice

_FRAMES_PER_BLOCK = 32
_SAMPLING_TOLERANCE = 1e-7  # of the operator that makes the k-space, far below any noise that is added
_FEWEST_SCORED_FRAMES = 3


@dataclass(frozen=True)
class Experiment:
    """The BOLD `series`, `(frames, *grid.shape)`, its `encoder`, and the `noise_std` that is added to each sample."""

    decoding: Decoding
    series: Tensor
    encoder: ParcelEncoder
    noise_std: float


def experiment_job(request: Request, files: ParcelFiles) -> Job:
    """Run the experiment on `files.bold`, whose first frames are the calibration series."""
    data, settings = request.data, request.method
    if data.field_map or data.prior:
        raise InputError("data.field_map and data.prior belong to acquired k-space; add data.kspace or leave them out.")
    if (settings.field_order, settings.motion) != (NMappingSettings.field_order, NMappingSettings.motion):
        raise InputError("method.field_order and method.motion apply to acquired k-space; add data.kspace.")
    image = read_nifti(Path(str(files.bold)))
    series = torch.from_numpy(image.values).movedim(3, 0).nan_to_num(0, 0, 0)
    series = series[kept_frames(len(series), data.skip_frames).start :]
    extent = Extent(
        geometry=image.geometry(3),
        frames=len(series),
        repetition_time=data.repetition_time or image.repetition_time,
        device=request.device,
        frames_per_block=_FRAMES_PER_BLOCK,
    )
    atlas, uses_variance, of_atlas = open_atlas(extent.geometry, settings, files, series)
    if len(series) < settings.calibration_frames + _FEWEST_SCORED_FRAMES:
        raise InputError(f"The series has {len(series)} frames; lower method.calibration_frames to leave 3 to score.")
    quality = quality_of_images(lambda some: series[some, None], len(series))
    if sum(frame < settings.calibration_frames for frame in quality.good_frames) < 2:
        raise InputError("Fewer than two of the calibration frames are good; raise method.calibration_frames.")
    if settings.atlas_only:
        series = series * (atlas.labels > 0)

    grid, trajectory = extent.geometry.grid, yarn_ball()
    decoding = Decoding(
        atlas=atlas, trajectory=trajectory, uses_variance=uses_variance, first_scored=settings.calibration_frames
    )
    encoder = ParcelEncoder(
        grid, trajectory.to(extent.device), atlas.labels.to(extent.device), tolerance=_SAMPLING_TOLERANCE
    )
    noise_std = settings.relative_noise * abs(float(series[quality.good_frames[0]].sum())) / grid.size**0.5
    experiment = Experiment(decoding, series, encoder, noise_std)
    of_series = Remarks(facts={"Geometry": str(extent.geometry), "Series": f"{len(series)} frames"})
    return Job(
        title=TITLE,
        inputs=decoding,
        extent=extent,
        stages=[
            known_quality(quality),
            for_each_slice(Decoder, partial(make_decoder, experiment)),
            for_each_block(TimeCourses, partial(sample_and_decode, experiment)),
        ],
        remarks=of_series + of_atlas + Remarks(facts={"Noise": f"{settings.relative_noise:g} of the k = 0 sample"}),
        confounds=[bad_frame_columns],
        reviews=[review_frames, partial(review_decoder, decoding), partial(_review_correlation, decoding)],
        tables=partial(parcel_tables, decoding, extent.repetition_time),
    )


def make_decoder(experiment: Experiment, step: Step) -> Decoder:
    """Factor the decoder, with the variance of the calibration frames if the estimator uses one."""
    frames = [
        frame for frame in step.results.load(FrameQuality).good_frames if frame < experiment.decoding.first_scored
    ]
    series = experiment.series[frames].to(step.device)
    state, response = factored_decoder(
        experiment.decoding, experiment.encoder, series.mean(0), series, experiment.noise_std
    )
    return Decoder({"0": state}, response.reliability)


def sample_and_decode(experiment: Experiment, step: Step) -> TimeCourses:
    """Make a block's k-space and decode it. Each frame seeds its own noise, so a resumed run gets the same."""
    images = experiment.series[step.frames.start : step.frames.stop].to(step.device, torch.float64)
    kspace = experiment.encoder.operator(images).to(torch.complex64)
    generators = (torch.Generator().manual_seed(frame) for frame in step.frames)
    noise = torch.stack([torch.randn(kspace.shape[1:], dtype=kspace.dtype, generator=own) for own in generators])
    courses = step.earlier(Decoder).main(kspace + experiment.noise_std * noise.to(step.device))
    return TimeCourses(courses, parcel_means=experiment.encoder.project(images))


def parcel_means(results: Results) -> Tensor | None:
    """The true time courses, `(frames, parcels)`, if the run was this experiment."""
    blocks = [block.parcel_means for _, block in results.stream(TimeCourses, 0) if block.parcel_means is not None]
    return torch.cat(blocks) if blocks else None


def _review_correlation(decoding: Decoding, results: Results) -> Remarks:
    truth, decoded = parcel_means(results), results.series(TimeCourses, lambda block: block.values, 0)
    assert truth is not None
    scored = [frame for frame in results.load(FrameQuality).good_frames if frame >= decoding.first_scored]
    both = torch.cat([truth.double(), decoded.double()], 1)[scored]
    mean = float(connectivity(both).diagonal(truth.shape[1]).nanmean())
    fact = f"{mean:.3f} with the parcel means, from frame {decoding.first_scored} on"
    return Remarks(facts={"Mean correlation": fact}, sidecar={"MeanCorrelation": mean})
