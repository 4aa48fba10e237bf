"""What a solver returns, and the bookkeeping that all solvers share."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.checks import InputError, plain
from mrdyn.physics.speeds import favours_batches
from mrdyn.sampling.grid import image_axes


@dataclass(frozen=True)
class Solution:
    """The result of a solve, with its status for each frame.

    Attributes:
        value: `(..., *grid.shape)`.
        converged: `(...)`, whether the residual reached the tolerance.
        iterations: `(...)`, steps taken.
        residual: `(...)`, norm of the cost's gradient relative to its norm at zero.
    """

    value: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor


def _as_real(values: Tensor) -> Tensor:
    """Real and imaginary parts side by side along the last axis."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values


def inner(left: Tensor, right: Tensor, ndim: int) -> Tensor:
    """Re <left, right> for each frame. The image axes are kept, with length 1."""
    return (_as_real(left) * _as_real(right)).sum(image_axes(ndim), keepdim=True)


def _norm(values: Tensor, ndim: int) -> Tensor:
    """Of each frame, like `inner`. That of a complex tensor would take a root for each entry."""
    return torch.linalg.vector_norm(_as_real(values), dim=image_axes(ndim), keepdim=True)


def unit_of(values: Tensor, ndim: int) -> Tensor:
    """A power of two near each frame's largest entry. In such units no square overflows or vanishes."""
    parts = _as_real(values)
    peak = torch.maximum(parts.amax(image_axes(ndim), keepdim=True), -parts.amin(image_axes(ndim), keepdim=True))
    return torch.where(peak > 0, peak, 1).log2().round().clamp(-120, 120).exp2()


class Progress:
    """Which frames are still being solved. A frame that has stopped takes steps of zero length."""

    def __init__(self, reference: Tensor, ndim: int, tolerance: float, max_iterations: int, stride: int = 4) -> None:
        if not (tolerance >= 0 and max_iterations >= 0):
            raise InputError(f"tolerance={tolerance}, max_iterations={max_iterations}: give numbers from 0 up.")
        self.ndim, self.tolerance, self.max_iterations = ndim, tolerance, max_iterations
        self._stride = stride if favours_batches(reference.device) else 1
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
        """Take note of the new gradient. Away from the CPU, the host looks only every `stride` iterations."""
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
