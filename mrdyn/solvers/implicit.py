"""The one rule by which gradients pass through a solve.

A minimiser x satisfies g(x, θ) = 0, where g is the cost's gradient. Differentiating gives
H dx + (∂g/∂θ) dθ = 0 with the symmetric Hessian H. For an incoming gradient v, solve H λ = v; then
the gradient by θ is that of -Re <λ, g(x, θ)>, with λ and x held fixed. No iteration is recorded, so
memory does not grow with their number.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mrdyn.physics.derivatives import refuse_second_derivative, released
from mrdyn.physics.precision import full_precision
from mrdyn.solvers.solution import Solution


def attach_gradient(
    solution: Solution,
    solve_hessian: Callable[[Tensor], Solution],
    stationarity: Callable[..., Tensor],
    *inputs: Tensor | None,
) -> Tensor:
    """`solution.value`, differentiable by `inputs`.

    Args:
        solution: the minimiser, found without a graph.
        solve_hessian: solves H λ = v at the minimiser.
        stationarity: maps `(λ, *inputs)` to the scalar Re <λ, g(x, inputs)>.
        inputs: everything that g depends on.
    """
    return _Implicit.apply(solution, solve_hessian, stationarity, *inputs)


def real_inner(left: Tensor, right: Tensor) -> Tensor:
    """Re <left, right> over all axes."""
    return (left.conj() * right).real.sum()


def without_derivative(name: str, result: Tensor, *inputs: Tensor | None) -> Tensor:
    """`result`, such that a backward pass towards `inputs` raises instead of finding no gradient."""
    return _Refusal.apply(name, result, *inputs)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Solution, solve_hessian: Any, stationarity: Any, *inputs: Any) -> Tensor:
        ctx.converged, ctx.rules = solution.converged, (solve_hessian, stationarity)
        ctx.save_for_backward(*inputs)
        return solution.value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        refuse_second_derivative("through a solve")
        needed, saved = ctx.needs_input_grad[3:], ctx.saved_tensors
        solve_hessian, stationarity = released(ctx, "rules")
        with full_precision():
            multiplier = solve_hessian(gradient.resolve_conj())
            if not (ctx.converged & multiplier.converged).all():
                which = "The solve for the gradient" if ctx.converged.all() else "A solve that is differentiated"
                message = f"{which} did not converge, so the gradient is inexact; raise max_iterations or the penalty."
                warnings.warn(message, RuntimeWarning, stacklevel=1)
            with torch.enable_grad():
                leaves = [
                    None if tensor is None else tensor.detach().requires_grad_(wanted)
                    for tensor, wanted in zip(saved, needed)
                ]
                wanted = [leaf for leaf in leaves if leaf is not None and leaf.requires_grad]
                scalar = -stationarity(multiplier.value, *leaves)
            gradients = iter(torch.autograd.grad(scalar, wanted, materialize_grads=True))
        return None, None, None, *(next(gradients) if wanted else None for wanted in needed)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, result: Tensor, *inputs: Any) -> Tensor:
        ctx.label = name
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise NotImplementedError(f"{ctx.label} has no derivative; detach its inputs or its result.")
