"""Turn one slice of k-space into a training example.

An example is a dict of tensors:

    k, times, fov, echo_time    the first echo's readout; k and times have an axis for the frames if those differ
    coil_maps, mask             from the prior
    prior_image                 (ny, nx), at the echo time; (frames, ny, nx) if it moved with the head
    prior_field_map             likewise, in Hz
    brain                       (ny, nx), where errors count
    images                      (frames, ny, nx), reconstructed with the prior map
    field_maps                  (frames, ny, nx), Hz; the labels, if there are any
    kspace                      (frames, coils, samples); kept for training through the physics
    reference                   (frames, ny, nx); fully sampled images, for the unrolled network
"""

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.io.raw.data import RawData
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.maps.smoothing import blur
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.pipelines.base import Step
from mrdyn.pipelines.calibration import MEMORY_GIB, Calibrator, shared_maps
from mrdyn.pipelines.execution import Ranks, execute
from mrdyn.pipelines.fieldmapnet import STATIC, FieldMapNetPipeline, FieldMapNetSettings
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.scaling import Regularization, typical

Example = dict[str, Tensor]
HOST = torch.device("cpu")
IMAGING = Regularization(weight=0.01, tolerance=5e-4, max_iterations=300)


def make_example(scan: RawData, calibrator: Calibrator, index: int, *, label_from_echoes: bool) -> Example:
    """What FieldMapNet's first pass gives for slice `index`, scaled to a typical magnitude of 1."""
    pipeline = FieldMapNetPipeline(scan, calibrator, MEMORY_GIB, FieldMapNetSettings(**vars(IMAGING), motion=False))
    calibration = pipeline.calibrate(index)
    trajectories, kspace = pipeline.acquired(index, range(scan.frames), calibration)
    level, field_map = calibration["prior_level"], calibration["static_map"]
    images = pipeline.solve(calibration, pipeline.at_echoes(trajectories)[0], kspace[:, 0], field_map).value
    scaled = {"kspace": kspace[:, 0], "images": images, "prior_image": calibration["prior_image"]}
    example = readout_of(pipeline.grid, trajectories[0]) | shared_maps(calibration)
    example |= {name: values / level for name, values in scaled.items()} | {"prior_field_map": field_map}
    example["brain"] = brain_of(example["prior_image"])
    if label_from_echoes:
        echoes = echo_images(pipeline.grid, trajectories, kspace, shared_maps(calibration) | {"field_map": field_map})
        example["field_maps"] = torch.stack([estimate_field_map(e, scan.echo_times, initial=field_map) for e in echoes])
    return example


def moved_to(device: torch.device, example: Example) -> Example:
    """The same tensors on `device`."""
    return {name: values.to(device) for name, values in example.items()}


def brain_of(image: Tensor) -> Tensor:
    """Where a slice is bright enough for its errors to count."""
    smooth = blur(image.abs(), 1.0, 2)
    return smooth > 0.35 * typical(smooth)


class _Compared(FieldMapNetPipeline):
    """Stops at what the network is given."""

    def process(self, step: Step) -> Piece:
        images, prior = self.to_compare(step)
        calibration, shape = step.calibration, images.shape
        # Without a pose, as in `update_field_map` alone, the network must still follow the head by itself.
        pairs = {
            "images": (images, step.earlier(STATIC)["images"]),
            "prior_image": (prior.image, calibration["prior_image"].expand(shape)),
            "prior_field_map": (prior.prior_map, calibration["prior_map"].expand(shape)),
        }
        scales = {"images": calibration["prior_level"], "prior_image": calibration["prior_level"]}
        return {name: torch.cat(pair) / scales.get(name, 1) for name, pair in pairs.items()}


def slab_examples(scan: RawData, calibrator: Calibrator) -> list[Example]:
    """For each slice, without `brain` and labels: the frames with the prior moved, and then again with it at rest."""
    pipeline = _Compared(scan, calibrator, MEMORY_GIB, FieldMapNetSettings(tolerance=1e-3))
    pipeline.later_stages, pieces = [], Pieces(scan.geometry.slices, scan.frames, scan.frames)
    execute(pipeline, pieces, Ranks(), hidden=True)
    readout = readout_of(pipeline.grid, scan.trajectories[0])
    return [readout | pieces.load(index, pieces.blocks[0]) for index in range(pieces.slices)]


def readout_of(grid: Grid, trajectory: Trajectory) -> Example:
    """The entries that describe a readout."""
    numbers = {"fov": grid.fov, "echo_time": echo_time_of(trajectory)}
    return {"k": trajectory.k, "times": trajectory.times} | {
        name: trajectory.times.new_tensor(value) for name, value in numbers.items()
    }


def operator_of(example: Example, field_map: Tensor, *, at_echo: bool = True) -> FieldCorrectedNufft:
    """The example's operator, for the image at the echo time or at t = 0."""
    grid = Grid(example["mask"].shape[-2:], example["fov"].tolist())
    trajectory = Trajectory(example["k"], example["times"] - at_echo * example["echo_time"])
    return FieldCorrectedNufft(
        grid, trajectory, field_map=field_map, coil_maps=example["coil_maps"], mask=example["mask"]
    )
