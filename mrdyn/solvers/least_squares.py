"""Penalised least-squares reconstruction with any linear operator."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from mrdyn.checks import InputError, opaque, plain, public, require_finite, require_trailing
from mrdyn.physics.autograd_adjoint import apply_adjoint
from mrdyn.physics.data_term import DataTerm
from mrdyn.physics.linear_operator import LinearOperator, as_operator
from mrdyn.physics.precision import as_complex, full_precision
from mrdyn.physics.transforms import detached, is_differentiated, plainly
from mrdyn.solvers.descent import Descent
from mrdyn.solvers.implicit import attach_gradient, real_inner
from mrdyn.solvers.minimisation import Minimisation
from mrdyn.solvers.penalties import Layout, Penalty, Roughness
from mrdyn.solvers.solution import Solution
from mrdyn.solvers.terms import ProximalTerm, Term, added
from mrdyn.torch_compat import is_forward_mode


@opaque
@public
def reconstruct(
    operator: LinearOperator | nn.Module,
    kspace: Tensor,
    *,
    penalty: Penalty | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    initial: Tensor | None = None,
    sample_weights: Tensor | None = None,
) -> Solution:
    """Minimise ½ Σ w |A x - y|² + penalty(x).

    Each frame is a problem of its own, unless the operator or the penalty couples frames; those then share one status.
    The result is differentiable once, backward and forward, by the data, the weights, the penalty's tensors and the
    operator's: its parameters, maps and trajectory. The derivative is that of the exact minimiser, so it is as
    accurate as the solve.

    Args:
        operator: A. Any `LinearOperator`, or a plain module that has a `grid` and a linear `forward`.
        kspace: y, in the shape that A returns; `(..., coils, samples)` for a `FieldCorrectedNufft`.
        penalty: a `Penalty`, such as `Roughness(0.1)`, or a sum of them.
        tolerance: on the norm of the cost's gradient, relative to ‖Aᴴ w y‖.
        max_iterations: most steps. A frame that needs more has `converged` false.
        initial: a first guess, `(..., *grid.shape)`.
        sample_weights: w, from 0 up; they broadcast against k-space. One row for all frames and coils is fastest.

    Returns:
        The images, `(..., *grid.shape)` and zero outside the mask, with each frame's status.
    """
    return LeastSquares(data_term(operator, kspace, sample_weights)).solve(penalty, tolerance, max_iterations, initial)


@opaque
def data_term(operator: nn.Module, kspace: Tensor, sample_weights: Tensor | None = None) -> DataTerm:
    """½ Σ w |A x - y|² in the operator's fastest form, once the data and the weights are checked."""
    kspace = as_complex(kspace)
    require_finite("k-space", kspace)
    weights = None if sample_weights is None else _checked_weights(sample_weights, kspace)
    return as_operator(operator)._data_term(kspace, weights)


class LeastSquares:
    """Solves with one data term under various penalties. `solves` is about how many, which may repay more set-up."""

    def __init__(self, data: DataTerm, solves: int = 1) -> None:
        self.data = data
        self.solves = solves
        self._last_descent: Descent | None = None

    @opaque
    @full_precision()
    def solve(
        self, penalty: Penalty | None, tolerance: float, max_iterations: int, initial: Tensor | None = None
    ) -> Solution:
        """See `reconstruct`."""
        data, grid = self.data, self.data.grid
        assert grid is not None and data.mask is not None
        if initial is not None:
            require_finite("initial", initial)
            require_trailing("initial", initial, grid.shape, "the grid")
        layout = Layout(grid.ndim, data.mask, data.kspace.dtype, data.back_projection.shape[: -grid.ndim])
        terms = (Roughness(0.0) if penalty is None else penalty)._terms(layout)
        smooth = [term for term in terms if not isinstance(term, ProximalTerm)]
        proximal = [term for term in terms if isinstance(term, ProximalTerm)]

        data_tensors = (data.kspace, data.weights, *data.tensors)
        built_in = [term for term in smooth if isinstance(term, Term)]
        penalty_tensors = [part for term in built_in for part in (term.weight, term.delta, term.target)]
        # A derivative costs one more solve with the same Hessian.
        solves = self.solves * (2 if is_differentiated(*data_tensors, *penalty_tensors) else 1)
        run = Minimisation([term.detach() for term in smooth], proximal, data.mask, tolerance, max_iterations)
        # The penalties' tensors are passed only so that `plainly` can refuse a vmap over them.
        earlier = self._last_descent
        stacked = plainly(lambda start, *_: run.minimise(data, start, solves, earlier), initial, *penalty_tensors)
        self._last_descent = run.descent
        images = stacked.value[0]

        if torch.is_grad_enabled() or is_forward_mode():
            # This part of the optimality conditions is computed in the graph, so it reaches whatever tensors the
            # penalties use. The data term's part is costly, and waits for the backward pass.
            gradients = [term.gradient(images) for term in smooth]
            if data.has_unlisted_tensors:
                gradients.append(_gradient_for_unlisted_tensors(data, images))
            conditions = torch.stack([added(gradients, torch.zeros_like(images)), *run.proximal_conditions(stacked)])
            images = attach_gradient(
                stacked,
                partial(run.solve_hessian, stacked.value),
                partial(_stationarity, data.signal, images),
                conditions,
                *data_tensors,
                solve_forward=partial(run.solve_hessian, stacked.value, transposed=False),
            )[0].clone()
        problems = images.shape[: images.ndim - grid.ndim - data.coupled_axes]
        status = (_for_each(problems, part) for part in (stacked.converged, stacked.iterations, stacked.residual))
        return Solution(images, *status, normal_form=run.descent.normal.name)


def _stationarity(
    signal: Callable[..., Tensor],
    images: Tensor,
    multiplier: Tensor,
    conditions: Tensor,
    kspace: Tensor,
    weights: Tensor | None,
    *tensors: Tensor,
) -> Tensor:
    """Re <λ, g> for the cost's gradient g, leaving out the transforms that no wanted derivative needs.

    The data term's share is Re <A λ, w (A x - y)>, so only the operator's forward has to be differentiable.
    """
    scalar = real_inner(multiplier, conditions)
    needs_signal = is_differentiated(weights, *tensors)
    if not (needs_signal or kspace.requires_grad):
        return scalar
    residual = signal(images, *tensors) - kspace if needs_signal else -kspace
    return scalar + real_inner(signal(multiplier[0], *tensors), residual if weights is None else weights * residual)


def _gradient_for_unlisted_tensors(data: DataTerm, images: Tensor) -> Tensor:
    """The data term's gradient Aᴴ w (A x - y), in the graph of only those tensors that the operator does not hold."""
    kspace, weights, *tensors = detached(data.kspace, data.weights, *data.tensors)

    def signal(values: Tensor) -> Tensor:
        return data.signal(values, *tensors)

    residual = signal(images) - kspace
    return apply_adjoint(signal, residual if weights is None else weights * residual, tuple(images.shape))


def _for_each(problems: torch.Size, status: Tensor) -> Tensor:
    """A status for each of the `problems`. Those that were solved together, along the last axes, share theirs."""
    return status.reshape(status.shape + (1,) * (len(problems) - status.ndim)).expand(problems).clone()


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
