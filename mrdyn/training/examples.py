"""Turn one slice of k-space into a training example.

An example is a dict of tensors:

    k, times, fov, echo_time    the first echo's readout; k and times have an axis for the frames if those differ
    coil_maps, mask             from the reference scan (`prior`)
    prior_image                 (nx, ny), at the echo time; (frames, nx, ny) if it moved with the head
    prior_field_map             likewise, in Hz
    brain                       (nx, ny), where errors count
    images                      (frames, nx, ny), reconstructed with the prior map
    field_maps                  (frames, nx, ny), Hz; the labels, if there are any
    kspace                      (frames, coils, samples); kept for training through the physics
    reference                   (frames, nx, ny); fully sampled images, for a reconstruction network
    scan, slice, frame          where it comes from: numbers from 0, and one for each frame
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.maps.smoothing import blur
from mrdyn.methods.fieldmapnet.from_kspace import (
    DynamicImaging,
    images_to_compare,
    kspace_job,
    stages_before_maps,
)
from mrdyn.methods.fieldmapnet.results import FirstImages, ReferenceSlice
from mrdyn.methods.fieldmapnet.settings import FieldMapNetSettings
from mrdyn.methods.imaging import MbirSettings, SliceSolver, choose_penalty, imaging_for, reference_image
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.regularization import Regularization
from mrdyn.workflow.executor import execute
from mrdyn.workflow.raw_series import CalibratedSlice, RawSeries, RawSlice
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block

Example = dict[str, Tensor]
BRAIN_THRESHOLD = 0.35  # a share of the typical magnitude, above which errors count
HOST = torch.device("cpu")
IMAGING = Regularization(weight=0.01, tolerance=5e-4, max_iterations=300)
FULLY_SAMPLED = replace(IMAGING, weight=0.001)  # for the images that a reconstruction network is to match


def make_example(
    series: RawSeries, index: int, *, label_from_echoes: bool, quality: FrameQuality | None = None
) -> Example:
    """The good frames of slice `index` under the static map, scaled to a typical magnitude of 1."""
    series.reference.require_same_echo_time(series.scan)
    imaging = imaging_for(series, MbirSettings(**vars(IMAGING)), scale_follows_series=True)
    raw = RawSlice.calibrated(series, index, fit_echoes=True, quality=quality)
    solver = SliceSolver.under(imaging, raw, choose_penalty(imaging, raw))
    frames, field_map, scale = raw.quality.good_frames, raw.calibration.static_map, raw.calibration.intensity_scale
    trajectories, kspace = raw.trajectories(frames), raw.kspace(frames)
    example = readout_of(series.grid, trajectories[0]) | raw.calibration.coils_and_mask
    example["kspace"] = kspace[:, 0] / scale
    example["images"] = solver.solve(raw.readouts(frames)[0], kspace[:, 0], field_map).value / scale
    example["prior_image"] = reference_image(solver).image / scale
    example["prior_field_map"] = field_map
    example["brain"] = brain_of(example["prior_image"])
    if label_from_echoes:
        example["field_maps"] = maps_of_echoes(raw, frames)
    return example


def maps_of_echoes(raw: RawSlice, frames: Sequence[int]) -> Tensor:
    """The paper's labels: each frame's regularised map from all its echoes, `(frames, nx, ny)` in Hz."""
    static_map, times = raw.calibration.static_map, raw.series.scan.echo_times
    maps = raw.calibration.coils_and_mask | {"field_map": static_map}
    echoes = echo_images(raw.series.grid, raw.trajectories(frames), raw.kspace(frames), maps, raw.cache)
    return torch.stack([estimate_field_map(frame, times, initial=static_map) for frame in echoes])


def origin(scan: int, slice_index: int, frames: Tensor | list[int]) -> Example:
    """The entries that say which scan of its subject an example comes from, which slice, and which frames."""
    return {"scan": torch.tensor(scan), "slice": torch.tensor(slice_index), "frame": torch.as_tensor(frames)}


def moved_to(device: torch.device, example: Example) -> Example:
    """The same tensors on `device`."""
    return {name: values.to(device) for name, values in example.items()}


def brain_of(image: Tensor) -> Tensor:
    """Where a slice is bright enough for its errors to count."""
    smooth = blur(image.abs(), 1.0, 2)
    return smooth > BRAIN_THRESHOLD * typical(smooth)


@dataclass(frozen=True)
class NetworkInputs:
    """What the network is given for a slice, under the names that an example has for it."""

    images: Tensor
    prior_image: Tensor
    prior_field_map: Tensor


def slab_examples(series: RawSeries) -> list[Example]:
    """An example for each slice, without `brain` and labels. FieldMapNet's own stages run up to the network."""
    job = kspace_job(series, FieldMapNetSettings(tolerance=1e-3), in_memory=True)
    last_stage = for_each_block(NetworkInputs, partial(_network_inputs, job.inputs))
    one_block = replace(job.extent, frames_per_block=series.scan.frames)
    job = replace(job, extent=one_block, stages=[*stages_before_maps(job.inputs), last_stage])
    results = Results(series.scan.geometry.slices, one_block.blocks, job.scopes)
    execute(job, results, hidden=True)
    readout = readout_of(series.grid, series.scan.trajectories[0])
    return [readout | vars(results.load(NetworkInputs, index, results.blocks[0])) for index in range(results.slices)]


def _network_inputs(inputs: DynamicImaging, step: Step) -> NetworkInputs:
    """The frames with the reference moved, and then the same frames with it at rest.

    Without a pose, as in `update_field_map` alone, the network must still follow the head by itself.
    """
    compared, moved = images_to_compare(inputs, step)
    first, at_rest = step.earlier(FirstImages), step.earlier(ReferenceSlice).at_rest
    scale = step.earlier(CalibratedSlice).calibration.intensity_scale
    return NetworkInputs(
        images=torch.cat([first.frequency if compared is None else compared, first.static]) / scale,
        prior_image=torch.cat([moved.image, at_rest.image.expand(first.static.shape)]) / scale,
        prior_field_map=torch.cat([moved.field_map, at_rest.field_map.expand(first.static.shape)]),
    )


def readout_of(grid: Grid, trajectory: Trajectory) -> Example:
    """The entries that describe a readout."""
    numbers = {"fov": grid.fov, "echo_time": echo_time_of(trajectory)}
    return {"k": trajectory.k, "times": trajectory.times} | {
        name: trajectory.times.new_tensor(value) for name, value in numbers.items()
    }


def operator_of(
    example: Example, field_map: Tensor, cache: OperatorCache, *, at_echo: bool = True
) -> FieldCorrectedNufft:
    """The example's operator, for the image at the echo time or at t = 0."""
    grid = Grid(example["mask"].shape[-2:], example["fov"].tolist())
    trajectory = Trajectory(example["k"], example["times"] - at_echo * example["echo_time"])
    return cache.operator(grid, trajectory, field_map=field_map, coil_maps=example["coil_maps"], mask=example["mask"])
