"""Magnetisation, R2* and field from multi-echo k-space."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_positive
from mrdyn.maps.echo_phase import fallback_note, is_late
from mrdyn.maps.field_map import fit_decay, fit_field
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.transforms import each
from mrdyn.sampling.grid import Grid, per_frame
from mrdyn.sampling.trajectory import Trajectory, echo_time_of, leading_axes, require_shared
from mrdyn.solvers.implicit import without_derivative
from mrdyn.solvers.regularization import Regularization

# Light, so that it damps the steeper phase of a late echo no more than that of an early one.
_ECHO_IMAGES = Regularization(weight=0.002, tolerance=3e-4)
_CLOSE_ECHOES_WEIGHT = 0.008  # these are damped alike, and their ripple would go into the map
# Each pass starts from the images of the one before, so all but the last can be rough. With only 10 iterations,
# the map settles on a wrong one where the field is steep.
_ROUGH_ITERATIONS, _ROUGH_TOLERANCE = 25, 1e-2
_SETTLING_PASSES, _MOST_PASSES, _MOST_COARSE_PASSES = 3, 10, 4
_NEARLY_SETTLED, _SETTLED = 2.5, 0.3  # Hz: the change in a pass, as a root mean square over the signal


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
        passes: 1 fits uncorrected images. With 3 or more, they go on until the field map settles, to at most 10.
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
    maps = {"coil_maps": coil_maps, "mask": mask}
    baseline, fallback = fit_baseline(grid, trajectories, kspace, maps, OperatorCache(), smoothness, passes)
    for note in fallback_note(float(fallback)):
        logging.getLogger("mrdyn").warning(note)
    results = vars(baseline).values()
    return Baseline(*(without_derivative("estimate_baseline", part, kspace, coil_maps) for part in results))


def fit_baseline(
    grid: Grid,
    trajectories: Sequence[Trajectory],
    kspace: Tensor,
    maps: Mapping[str, Tensor | None],
    cache: OperatorCache,
    smoothness: float | None,
    passes: int,
    near: Tensor | None = None,
) -> tuple[Baseline, Tensor]:
    """`estimate_baseline` with the coil maps and mask in `maps` and the wraps of the map `near`, and its fallback."""
    stacks = {name: values[None] for name, values in maps.items() if values is not None}
    baseline, fallback = fit_baselines(grid, trajectories, kspace[None], stacks, cache, smoothness, passes, near)
    return Baseline(*(part[0] for part in vars(baseline).values())), fallback[0]


@torch.no_grad()
def fit_baselines(
    grid: Grid,
    trajectories: Sequence[Trajectory],
    kspace: Tensor,
    maps: Mapping[str, Tensor],
    cache: OperatorCache,
    smoothness: float | None = None,
    passes: int = _SETTLING_PASSES,
    near: Tensor | None = None,
    memory_budget: float | None = None,
) -> tuple[Baseline, Tensor]:
    """`fit_baseline` with slices as a first axis of `kspace`, `maps` and the results. Each takes its own passes."""
    times, found = [echo_time_of(trajectory) for trajectory in trajectories], dict[str, Tensor]()
    # The phase at the echo time wraps soon, so it waits until the echoes' differences have taken most blur out.
    is_coarse = kspace.new_full((len(kspace),), smoothness is None and is_late(times), dtype=torch.bool)
    precise = kspace.real.new_full((len(kspace), *grid.shape), torch.nan)

    def one_pass(slices: Tensor, number: int, rough: bool) -> dict[str, Tensor]:
        known = {name: values[slices] for name, values in (dict(maps) | found).items()}
        rates = {name: known[name] for name in (*maps, "field_map", "r2star") if name in known}
        start = known.get("images")
        images = echo_images(
            grid, trajectories, kspace[slices], rates, cache, start, rough=rough, memory_budget=memory_budget
        )

        def fit(images: Tensor, coarse: Tensor, precise: Tensor, before: Tensor) -> tuple[Tensor, ...]:
            initial = before if number > 2 else None
            field = fit_field(images, times, smoothness, initial=initial, near=near, precise=precise, coarse=coarse)
            signal = (images[0].abs() / typical(images[0].abs()).clamp_min(1e-30)).square().clamp_max(1)
            change = ((signal * (field.field_map - before).square()).sum() / signal.sum().clamp_min(1e-30)).sqrt()
            return *field, *fit_decay(images, times, field.field_map), change

        before = known.get("field_map", torch.zeros_like(images.real[:, 0]))
        fits = each(fit, images, is_coarse[slices], precise[slices], before)
        return dict(zip(("images", "field_map", "fallback", "r2star", "magnetization", "change"), (images, *fits)))

    everyone = unsettled = torch.arange(len(kspace), device=kspace.device)
    number, most = 1, passes if passes < _SETTLING_PASSES else max(passes, _MOST_PASSES)
    while number < most and len(unsettled):
        new, was_coarse = one_pass(unsettled, number, rough=True), is_coarse[unsettled]
        found = {name: found[name].index_copy(0, unsettled, part) if found else part for name, part in new.items()}
        precise[unsettled] = torch.where(per_frame(was_coarse, grid.ndim), torch.nan, new["field_map"]).to(precise)
        is_coarse[unsettled] = was_coarse & (new["change"] > _NEARLY_SETTLED) & (number < _MOST_COARSE_PASSES)
        number += 1
        unsettled = unsettled[was_coarse | ~(new["change"] < _SETTLED) | (number < passes)]
    last = one_pass(everyone, number, rough=False)
    return Baseline(*(last[field.name] for field in dataclasses.fields(Baseline))), last["fallback"]


def echo_images(
    grid: Grid,
    trajectories: Sequence[Trajectory],
    kspace: Tensor,
    maps: Mapping[str, Tensor | None],
    cache: OperatorCache,
    initial: Tensor | None = None,
    *,
    rough: bool = False,
    memory_budget: float | None = None,
) -> Tensor:
    """Each echo's image at its echo time: `(..., echoes, coils, samples)` to `(..., echoes, *grid.shape)`.

    The leading axes of `maps` are those before the echoes.
    """
    times = [echo_time_of(trajectory) for trajectory in trajectories]
    readouts = [trajectory.shifted(time) for trajectory, time in zip(trajectories, times)]
    first, axis = readouts[0], -grid.ndim - 1
    solver = dataclasses.replace(_ECHO_IMAGES, max_iterations=_ROUGH_ITERATIONS) if rough else _ECHO_IMAGES
    if is_late(times):
        solver = dataclasses.replace(solver, weight=_CLOSE_ECHOES_WEIGHT)
    options: dict[str, Any] = {"tolerance": _ROUGH_TOLERANCE} if rough else {}
    options |= {} if memory_budget is None else {"memory_budget": memory_budget}
    is_shared = not any(map(leading_axes, readouts))
    if is_shared and all(
        torch.equal(r.k, first.k) and torch.allclose(r.times, first.times, atol=1e-8) for r in readouts
    ):
        # Maps with leading axes need one more, for the echoes.
        axes = {name: -grid.ndim - 1 - (name == "coil_maps") for name in maps}
        maps = {name: part if part is None else part.unsqueeze(axes[name]) for name, part in maps.items()}
        operator = cache.operator(grid, first, **options).with_maps(**maps)
        return solver.solve(operator, kspace, initial=initial).value
    operators = [cache.operator(grid, readout, **options).with_maps(**maps) for readout in readouts]
    starts = [None] * len(operators) if initial is None else initial.unbind(axis)
    problems = zip(operators, kspace.unbind(-3), starts)
    return torch.stack([solver.solve(A, y, initial=start).value for A, y, start in problems], dim=axis)
