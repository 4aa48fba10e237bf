"""Penalised least-squares reconstruction."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from mrdyn.checks import broadcast_leading, public, require_finite
from mrdyn.physics.dense import DenseNormal
from mrdyn.physics.derivatives import Model
from mrdyn.physics.operator import FieldCorrectedNufft, as_image, as_kspace, model_of
from mrdyn.physics.plan import Apply
from mrdyn.physics.precision import full_precision
from mrdyn.physics.toeplitz import ToeplitzNormal
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from mrdyn.solvers.implicit import attach_gradient, real_inner
from mrdyn.solvers.nonlinear import nonlinear_conjugate_gradient
from mrdyn.solvers.penalties import Penalty, Roughness, Term
from mrdyn.solvers.preconditioners import precondition
from mrdyn.solvers.solution import Solution

_ITERATIONS_WITHOUT_EDGES = 6
_AMPLE_ITERATIONS = 50


@public
def reconstruct(
    operator: FieldCorrectedNufft,
    kspace: Tensor,
    *,
    penalty: Penalty | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    initial: Tensor | None = None,
) -> Solution:
    """Minimise ½ ‖A x - y‖² + penalty(x) for each frame.

    The result is differentiable by the data, every map, the trajectory and the penalty's tensors. The
    gradient is that of the exact minimiser, so it is as accurate as the solve.

    Args:
        operator: A.
        kspace: y, `(..., coils, samples)`.
        penalty: a `Roughness` or a `Proximity`.
        tolerance: on the norm of the cost's gradient, relative to ‖Aᴴy‖.
        max_iterations: most steps. A frame that needs more has `converged` false.
        initial: a first guess, `(..., *grid.shape)`.

    Returns:
        The images, `(..., *grid.shape)` and zero outside the mask, with each frame's status.
    """
    return LeastSquares(operator, kspace).solve(penalty, tolerance, max_iterations, initial)


class LeastSquares:
    """The data term ½ ‖A x - y‖², set up once for about `solves` solves under various penalties."""

    def __init__(self, operator: FieldCorrectedNufft, kspace: Tensor, solves: int = 1) -> None:
        self.solves = solves
        self.operator, self.kspace = operator, as_kspace(operator, kspace)
        require_finite("k-space", self.kspace)
        self.model = model_of(operator, self.kspace)
        self.plan, self.ndim = self.model.plan, operator.grid.ndim
        self.back_projection = self.plan.adjoint(self.kspace.detach())
        self._quadratic: tuple[int, Tensor, Apply] | None = None

    @full_precision()
    def solve(
        self, penalty: Penalty | None, tolerance: float, max_iterations: int, initial: Tensor | None = None
    ) -> Solution:
        """See `reconstruct`."""
        leading = self.back_projection.shape[: -self.ndim]
        term = (penalty or Roughness(0.0))._term(self.ndim, self.plan.mask, self.kspace.dtype, leading)
        inputs = (self.kspace, *self.model[1:], *term[1:])
        has_backward = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in inputs)
        with torch.no_grad():
            fixed = term.detach()
            solves = self.solves * (1 + has_backward)
            solution, preconditioner = self._minimise(fixed, tolerance, max_iterations, initial, solves)
            if self.plan.abandon(_suspects(solution, tolerance, max_iterations)):
                self._quadratic = None
                solution, preconditioner = self._minimise(fixed, tolerance, max_iterations, initial, solves)
        plan, images, ndim = self.plan, solution.value, self.ndim

        def solve_hessian(gradient: Tensor) -> Solution:
            curvature = fixed.hessian(images)
            return conjugate_gradient(
                lambda vector: plan.normal(vector) + curvature(vector),
                gradient * plan.mask,
                ndim,
                tolerance=tolerance,
                max_iterations=max_iterations,
                preconditioner=preconditioner,
            )

        def stationarity(multiplier: Tensor, *inputs: Tensor) -> Tensor:
            kspace, maps, penalty_tensors = inputs[0], inputs[1:5], inputs[5:]
            scalar = real_inner(multiplier, Term(term.differences, *penalty_tensors).gradient(images))
            model = Model(plan, *maps)
            if any(tensor.requires_grad for tensor in maps):
                return scalar + real_inner(model.forward(multiplier), model.forward(images) - kspace)
            return scalar - real_inner(model.forward(multiplier), kspace) if kspace.requires_grad else scalar

        return dataclasses.replace(solution, value=attach_gradient(solution, solve_hessian, stationarity, *inputs))

    def _minimise(
        self, term: Term, tolerance: float, max_iterations: int, initial: Tensor | None, solves: int
    ) -> tuple[Solution, Apply]:
        shapes = {
            "kspace": self.back_projection,
            "weight": term.weight,
            "delta": term.delta,
            "target": term.target,
        }
        leading = broadcast_leading(
            **{name: part.shape[: -self.ndim] for name, part in shapes.items() if part is not None}
        )
        self.plan.normals(leading, iterations=solves * _expected_iterations(term, tolerance, max_iterations))
        right_side = self.back_projection.expand(*leading, *self.plan.grid.shape)
        if term.target is not None:
            right_side = right_side - term.gradient(torch.zeros_like(right_side))
        if initial is not None:
            require_finite("initial", initial)
            initial = as_image(self.operator, initial, "initial").detach().to(right_side) * self.plan.mask
            initial = initial.expand_as(right_side)

        if term.delta is None:
            preconditioner = self._quadratic_preconditioner(term, leading)
            solution = conjugate_gradient(
                lambda images: self.plan.normal(images) + term.weighted_transpose(term.differences(images), images),
                right_side,
                self.ndim,
                tolerance=tolerance,
                max_iterations=max_iterations,
                preconditioner=preconditioner,
                initial=initial,
            )
            return solution, preconditioner

        def descend(start: Tensor | None, iterations: int) -> tuple[Solution, Apply]:
            preconditioner = self._preconditioner(term, leading, start)
            solution = nonlinear_conjugate_gradient(
                self.plan.normal,
                right_side,
                term,
                tolerance=tolerance,
                max_iterations=iterations,
                preconditioner=preconditioner,
                initial=start,
            )
            return solution, preconditioner

        if initial is not None or max_iterations <= _ITERATIONS_WITHOUT_EDGES:
            return descend(initial, max_iterations)
        # A mild penalty is solved before the edges are known. A strong one gets a preconditioner that knows them.
        rough, preconditioner = descend(None, _ITERATIONS_WITHOUT_EDGES)
        if rough.converged.all():
            return rough, preconditioner
        del preconditioner  # two Cholesky factors need not fit in memory
        solution, preconditioner = descend(rough.value, max_iterations - _ITERATIONS_WITHOUT_EDGES)
        return dataclasses.replace(solution, iterations=solution.iterations + rough.iterations), preconditioner

    def _quadratic_preconditioner(self, term: Term, leading: tuple[int, ...]) -> Apply:
        """Kept between solves, since the stages of an unrolled network all have the same Hessian."""
        order, kept = term.differences.order, self._quadratic
        if kept is None or kept[0] != order or not torch.equal(kept[1], term.weight):
            kept = self._quadratic = order, term.weight.clone(), self._preconditioner(term, leading, None)
        return kept[2]

    def _preconditioner(self, term: Term, leading: tuple[int, ...], images: Tensor | None) -> Apply:
        plan, ndim = self.plan, self.ndim
        curvatures = [plan.split(part, ndim, leading) for part in term.curvatures(images)]
        # Without a penalty the minimiser need not be unique. Plain CG finds the smallest one, and so
        # does a shifted Cholesky factor, which commutes with AᴴA; a circulant would not.
        is_penalised = bool(term.weight.any())
        inverses: list[Callable[[Tensor], Tensor]] = [
            precondition(normal, term.differences, [part[index].mean((0, 1)) for part in curvatures])
            if is_penalised or isinstance(normal, DenseNormal)
            else torch.clone
            for index, normal in enumerate(plan.normals(leading))
        ]
        return lambda residual: plan.apply(inverses, residual, ndim)


def _expected_iterations(term: Term, tolerance: float, max_iterations: int) -> float:
    """With a circulant preconditioner. The first three digits come quickly, and without a penalty none do."""
    digits = -math.log10(max(tolerance, 1e-16))
    expected = max(2.2 * digits, 8 * digits - 18) * (1 if term.weight.any() else 4)
    return max(1, min(expected, max_iterations))


def _suspects(solution: Solution, tolerance: float, max_iterations: int) -> tuple[type, ...]:
    """The normal forms that may be to blame for frames that did not converge.

    The fast forms are only within the operator's tolerance of a positive matrix. Where few samples and a weak
    penalty leave the problem underdetermined, they are indefinite: a solve then stops early or wanders.
    """
    is_short = ~solution.converged & (solution.residual > torch.finfo(solution.residual.dtype).eps)
    if (is_short & (solution.iterations < max_iterations)).any():
        return DenseNormal, ToeplitzNormal
    # The dense form's Cholesky factor does not let it wander, and a second try would cost many times the first.
    return (ToeplitzNormal,) if tolerance and max_iterations >= _AMPLE_ITERATIONS and is_short.any() else ()
