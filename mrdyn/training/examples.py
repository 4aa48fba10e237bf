"""Turn one slice of k-space into a training example.

An example is a dict of tensors:

    k, times, fov, echo_time    the first echo's readout
    coil_maps, mask             from the prior
    prior_image                 (ny, nx), at the echo time
    prior_field_map             (ny, nx), Hz
    brain                       (ny, nx), where errors count
    images                      (frames, ny, nx), reconstructed with the prior map
    field_maps                  (frames, ny, nx), Hz; the labels, if there are any
    kspace                      (frames, coils, samples); kept for training through the physics
    reference                   (frames, ny, nx); fully sampled images, for the unrolled network
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images, estimate_baseline
from mrdyn.calibration.field_map import estimate_field_map
from mrdyn.calibration.smoothing import blur
from mrdyn.methods.preparation import prepare
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.scaling import Regularization, typical

Example = dict[str, Tensor]
IMAGING = Regularization(weight=0.01, tolerance=5e-4, max_iterations=300)


def make_example(
    grid: Grid,
    trajectories: Sequence[Trajectory],
    kspace: Tensor,
    prior_trajectories: Sequence[Trajectory],
    prior_kspace: Tensor,
    *,
    label_from_echoes: bool,
    prior_field_map: Tensor | None = None,
) -> Example:
    """Reconstruct a series, `(frames, echoes, coils, samples)`, with the map of its prior.

    The prior, `(echoes, coils, samples)`, starts with the series' first echo time. Its map is estimated
    from its echoes unless `prior_field_map` is given.
    """
    coil_maps, mask, level = prepare(grid, prior_trajectories[0], prior_kspace[0], field_map=prior_field_map)
    kspace, prior_kspace = kspace / level, prior_kspace / level
    if prior_field_map is None:
        baseline = estimate_baseline(grid, prior_trajectories, prior_kspace, coil_maps=coil_maps, mask=mask, passes=2)
        prior_field_map = baseline.field_map
    example = readout_of(grid, trajectories[0]) | {
        "coil_maps": coil_maps,
        "mask": mask,
        "kspace": kspace[:, 0],
    }
    operator = operator_of(example, prior_field_map)
    images = IMAGING.solve(operator, kspace[:, 0]).value
    if not torch.equal(prior_trajectories[0].k, trajectories[0].k):
        operator = operator_of(example | readout_of(grid, prior_trajectories[0]), prior_field_map)
    prior_image = IMAGING.solve(operator, prior_kspace[0]).value
    smooth = blur(prior_image.abs(), 1.0, 2)
    example |= {"images": images, "prior_image": prior_image, "prior_field_map": prior_field_map}
    example["brain"] = smooth > 0.35 * typical(smooth)
    if label_from_echoes:
        maps = {"field_map": prior_field_map, "coil_maps": coil_maps, "mask": mask}
        times = [echo_time_of(trajectory) for trajectory in trajectories]
        echoes = echo_images(grid, trajectories, kspace, dict(maps))
        example["field_maps"] = torch.stack([estimate_field_map(e, times, initial=prior_field_map) for e in echoes])
    return example


def readout_of(grid: Grid, trajectory: Trajectory) -> Example:
    """The entries that describe a readout."""
    numbers = {"fov": grid.fov, "echo_time": echo_time_of(trajectory)}
    return {"k": trajectory.k, "times": trajectory.times} | {
        name: trajectory.times.new_tensor(value) for name, value in numbers.items()
    }


def operator_of(example: Example, field_map: Tensor, *, at_echo: bool = True) -> FieldCorrectedNufft:
    """The example's operator, for the image at the echo time or at t = 0."""
    grid = Grid(example["mask"].shape, example["fov"].tolist())
    trajectory = Trajectory(example["k"], example["times"] - at_echo * example["echo_time"])
    return FieldCorrectedNufft(
        grid, trajectory, field_map=field_map, coil_maps=example["coil_maps"], mask=example["mask"]
    )
