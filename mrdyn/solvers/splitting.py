"""ADMM, for penalties that are known by their proximal steps, and the linear problem of its derivative.

At the minimiser, ∇f(x) + Σ p_j = 0 and x = prox_j(x + p_j / ρ). A derivative solves the same equations with the
Hessian of f and the Jacobian of each step, so the same iteration serves.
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

Descend = Callable[[Tensor, Tensor], Solution]  # (b, x) to a few steps from x on f + Σ ρ ‖x‖² / 2 - Re <x, b>
_RELAXATION = 1.7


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
    """Minimise f(x) - Re <x, right_side> + penalties, with all frames as one problem and ρ = `weight`.

    Returns:
        x, and under it each step's argument x + p_j / ρ, stacked. The residual is relative to `reference`.
    """
    ndim, value, reference = start.ndim, start, (right_side if reference is None else reference).flatten()
    unit = unit_of(reference, 1)
    progress = Progress(reference / unit, 1, tolerance, max_iterations)

    def square(values: Tensor) -> Tensor:
        return inner(values / unit, values / unit, ndim).reshape(1)

    arguments, copies = [start] * len(steps), [step(start) for step in steps]
    error = added([square(weight * part) for part in (start, *copies)], progress.scale.square()).sqrt()
    while not progress.finished(error):
        pull = right_side + weight * added([2 * copy - argument for copy, argument in zip(copies, arguments)])
        descent = descend(pull, value)
        value, squares = descent.value, descent.residual**2 * square(pull)
        for index, step in enumerate(steps):
            # This gap bounds both of ADMM's residuals, the primal and the dual.
            gap = value - copies[index]
            arguments[index] = arguments[index].add(gap, alpha=_RELAXATION)
            copies[index], squares = step(arguments[index]), squares + square(weight * gap)
        error = squares.sqrt()
        progress.step(torch.ones_like(progress.scale))
    if not torch.isfinite(error).all():
        raise InputError("A proximal step gave NaN or infinite values; mend it where it divides by a magnitude of 0.")
    status = progress.solution(value.flatten())
    return Solution(torch.stack([value, *arguments]), status.converged, status.iterations, status.residual)


def linearized(
    descend: Descend, jacobians: Sequence[Apply], weight: Tensor, tolerance: float, most: int, stacked: Tensor
) -> Solution:
    """For `stacked` = (r, e_j), solve H x + Σ p_j = r and x = J_j (x + p_j / ρ) - e_j / ρ; give (x, -x - p_j / ρ)."""
    steps = [partial(_shifted, jacobian, shift / weight) for jacobian, shift in zip(jacobians, stacked[1:])]
    found = alternate(descend, steps, weight, stacked[0], torch.zeros_like(stacked[0]), tolerance, most, stacked)
    found.value[1:].neg_()
    return found


def jacobian_of(step: Apply, argument: Tensor, *, transposed: bool) -> Apply:
    """A step's Jacobian at `argument`. It is symmetric for a true proximal step, but not for a denoiser."""
    result, pull_back = torch.func.vjp(step, argument)[:2]
    if not pull_back(argument)[0].nan_to_num().any():
        other, pull_other = torch.func.vjp(step, NUDGE * argument)[:2]
        if not (pull_other(argument)[0].nan_to_num().any() or torch.equal(result, other)):
            raise InputError(
                "Autograd finds no derivative of a proximal step, so that of the solve would be wrong; take detach() "
                "and no_grad() out of it. requires_grad_(False) freezes a denoiser's weights."
            )
    if not transposed:
        pull_back = torch.func.vjp(lambda vector, rule=pull_back: rule(vector)[0], torch.zeros_like(argument))[1]
    # Autograd's second pass over sgn(x) divides by |x|, which is exactly 0 outside the mask.
    return lambda vector: torch.where((change := pull_back(vector)[0]).isnan() & (argument == 0), 0, change)


def _shifted(jacobian: Apply, shift: Tensor, vector: Tensor) -> Tensor:
    return jacobian(vector) - shift
