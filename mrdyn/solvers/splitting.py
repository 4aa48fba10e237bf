"""ADMM, for penalties that are known by their proximal steps, and the linear problem that gives its derivative.

Let f be the smooth part of the cost, p_j a subgradient of penalty j, and ρ ADMM's weight. At the minimiser, ∇f(x) + Σ
p_j = 0 and x = prox_j(x + p_j / ρ). A derivative solves the same equations with the Hessian of f and the Jacobian of
each proximal step, so the same iteration serves for it.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.intensity import unit_of
from mrdyn.solvers.solution import Progress, Solution, inner
from mrdyn.solvers.terms import NUDGE, added

# Given (b, x), takes a few steps from x towards the minimum of f(x) + Σ_j ρ ‖x‖² / 2 - Re <x, b>.
Descend = Callable[[Tensor, Tensor], Solution]
_RELAXATION = 1.7  # ADMM's over-relaxation factor; 1 would be plain ADMM


def alternate(
    descend: Descend,
    steps: Sequence[Apply],
    weight: Tensor,
    right_side: Tensor,
    start: Tensor,
    tolerance: float,
    max_iterations: int,
    reference: Tensor | None = None,
) -> Solution:
    """Minimise f(x) - Re <x, right_side> + penalties by ADMM, with all frames as one problem.

    Args:
        descend: improves x for the smooth part of the cost.
        steps: the proximal step of each penalty, with the step size 1 / ρ.
        weight: ρ.
        right_side: the linear term of the cost, shaped like x.
        start: the first x.
        tolerance: the relative residual at which to stop.
        max_iterations: the most ADMM iterations.
        reference: the residual is relative to the norm of this; by default, of `right_side`.

    Returns:
        A solution whose value is a stack: x, followed by the argument x + p_j / ρ of each proximal step.
    """
    ndim = start.ndim
    value = start
    reference = (right_side if reference is None else reference).flatten()
    unit = unit_of(reference, 1)
    progress = Progress(reference / unit, 1, tolerance, max_iterations)

    def squared_norm(values: Tensor) -> Tensor:
        return inner(values / unit, values / unit, ndim).reshape(1)

    # Each penalty has its own copy of x, which is the result of its proximal step.
    arguments = [start] * len(steps)
    copies = [step(start) for step in steps]
    error = added([squared_norm(weight * part) for part in (start, *copies)], progress.scale.square()).sqrt()
    while not progress.finished(error):
        pull = right_side + weight * added([2 * copy - argument for copy, argument in zip(copies, arguments)])
        descent = descend(pull, value)
        value = descent.value
        squared_error = descent.residual**2 * squared_norm(pull)
        for index, step in enumerate(steps):
            # This gap bounds both of ADMM's residuals, the primal and the dual.
            gap = value - copies[index]
            arguments[index] = arguments[index].add(gap, alpha=_RELAXATION)
            copies[index] = step(arguments[index])
            squared_error = squared_error + squared_norm(weight * gap)
        error = squared_error.sqrt()
        progress.step(torch.ones_like(progress.scale))
    if not torch.isfinite(error).all():
        raise InputError("A proximal step gave NaN or infinite values; mend it where it divides by a magnitude of 0.")
    status = progress.solution(value.flatten())
    return Solution(torch.stack([value, *arguments]), status.converged, status.iterations, status.residual)


def linearized(
    descend: Descend, jacobians: Sequence[Apply], weight: Tensor, tolerance: float, most: int, stacked: Tensor
) -> Solution:
    """Solve the linear problem of a derivative through `alternate`, in at most `most` iterations.

    With `stacked` = (r, e_1, e_2, ...), the Hessian H of f and the `jacobians` J_j, the equations are H x + Σ p_j = r
    and x = J_j (x + p_j / ρ) - e_j / ρ. The solution's value is a stack of x and each -x - p_j / ρ.
    """
    steps = [partial(_shifted, jacobian, shift / weight) for jacobian, shift in zip(jacobians, stacked[1:])]
    found = alternate(descend, steps, weight, stacked[0], torch.zeros_like(stacked[0]), tolerance, most, stacked)
    found.value[1:].neg_()
    return found


def jacobian_of(step: Apply, argument: Tensor, *, transposed: bool) -> Apply:
    """Return a function that applies the Jacobian of `step` at `argument`, or its transpose.

    The Jacobian is symmetric for a true proximal step, but not for a denoiser.
    """
    result, pull_back = torch.func.vjp(step, argument)[:2]
    if not pull_back(argument)[0].nan_to_num().any():
        # The step may just be flat here. It is refused if it has no slope nearby either, although its result changes.
        other, pull_other = torch.func.vjp(step, NUDGE * argument)[:2]
        if not (pull_other(argument)[0].nan_to_num().any() or torch.equal(result, other)):
            raise InputError(
                "Autograd finds no derivative of a proximal step, so that of the solve would be wrong; take detach() "
                "and no_grad() out of it. requires_grad_(False) freezes a denoiser's weights."
            )
    if not transposed:
        # The pull-back applies the transpose and is linear, so its own pull-back applies the Jacobian.
        pull_back = torch.func.vjp(lambda vector, rule=pull_back: rule(vector)[0], torch.zeros_like(argument))[1]

    def apply(vector: Tensor) -> Tensor:
        change = pull_back(vector)[0]
        # Autograd's second pass over sgn(x) divides by |x|, which is exactly 0 outside the mask.
        return torch.where(change.isnan() & (argument == 0), 0, change)

    return apply


def _shifted(jacobian: Apply, shift: Tensor, vector: Tensor) -> Tensor:
    return jacobian(vector) - shift
