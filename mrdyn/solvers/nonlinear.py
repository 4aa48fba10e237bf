"""Nonlinear conjugate gradients for a quadratic data term with smooth penalties."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.intensity import unit_of
from mrdyn.solvers.solution import Progress, Review, Solution, inner
from mrdyn.solvers.terms import Smooth, linearised


def nonlinear_conjugate_gradient(
    normal: Apply,
    right_side: Tensor,
    terms: Sequence[Smooth],
    ndim: int,
    *,
    tolerance: float,
    max_iterations: int,
    preconditioner: Apply,
    initial: Tensor | None,
    review: Review,
) -> Solution:
    """Minimise ½ <x, N x> - Re <x, b> + terms(x) for each problem of `ndim` axes, by Polak-Ribière steps.

    The data term is quadratic along a line, so a step costs one application of N, line search included.

    `normal` applies N, `right_side` is b, and `terms` are the smooth penalties. The other arguments are as in
    `conjugate_gradient`.
    """
    unit = unit_of(right_side, ndim)  # each problem is solved in its own intensity scale, so that no square overflows
    right_side = right_side / unit
    terms = [term.in_units(unit) for term in terms]
    progress = Progress(right_side, ndim, tolerance, max_iterations)
    # A problem with b = 0 starts from zero.
    value = torch.zeros_like(right_side) if initial is None else initial * ((progress.scale > 0) / unit)
    data_residual = right_side if initial is None else right_side - normal(value)
    penalty_gradient, search = linearised(terms, value, ndim)
    residual = data_residual - penalty_gradient
    direction = torch.zeros_like(value)
    previous_residual = torch.zeros_like(value)
    previous_alignment = torch.ones_like(progress.scale)
    while not progress.finished(residual):
        if better := review(progress, lambda: value * unit):  # noqa: B023
            preconditioner = better
            direction = torch.zeros_like(value)
        descent = preconditioner(residual)
        alignment = inner(residual, descent, ndim)
        # Polak-Ribière's numerator. Where it is negative, the search restarts along the descent direction.
        gain = (alignment - inner(previous_residual, descent, ndim)).clamp_min(0)
        direction = torch.addcmul(descent, progress.ratio(gain, previous_alignment), direction)
        response = normal(direction)
        fall, curvature = search(direction, inner(direction, residual, ndim), inner(direction, response, ndim))
        progress.step(curvature)
        step = progress.ratio(fall, curvature)
        value = torch.addcmul(value, step, direction)
        data_residual = torch.addcmul(data_residual, step, response, value=-1)
        previous_residual = residual
        previous_alignment = alignment
        penalty_gradient, search = linearised(terms, value, ndim)
        residual = data_residual - penalty_gradient
    return progress.solution(value * unit)
