"""Minimise a data term plus smooth penalties: the choice of solver, normal form and preconditioner."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.encoding.plan import Apply, Plan
from mrdyn.physics.finite_differences import Curvature, Differences, FrameDifferences
from mrdyn.physics.normal.costs import factor_cost
from mrdyn.physics.normal.dense import DenseNormal
from mrdyn.physics.normal.preconditioners import circulant_inverse, factored_inverse
from mrdyn.physics.normal.toeplitz import ToeplitzNormal
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from mrdyn.solvers.nonlinear import nonlinear_conjugate_gradient
from mrdyn.solvers.solution import Progress, Solution
from mrdyn.solvers.terms import Smooth, Term, ValueTerm, added

_REVIEW = 4  # iterations between looks at the rate of convergence
_FACTORED_ITERATIONS = 6  # what a solve still costs with a Cholesky factor, in iterations without one
_AMPLE_ITERATIONS = 50


class _Preconditioner(NamedTuple):
    apply: Apply
    is_factored: bool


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
        self.preconditioner: _Preconditioner | None = None
        self.edges: Tensor | None = None  # the images at which the preconditioner was made
        self.knows_edges, self.solves = False, 1.0

    def choose_form(self, tolerance: float, max_iterations: int, solves: float) -> None:
        """Tell the plan how much work is coming. Three digits come quickly, and without a penalty none do."""
        self.solves = solves
        digits = -math.log10(max(tolerance, 1e-16))
        expected = max(2.2 * digits, 8 * digits - 18) * (1 if self.is_penalised else 4)
        self.plan.normals(self.leading, iterations=solves * max(1, min(expected, max_iterations)))

    def minimise(self, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int) -> Solution:
        """Iterate from `initial`, with the preconditioner that there is, or one made there."""
        if self.preconditioner is None:
            self.knows_edges = self.is_quadratic or initial is not None
            is_asked_for = self.plan.normal_form == "dense" or not self.is_penalised
            self._precondition(initial, factored=is_asked_for or self._factor_cost() < _REVIEW)
        if self.is_quadratic:
            return self.linear_steps(self.hessian(right_side), right_side, initial, tolerance, max_iterations)
        assert self.preconditioner is not None
        solution = nonlinear_conjugate_gradient(
            self.normal,
            right_side,
            self.terms,
            self.ndim,
            tolerance=tolerance,
            max_iterations=max_iterations,
            preconditioner=self.preconditioner.apply,
            initial=initial,
            review=partial(self._review, [], True),
        )
        if any(isinstance(term, ValueTerm) for term in self.terms) and not solution.residual.isfinite().all():
            raise InputError(
                "A penalty's gradient is not finite, as that of a root or a norm is at zero; add a small number "
                "under the root, or give its proximal step."
            )
        return solution

    def hessian(self, images: Tensor) -> Apply:
        """The cost's Hessian at `images`."""
        parts = [self.normal, *(term.hessian(images) for term in self.terms)]
        return lambda vector: added([part(vector) for part in parts])

    def linear_steps(
        self, hessian: Apply, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int
    ) -> Solution:
        """Conjugate gradients on a Hessian of this cost."""
        assert self.preconditioner is not None
        return conjugate_gradient(
            hessian,
            right_side,
            self.ndim,
            tolerance=tolerance,
            max_iterations=max_iterations,
            preconditioner=self.preconditioner.apply,
            initial=initial,
            review=partial(self._review, [], False),
        )

    def equals(self, other: "Descent") -> bool:
        """Whether both are quadratic with equal weights, as the stages of an unrolled network are."""
        if not (self.is_quadratic and other.is_quadratic) or len(self.terms) != len(other.terms):
            return False
        return (self.leading, self.ndim) == (other.leading, other.ndim) and all(
            (type(mine.differences), mine.differences.order) == (Differences, theirs.differences.order)
            and type(theirs.differences) is Differences
            and torch.equal(mine.weight, theirs.weight)
            for mine, theirs in zip(self.terms, other.terms)
            if isinstance(mine, Term) and isinstance(theirs, Term)
        )

    def _review(
        self, history: list[float], are_images: bool, progress: Progress, values: Callable[[], Tensor]
    ) -> Apply | None:
        """A better preconditioner, once the rate of convergence shows that making it will pay."""
        assert self.preconditioner is not None
        is_factored, count = self.preconditioner.is_factored, progress.count
        learns = are_images and not self.knows_edges
        if count % _REVIEW or not (learns or (not is_factored and self._factor_cost() < math.inf)):
            return None
        history.append(progress.worst)
        if not count:
            return None
        # The first iterations gain about twice as much as those that follow.
        rate = math.log(max(history[-1], 1e-30) / max(history[-2], 1e-30)) / _REVIEW / (2 if count == _REVIEW else 1)
        needed = math.log(max(progress.tolerance, 1e-16) / max(history[-1], 1e-30)) / min(rate, -1e-3)
        # An iteration with a factor costs about two without.
        left = (2 * needed if is_factored else min(needed, progress.max_iterations - count)) * self.solves
        pays = left > self._factor_cost() + (0 if is_factored else _FACTORED_ITERATIONS * self.solves)
        if not pays and (is_factored or not learns or needed < 2 * _REVIEW):
            return None
        self.edges, self.knows_edges = values() if are_images else self.edges, self.knows_edges or are_images
        return self._precondition(self.edges, factored=pays)

    def _factor_cost(self) -> float:
        """What the Cholesky factors cost, in iterations; infinite if there is no dense matrix to factor."""
        normal, copies = self.plan.normals(self.leading)[0], math.prod(self.leading) / math.prod(self.plan.leading)
        return factor_cost(normal.encoding, normal.terms, copies) if isinstance(normal, DenseNormal) else math.inf

    def _precondition(self, images: Tensor | None, factored: bool) -> Apply:
        plan, ndim, self.edges = self.plan, self.plan.grid.ndim, None if self.is_quadratic else images
        curvatures = [term.curvature(images) for term in self.terms]
        shares = [[plan.split(part, ndim, self.leading) for part in weights] for _, weights in curvatures]
        inverses: list[Apply] = []
        for index, normal in enumerate(plan.normals(self.leading)):
            means = [
                Curvature(curvature.differences, [normal.encoding.grouped(part[index]).mean((1, 2)) for part in parts])
                for curvature, parts in zip(curvatures, shares)
            ]
            # Without a penalty the minimiser need not be unique. Plain CG finds the smallest one, and so
            # does a shifted Cholesky factor, which commutes with AᴴA; a circulant would not.
            if factored and isinstance(normal, DenseNormal):
                inverses.append(factored_inverse(normal, means))
            elif self.is_penalised:
                inverses.append(circulant_inverse(normal.encoding, means, plan.weights_of(normal.encoding)))
            else:
                inverses.append(torch.clone)
        self.preconditioner = _Preconditioner(lambda residual: plan.apply(inverses, residual, ndim), factored)
        return self.preconditioner.apply


def suspects(solution: Solution, tolerance: float, max_iterations: int) -> tuple[type, ...]:
    """The normal forms that may be to blame for frames that did not converge.

    The fast forms are only within the operator's tolerance of a positive matrix. Where few samples and a weak
    penalty leave the problem underdetermined, they are indefinite: a solve then stops early or wanders.
    """
    if solution.converged.all():
        return ()
    is_short = ~solution.converged & (solution.residual > torch.finfo(solution.residual.dtype).eps)
    if (is_short & (solution.iterations < max_iterations)).any():
        return DenseNormal, ToeplitzNormal
    # The dense form's Cholesky factor does not let it wander, and a second try would cost many times the first.
    return (ToeplitzNormal,) if tolerance and max_iterations >= _AMPLE_ITERATIONS and is_short.any() else ()
