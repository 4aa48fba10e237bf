"""Penalised least-squares reconstruction."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

from mrdyn.checks import InputError, broadcast_leading, opaque, plain, public, require_finite
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.physics.encoding.plan import Apply
from mrdyn.physics.encoding.planner import Source
from mrdyn.physics.encoding.virtual_coils import with_virtual_coils
from mrdyn.physics.finite_differences import Differences
from mrdyn.physics.normal.preconditioners import sensitivity
from mrdyn.physics.operator import FieldCorrectedNufft, as_image, as_kspace, model_of
from mrdyn.physics.precision import full_precision
from mrdyn.physics.transforms import is_differentiated, is_forward_mode, plainly
from mrdyn.sampling.grid import per_frame
from mrdyn.solvers import splitting
from mrdyn.solvers.descent import Descent, suspects
from mrdyn.solvers.implicit import attach_gradient, real_inner
from mrdyn.solvers.penalties import Layout, Penalty, Roughness
from mrdyn.solvers.solution import Solution
from mrdyn.solvers.terms import ProximalTerm, Smooth, Term, ValueTerm, added

_SPLITTING_WEIGHT = 0.15  # ADMM's ρ, as a share of the diagonal of AᴴA
_CHANGED = 1e-3  # a relative difference between two calls that is no rounding
_INNER_STEPS = 2  # on the smooth part, for each ADMM step


@opaque
@public
def reconstruct(
    operator: FieldCorrectedNufft,
    kspace: Tensor,
    *,
    penalty: Penalty | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    initial: Tensor | None = None,
    sample_weights: Tensor | None = None,
) -> Solution:
    """Minimise ½ Σ w |A x - y|² + penalty(x).

    Each frame is a problem of its own, unless the penalty can couple them; then all share one status.
    The result is differentiable once, backward and forward, by the data, the weights, every map, the trajectory
    and the penalty's tensors. The derivative is that of the exact minimiser, so it is as accurate as the solve.

    Args:
        operator: A.
        kspace: y, `(..., coils, samples)`.
        penalty: a `Penalty`, such as `Roughness(0.1)`, or a sum of them.
        tolerance: on the norm of the cost's gradient, relative to ‖Aᴴ w y‖.
        max_iterations: most steps. A frame that needs more has `converged` false.
        initial: a first guess, `(..., *grid.shape)`.
        sample_weights: w, from 0 up; they broadcast against k-space. One row for all frames and coils is fastest.

    Returns:
        The images, `(..., *grid.shape)` and zero outside the mask, with each frame's status.
    """
    return LeastSquares(operator, kspace, 1, sample_weights).solve(penalty, tolerance, max_iterations, initial)


class LeastSquares:
    """The data term ½ Σ w |A x - y|², set up once for about `solves` solves under various penalties."""

    weights: Tensor | None = None
    solves = 1
    _latest: Descent | None = None

    @opaque
    def __init__(
        self, operator: FieldCorrectedNufft, kspace: Tensor, solves: int = 1, sample_weights: Tensor | None = None
    ) -> None:
        self.operator, self.kspace, self.solves = operator, as_kspace(operator, kspace), solves
        require_finite("k-space", self.kspace)
        self.weights = None if sample_weights is None else _checked_weights(sample_weights, self.kspace)
        self.model, self.ndim = model_of(operator, self.kspace), operator.grid.ndim
        model, is_by_coil = self.model, self.weights is not None and self.weights.shape[-2:-1].numel() > 1
        # The residual in the coils that are left out counts in each of these derivatives.
        if not (is_by_coil or is_differentiated(self.kspace, self.weights, model.k, model.times, model.coil_maps)):
            self.model, self.kspace = with_virtual_coils(self.model, self.kspace)
        self.plan = self.model.plan
        self.normal: Apply = self.plan.normal
        self.back_projection = plainly(self._back_project, self.kspace, self.weights)

    @classmethod
    def of_back_projection(cls, operator: FieldCorrectedNufft, model: Model, back_projection: Tensor) -> Self:
        """From Aᴴy alone, for the `model` of `operator` in any coils. It has no derivative by the data or the maps."""
        problem = cls.__new__(cls)
        problem.operator, problem.model, problem.plan, problem.ndim = operator, model, model.plan, model.ndim
        problem.normal, problem.back_projection = model.plan.normal, back_projection
        problem.kspace = back_projection.new_empty(0)
        return problem

    @opaque
    @full_precision()
    def solve(
        self, penalty: Penalty | None, tolerance: float, max_iterations: int, initial: Tensor | None = None
    ) -> Solution:
        """See `reconstruct`."""
        layout = Layout(self.ndim, self.plan.mask, self.kspace.dtype, self.back_projection.shape[: -self.ndim])
        terms = (Roughness(0.0) if penalty is None else penalty)._terms(layout)
        smooth = [term for term in terms if not isinstance(term, ProximalTerm)]
        steps = [term for term in terms if isinstance(term, ProximalTerm)]
        if initial is not None:
            require_finite("initial", initial)
            initial = as_image(self.operator, initial, "initial")
        data = (self.kspace, self.weights, *self.model[1:])
        given = [part for term in smooth if isinstance(term, Term) for part in (term.weight, term.delta, term.target)]
        solves = self.solves * (1 + is_differentiated(*data, *given))
        run = _Solve(self, [term.detach() for term in smooth], steps, tolerance, max_iterations)
        solution = plainly(lambda start, *_: run.checked(run.minimise(start, solves)), initial, *given)
        images = solution.value[0]

        if torch.is_grad_enabled() or is_forward_mode():
            # The penalties' part of the optimality conditions is cheap, and reaches whatever tensors they use.
            parts = [added([term.gradient(images) for term in smooth], torch.zeros_like(images))]
            parts += [run.weight * step(argument, 1 / run.weight) for step, argument in zip(steps, solution.value[1:])]
            rules = partial(run.solve_hessian, solution.value), partial(_stationarity, self.model.source, images)
            forward = partial(run.solve_hessian, solution.value, transposed=False)
            images = attach_gradient(solution, *rules, torch.stack(parts), *data, solve_forward=forward)[0].clone()
        leading = images.shape[: -self.ndim]
        status = (part.expand(leading).clone() for part in (solution.converged, solution.iterations, solution.residual))
        return Solution(images, *status)

    def _back_project(self, kspace: Tensor, weights: Tensor | None) -> Tensor:
        if weights is None:
            return self.plan.adjoint(kspace)
        rows = weights.expand(*weights.shape[:-1], kspace.shape[-1]).reshape(-1, kspace.shape[-1])
        plan = self.plan = self.plan.weighted(
            rows.mean(0), self.plan.normal_form if len(rows) == 1 else "forward_adjoint"
        )
        self.normal = plan.normal if len(rows) == 1 else lambda images: plan.adjoint(plan.forward(images) * weights)
        return plan.adjoint(kspace * weights)


class _Solve:
    """One solve, and the linear solves of its derivatives. Values are stacks, as `splitting.alternate` gives them."""

    weight: Tensor
    descent: Descent
    answers: list[Tensor]

    def __init__(
        self, problem: LeastSquares, terms: list[Smooth], steps: Sequence[ProximalTerm], tolerance: float, most: int
    ) -> None:
        self.problem: LeastSquares | None = problem
        self.terms, self.steps, self.limits = terms, steps, (tolerance, most)

    def minimise(self, initial: Tensor | None, solves: int) -> Solution:
        problem, self.problem = self.problem, None  # a graph that keeps this need not keep the k-space
        assert problem is not None
        plan, ndim, right_side, terms = problem.plan, problem.ndim, problem.back_projection, list(self.terms)
        shapes = {"kspace": right_side.shape[:-ndim]}
        for index, term in enumerate(terms):
            if isinstance(term, Term):
                named = {"weight": term.weight, "delta": term.delta, "target": term.target}
                shapes |= {name + " " * index: part.shape[:-ndim] for name, part in named.items() if part is not None}
        leading = broadcast_leading(**shapes)
        right_side = right_side.expand(*leading, *plan.grid.shape)
        for index, term in enumerate(terms):
            if isinstance(term, Term) and term.target is not None:
                right_side = right_side - term.gradient(torch.zeros_like(right_side))
                terms[index] = term._replace(target=None)
        if initial is not None:
            if broadcast_leading(images=leading, initial=initial.shape[:-ndim]) != leading:
                raise InputError(
                    f"initial has shape {tuple(initial.shape)}; give that of the images, {tuple(right_side.shape)}."
                )
            initial = (initial.to(right_side) * plan.mask).expand_as(right_side)
        if self.steps:
            first = plan.encodings[0]
            diagonal = sensitivity(first, plan.weights_of(first)).sum() / first.masks.sum().clamp_min(1)
            self.weight = _SPLITTING_WEIGHT * torch.where(diagonal > 0, diagonal, 1)
            terms.append(Term(Differences(0, ndim, plan.mask), per_frame(len(self.steps) * self.weight, ndim)))

        descent = Descent(plan, problem.normal, terms, leading, is_joint=bool(self.steps))
        # All solves with one Hessian share a preconditioner, also one that is made later for a gradient.
        descent = self.descent = problem._latest if problem._latest and descent.equals(problem._latest) else descent
        descent.choose_form(*self.limits, solves * (1 + 10 * bool(self.steps)))
        problem._latest = descent if descent.is_quadratic else None
        if self.steps:
            steps = [partial(step, step=1 / self.weight) for step in self.steps]
            start = torch.zeros_like(right_side) if initial is None else initial
            descend = lambda pull, start: descent.minimise(pull * plan.mask, start, 0, _INNER_STEPS)  # noqa: E731
            return splitting.alternate(descend, steps, self.weight, right_side, start, *self.limits)
        found = descent.minimise(right_side, initial, *self.limits)
        if plan.abandon(suspects(found, *self.limits)):
            descent.preconditioner = None
            found = descent.minimise(right_side, initial, *self.limits)
        return Solution(found.value[None], found.converged, found.iterations, found.residual)

    def checked(self, solution: Solution) -> Solution:
        """Look at the user's functions at the solution, and note what they answer there."""
        for term in self.terms:
            if isinstance(term, ValueTerm):
                term.require_gradient(solution.value[0])
        self.answers = self._answers(solution.value)
        return solution

    def _answers(self, point: Tensor) -> list[Tensor]:
        gradients = [term.gradient(point[0]) for term in self.terms if isinstance(term, ValueTerm)]
        return [*gradients, *(step(argument, 1 / self.weight) for step, argument in zip(self.steps, point[1:]))]

    def solve_hessian(self, point: Tensor, right_side: Tensor, transposed: bool = True) -> Solution:
        if any((now - then).norm() > _CHANGED * then.norm() for now, then in zip(self._answers(point), self.answers)):
            raise InputError(
                "A penalty's function answers otherwise than it did in the solve, so the derivative would be wrong; "
                "bind a loop's variable with functools.partial, and keep a network's mode and weights until backward()."
            )
        descent = self.descent
        hessian, mask = descent.hessian(point[0]), descent.plan.mask
        if not self.steps:
            found = descent.linear_steps(hessian, right_side[0] * mask, None, *self.limits)
            return Solution(found.value[None], found.converged, found.iterations, found.residual)
        jacobians = [
            splitting.jacobian_of(partial(step, step=1 / self.weight), argument, transposed=transposed)
            for step, argument in zip(self.steps, point[1:])
        ]

        def descend(pull: Tensor, start: Tensor) -> Solution:
            return descent.linear_steps(hessian, pull * mask, start, 0, _INNER_STEPS)

        return splitting.linearized(descend, jacobians, self.weight, *self.limits, right_side)


def _stationarity(
    source: Source,
    images: Tensor,
    multiplier: Tensor,
    penalties: Tensor,
    kspace: Tensor,
    weights: Tensor | None,
    *maps: Tensor,
) -> Tensor:
    """Re <λ, g>, leaving out the transforms that no wanted derivative needs."""
    scalar, model = real_inner(multiplier, penalties), Model(source, *maps)
    needs_signal = is_differentiated(weights, *maps)
    if not (needs_signal or kspace.requires_grad):
        return scalar
    residual = model.forward(images) - kspace if needs_signal else -kspace
    return scalar + real_inner(model.forward(multiplier[0]), residual if weights is None else weights * residual)


def _checked_weights(weights: Tensor, kspace: Tensor) -> Tensor:
    require_finite("sample_weights", weights)
    if weights.is_complex() or plain(weights < 0).any() or not plain(weights).any():
        raise InputError("sample_weights must be real, from 0 up, and not all zero.")
    pairs = zip(weights.shape[::-1], kspace.shape[::-1])
    if weights.ndim > kspace.ndim or any(size not in (1, wanted) for size, wanted in pairs):
        raise InputError(
            f"sample_weights has shape {tuple(weights.shape)}, which does not broadcast to the k-space's "
            f"{tuple(kspace.shape)}; give (samples,), or (frames, 1, samples) for a row for each frame."
        )
    return weights.to(kspace.device, kspace.real.dtype)
