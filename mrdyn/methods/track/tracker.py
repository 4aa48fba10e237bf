"""Dynamic R2* and field maps from the signal difference between frames."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite, require_positive
from mrdyn.methods.track.rate_fit import RateFit
from mrdyn.physics.operator import FieldCorrectedNufft, as_image, as_kspace, model_of, require_signal_model
from mrdyn.physics.precision import full_precision
from mrdyn.records import stack_records
from mrdyn.sampling.trajectory import require_shared
from mrdyn.solvers.solution import Solution

# A frame is flagged if its residual exceeds the usual one, which is mostly noise, by more than chance and by
# more than this share of the first frame's norm.
_UNEXPLAINED_SHARE = 0.025
# Chance may raise the squared residual over the usual one by the factor margin + spread / sqrt(values in a frame).
_CHANCE_MARGIN = 1.1
_CHANCE_SPREAD = 8
_USUAL_RESIDUAL_MEMORY = 0.9  # weight of the past in the running mean that gives the usual residual
_SHIFT_ITERATIONS = 8  # Newton steps in the search for a frame's global off-resonance
_LEAST_CURVATURE = 0.3  # floor on the curvature in those steps, as a share of its upper bound


@dataclass
class TrackingSettings:
    """The defaults of `Tracker`, which describes them."""

    r2star_smoothness: float = 0.1
    field_smoothness: float = 1.0
    single_step: bool = False
    step_tolerance: float = 0.1
    max_linearizations: int = 8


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
    """

    r2star: Tensor
    field_map: Tensor
    residual: Tensor
    flagged: Tensor
    converged: Tensor
    linearizations: Tensor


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
    ) -> None:
        require_positive(
            r2star_smoothness=r2star_smoothness,
            field_smoothness=field_smoothness,
            step_tolerance=step_tolerance,
            max_linearizations=max_linearizations,
        )
        require_shared(operator.trajectory, "Tracking, which takes differences between frames,")
        self._operator = operator
        first = _checked_frame(operator, first_kspace)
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
        self._fit = RateFit(baseline, magnetization, (r2star_smoothness, field_smoothness))
        self._single_step = single_step
        self._step_tolerance = step_tolerance
        self._max_linearizations = max_linearizations
        self._first_norm = torch.view_as_real(first.detach()).double().norm().clamp_min(1e-300)
        self._change = torch.zeros_like(magnetization)
        self._anchor = self._anchored(first, self._change)
        self._usual_residual: Tensor | None = None
        self._flagged_kspace: Tensor | None = None  # the previous frame, if it was flagged

    @public
    @full_precision()
    def step(self, kspace: Tensor) -> TrackedMaps:
        """Fit the next frame's k-space, `(coils, samples)`, and return its maps."""
        kspace = _checked_frame(self._operator, kspace).to(self._change)
        anchor = self._anchor
        solution = self._solve(kspace, anchor)
        if self._flagged_kspace is not None and self._is_unexplained(solution):
            # Two unexplained frames in a row may mean that the head moved and stayed there. If this frame fits
            # against the previous one, that becomes the anchor.
            anchor = self._anchored(self._flagged_kspace, self._change)
            solution = self._solve(kspace, anchor)
        flagged = self._is_unexplained(solution)
        residual = solution.residual.norm()
        self._flagged_kspace = kspace if flagged else None
        if not flagged:
            self._change = anchor.change + solution.value
            self._anchor = self._anchored(kspace, self._change) if self._single_step else anchor
            if self._usual_residual is None:
                self._usual_residual = residual
            else:
                self._usual_residual = torch.lerp(residual, self._usual_residual, _USUAL_RESIDUAL_MEMORY)
        return self._maps(residual, flagged, solution.converged, solution.iterations)

    def state_dict(self) -> dict[str, Tensor]:
        """Return what a new tracker with the same arguments needs in order to continue from this frame."""
        state = {"change": self._change} | {f"anchor_{name}": part for name, part in self._anchor._asdict().items()}
        optional = {"usual": self._usual_residual, "suspect": self._flagged_kspace}
        return {name: value.detach() for name, value in (state | optional).items() if value is not None}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Continue from the frame at which `state_dict` was called."""
        state = {name: value.to(self._change.device) for name, value in state.items()}
        self._change = state["change"]
        self._anchor = _Anchor(*(state[f"anchor_{name}"] for name in _Anchor._fields))
        self._usual_residual = state.get("usual")
        self._flagged_kspace = state.get("suspect")

    def _anchored(self, kspace: Tensor, change: Tensor) -> _Anchor:
        unexplained = kspace if self._single_step else kspace - self._fit.signal(change)
        return _Anchor(kspace, change, unexplained)

    def _solve(self, kspace: Tensor, anchor: _Anchor) -> Solution:
        """Fit the change of rates since `anchor`. The residual is relative to the first frame's norm."""
        fit = self._fit
        if self._single_step:
            solution = fit.linear(kspace - anchor.kspace, anchor.change, self._step_tolerance)
        else:
            # The signal that the baseline maps do not explain also comes from the head, so its phase follows the
            # global off-resonance. That shift is estimated first, and the unexplained signal is dephased by it.
            times = fit.baseline.times
            guess = (self._change - anchor.change).detach()
            last_shift = (fit.importance * guess.imag).sum()
            shift = _common_shift(anchor.kspace, kspace, times, last_shift)
            target = kspace - anchor.unexplained * torch.exp(-1j * times * shift).to(kspace.dtype)
            guess = guess + 1j * (shift.detach() - last_shift).to(last_shift.dtype) * fit.plan.mask
            solution = fit.relinearized(target, anchor.change, guess, self._step_tolerance, self._max_linearizations)
        return dataclasses.replace(solution, residual=(solution.residual / self._first_norm).to(kspace.dtype))

    def _is_unexplained(self, solution: Solution) -> bool:
        """Return whether the fit's residual is too large to be noise. A NaN counts as too large."""
        misfit = solution.residual
        usual = self._usual_residual
        if usual is None:
            # With no history, the noise is read from each coil's median, which spikes and motion hardly move.
            # For complex Gaussian noise, the squared median magnitude is ln 2 times the variance.
            usual = (misfit.abs().median(1).values.square().sum() * misfit.shape[1] / math.log(2)).sqrt()
        chance = _CHANCE_MARGIN + _CHANCE_SPREAD / math.sqrt(misfit.numel())
        return not misfit.norm().square() <= chance * usual.square() + _UNEXPLAINED_SHARE**2

    def _maps(self, residual: Tensor, flagged: bool, converged: Tensor, linearizations: Tensor) -> TrackedMaps:
        """Return the current maps, together with the given status of the frame."""
        rates = self._fit.baseline.rates + self._change
        r2star = rates.real.to(residual.dtype)
        field_map = (rates.imag / (2 * math.pi)).to(residual.dtype)
        return TrackedMaps(r2star, field_map, residual, torch.full_like(converged, flagged), converged, linearizations)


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
) -> TrackedMaps:
    """Estimate the R2* and field maps of every frame of `kspace`, `(frames, coils, samples)`.

    `operator` holds the maps of `kspace[0]`; the other arguments are those of `Tracker`. The maps are
    differentiable with respect to the data, the magnetisation and all that the operator holds.
    """
    if kspace.ndim != 3 or not len(kspace):
        raise InputError(f"k-space has shape {tuple(kspace.shape)}; give it as (frames, coils, samples).")
    tracker = Tracker(
        operator,
        magnetization,
        kspace[0],
        r2star_smoothness=r2star_smoothness,
        field_smoothness=field_smoothness,
        single_step=single_step,
        step_tolerance=step_tolerance,
        max_linearizations=max_linearizations,
    )
    return stack_records([held_maps(tracker), *map(tracker.step, kspace[1:])])


def held_maps(tracker: Tracker, *, flagged: bool = False) -> TrackedMaps:
    """Return the maps that `tracker` holds now, for a frame that is not fitted: the first one, or a bad one."""
    zero = tracker._change.real.new_zeros(())
    return tracker._maps(zero, flagged, zero == 0, zero.long())


def _common_shift(before: Tensor, now: Tensor, times: Tensor, guess: Tensor) -> Tensor:
    """Find the off-resonance δ in rad/s, near `guess`, for which `before` · exp(-i δ t) is closest to `now`."""
    products = (before.to(torch.complex128).conj() * now).sum(0)
    shift = guess.double()
    least_curvature = _LEAST_CURVATURE * (times.square() * products.abs()).sum()
    for _ in range(_SHIFT_ITERATIONS):
        rephased = products * torch.exp(1j * times * shift)
        # Newton's step also makes the derivative exact. The floor keeps the step short far from the best match.
        curvature = torch.maximum((times.square() * rephased.real).sum(), least_curvature).clamp_min(1e-300)
        shift = shift - (times * rephased.imag).sum() / curvature
    return shift


def _checked_frame(operator: FieldCorrectedNufft, kspace: Tensor) -> Tensor:
    kspace = as_kspace(operator, kspace)
    if kspace.ndim != 2:
        raise InputError(f"The frame has shape {tuple(kspace.shape)}; give one at a time, as (coils, samples).")
    require_finite("k-space", kspace)
    return kspace
