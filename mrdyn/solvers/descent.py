"""Minimise a data term plus smooth penalties: choose the iteration, and make a preconditioner when it pays."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.data_term import DataTerm, NormalForm
from mrdyn.physics.finite_differences import Differences, FrameDifferences
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from mrdyn.solvers.nonlinear import nonlinear_conjugate_gradient
from mrdyn.solvers.solution import Progress, Solution
from mrdyn.solvers.terms import Smooth, Term, ValueTerm, added

_REVIEW_INTERVAL = 4  # iterations between two looks at the rate of convergence
_FACTORED_ITERATIONS = 6  # what a solve still costs with a Cholesky factor, in iterations without one
_AMPLE_ITERATIONS = 50  # a solve that is still short of its tolerance after so many may be wandering


class Descent:
    """Minimises ½ <x, N x> - Re <x, b> + terms(x) for any b, outside the autograd graph.

    It holds all the state of a solve: the form of the normal operator N, and the preconditioner.

    Args:
        terms: the smooth penalties. A target of theirs must have been moved into b.
        grid_ndim: the number of image axes.
        leading: the leading axes of x.
        is_joint: whether all frames are one problem, even if no term couples them.
    """

    normal: NormalForm

    def __init__(self, terms: Sequence[Smooth], grid_ndim: int, leading: tuple[int, ...], is_joint: bool) -> None:
        self.terms = terms
        self.grid_ndim = grid_ndim
        self.leading = leading
        built_in = [term for term in terms if isinstance(term, Term)]
        has_users_term = len(built_in) < len(terms)
        couples_frames = any(isinstance(term.differences, FrameDifferences) for term in built_in)
        self.is_joint = is_joint or has_users_term or couples_frames
        self.is_quadratic = not has_users_term and all(term.delta is None for term in built_in)
        self.is_penalised = has_users_term or any(bool(term.weight.any()) for term in built_in)

        self._solves = 1.0
        self._has_fallen_back = False
        self._preconditioner: Apply | None = None
        self._is_factored = False
        # An edge-preserving penalty curves less at edges, so a good preconditioner needs images that show them.
        self._edge_images: Tensor | None = None
        self._knows_edges = False

    @property
    def ndim(self) -> int:
        """The number of axes of one problem: the image's, and the leading ones that are solved together."""
        return self.grid_ndim + (len(self.leading) if self.is_joint else self.normal.coupled_axes)

    def choose_form(self, data: DataTerm, tolerance: float, max_iterations: int, solves: float) -> None:
        """Take the normal form that is fastest for the work to come: about `solves` solves with these limits."""
        self._solves = solves
        if self._has_fallen_back:
            return
        # The first three digits of the residual take about 2 iterations each, and later ones 8. Without a penalty
        # the problem is ill conditioned, and all take four times as many.
        digits = -math.log10(max(tolerance, 1e-16))
        expected = max(2.2 * digits, 8 * digits - 18) * (1 if self.is_penalised else 4)
        self.normal = data.normal_form(self.leading, solves * max(1, min(expected, max_iterations)))

    def solve(self, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int) -> Solution:
        """`minimise`, and once more on an exact normal form if a fast one may have kept it from converging."""
        solution = self.minimise(right_side, initial, tolerance, max_iterations)
        if solution.converged.all():
            return solution
        is_short = ~solution.converged & (solution.residual > torch.finfo(solution.residual.dtype).eps)
        has_stalled = bool((is_short & (solution.iterations < max_iterations)).any())
        may_wander = tolerance > 0 and max_iterations >= _AMPLE_ITERATIONS and bool(is_short.any())
        exact = self.normal.fallback(has_stalled) if has_stalled or may_wander else None
        if exact is None:
            return solution
        self.normal = exact
        self._has_fallen_back = True
        self._preconditioner = None
        return self.minimise(right_side, initial, tolerance, max_iterations)

    def minimise(self, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int) -> Solution:
        """Iterate from `initial`. The first call makes the preconditioner there, and later calls keep it."""
        if self._preconditioner is None:
            self._knows_edges = self.is_quadratic or initial is not None
            must_factor = self.normal.always_factors or not self.is_penalised
            self._make_preconditioner(initial, factored=must_factor or self.normal.factor_cost < _REVIEW_INTERVAL)
        if self.is_quadratic:
            return self.linear_steps(self.hessian(right_side), right_side, initial, tolerance, max_iterations)
        assert self._preconditioner is not None
        solution = nonlinear_conjugate_gradient(
            self.normal,
            right_side,
            self.terms,
            self.ndim,
            tolerance=tolerance,
            max_iterations=max_iterations,
            preconditioner=self._preconditioner,
            initial=initial,
            review=partial(self._review, history=[], iterates_are_images=True),
        )
        if any(isinstance(term, ValueTerm) for term in self.terms) and not solution.residual.isfinite().all():
            raise InputError(
                "A penalty's gradient is not finite, as that of a root or a norm is at zero; add a small number "
                "under the root, or give its proximal step."
            )
        return solution

    def hessian(self, images: Tensor) -> Apply:
        """The cost's Hessian at `images`."""
        parts: list[Apply] = [self.normal, *(term.hessian(images) for term in self.terms)]
        return lambda vector: added([part(vector) for part in parts])

    def linear_steps(
        self, hessian: Apply, right_side: Tensor, initial: Tensor | None, tolerance: float, max_iterations: int
    ) -> Solution:
        """Run conjugate gradients on a Hessian of this cost, with the preconditioner that `minimise` made."""
        return conjugate_gradient(
            hessian,
            right_side,
            self.ndim,
            tolerance=tolerance,
            max_iterations=max_iterations,
            preconditioner=self._preconditioner,
            initial=initial,
            review=partial(self._review, history=[], iterates_are_images=False),
        )

    def has_same_hessian(self, other: "Descent") -> bool:
        """Whether both are quadratic with equal weights, as the stages of an unrolled network are."""
        if not (self.is_quadratic and other.is_quadratic) or len(self.terms) != len(other.terms):
            return False
        return (self.leading, self.is_joint) == (other.leading, other.is_joint) and all(
            type(mine.differences) is type(theirs.differences) is Differences
            and mine.differences.order == theirs.differences.order
            and torch.equal(mine.weight, theirs.weight)
            for mine, theirs in zip(self.terms, other.terms)
            if isinstance(mine, Term) and isinstance(theirs, Term)
        )

    def _review(
        self, progress: Progress, iterate: Callable[[], Tensor], history: list[float], iterates_are_images: bool
    ) -> Apply | None:
        """Return a better preconditioner, once the rate of convergence shows that making it will pay."""
        count, factor_cost = progress.count, self.normal.factor_cost
        can_learn_edges = iterates_are_images and not self._knows_edges
        can_factor = not self._is_factored and factor_cost < math.inf
        if count % _REVIEW_INTERVAL or not (can_learn_edges or can_factor):
            return None
        history.append(progress.worst)
        if not count:
            return None

        rate = math.log(max(history[-1], 1e-30) / max(history[-2], 1e-30)) / _REVIEW_INTERVAL
        if count == _REVIEW_INTERVAL:
            rate /= 2  # the first iterations gain about twice as much as those that follow
        needed = math.log(max(progress.tolerance, 1e-16) / max(history[-1], 1e-30)) / min(rate, -1e-3)
        if self._is_factored:
            # An iteration with a factor costs about as much as two without.
            factoring_pays = 2 * needed * self._solves > factor_cost
        else:
            left = min(needed, progress.max_iterations - count) * self._solves
            factoring_pays = left > factor_cost + _FACTORED_ITERATIONS * self._solves
        edges_pay = can_learn_edges and not self._is_factored and needed >= 2 * _REVIEW_INTERVAL
        if not (factoring_pays or edges_pay):
            return None
        self._knows_edges = self._knows_edges or iterates_are_images
        return self._make_preconditioner(iterate() if iterates_are_images else self._edge_images, factoring_pays)

    def _make_preconditioner(self, images: Tensor | None, factored: bool) -> Apply:
        self._edge_images = None if self.is_quadratic else images
        curvatures = [term.curvature(images) for term in self.terms] if self.is_penalised else []
        self._preconditioner = self.normal.preconditioner(curvatures, factored) or torch.clone
        self._is_factored = factored
        return self._preconditioner
