"""One penalised solve outside the autograd graph, and the linear solves that its derivatives need."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from mrdyn.checks import InputError, broadcast_leading
from mrdyn.physics.data_term import DataTerm
from mrdyn.physics.finite_differences import Differences
from mrdyn.sampling.grid import per_frame
from mrdyn.solvers import splitting
from mrdyn.solvers.descent import Descent
from mrdyn.solvers.solution import Solution
from mrdyn.solvers.terms import ProximalTerm, Smooth, Term, ValueTerm

_SPLITTING_WEIGHT = 0.15  # ADMM's ρ, as a share of the diagonal of AᴴA
_INNER_STEPS = 2  # on the smooth part of the cost, in each ADMM step
_ADMM_WORK = 11  # an ADMM solve applies the normal operator about this many times as often as a smooth one
_CHANGED = 1e-3  # a relative difference between two calls of a penalty that is more than rounding


class Minimisation:
    """Descent if all penalties are `smooth`, and ADMM if some are known only by their `proximal` steps.

    Its solutions are stacks: the images come first, and the argument of each proximal step follows. It keeps no
    k-space, so a graph can keep it for the backward pass.
    """

    descent: Descent
    _splitting_weight: Tensor
    _penalty_answers: list[Tensor]

    def __init__(
        self,
        smooth: Sequence[Smooth],
        proximal: Sequence[ProximalTerm],
        mask: Tensor,
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self.smooth = smooth
        self.proximal = proximal
        self.mask = mask
        self.limits = tolerance, max_iterations

    def minimise(self, data: DataTerm, initial: Tensor | None, solves: int, earlier: Descent | None) -> Solution:
        """Find the minimiser.

        Args:
            data: the data term.
            initial: a first guess, or None.
            solves: about how many solves will share the normal form.
            earlier: the descent of the last solve with this data term, whose preconditioner may serve again.
        """
        assert data.grid is not None
        ndim = data.grid.ndim
        right_side, terms = _with_targets_in_right_side(data.back_projection, self.smooth, ndim)
        leading = tuple(right_side.shape[:-ndim])
        if initial is not None:
            if broadcast_leading(images=leading, initial=initial.shape[:-ndim]) != leading:
                raise InputError(
                    f"initial has shape {tuple(initial.shape)}; give that of the images, {tuple(right_side.shape)}."
                )
            initial = (initial.to(right_side) * self.mask).expand_as(right_side)
        if self.proximal:
            diagonal = data.mean_diagonal()
            self._splitting_weight = _SPLITTING_WEIGHT * torch.where(diagonal > 0, diagonal, 1)
            pull = per_frame(len(self.proximal) * self._splitting_weight, ndim)
            terms.append(Term(Differences(0, ndim, self.mask), pull))

        descent = Descent(terms, ndim, leading, is_joint=bool(self.proximal))
        self.descent = earlier if earlier is not None and descent.has_same_hessian(earlier) else descent
        self.descent.choose_form(data, *self.limits, solves * _ADMM_WORK if self.proximal else solves)
        if self.proximal:
            solution = self._alternate(right_side, torch.zeros_like(right_side) if initial is None else initial)
        else:
            solution = _as_stack(self.descent.solve(right_side, initial, *self.limits))

        for term in self.smooth:
            if isinstance(term, ValueTerm):
                term.require_gradient(solution.value[0])
        self._penalty_answers = self._ask_penalties(solution.value)
        return solution

    def proximal_conditions(self, solution: Solution) -> list[Tensor]:
        """ρ prox(argument) of each proximal step: the part of its optimality condition that holds its tensors."""
        steps = zip(self.proximal, solution.value[1:])
        return [self._splitting_weight * step(argument, 1 / self._splitting_weight) for step, argument in steps]

    def solve_hessian(self, point: Tensor, right_side: Tensor, transposed: bool = True) -> Solution:
        """Solve the optimality conditions, linearised at the stack `point`, for the stack `right_side`."""
        for now, then in zip(self._ask_penalties(point), self._penalty_answers):
            if (now - then).norm() > _CHANGED * then.norm():
                raise InputError(
                    "A penalty's function answers otherwise than it did in the solve, so the derivative would be "
                    "wrong; bind a loop's variable with functools.partial, and keep a network's mode and weights "
                    "until backward()."
                )
        hessian = self.descent.hessian(point[0])
        if not self.proximal:
            return _as_stack(self.descent.linear_steps(hessian, right_side[0] * self.mask, None, *self.limits))
        jacobians = [
            splitting.jacobian_of(partial(step, step=1 / self._splitting_weight), argument, transposed=transposed)
            for step, argument in zip(self.proximal, point[1:])
        ]

        def descend(pull: Tensor, start: Tensor) -> Solution:
            return self.descent.linear_steps(hessian, pull * self.mask, start, 0, _INNER_STEPS)

        return splitting.linearized(descend, jacobians, self._splitting_weight, *self.limits, right_side)

    def _alternate(self, right_side: Tensor, start: Tensor) -> Solution:
        def descend(pull: Tensor, start: Tensor) -> Solution:
            return self.descent.minimise(pull * self.mask, start, 0, _INNER_STEPS)

        steps = [partial(step, step=1 / self._splitting_weight) for step in self.proximal]
        return splitting.alternate(descend, steps, self._splitting_weight, right_side, start, *self.limits)

    def _ask_penalties(self, point: Tensor) -> list[Tensor]:
        """What the user's penalty functions return at `point`. They must return the same in the backward pass."""
        gradients = [term.gradient(point[0]) for term in self.smooth if isinstance(term, ValueTerm)]
        steps = [step(argument, 1 / self._splitting_weight) for step, argument in zip(self.proximal, point[1:])]
        return gradients + steps


def _with_targets_in_right_side(
    back_projection: Tensor, smooth: Sequence[Smooth], ndim: int
) -> tuple[Tensor, list[Smooth]]:
    """The right side, broadcast against the penalties' tensors and with their targets in it; and the terms without."""
    shapes = {"kspace": back_projection.shape[:-ndim]}
    for index, term in enumerate(smooth):
        if isinstance(term, Term):
            suffix = f" of penalty {index + 1}" if len(smooth) > 1 else ""
            named = {"weight": term.weight, "delta": term.delta, "target": term.target}
            shapes |= {name + suffix: part.shape[:-ndim] for name, part in named.items() if part is not None}
    right_side = back_projection.expand(*broadcast_leading(**shapes), *back_projection.shape[-ndim:])
    terms = list(smooth)
    for index, term in enumerate(terms):
        if isinstance(term, Term) and term.target is not None:
            right_side = right_side - term.gradient(torch.zeros_like(right_side))
            terms[index] = term._replace(target=None)
    return right_side, terms


def _as_stack(solution: Solution) -> Solution:
    return dataclasses.replace(solution, value=solution.value[None])
