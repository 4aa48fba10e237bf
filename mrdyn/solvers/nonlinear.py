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
    """
    unit = unit_of(right_side, ndim)
    right_side, terms = right_side / unit, [term.in_units(unit) for term in terms]
    progress = Progress(right_side, ndim, tolerance, max_iterations)
    value = torch.zeros_like(right_side) if initial is None else initial * ((progress.scale > 0) / unit)
    data_residual = right_side if initial is None else right_side - normal(value)
    penalties, search = linearised(terms, value, ndim)
    residual = data_residual - penalties
    direction, old_residual = torch.zeros_like(value), torch.zeros_like(value)
    previous = torch.ones_like(progress.scale)
    while not progress.finished(residual):
        if better := review(progress, lambda: value * unit):  # noqa: B023
            preconditioner, direction = better, torch.zeros_like(value)
        descent = preconditioner(residual)
        alignment = inner(residual, descent, ndim)
        gain = (alignment - inner(old_residual, descent, ndim)).clamp_min(0)
        direction = torch.addcmul(descent, progress.ratio(gain, previous), direction)
        response = normal(direction)
        fall, curvature = search(direction, inner(direction, residual, ndim), inner(direction, response, ndim))
        progress.step(curvature)
        step = progress.ratio(fall, curvature)
        value = torch.addcmul(value, step, direction)
        data_residual = torch.addcmul(data_residual, step, response, value=-1)
        old_residual, previous = residual, alignment
        penalties, search = linearised(terms, value, ndim)
        residual = data_residual - penalties
    return progress.solution(value * unit)
