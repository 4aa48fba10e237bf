"""Magnetisation, R2* and field from multi-echo k-space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.field_map import fit_decay, following
from mrdyn.checks import InputError, public, require_positive
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of, leading_axes, require_shared
from mrdyn.solvers.implicit import without_derivative
from mrdyn.solvers.scaling import Regularization

# Light, so that it damps the steeper phase of a late echo no more than that of an early one.
_ECHO_IMAGES = Regularization(weight=0.002, tolerance=3e-4)


@dataclass(frozen=True)
class Baseline:
    """The maps of the signal model, each `(..., *grid.shape)`, and the images that they were fitted to.

    Attributes:
        magnetization: complex, at t = 0.
        r2star: in 1/s.
        field_map: in Hz.
        images: `(..., echoes, *grid.shape)`, each at its echo time.
    """

    magnetization: Tensor
    r2star: Tensor
    field_map: Tensor
    images: Tensor


@public
def estimate_baseline(
    grid: Grid,
    trajectories: Sequence[Trajectory],
    kspace: Tensor,
    *,
    coil_maps: Tensor | None = None,
    mask: Tensor | None = None,
    smoothness: float | None = None,
    passes: int = 3,
) -> Baseline:
    """Fit the signal model to several echoes.

    Each pass reconstructs the echoes with the maps so far and fits the maps to those images, which
    removes the bias from decay and off-resonance during the readout. The result is not differentiable.

    Args:
        grid: the image grid.
        trajectories: one for each echo, with times since excitation.
        kspace: `(echoes, coils, samples)`.
        coil_maps: `(coils, *grid.shape)`.
        mask: `grid.shape`.
        smoothness: of the field map, as in `estimate_field_map`.
        passes: 1 fits uncorrected images.
    """
    require_positive(passes=passes)
    if kspace.ndim != 3 or len(kspace) != len(trajectories):
        raise InputError(
            f"k-space has shape {tuple(kspace.shape)} for {len(trajectories)} trajectories; "
            "give it as (echoes, coils, samples), with one trajectory for each echo."
        )
    if len({echo_time_of(trajectory) for trajectory in trajectories}) < 2:
        raise InputError(
            "The baseline has a single echo, which cannot separate R2* and the field from the magnetisation; "
            "give a scan with at least two echo times."
        )
    for trajectory in trajectories:
        require_shared(trajectory, "estimate_baseline")
    baseline = None
    for _ in range(passes):
        baseline = next_baseline(
            grid, trajectories, kspace, {"coil_maps": coil_maps, "mask": mask}, baseline, smoothness
        )
    results = vars(baseline).values()
    return Baseline(*(without_derivative("estimate_baseline", part, kspace, coil_maps) for part in results))


@torch.no_grad()
def next_baseline(
    grid: Grid,
    trajectories: Sequence[Trajectory],
    kspace: Tensor,
    maps: Mapping[str, Tensor | None],
    last: Baseline | None,
    smoothness: float | None = None,
    near: Tensor | None = None,
) -> Baseline:
    """One pass of `estimate_baseline`, with the coil maps and mask in `maps`, and the wraps of the map `near`."""
    times = [echo_time_of(trajectory) for trajectory in trajectories]
    rates = {} if last is None else {"field_map": last.field_map, "r2star": last.r2star}
    images = echo_images(grid, trajectories, kspace, {**maps, **rates}, None if last is None else last.images)
    field_map = following(images, times, smoothness, near)
    r2star, magnetization = fit_decay(images, times, field_map)
    return Baseline(magnetization, r2star, field_map, images)


def echo_images(
    grid: Grid,
    trajectories: Sequence[Trajectory],
    kspace: Tensor,
    maps: Mapping[str, Tensor | None],
    initial: Tensor | None = None,
) -> Tensor:
    """Each echo's image at its echo time: `(..., echoes, coils, samples)` to `(..., echoes, *grid.shape)`."""
    readouts = [trajectory.shifted(echo_time_of(trajectory)) for trajectory in trajectories]
    first, axis = readouts[0], -grid.ndim - 1
    is_shared = not any(map(leading_axes, readouts))
    if is_shared and all(
        torch.equal(r.k, first.k) and torch.allclose(r.times, first.times, atol=1e-8) for r in readouts
    ):
        operator = FieldCorrectedNufft(grid, first).with_maps(**maps)
        return _ECHO_IMAGES.solve(operator, kspace, initial=initial).value
    operators = [FieldCorrectedNufft(grid, readout).with_maps(**maps) for readout in readouts]
    starts = [None] * len(operators) if initial is None else initial.unbind(axis)
    problems = zip(operators, kspace.unbind(-3), starts)
    return torch.stack([_ECHO_IMAGES.solve(A, y, initial=start).value for A, y, start in problems], dim=axis)
