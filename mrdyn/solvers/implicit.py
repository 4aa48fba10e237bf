"""The one rule by which derivatives pass through a solve.

A minimiser x satisfies g(x, θ) = 0, where g is the cost's gradient. Differentiating gives
H dx + (∂g/∂θ) dθ = 0 with the Hessian H, which is the forward rule. For an incoming gradient v, solve Hᵀ λ = v;
then the gradient by θ is that of -Re <λ, g(x, θ)>, with λ and x held fixed. No iteration is recorded, so
memory does not grow with their number.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.precision import full_precision
from mrdyn.physics.transforms import NO_VMAP, released
from mrdyn.solvers.solution import Solution

Solve = Callable[[Tensor], Solution]


def attach_gradient(
    solution: Solution,
    solve_hessian: Solve,
    stationarity: Callable[..., Tensor],
    *inputs: Tensor | None,
    solve_forward: Solve | None = None,
) -> Tensor:
    """Return `solution.value` as a tensor that can be differentiated once by `inputs`, backward and forward.

    Args:
        solution: the minimiser, found without a graph.
        solve_hessian: solves Hᵀ λ = v at the minimiser.
        stationarity: maps `(λ, *inputs)` to the scalar Re <λ, g(x, inputs)>.
        inputs: everything that g depends on.
        solve_forward: solves H dx = v, if H is not symmetric.
    """
    return _Implicit.apply(_Rules(solution, solve_hessian, solve_forward or solve_hessian, stationarity), *inputs)


def real_inner(left: Tensor, right: Tensor) -> Tensor:
    """Return Re <left, right>, summed over all axes."""
    return (left.conj() * right).real.sum()


def without_derivative(name: str, result: Tensor, *inputs: Tensor | None) -> Tensor:
    """Return a copy of `result` whose derivative by `inputs` raises an error, instead of silently being zero.

    `name` says in the message what has no derivative.
    """
    message = f"{name} has no derivative; detach its inputs or its result."
    return _Final.apply(message, lambda result, *_: (result.clone(),), result, *inputs)[0]


@dataclass(frozen=True)
class _Rules:
    """The backward and forward derivatives of one solve. `needed` marks the inputs that are differentiated."""

    solution: Solution
    solve_backward: Solve
    solve_forward: Solve
    stationarity: Callable[..., Tensor]

    @full_precision()
    def gradients(self, needed: Sequence[bool], gradient: Tensor, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        """Return the gradient by each needed input, given the `gradient` by the solution."""
        multiplier = self._solved(self.solve_backward, gradient)
        with torch.enable_grad():
            return self._pull_back(multiplier, needed, inputs, create_graph=False)

    @full_precision()
    def tangent(self, needed: Sequence[bool], *tensors: Tensor | None) -> tuple[Tensor]:
        """Return the solution's tangent dx. `tensors` holds the inputs, followed by the tangents of the needed ones.

        The gradients are linear in λ, and the transpose of that linear map takes dθ to -(∂g/∂θ) dθ. Autograd gives the
        transpose, by differentiating the gradients at λ = 0.
        """
        inputs = tensors[: len(needed)]
        tangents = tensors[len(needed) :]
        with torch.enable_grad():
            probe = torch.zeros_like(self.solution.value).requires_grad_()
            gradients = self._pull_back(probe, needed, inputs, create_graph=True)
            # The first summand has no slope at zero. It keeps the probe in the graph even if no gradient depends on it.
            scalar = sum(map(real_inner, gradients, tangents), real_inner(probe, probe))  # type: ignore[arg-type]
            (change,) = torch.autograd.grad(scalar, probe)
        return (self._solved(self.solve_forward, change),)

    def _pull_back(
        self, multiplier: Tensor, needed: Sequence[bool], inputs: Sequence[Tensor | None], create_graph: bool
    ) -> tuple[Tensor, ...]:
        """Return the gradients of -Re <λ, g(x, inputs)> by the needed inputs, for λ = `multiplier`."""
        leaves = [
            None if part is None else part.detach().requires_grad_(wanted) for part, wanted in zip(inputs, needed)
        ]
        wanted = [leaf for leaf in leaves if leaf is not None and leaf.requires_grad]
        scalar = -self.stationarity(multiplier, *leaves)
        if not scalar.requires_grad:  # the operator holds tensors that it does not use
            return tuple(torch.zeros_like(leaf) for leaf in wanted)
        return torch.autograd.grad(scalar, wanted, create_graph=create_graph, materialize_grads=True)

    def _solved(self, solve: Solve, right_side: Tensor) -> Tensor:
        """Solve with the Hessian, and warn if this solve or the original one did not converge."""
        result = solve(right_side.detach().resolve_conj())
        converged = self.solution.converged
        if not (converged.all() & result.converged.all()):
            which = "The solve for the gradient" if converged.all() else "A solve that is differentiated"
            message = f"{which} did not converge, so the gradient is inexact; raise max_iterations or the penalty."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return result.value


_ONLY_ONCE = "Second derivatives through a solve are not supported; detach the first derivative."


class _Implicit(torch.autograd.Function):
    """Puts a finished solution into the autograd graph, with the derivatives of its `_Rules`."""

    @staticmethod
    def forward(rules: _Rules, *inputs: Tensor | None) -> Tensor:
        return rules.solution.value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.rules = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        needed = ctx.needs_input_grad[1:]
        inputs = ctx.saved_tensors
        rules = released(ctx, "rules")
        if gradient is None:
            return None, *(None for _ in needed)
        gradients = iter(_Final.apply(_ONLY_ONCE, partial(rules.gradients, needed), gradient, *inputs))
        return None, *(next(gradients) if wanted else None for wanted in needed)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        needed = [part is not None for part in tangents]
        given = [part for part in tangents if part is not None]
        if not given:
            return torch.zeros_like(ctx.rules.solution.value)
        return _Final.apply(_ONLY_ONCE, partial(ctx.rules.tangent, needed), *ctx.saved_tensors, *given)[0]

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        """Refuse to map over a solve.

        `jacfwd` needs this method to exist, but it maps only over tangents, which never come here.
        """
        raise InputError(NO_VMAP)


class _Final(torch.autograd.Function):
    """Calls a function on plain tensors. Differentiating its results raises `NotImplementedError(message)`."""

    @staticmethod
    def forward(message: str, function: Callable[..., tuple[Tensor, ...]], *tensors: Any) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise NotImplementedError(ctx.message)

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        results = [
            _Final.apply(*(part if axis is None else part.select(axis, row) for part, axis in zip(arguments, axes)))
            for row in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*results))), 0
