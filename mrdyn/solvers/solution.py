"""What a solver returns, and the bookkeeping that all solvers share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mrdyn.checks import InputError, plain
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.intensity import as_real
from mrdyn.sampling.grid import image_axes


@dataclass(frozen=True)
class Solution:
    """The result of a solve, with its status for each frame.

    Attributes:
        value: `(..., *grid.shape)`.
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
    """Re <left, right> for each frame. The image axes are kept, with length 1."""
    return (as_real(left) * as_real(right)).sum(image_axes(ndim), keepdim=True)


def _norm(values: Tensor, ndim: int) -> Tensor:
    """Of each frame, like `inner`. That of a complex tensor would take a root for each entry."""
    return torch.linalg.vector_norm(as_real(values), dim=image_axes(ndim), keepdim=True)


class Progress:
    """Which frames are still being solved. A frame that has stopped takes steps of zero length."""

    def __init__(self, reference: Tensor, ndim: int, tolerance: float, max_iterations: int) -> None:
        if not (tolerance >= 0 and max_iterations >= 0):
            raise InputError(f"tolerance={tolerance}, max_iterations={max_iterations}: give numbers from 0 up.")
        self.ndim, self.tolerance, self.max_iterations = ndim, tolerance, max_iterations
        self._stride = sizes_for(reference.device).iterations_per_check
        self.scale = self._norm = _norm(reference, ndim)
        # Far below rounding the recurrences carry only noise, which would grow.
        self._enough = self.scale * max(tolerance, torch.finfo(reference.dtype).eps / 100)
        self.active = torch.ones_like(self.scale, dtype=torch.bool)
        self.iterations = torch.zeros_like(self.scale, dtype=torch.long)
        self.worst = 1.0  # the largest residual of a frame that goes on, when the host last looked
        self.count, self._divisor = 0, torch.where(self.scale > 0, self.scale, 1)
        self._zero = self.scale.new_zeros(())

    @property
    def residual(self) -> Tensor:
        """The norm of the latest gradient, relative to that of the reference."""
        return self._norm / self._divisor

    def finished(self, gradient: Tensor) -> bool:
        """Take note of the new gradient. The host looks at it only as often as the device's sizes say."""
        self._norm = _norm(gradient, self.ndim)
        self.active = self.active & (self._norm > self._enough)
        if self.count >= self.max_iterations:
            return True
        if self.count % self._stride == 0:
            self.worst = float(plain(torch.where(self.active, self.residual, 0)).max()) if self.active.numel() else 0.0
        return not self.worst

    def step(self, curvature: Tensor) -> None:
        """Count one iteration; frames whose cost does not curve upwards stop."""
        self.active = self.active & (curvature > 0)
        self.iterations = self.iterations + self.active
        self.count += 1

    def ratio(self, numerator: Tensor, denominator: Tensor) -> Tensor:
        """numerator / denominator for the frames that go on, and 0 for the others."""
        return torch.where(self.active, numerator / denominator, self._zero)

    def solution(self, value: Tensor) -> Solution:
        """`value` with the status reached."""
        frames = value.shape[: -self.ndim]
        residual = self.residual.reshape(frames)
        converged = (self._norm <= self.scale * self.tolerance).reshape(frames)
        return Solution(value, converged, self.iterations.reshape(frames), residual.to(value.dtype.to_real()))


# Hears of each iteration and its images, and may answer with a better preconditioner.
Review = Callable[[Progress, Callable[[], Tensor]], Callable[[Tensor], Tensor] | None]
