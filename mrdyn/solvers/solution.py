"""What a solver returns, and the bookkeeping that all solvers share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mrdyn.checks import InputError, plain
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.intensity import as_real
from mrdyn.sampling.grid import image_axes

# A frame stops, whatever the tolerance, once its relative residual is this many times below the machine epsilon. That
# far below rounding the recurrences carry only noise, which would grow.
_BELOW_ROUNDING = 100


@dataclass(frozen=True)
class Solution:
    """The result of a solve, with its status for each frame.

    Attributes:
        value: the images that were found, `(..., *grid.shape)`.
        converged: `(...)`, whether the residual reached the tolerance.
        iterations: `(...)`, steps taken.
        residual: `(...)`, norm of the cost's gradient relative to its norm at zero.
        normal_form: how AᴴA was applied: "dense", "toeplitz", "forward_adjoint", or "own" for the `normal` method of
            your operator. Slices that took different forms have them joined by "+".
    """

    value: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    normal_form: str | None = field(default=None, kw_only=True)


def inner(left: Tensor, right: Tensor, ndim: int) -> Tensor:
    """Return Re <left, right> for each frame. The `ndim` image axes are kept, with length 1."""
    return (as_real(left) * as_real(right)).sum(image_axes(ndim), keepdim=True)


def _norm(values: Tensor, ndim: int) -> Tensor:
    """Return the norm of each frame, shaped like the result of `inner`.

    It is taken of a real view, since torch's norm of a complex tensor takes a square root for each entry.
    """
    return torch.linalg.vector_norm(as_real(values), dim=image_axes(ndim), keepdim=True)


class Progress:
    """Tracks which frames are still being solved. A frame that has stopped takes steps of zero length.

    Attributes:
        scale: the norm of each frame of `reference`, to which the residuals are relative.
        active: whether each frame is still being solved.
        iterations: the steps that each frame has taken.
        count: the iterations of the solver so far.
        worst: the largest relative residual of an active frame, when the host last looked.
    """

    def __init__(
        self, reference: Tensor, ndim: int, tolerance: float, max_iterations: int, *, has_cheap_steps: bool = False
    ) -> None:
        if not (tolerance >= 0 and max_iterations >= 0):
            raise InputError(f"tolerance={tolerance}, max_iterations={max_iterations}: give numbers from 0 up.")
        self.ndim = ndim
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        sizes = sizes_for(reference.device)
        self._iterations_per_check = sizes.cheap_iterations_per_check if has_cheap_steps else sizes.iterations_per_check
        self.scale = self._norm = _norm(reference, ndim)
        self._stopping_norm = self.scale * max(tolerance, torch.finfo(reference.dtype).eps / _BELOW_ROUNDING)
        self.active = torch.ones_like(self.scale, dtype=torch.bool)
        self.iterations = torch.zeros_like(self.scale, dtype=torch.long)
        self.worst = 1.0
        self.count = 0
        self._divisor = torch.where(self.scale > 0, self.scale, 1)
        self._zero = self.scale.new_zeros(())

    @property
    def residual(self) -> Tensor:
        """The norm of the latest gradient, relative to that of the reference."""
        return self._norm / self._divisor

    def finished(self, gradient: Tensor) -> bool:
        """Record the new gradient, and tell whether all frames have stopped or the iterations have run out.

        Reading the residuals makes the host wait for the device, so it is done only every `iterations_per_check` steps.
        """
        self._norm = _norm(gradient, self.ndim)
        self.active = self.active & (self._norm > self._stopping_norm)
        if self.count >= self.max_iterations:
            return True
        if self.count % self._iterations_per_check == 0:
            self.worst = float(plain(torch.where(self.active, self.residual, 0)).max()) if self.active.numel() else 0.0
        return not self.worst

    def step(self, curvature: Tensor) -> None:
        """Count one iteration. A frame stops if its cost does not curve upwards along the search direction."""
        self.active = self.active & (curvature > 0)
        self.iterations = self.iterations + self.active
        self.count += 1

    def ratio(self, numerator: Tensor, denominator: Tensor) -> Tensor:
        """Return numerator / denominator for the active frames, and 0 for the others."""
        return torch.where(self.active, numerator / denominator, self._zero)

    def solution(self, value: Tensor) -> Solution:
        """Return `value` as a `Solution`, with the status that each frame has reached."""
        frames = value.shape[: -self.ndim]
        residual = self.residual.reshape(frames)
        converged = (self._norm <= self.scale * self.tolerance).reshape(frames)
        return Solution(value, converged, self.iterations.reshape(frames), residual.to(value.dtype.to_real()))


# A solver calls this before each step, with its progress and a function that returns the current images. It returns a
# better preconditioner, or None to keep the present one.
Review = Callable[[Progress, Callable[[], Tensor]], Callable[[Tensor], Tensor] | None]
