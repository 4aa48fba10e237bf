"""Preconditioned conjugate gradients, with steps and stopping for each frame."""

import torch
from torch import Tensor

from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.intensity import unit_of
from mrdyn.solvers.solution import Progress, Review, Solution, inner


def conjugate_gradient(
    hessian: Apply,
    right_side: Tensor,
    ndim: int,
    *,
    tolerance: float,
    max_iterations: int,
    preconditioner: Apply | None = None,
    initial: Tensor | None = None,
    review: Review | None = None,
    has_cheap_steps: bool = False,
) -> Solution:
    """Minimise ½ Re <x, H x> - Re <x, b> for each frame.

    H must be symmetric and positive under the real inner product; it need not be complex-linear.

    Args:
        hessian: applies H to `(..., *image)`.
        right_side: b, `(..., *image)`.
        ndim: number of image axes.
        tolerance: a frame stops when ‖b - H x‖ / ‖b‖ falls to this.
        max_iterations: the most steps to take.
        preconditioner: applies an approximate inverse of H.
        initial: where to start; zero by default.
        review: is called before each step, and may return a better preconditioner, with which the search restarts.
        has_cheap_steps: whether a step costs a GPU less than a wait for the residual, which is then read seldom.
    """
    unit = unit_of(right_side, ndim)  # each frame is solved in its own intensity scale, so that no square overflows
    right_side = right_side / unit
    progress = Progress(right_side, ndim, tolerance, max_iterations, has_cheap_steps=has_cheap_steps)
    # A frame with b = 0 starts from zero, which is its solution.
    value = torch.zeros_like(right_side) if initial is None else initial * ((progress.scale > 0) / unit)
    residual = right_side if initial is None else right_side - hessian(value)
    direction = torch.zeros_like(value)
    previous_alignment = torch.ones_like(progress.scale)
    while not progress.finished(residual):
        if review and (better := review(progress, lambda: value * unit)):  # noqa: B023
            preconditioner = better
            direction = torch.zeros_like(value)
        descent = residual if preconditioner is None else preconditioner(residual)
        alignment = inner(residual, descent, ndim)
        direction = torch.addcmul(descent, progress.ratio(alignment, previous_alignment), direction)
        response = hessian(direction)
        curvature = inner(direction, response, ndim)
        progress.step(curvature)
        step = progress.ratio(alignment, curvature)
        value = torch.addcmul(value, step, direction)
        residual = torch.addcmul(residual, step, response, value=-1)
        previous_alignment = alignment
    return progress.solution(value * unit)
