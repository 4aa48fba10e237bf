"""Dynamic R2* and field maps from the signal difference between frames."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite, require_positive
from mrdyn.methods.track.rate_fit import RateFit
from mrdyn.physics.operator import FieldCorrectedNufft, as_image, as_kspace, model_of
from mrdyn.physics.precision import full_precision
from mrdyn.sampling.trajectory import require_shared
from mrdyn.solvers.solution import Solution

# A frame is flagged if its residual exceeds the usual one, which is mostly noise, by more than chance and by
# more than this share of the first frame's norm.
_UNEXPLAINED = 0.025
_SHIFT_ITERATIONS = 8
_MEMORY = 0.9  # of the running mean that gives the usual residual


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
    """Maps and status of one frame, of a series `(frames,)`, or of a whole scan `(slices, frames)`.

    Attributes:
        r2star: `(..., *grid.shape)` in 1/s.
        field_map: `(..., *grid.shape)` in Hz.
        residual: the k-space that the change of maps leaves unexplained, relative to the first frame's norm.
        flagged: whether the model could not explain the frame. It then keeps the last good maps.
        converged: whether the last step was below `step_tolerance`.
        linearizations: how many were made.
    """

    r2star: Tensor
    field_map: Tensor
    residual: Tensor
    flagged: Tensor
    converged: Tensor
    linearizations: Tensor


class _Anchor(NamedTuple):
    """The frame against which others are fitted: its k-space, its change of rates, and what those leave unexplained."""

    kspace: Tensor
    change: Tensor
    unexplained: Tensor


class Tracker:
    """Track R2* and the field frame by frame, in constant memory. `track` runs one over a series.

    Each frame fits y_j - y_0 by the change of the maps since frame 0, starting from the last frame's.
    Fitting differences cancels the baseline's errors, and since every frame is fitted against the
    same one, no error accumulates.

    Args:
        operator: holds the maps of the first frame. Several echoes are one concatenated trajectory.
        magnetization: at t = 0, `grid.shape`.
        first_kspace: the first frame's k-space, `(coils, samples)`.
        r2star_smoothness: weight of first differences of the change of R2*, as a share of the diagonal of DᴴD.
        field_smoothness: the same for the field.
        single_step: the published recursion: one linearisation a frame, of y_j - y_(j-1). It drifts.
        step_tolerance: relinearise until a step's root mean square is below this, in 1/s.
        max_linearizations: most for one frame.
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
        self._operator, first = operator, _frame(operator, first_kspace)
        magnetization, baseline = (
            as_image(operator, magnetization, "magnetization").to(first),
            model_of(operator, first),
        )
        require_finite("magnetization", magnetization)
        if baseline.plan.leading or magnetization.ndim != operator.grid.ndim:
            raise InputError("Tracking takes the maps of one slice or volume; loop over any leading axes.")
        if not baseline.times.any():
            raise InputError(
                "All sample times are 0, where R2* and the field have no effect; count them from excitation."
            )
        self._fit = RateFit(baseline, magnetization, (r2star_smoothness, field_smoothness))
        self._single_step, self._tolerance, self._most = single_step, step_tolerance, max_linearizations
        self._norm = torch.view_as_real(first.detach()).double().norm().clamp_min(1e-300)
        self._change = torch.zeros_like(magnetization)
        self._anchor = self._anchored(first, self._change)
        self._usual: Tensor | None = None
        self._suspect: Tensor | None = None

    @public
    @full_precision()
    def step(self, kspace: Tensor) -> TrackedMaps:
        """The maps of the next frame, `(coils, samples)`."""
        kspace = _frame(self._operator, kspace).to(self._change)
        anchor = self._anchor
        solution = self._solve(kspace, anchor)
        if self._suspect is not None and self._is_unexplained(solution):
            # Two odd frames in a row may be a head that moved and stayed; if so, carry on from there.
            anchor = self._anchored(self._suspect, self._change)
            solution = self._solve(kspace, anchor)
        flagged, residual = self._is_unexplained(solution), solution.residual.norm()
        self._suspect = kspace if flagged else None
        if not flagged:
            self._change = anchor.change + solution.value
            self._anchor = self._anchored(kspace, self._change) if self._single_step else anchor
            self._usual = residual if self._usual is None else torch.lerp(residual, self._usual, _MEMORY)
        return self._maps(residual, flagged, solution.converged, solution.iterations)

    def state_dict(self) -> dict[str, Tensor]:
        """What a new tracker with the same arguments needs in order to carry on from here."""
        state = {"change": self._change} | {f"anchor_{name}": part for name, part in self._anchor._asdict().items()}
        optional = {"usual": self._usual, "suspect": self._suspect}
        return {name: value.detach() for name, value in (state | optional).items() if value is not None}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Carry on from `state_dict`."""
        state = {name: value.to(self._change.device) for name, value in state.items()}
        self._change, self._anchor = state["change"], _Anchor(*(state[f"anchor_{name}"] for name in _Anchor._fields))
        self._usual, self._suspect = state.get("usual"), state.get("suspect")

    def _anchored(self, kspace: Tensor, change: Tensor) -> _Anchor:
        return _Anchor(kspace, change, kspace if self._single_step else kspace - self._fit.signal(change))

    def _solve(self, kspace: Tensor, anchor: _Anchor) -> Solution:
        fit = self._fit
        if self._single_step:
            solution = fit.linear(kspace - anchor.kspace, anchor.change, self._tolerance)
        else:
            # What the baseline maps miss of the signal is signal too, and turns with the field of the whole head.
            times, guess = fit.baseline.times, (self._change - anchor.change).detach()
            before = (fit.importance * guess.imag).sum()
            shift = _common_shift(anchor.kspace, kspace, times, before)
            target = kspace - anchor.unexplained * torch.exp(-1j * times * shift).to(kspace.dtype)
            guess = guess + 1j * (shift.detach() - before).to(before.dtype) * fit.plan.mask
            solution = fit.relinearized(target, anchor.change, guess, self._tolerance, self._most)
        return dataclasses.replace(solution, residual=(solution.residual / self._norm).to(kspace.dtype))

    def _is_unexplained(self, solution: Solution) -> bool:
        misfit, usual = solution.residual, self._usual
        if usual is None:
            # With no history, the noise is read from each coil's median, which spikes and motion hardly move.
            usual = (misfit.abs().median(1).values.square().sum() * misfit.shape[1] / math.log(2)).sqrt()
        chance = 1.1 + 8 / math.sqrt(misfit.numel())
        return not misfit.norm().square() <= chance * usual.square() + _UNEXPLAINED**2

    def _maps(self, residual: Tensor, flagged: bool, converged: Tensor, count: Tensor) -> TrackedMaps:
        rates = self._fit.baseline.rates + self._change
        r2star, field_map = (part.to(residual.dtype) for part in (rates.real, rates.imag / (2 * math.pi)))
        return TrackedMaps(r2star, field_map, residual, torch.full_like(converged, flagged), converged, count)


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
    """R2* and field maps of every frame of `kspace`, `(frames, coils, samples)`.

    `operator` holds the maps of `kspace[0]`; the other arguments are those of `Tracker`. The maps are
    differentiable by the data, the magnetisation and all that the operator holds.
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
    return stack_maps([first_maps(tracker), *map(tracker.step, kspace[1:])])


def first_maps(tracker: Tracker) -> TrackedMaps:
    """The entry of frame 0, for a tracker that has not stepped yet."""
    zero = tracker._change.real.new_zeros(())
    return tracker._maps(zero, False, zero == 0, zero.long())


def stack_maps(frames: list[TrackedMaps]) -> TrackedMaps:
    """Single frames as a series."""
    return TrackedMaps(*map(torch.stack, zip(*(vars(frame).values() for frame in frames))))


def _common_shift(before: Tensor, now: Tensor, times: Tensor, guess: Tensor) -> Tensor:
    """The angular frequency δ, near `guess`, for which `before` · exp(-i δ t) is closest to `now`."""
    products, shift = (before.to(torch.complex128).conj() * now).sum(0), guess.double()
    bound = (times.square() * products.abs()).sum()
    for _ in range(_SHIFT_ITERATIONS):
        turned = products * torch.exp(1j * times * shift)
        # Newton's step, which also makes the derivative exact; the floor keeps it short far from the peak.
        curvature = torch.maximum((times.square() * turned.real).sum(), 0.3 * bound).clamp_min(1e-300)
        shift = shift - (times * turned.imag).sum() / curvature
    return shift


def _frame(operator: FieldCorrectedNufft, kspace: Tensor) -> Tensor:
    kspace = as_kspace(operator, kspace)
    if kspace.ndim != 2:
        raise InputError(f"The frame has shape {tuple(kspace.shape)}; give one at a time, as (coils, samples).")
    require_finite("k-space", kspace)
    return kspace
