"""Fit one change u of the complex rates z = R2* + i 2 pi f by penalised least squares.

With m the magnetisation and F(z) = A(z) m the signal, the cost is

    ½ ‖F(z + u) - target‖² + ½ β₁ ‖C Re u‖²_S + ½ β₂ ‖C Im u‖²_S,

where C takes differences between neighbouring voxels. D denotes the derivative of F with respect to z.

A voxel at an edge of the image cannot be moved exactly, since the scan does not hold what lies within it. So under
motion the stiffness S ties such a voxel to its neighbours.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.physics.finite_differences import Curvature, Differences
from mrdyn.physics.intensity import typical
from mrdyn.physics.normal.dense import DenseNormal, pack, strip_height, unpack
from mrdyn.physics.normal.hermitian import Hermitian, cholesky_inverse
from mrdyn.physics.normal.preconditioners import add_curvature, circulant_inverse
from mrdyn.physics.precision import squared_magnitude
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from mrdyn.solvers.implicit import attach_gradient, real_inner
from mrdyn.solvers.solution import Solution

_MOST_DENSE_VOXELS = 5000  # with more voxels in the mask, the preconditioner is circulant instead of a dense inverse
_INNER_TOLERANCE = 0.1  # the relative tolerance of the conjugate-gradient solve for one Gauss-Newton step
_INNER_ITERATIONS = 50  # the most iterations of any conjugate-gradient solve
_FAST_SHRINKAGE = 0.6  # the steps shrink fast while each is smaller than this share of the one before
# S - 1 at an edge as high as the typical signal. It was set on the simulator's head and on one measured head.
_EDGE_STIFFNESS = 30.0
_TRUST_RADIUS = 1.5  # radians that a voxel's signal may turn in one step


class LastStep(NamedTuple):
    """The last `step` of a fit, in 1/s, with the `model` before it and that model's `misfit`; outside the graph."""

    step: Tensor
    model: Model
    misfit: Tensor


class RateFit:
    """Fits the changes of the rates in one series. All fits share a preconditioner, which is made at the baseline.

    Args:
        baseline: the operator at the baseline maps.
        magnetization: the complex image m at t = 0, `grid.shape`.
        smoothness: β₁ and β₂ as shares of the typical diagonal of DᴴD.
        moves: whether the head will be `moved`. S is 1 otherwise.
    """

    def __init__(self, baseline: Model, magnetization: Tensor, smoothness: tuple[float, float], moves: bool) -> None:
        self.baseline = baseline
        self.plan = baseline.plan
        # With m of order 1, no product below overflows or vanishes, whatever the scanner's units.
        self.scale = magnetization.detach().abs().max().clamp_min(1e-30)
        self.magnetization = magnetization / self.scale * self.plan.mask
        self.ndim = self.plan.grid.ndim
        self.latest_time = float(baseline.times.detach().abs().max())
        self.differences = Differences(1, self.ndim, self.plan.mask)

        # The diagonal of DᴴD is approximated with the decay at a single time: the mean of t, weighted by t².
        squared_times = baseline.times.square()
        decay = torch.exp(-baseline.rates.real * (squared_times * baseline.times).sum() / squared_times.sum())
        image = self.magnetization.abs() * decay.to(magnetization.real.dtype)
        diagonal = image.square() * squared_magnitude(baseline.coil_maps).sum(0)
        diagonal = (diagonal * squared_times.sum() / self.plan.grid.size).to(magnetization.real.dtype)
        self.stiffness = 1 + _EDGE_STIFFNESS * _edges(image).square() if moves else torch.ones_like(image)
        self.weights = typical(diagonal) * diagonal.new_tensor(smoothness)
        # Means over the image weight each voxel by its share of that diagonal, which says how well the data fix it.
        self.importance = (diagonal / diagonal.sum().clamp_min(1e-30)).detach()

        voxel_count = len(self.plan.encodings[0].voxels)
        dense_bytes = 6 * voxel_count**2 * magnetization.element_size()
        is_small = voxel_count <= _MOST_DENSE_VOXELS and dense_bytes <= self.plan.memory_budget
        self._is_dense = is_small and self.plan.normal_form in ("auto", "dense")

    def moved(self, magnetization: Tensor) -> "RateFit":
        """The same fit for a head that has moved, and now has this `magnetization`."""
        fit = copy.copy(self)
        fit._preconditioner = self._preconditioner
        fit.magnetization = magnetization / self.scale * self.plan.mask
        return fit

    def changed_share(self, magnetization: Tensor) -> Tensor:
        """How far another `magnetization` is from that of this fit, relative to its norm."""
        difference = magnetization / self.scale * self.plan.mask - self.magnetization
        return (difference.norm() / self.magnetization.norm().clamp_min(1e-30)).detach()

    def mean_shift(self, change: Tensor) -> Tensor:
        """The head's overall off-resonance in rad/s, under a `change` of the rates."""
        return (self.importance * change.imag).sum()

    def model_at(self, change: Tensor, base: Model | None = None) -> Model:
        """Return the operator with `change`, in 1/s, added to the rates of `base`, by default the baseline."""
        base = base or self.baseline
        return base.with_maps(rates=base.rates + change)

    def signal(self, change: Tensor) -> Tensor:
        """Return the k-space F, `(coils, samples)`, at the baseline's rates plus `change`, in the data's units."""
        return self.model_at(change).forward(self.magnetization) * self.scale

    def relinearized(
        self, target: Tensor, start: Tensor, guess: Tensor, tolerance: float, most: int
    ) -> tuple[Solution, LastStep]:
        """Fit the k-space `target` by Gauss-Newton, from u = `guess`, with z the baseline's rates plus `start`.

        It stops when a step's weighted root mean square is below `tolerance`, in 1/s, or after `most` steps.
        The solution's value is u, and its residual is the k-space misfit itself, not a norm.
        """
        target = target / self.scale
        m = self.magnetization
        with torch.no_grad():
            change = guess.detach()
            count = 0
            converged = False
            step_sizes: list[float] = []
            while count < most and not converged:
                model = self.model_at(start + change)
                misfit = target - model.forward(m)
                descent = model.signal_change_adjoint(m, misfit) - self._roughness(change, self.weights, self.stiffness)
                # The dense inverse of the baseline's Hessian is as good as a solve while the steps shrink fast.
                if self._is_dense and (count < 2 or step_sizes[-1] < _FAST_SHRINKAGE * step_sizes[-2]):
                    step = self._preconditioner(descent)
                else:
                    step = self._solve(self._hessian(model), descent, _INNER_TOLERANCE).value
                taken = step / (step.abs() * self.latest_time / _TRUST_RADIUS).clamp_min(1)
                change = change + taken
                count += 1
                step_sizes.append(float((self.importance * squared_magnitude(step)).sum()) ** 0.5)
                converged = step_sizes[-1] <= tolerance
        status = (misfit.new_tensor(converged, dtype=torch.bool), misfit.new_tensor(count, dtype=torch.long))
        solution = Solution(change, *status, misfit * self.scale)

        def solve_hessian(gradient: Tensor) -> Solution:
            # Gradients need the exact Hessian. Gauss-Newton leaves out one term of it, the misfit times the second
            # derivative of F, and that term is diagonal.
            model = self.model_at(start + change)
            times = model.times.to(m.real.dtype)
            second_order = m.conj() * model.adjoint(times.square() * (model.forward(m) - target))
            gauss_newton = self._hessian(model)
            return self._solve(
                lambda v: gauss_newton(v) + second_order * v.conj(), gradient * self.plan.mask, min(1e-3, tolerance)
            )

        solution = self._differentiable(solution, solve_hessian, target, start, is_linear=False)
        return solution, LastStep(taken, model, misfit)

    def linear(self, difference: Tensor, start: Tensor, tolerance: float) -> Solution:
        """Fit u to a `difference` of k-space, with F linearised once at the baseline's rates plus `start`.

        The solution has the same form as that of `relinearized`.
        """
        difference = difference / self.scale
        m = self.magnetization
        accuracy = min(1e-3, tolerance)
        with torch.no_grad():
            model = self.model_at(start)
            step = self._solve(self._hessian(model), model.signal_change_adjoint(m, difference), accuracy)
            misfit = difference - model.signal_change(m, step.value)
        solution = Solution(step.value, step.converged, torch.ones_like(step.iterations), misfit * self.scale)

        def solve_hessian(gradient: Tensor) -> Solution:
            return self._solve(self._hessian(self.model_at(start)), gradient * self.plan.mask, accuracy)

        return self._differentiable(solution, solve_hessian, difference, start, is_linear=True)

    def _differentiable(
        self,
        solution: Solution,
        solve_hessian: Callable[[Tensor], Solution],
        data: Tensor,
        start: Tensor,
        is_linear: bool,
    ) -> Solution:
        """Return `solution` with gradients attached, by implicit differentiation of the condition for a minimum."""
        change = solution.value

        def stationarity(
            multiplier: Tensor,
            data: Tensor,
            start: Tensor,
            m: Tensor,
            weights: Tensor,
            stiffness: Tensor,
            *maps: Tensor,
        ) -> Tensor:
            """Return the inner product of `multiplier` with the cost's gradient at the solution."""
            model = self.model_at(start if is_linear else start + change, Model(self.baseline.source, *maps))
            misfit = (model.signal_change(m, change) if is_linear else model.forward(m)) - data
            data_part = real_inner(model.signal_change(m, multiplier), misfit)
            return data_part + real_inner(multiplier, self._roughness(change, weights, stiffness))

        inputs = (data, start, self.magnetization, self.weights, self.stiffness, *self.baseline.tensors)
        value = attach_gradient(solution, solve_hessian, stationarity, *inputs)
        return Solution(value, solution.converged, solution.iterations, solution.residual)

    def _roughness(self, change: Tensor, weights: Tensor, stiffness: Tensor) -> Tensor:
        """Return the penalty's gradient, β₁ CᴴSC Re u + i β₂ CᴴSC Im u, for u = `change` and β = `weights`."""
        parts = [part * factor for part, factor in zip(self.differences(change), self._between_voxels(stiffness))]
        rough = self.differences.transpose(parts, change)
        return torch.complex(weights[0] * rough.real, weights[1] * rough.imag)

    def _between_voxels(self, stiffness: Tensor) -> list[Tensor]:
        """The mean `stiffness` of the two voxels of each difference."""
        return [torch.add(*self.differences.taps(stiffness, axis)) / 2 for axis in self.differences.axes]

    def _hessian(self, model: Model) -> Apply:
        """Return the Gauss-Newton Hessian at `model`, as a function.

        It applies D and then Dᴴ, because the maps change too often for a faster form to repay its set-up.
        """
        m, penalty = self.magnetization, (self.weights, self.stiffness)
        return lambda v: model.signal_change_adjoint(m, model.signal_change(m, v)) + self._roughness(v, *penalty)

    def _solve(self, hessian: Apply, right_side: Tensor, tolerance: float) -> Solution:
        return conjugate_gradient(
            hessian,
            right_side,
            self.ndim,
            tolerance=tolerance,
            max_iterations=_INNER_ITERATIONS,
            preconditioner=self._preconditioner,
        )

    @cached_property
    def _preconditioner(self) -> Apply:
        """The approximate inverse of the Hessian at the baseline, as a function.

        A smooth change of field hardly alters DᴴD, so it serves the whole series.
        """
        encoding = self.plan.encodings[0]
        m = self.magnetization.detach()
        squared_times = self.plan.samplers.times.square()
        factors = list(map(torch.mul, self.differences.valid, self._between_voxels(self.stiffness.detach())))
        curvatures = [[weight * factor[None] for factor in factors] for weight in self.weights.detach()]
        count = len(encoding.voxels)
        if not self._is_dense:
            real, imaginary = (
                circulant_inverse(encoding, [Curvature(self.differences, part)], squared_times, m)
                for part in curvatures
            )
            return lambda v: torch.complex(real(v.real.to(v.dtype)).real, imaginary(v.imag.to(v.dtype)).real)

        # R2* and the field have different penalties, so the Hessian is linear only over the reals. It is stored as a
        # real matrix of twice the size, which acts on the real parts followed by the imaginary parts.
        packed = pack(encoding, m[None, None])[0, 0]
        gram = DenseNormal(encoding, squared_times).matrices.whole()[0].mul_(packed).mul_(packed.conj()[:, None])
        matrix = gram.real.repeat(2, 2)
        matrix[count:, :count] = gram.imag
        matrix[:count, count:] = -gram.imag

        def hessian() -> Hermitian:
            matrices = Hermitian.of(matrix[None], strip_height(encoding))
            for start, part in zip((0, count), curvatures):
                add_curvature(matrices, encoding.voxels, Curvature(self.differences, part), start)
            return matrices

        inverse = cholesky_inverse(hessian, encoding.sampler.tolerance)

        def solve(vector: Tensor) -> Tensor:
            rows = pack(encoding, vector[None, None])
            solved = inverse(torch.cat([rows.real, rows.imag], -1))
            return unpack(encoding, torch.complex(*solved.chunk(2, -1)))[0, 0]

        return solve


def _edges(image: Tensor) -> Tensor:
    """The range of a magnitude among each voxel and its neighbours, as a share of the typical magnitude."""
    largest = functional.max_pool2d if image.ndim == 2 else functional.max_pool3d
    return largest(torch.stack([image, -image]), 3, 1, 1).sum(0) / typical(image).clamp_min(1e-30)
