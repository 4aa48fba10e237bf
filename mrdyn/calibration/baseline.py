"""Estimate the baseline maps (magnetisation, R2* and off-resonance) from multi-echo k-space."""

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

# The penalty is light, so that it damps the steeper phase of a late echo no more than that of an early one.
_ECHO_SOLVER = Regularization(weight=0.002, tolerance=3e-4)
# Closely spaced echoes are all damped alike, so they get a heavier penalty. It keeps their ripple out of the map.
_CLOSE_ECHOES_WEIGHT = 0.008
# Each pass starts from the images of the one before, so all but the last can be rough. With only 10 iterations,
# the field map settles on wrong values where the field is steep.
_ROUGH_ITERATIONS = 25
_ROUGH_TOLERANCE = 7e-3  # of the operator in a rough pass; with 1e-2, too few coils are kept for the steepest field
_MOST_DECAY = 2.0  # R2* times the echo time; undoing more of a lent R2* would only raise the noise
_SETTLING_PASSES = 3  # if at least this many passes are asked for, they go on until the field map settles
_MOST_PASSES = 10  # the limit for a map that does not settle, unless more passes were asked for
_MOST_COARSE_PASSES = 4  # the most rough passes that use only the phase differences between echoes
# These two limit the change of the field map in one pass, as a root mean square weighted by the signal.
_NEARLY_SETTLED_CHANGE = 2.5  # Hz; below this, the coarse passes end
_SETTLED_CHANGE = 0.3  # Hz; below this, the rough passes end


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
        smoothness: the smoothness of the field map, as in `estimate_field_map`.
        passes: the number of passes. A single pass fits uncorrected images. With 3 or more, the passes go on until
            the field map settles, up to a total of 10.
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
    """Fit one slice as `estimate_baseline` does, without checking the input.

    `maps` holds the "coil_maps" and the "mask". `near` is a field map in Hz, such as the previous frame's, that
    settles the phase wraps.

    Returns:
        The baseline, and the share of the signal where the field map comes from the echoes' differences alone.
    """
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
    """Fit several slices as `fit_baseline` does. Slices are the first axis of `kspace`, `maps` and the results.

    Each slice takes as many rough passes as its own field map needs. One accurate pass over all slices follows.
    """
    echo_times = [echo_time_of(trajectory) for trajectory in trajectories]
    estimates: dict[str, Tensor] = {}
    # The phase at the echo time wraps easily. So a slice starts with coarse passes, which use only the phase
    # differences between echoes, until those have removed most of the blur.
    is_coarse = kspace.new_full((len(kspace),), smoothness is None and is_late(echo_times), dtype=torch.bool)
    # This holds each slice's latest field map from a pass that was not coarse, and NaN until there is one.
    precise_maps = kspace.real.new_full((len(kspace), *grid.shape), torch.nan)

    def one_pass(slices: Tensor, number: int, rough: bool) -> dict[str, Tensor]:
        """Reconstruct the echoes of `slices` with the maps so far, and fit new maps. `number` counts from 1."""
        known = {name: values[slices] for name, values in (dict(maps) | estimates).items()}
        operator_maps = {name: known[name] for name in (*maps, "field_map", "r2star") if name in known}
        start = known.get("images")
        images = echo_images(
            grid, trajectories, kspace[slices], operator_maps, cache, start, rough=rough, memory_budget=memory_budget
        )

        def fit_slice(images: Tensor, coarse: Tensor, precise: Tensor, previous_map: Tensor) -> tuple[Tensor, ...]:
            initial = previous_map if number > 2 else None
            field = fit_field(
                images, echo_times, smoothness, initial=initial, near=near, precise=precise, coarse=coarse
            )
            weights = (images[0].abs() / typical(images[0].abs()).clamp_min(1e-30)).square().clamp_max(1)
            squared_change = (weights * (field.field_map - previous_map).square()).sum()
            change = (squared_change / weights.sum().clamp_min(1e-30)).sqrt()
            return *field, *fit_decay(images, echo_times, field.field_map), change

        previous_maps = known.get("field_map", torch.zeros_like(images.real[:, 0]))
        fits = each(fit_slice, images, is_coarse[slices], precise_maps[slices], previous_maps)
        return dict(zip(("images", "field_map", "fallback", "r2star", "magnetization", "change"), (images, *fits)))

    all_slices = torch.arange(len(kspace), device=kspace.device)
    unsettled = all_slices
    most_passes = passes if passes < _SETTLING_PASSES else max(passes, _MOST_PASSES)
    number = 1
    while number < most_passes and len(unsettled):
        new = one_pass(unsettled, number, rough=True)
        if estimates:
            estimates = {name: estimates[name].index_copy(0, unsettled, part) for name, part in new.items()}
        else:
            estimates = new
        was_coarse = is_coarse[unsettled]
        new_precise_maps = torch.where(per_frame(was_coarse, grid.ndim), torch.nan, new["field_map"])
        precise_maps[unsettled] = new_precise_maps.to(precise_maps)
        is_coarse[unsettled] = was_coarse & (new["change"] > _NEARLY_SETTLED_CHANGE) & (number < _MOST_COARSE_PASSES)
        number += 1
        unsettled = unsettled[was_coarse | ~(new["change"] < _SETTLED_CHANGE) | (number < passes)]
    last = one_pass(all_slices, number, rough=False)
    return Baseline(*(last[field.name] for field in dataclasses.fields(Baseline))), last["fallback"]


def baselines_under_maps(
    grid: Grid, trajectories: Sequence[Trajectory], kspace: Tensor, maps: Mapping[str, Tensor], cache: OperatorCache
) -> Baseline:
    """Fit the magnetisation of several slices whose "field_map" and "r2star" are among their `maps`.

    Slices are the first axis of `kspace` and `maps`. With several echoes, R2* is fitted anew too.
    """
    echo_times = [echo_time_of(trajectory) for trajectory in trajectories]
    images, field_map, r2star = echo_images(grid, trajectories, kspace, maps, cache), maps["field_map"], maps["r2star"]
    if len(set(echo_times)) > 1:
        r2star, magnetization = each(lambda own, field: fit_decay(own, echo_times, field), images, field_map)
    else:
        r2star = r2star.clamp_max(_MOST_DECAY / max(echo_times[0], 1e-3))
        magnetization = images[:, 0] * torch.exp(echo_times[0] * (r2star + 2j * torch.pi * field_map))
    return Baseline(magnetization, r2star, field_map, images)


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
    """Reconstruct each echo's image at its own echo time.

    `kspace` is `(..., echoes, coils, samples)`; the result and the starting images `initial` are
    `(..., echoes, *grid.shape)`. `maps` holds the operator's maps by name, and their leading axes are those before the
    echoes. `rough` trades accuracy for speed.
    """
    times = [echo_time_of(trajectory) for trajectory in trajectories]
    readouts = [trajectory.shifted(time) for trajectory, time in zip(trajectories, times)]
    solver = dataclasses.replace(_ECHO_SOLVER, max_iterations=_ROUGH_ITERATIONS) if rough else _ECHO_SOLVER
    if is_late(times):
        solver = dataclasses.replace(solver, weight=_CLOSE_ECHOES_WEIGHT)
    options: dict[str, Any] = {"tolerance": _ROUGH_TOLERANCE} if rough else {}
    if memory_budget is not None:
        options["memory_budget"] = memory_budget

    first = readouts[0]
    echo_axis = -grid.ndim - 1
    frames_share_readout = not any(map(leading_axes, readouts))
    if frames_share_readout and all(
        torch.equal(readout.k, first.k) and torch.allclose(readout.times, first.times, atol=1e-8)
        for readout in readouts
    ):
        # One operator serves all echoes. The maps need an axis for them, which in coil maps comes before the coils.
        axes = {name: echo_axis - 1 if name == "coil_maps" else echo_axis for name in maps}
        maps = {name: part if part is None else part.unsqueeze(axes[name]) for name, part in maps.items()}
        operator = cache.operator(grid, first, **options).with_maps(**maps)
        return solver.solve(operator, kspace, initial=initial).value
    operators = [cache.operator(grid, readout, **options).with_maps(**maps) for readout in readouts]
    starts = [None] * len(operators) if initial is None else initial.unbind(echo_axis)
    problems = zip(operators, kspace.unbind(-3), starts)
    return torch.stack([solver.solve(A, y, initial=start).value for A, y, start in problems], dim=echo_axis)
