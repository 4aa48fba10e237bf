"""Minimise a data term plus smooth penalties: the choice of solver, normal form and preconditioner."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mrdyn.physics.dense import DenseNormal
from mrdyn.physics.plan import Apply, Plan
from mrdyn.physics.toeplitz import ToeplitzNormal
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from mrdyn.solvers.differences import Curvature, FrameDifferences
from mrdyn.solvers.nonlinear import nonlinear_conjugate_gradient
from mrdyn.solvers.preconditioners import precondition
from mrdyn.solvers.solution import Solution
from mrdyn.solvers.terms import Smooth, Term, added

_ITERATIONS_WITHOUT_EDGES = 6
_AMPLE_ITERATIONS = 50


class Descent:
    """½ <x, N x> - Re <x, b> + terms(x) for any b, outside the autograd graph.

    Args:
        plan: gives the preconditioner its view of N.
        normal: applies N.
        terms: the penalties; a target of theirs belongs in b.
        leading: the leading axes of x.
        is_joint: whether all frames are one problem even if no term couples them.
    """

    def __init__(
        self, plan: Plan, normal: Apply, terms: Sequence[Smooth], leading: tuple[int, ...], is_joint: bool = False
    ) -> None:
        self.plan, self.normal, self.terms, self.leading = plan, normal, terms, leading
        own = [term for term in terms if isinstance(term, Term)]
        is_joint |= len(own) < len(terms) or any(isinstance(term.differences, FrameDifferences) for term in own)
        self.ndim = plan.grid.ndim + is_joint * len(leading)
        self.is_quadratic = len(own) == len(terms) and all(term.delta is None for term in own)
        self.is_penalised = len(own) < len(terms) or any(bool(term.weight.any()) for term in own)
        self.preconditioner: Apply | None = None

    def choose_form(self, tolerance: float, max_iterations: int, solves: float) -> None:
        """Tell the plan how much work is coming. Three digits come quickly, and without a penalty none do."""
        digits = -math.log10(max(tolerance, 1e-16))
        expected = max(2.2 * digits, 8 * digits - 18) * (1 if self.is_penalised else 4)
        self.plan.normals(self.leading, iterations=solves * max(1, min(expected, max_iterations)))

    def minimise(self, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int) -> Solution:
        """The minimiser. A mild penalty is solved before the edges are known; a strong one is preconditioned again."""
        if self.is_quadratic or initial is not None or max_iterations <= _ITERATIONS_WITHOUT_EDGES:
            return self.steps(right_side, initial, tolerance, max_iterations)
        rough = self.steps(right_side, None, tolerance, _ITERATIONS_WITHOUT_EDGES)
        if rough.converged.all():
            return rough
        self.preconditioner = None
        solution = self.steps(right_side, rough.value, tolerance, max_iterations - _ITERATIONS_WITHOUT_EDGES)
        return dataclasses.replace(solution, iterations=solution.iterations + rough.iterations)

    def steps(self, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int) -> Solution:
        """Iterate from `initial`, with the preconditioner that there is, or one made there."""
        self.preconditioner = self.preconditioner or self._precondition(initial)
        if self.is_quadratic:
            return self.linear_steps(self.hessian(right_side), right_side, initial, tolerance, max_iterations)
        return nonlinear_conjugate_gradient(
            self.normal,
            right_side,
            self.terms,
            self.ndim,
            tolerance=tolerance,
            max_iterations=max_iterations,
            preconditioner=self.preconditioner,
            initial=initial,
        )

    def hessian(self, images: Tensor) -> Apply:
        """The cost's Hessian at `images`."""
        parts = [self.normal, *(term.hessian(images) for term in self.terms)]
        return lambda vector: added([part(vector) for part in parts])

    def linear_steps(
        self, hessian: Apply, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int
    ) -> Solution:
        """Conjugate gradients on a Hessian of this cost."""
        return conjugate_gradient(
            hessian,
            right_side,
            self.ndim,
            tolerance=tolerance,
            max_iterations=max_iterations,
            preconditioner=self.preconditioner,
            initial=initial,
        )

    def has_hessian_of(self, other: "Descent") -> bool:
        """Whether both are quadratic with equal weights, as the stages of an unrolled network are."""
        if not (self.is_quadratic and other.is_quadratic) or len(self.terms) != len(other.terms):
            return False
        return all(
            (type(mine.differences), mine.differences.order) == (type(theirs.differences), theirs.differences.order)
            and torch.equal(mine.weight, theirs.weight)
            for mine, theirs in zip(self.terms, other.terms)
            if isinstance(mine, Term) and isinstance(theirs, Term)
        )

    def _precondition(self, images: Tensor | None) -> Apply:
        plan, ndim = self.plan, self.plan.grid.ndim
        curvatures = [term.curvature(images) for term in self.terms]
        shares = [[plan.split(part, ndim, self.leading) for part in weights] for _, weights in curvatures]
        inverses: list[Callable[[Tensor], Tensor]] = []
        for index, normal in enumerate(plan.normals(self.leading)):
            means = [
                Curvature(curvature.differences, [part[index].mean((0, 1)) for part in parts])
                for curvature, parts in zip(curvatures, shares)
            ]
            # Without a penalty the minimiser need not be unique. Plain CG finds the smallest one, and so
            # does a shifted Cholesky factor, which commutes with AᴴA; a circulant would not.
            is_safe = self.is_penalised or isinstance(normal, DenseNormal)
            inverses.append(precondition(normal, means, plan.weights_of(normal.encoding)) if is_safe else torch.clone)
        return lambda residual: plan.apply(inverses, residual, ndim)


def suspects(solution: Solution, tolerance: float, max_iterations: int) -> tuple[type, ...]:
    """The normal forms that may be to blame for frames that did not converge.

    The fast forms are only within the operator's tolerance of a positive matrix. Where few samples and a weak
    penalty leave the problem underdetermined, they are indefinite: a solve then stops early or wanders.
    """
    is_short = ~solution.converged & (solution.residual > torch.finfo(solution.residual.dtype).eps)
    if (is_short & (solution.iterations < max_iterations)).any():
        return DenseNormal, ToeplitzNormal
    # The dense form's Cholesky factor does not let it wander, and a second try would cost many times the first.
    return (ToeplitzNormal,) if tolerance and max_iterations >= _AMPLE_ITERATIONS and is_short.any() else ()
