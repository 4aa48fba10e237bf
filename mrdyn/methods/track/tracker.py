"""Dynamic R2* and field maps from the signal difference between frames."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite, require_positive
from mrdyn.methods.track.alignment import common_shift, shifted
from mrdyn.methods.track.first_frame import FirstFrame
from mrdyn.methods.track.frame_checks import checked_frame, checked_pose, is_unexplained
from mrdyn.methods.track.inflow import Inflow, echoes_show_inflow
from mrdyn.methods.track.moving_head import MovedBaseline, stack_of
from mrdyn.methods.track.rate_fit import RateFit
from mrdyn.methods.track.settings import TrackingSettings
from mrdyn.physics.operator import FieldCorrectedNufft, as_image, model_of, require_signal_model
from mrdyn.physics.precision import full_precision
from mrdyn.physics.transforms import is_differentiated
from mrdyn.records import stack_records
from mrdyn.sampling.trajectory import require_shared
from mrdyn.solvers.solution import Solution

_AT_REST = 1e-4  # m or radians; a registration leaves as much of a pose of zero
_IMAGE_TOLERANCE = 3e-3  # of the solves for the first frame's images, unless `step_tolerance` is smaller
_USUAL_RESIDUAL_MEMORY = 0.9  # weight of the past in the running mean that gives the usual residual


@dataclass(frozen=True)
class TrackedMaps:
    """The maps and the status of one frame, of a series `(frames,)`, or of a whole scan `(slices, frames)`.

    Attributes:
        r2star: `(..., *grid.shape)` in 1/s.
        field_map: `(..., *grid.shape)` in Hz.
        residual: the k-space that the change of maps leaves unexplained, relative to the first frame's norm.
        flagged: whether the model could not explain the frame. It then keeps the last good maps.
        converged: whether the last step was below `step_tolerance`.
        linearizations: the number of Gauss-Newton steps that the frame took.
        realigned_r2star: `r2star` with the head where it lay in the first frame. It is the series to analyse.
        poses: `(frames, 6)`, as `track_series` has estimated them; None otherwise.
    """

    r2star: Tensor
    field_map: Tensor
    residual: Tensor
    flagged: Tensor
    converged: Tensor
    linearizations: Tensor
    _: KW_ONLY
    realigned_r2star: Tensor | None = None
    poses: Tensor | None = None


class _Anchor(NamedTuple):
    """The frame against which other frames are fitted. Rates are z = R2* + i 2π f, in 1/s.

    Attributes:
        kspace: its data, `(coils, samples)`.
        change: its rates minus those of the first frame, `grid.shape`.
        unexplained: its data minus the model's signal at its rates. The single-step recursion does not use it.
    """

    kspace: Tensor
    change: Tensor
    unexplained: Tensor


class Tracker:
    """Track R2* and the field frame by frame, in constant memory. `track` runs one over a series.

    For frame j, the k-space difference y_j - y_0 is fitted by the change of the maps since frame 0, starting
    from the previous frame's result. Fitting differences cancels the errors of the baseline maps, and since
    every frame is fitted against the same one, no error accumulates.

    Args:
        operator: holds the maps of the first frame. Several echoes are one concatenated trajectory.
        magnetization: the image at t = 0, `grid.shape`.
        first_kspace: the first frame's k-space, `(coils, samples)`.
        r2star_smoothness: weight of the penalty on first differences of the change of R2*, as a share of the
            diagonal of DᴴD, where D is the derivative of the signal with respect to the maps.
        field_smoothness: the same weight for the change of the field map.
        single_step: use the published recursion, which fits y_j - y_(j-1) with one linearisation a frame. It drifts.
        step_tolerance: relinearise until a step's root mean square is below this, in 1/s.
        max_linearizations: the largest number of linearisations for one frame.
        inflow_width: with echoes that lie well apart, a change of the magnetisation that is smooth over a Gaussian of
            this many voxels is not taken for R2*. That adds noise; None takes the magnetisation for constant.
    """

    @public
    def __init__(
        self,
        operator: FieldCorrectedNufft,
        magnetization: Tensor,
        first_kspace: Tensor,
        *,
        r2star_smoothness: float = TrackingSettings.r2star_smoothness,
        field_smoothness: float = TrackingSettings.field_smoothness,
        single_step: bool = TrackingSettings.single_step,
        step_tolerance: float = TrackingSettings.step_tolerance,
        max_linearizations: int = TrackingSettings.max_linearizations,
        inflow_width: float | None = TrackingSettings.inflow_width,
    ) -> None:
        require_positive(
            r2star_smoothness=r2star_smoothness,
            field_smoothness=field_smoothness,
            step_tolerance=step_tolerance,
            max_linearizations=max_linearizations,
            inflow_width=1 if inflow_width is None else inflow_width,
        )
        require_shared(operator.trajectory, "Tracking, which takes differences between frames,")
        self._operator = operator
        first = self._first_kspace = checked_frame(operator, first_kspace)
        require_signal_model(operator, first, "Tracking")
        magnetization = as_image(operator, magnetization, "magnetization").to(first)
        baseline = model_of(operator, first)
        require_finite("magnetization", magnetization)
        if baseline.plan.leading or magnetization.ndim != operator.grid.ndim:
            raise InputError("Tracking takes the maps of one slice or volume; loop over any leading axes.")
        if not baseline.times.any():
            raise InputError(
                "All sample times are 0, where R2* and the field have no effect; count them from excitation."
            )
        self._smoothness = r2star_smoothness, field_smoothness
        self._fit = RateFit(baseline, magnetization, self._smoothness, moves=False)
        self._magnetization = magnetization
        self._inflow = None
        if inflow_width and not single_step and echoes_show_inflow(baseline.k[:, : baseline.ndim], baseline.times):
            self._inflow = Inflow(baseline, self._fit.magnetization, inflow_width)
        self._single_step = single_step
        self._step_tolerance = step_tolerance
        self._max_linearizations = max_linearizations
        self._first_norm = torch.view_as_real(first.detach()).double().norm().clamp_min(1e-300)
        self._change = torch.zeros_like(magnetization)
        self._inflow_r2star = torch.zeros_like(magnetization.real)  # what the fit of `_change` has missed, in 1/s
        self._moved_rates = baseline.rates  # of the baseline, with the head where it lay in the last good frame
        self._anchor = self._anchored(first, self._change, None)
        self._usual_residual: Tensor | None = None
        self._flagged_kspace: Tensor | None = None  # the previous frame, if it was flagged

    @public
    @full_precision()
    def step(self, kspace: Tensor, *, pose: Tensor | None = None) -> TrackedMaps:
        """Fit the next frame's k-space, `(coils, samples)`, and return its maps.

        `pose` is that of the head since the first frame, as `RigidMotion` takes it: `(3,)` in 2D and `(6,)` in 3D, in
        m and radians. The magnetisation and the baseline maps move by it, and the coils stay.
        """
        if pose is None:
            return moved_step(self, kspace, None)
        if self._single_step:
            raise InputError("The published recursion follows no motion; leave out single_step, or the poses.")
        grid = self._operator.grid
        stack, pose = stack_of(grid, self._change.real), checked_pose(grid, pose).to(self._change.real)
        maps = moved_step(self, kspace, self._first_frame.moved(stack, pose))
        change = stack.realigned(tissue_change(self).real.reshape(1, *stack.shape), pose[None]).reshape(grid.shape)
        return dataclasses.replace(maps, realigned_r2star=self._fit.baseline.rates.real.to(change.dtype) + change)

    def state_dict(self) -> dict[str, Tensor]:
        """Return what a new tracker with the same arguments needs in order to continue from this frame."""
        state = {
            "change": self._change,
            "inflow_r2star": self._inflow_r2star,
            "moved_rates": self._moved_rates,
            "usual": self._usual_residual,
            "suspect": self._flagged_kspace,
        } | {f"anchor_{name}": part for name, part in self._anchor._asdict().items()}
        return {name: value.detach() for name, value in state.items() if value is not None}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Continue from the frame at which `state_dict` was called."""
        state = {name: value.to(self._change.device) for name, value in state.items()}
        self._change = state["change"]
        self._inflow_r2star = state.get("inflow_r2star", torch.zeros_like(self._change.real))
        self._moved_rates = state.get("moved_rates", self._fit.baseline.rates)
        self._anchor = _Anchor(*(state[f"anchor_{name}"] for name in _Anchor._fields))
        self._usual_residual = state.get("usual")
        self._flagged_kspace = state.get("suspect")

    @cached_property
    def _moving_fit(self) -> RateFit:
        return RateFit(self._fit.baseline, self._magnetization, self._smoothness, moves=True)

    @cached_property
    def _first_frame(self) -> FirstFrame:
        tolerance = min(_IMAGE_TOLERANCE, self._step_tolerance)
        return FirstFrame(self._fit.baseline, self._magnetization, self._first_kspace, tolerance)

    def _step(self, kspace: Tensor, moved: MovedBaseline | None) -> TrackedMaps:
        kspace = checked_frame(self._operator, kspace).to(self._change)
        anchor = self._anchor
        share = 0.0 if moved is None else self._moving_fit.changed_share(moved.magnetization)
        solution, inflow_r2star = self._solve(kspace, anchor, moved)
        if self._flagged_kspace is not None and is_unexplained(solution.residual, self._usual_residual, share):
            # Two unexplained frames in a row may mean that the head moved and stayed there. If this frame fits
            # against the previous one, that becomes the anchor.
            anchor = self._anchored(self._flagged_kspace, tissue_change(self), moved)
            solution, inflow_r2star = self._solve(kspace, anchor, moved)
        flagged = is_unexplained(solution.residual, self._usual_residual, share)
        residual = torch.view_as_real(solution.residual).norm()
        self._flagged_kspace = kspace if flagged else None
        if not flagged:
            self._change, self._inflow_r2star = anchor.change + solution.value, inflow_r2star
            self._moved_rates = self._fit.baseline.rates if moved is None else moved.rates
            self._anchor = self._anchored(kspace, self._change, None) if self._single_step else anchor
            usual = self._usual_residual
            self._usual_residual = residual if usual is None else torch.lerp(residual, usual, _USUAL_RESIDUAL_MEMORY)
        return self._maps(residual, flagged, solution.converged, solution.iterations)

    def _fit_at(self, moved: MovedBaseline | None) -> tuple[RateFit, Tensor | float]:
        """The fit for a head that has `moved`, and what that has added to the baseline's rates."""
        if moved is None:
            return self._fit, 0.0
        return self._moving_fit.moved(moved.magnetization), moved.rates - self._fit.baseline.rates

    def _anchored(self, kspace: Tensor, change: Tensor, moved: MovedBaseline | None) -> _Anchor:
        if self._single_step:
            return _Anchor(kspace, change, kspace)
        fit, of_motion = self._fit_at(moved)
        modelled = kspace
        if moved is not None:
            modelled, _ = self._first_frame.with_errors_at_rest(kspace, moved, fit.mean_shift(change.detach()))
        return _Anchor(kspace, change, modelled - fit.signal(change + of_motion))

    def _solve(self, kspace: Tensor, anchor: _Anchor, moved: MovedBaseline | None) -> tuple[Solution, Tensor]:
        """Fit the change of rates since `anchor`, and the R2* that inflow has hidden from that fit.

        The residual is relative to the first frame's norm.
        """
        fit, of_motion = self._fit_at(moved)
        inflow_r2star = torch.zeros_like(self._inflow_r2star)
        if self._single_step:
            solution = fit.linear(kspace - anchor.kspace, anchor.change, self._step_tolerance)
        else:
            guess = (self._change - anchor.change).detach()
            last_shift, times = fit.mean_shift(guess), fit.baseline.times
            if moved is None:
                shift = common_shift(anchor.kspace, kspace, times, last_shift)
            else:
                of_anchor = fit.mean_shift(anchor.change)
                kspace, shift = self._first_frame.with_errors_at_rest(kspace, moved, of_anchor.detach() + last_shift)
                shift = shift - of_anchor
            guess = guess + 1j * (shift.detach() - last_shift).to(last_shift.dtype)
            # The signal that the baseline does not explain also comes from the head, so its phase follows the global
            # off-resonance.
            target = kspace - shifted(anchor.unexplained, times, shift)
            solution, inflow_r2star = self._fitted(fit, target, anchor.change + of_motion, guess)
        residual = (solution.residual / self._first_norm).to(kspace.dtype)
        return dataclasses.replace(solution, residual=residual), inflow_r2star

    def _fitted(self, fit: RateFit, target: Tensor, start: Tensor, guess: Tensor) -> tuple[Solution, Tensor]:
        """`fit.relinearized`, and the R2* that inflow has hidden from it."""
        guess = guess * fit.plan.mask
        solution, last = fit.relinearized(target, start, guess, self._step_tolerance, self._max_linearizations)
        if self._inflow is None:
            return solution, torch.zeros_like(self._inflow_r2star)
        # A change of the rates does not pass for inflow, so the misfit before the last step serves.
        model, misfit = last.model, last.misfit
        if is_differentiated(solution.value):
            model = fit.model_at(start + solution.value - last.step)
            misfit = target / fit.scale - model.forward(fit.magnetization)
        inflow = self._inflow(model, fit.magnetization, misfit)
        # Only a strong inflow adds much to the residual, so its signal is rarely worth two more transforms.
        if is_unexplained(misfit.detach() * fit.scale / self._first_norm, self._usual_residual):
            misfit = misfit - inflow.signal(model, fit.magnetization)
        return dataclasses.replace(solution, residual=misfit.detach() * fit.scale), inflow.r2star

    def _maps(self, residual: Tensor, flagged: bool, converged: Tensor, linearizations: Tensor) -> TrackedMaps:
        """Return the current maps, together with the given status of the frame."""
        rates = self._moved_rates + tissue_change(self)
        r2star = rates.real.to(residual.dtype)
        field_map = (rates.imag / (2 * math.pi)).to(residual.dtype)
        status = residual, torch.full_like(converged, flagged), converged, linearizations
        return TrackedMaps(r2star, field_map, *status, realigned_r2star=r2star)


@public
def track(
    operator: FieldCorrectedNufft,
    magnetization: Tensor,
    kspace: Tensor,
    *,
    r2star_smoothness: float = TrackingSettings.r2star_smoothness,
    field_smoothness: float = TrackingSettings.field_smoothness,
    single_step: bool = TrackingSettings.single_step,
    step_tolerance: float = TrackingSettings.step_tolerance,
    max_linearizations: int = TrackingSettings.max_linearizations,
    inflow_width: float | None = TrackingSettings.inflow_width,
    poses: Tensor | None = None,
) -> TrackedMaps:
    """Estimate the R2* and field maps of every frame of `kspace`, `(frames, coils, samples)`.

    `operator` holds the maps of `kspace[0]`. `poses` has the `pose` of `Tracker.step` for each frame, and so zeros for
    the first. The other arguments are those of `Tracker`. The maps are differentiable with respect to the data, the
    magnetisation, the poses and all that the operator holds.
    """
    if kspace.ndim != 3 or not len(kspace):
        raise InputError(f"k-space has shape {tuple(kspace.shape)}; give it as (frames, coils, samples).")
    if poses is not None and (poses.ndim != 2 or len(poses) != len(kspace)):
        raise InputError(f"poses has shape {tuple(poses.shape)}; give a row for each of the {len(kspace)} frames.")
    if poses is not None and poses[0].abs().max() > _AT_REST:
        raise InputError("The first frame's pose is not zero; give the poses since that frame, whose maps these are.")
    tracker = Tracker(
        operator,
        magnetization,
        kspace[0],
        r2star_smoothness=r2star_smoothness,
        field_smoothness=field_smoothness,
        single_step=single_step,
        step_tolerance=step_tolerance,
        max_linearizations=max_linearizations,
        inflow_width=inflow_width,
    )
    frames = [held_maps(tracker)]
    for frame in range(1, len(kspace)):
        frames.append(tracker.step(kspace[frame], pose=None if poses is None else poses[frame]))
    return stack_records(frames)


def held_maps(tracker: Tracker, *, flagged: bool = False) -> TrackedMaps:
    """Return the maps that `tracker` holds now, for a frame that is not fitted: the first one, or a bad one."""
    zero = tracker._change.real.new_zeros(())
    return tracker._maps(zero, flagged, zero == 0, zero.long())


@full_precision()
def moved_step(tracker: Tracker, kspace: Tensor, moved: MovedBaseline | None) -> TrackedMaps:
    """`Tracker.step` for a baseline that the caller has `moved`, as it must for a slice of a stack."""
    return tracker._step(kspace, moved)


@full_precision()
def first_echoes(tracker: Tracker) -> tuple[Tensor, Tensor]:
    """The images of the first frame, `(echoes, *grid.shape)`, and their times in s."""
    return tracker._first_frame.images, tracker._first_frame.echoes.times


def tissue_change(tracker: Tracker) -> Tensor:
    """The change of R2* + i 2π f in 1/s since the first frame, of the tissue that now lies in each voxel."""
    return tracker._change + tracker._inflow_r2star
