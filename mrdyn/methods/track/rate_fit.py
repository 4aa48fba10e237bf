"""Penalised least squares for one change u of the rates z = R2* + i 2 pi f.

With F(z) = A(z) m the signal, the cost is ½ ‖F(z + u) - target‖² + ½ β₁ ‖C Re u‖² + ½ β₂ ‖C Im u‖².
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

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

_MOST_DENSE_VOXELS = 5000
_INNER_TOLERANCE, _INNER_ITERATIONS = 0.1, 50
_SHRINKING = 0.3
_TRUST_RADIUS = 1.5  # radians that a voxel's signal may turn in one step


class RateFit:
    """The fits of one series. All share a preconditioner, made at the baseline.

    Args:
        baseline: the operator at the baseline maps.
        magnetization: m, `grid.shape`.
        smoothness: β₁ and β₂ as shares of the typical diagonal of DᴴD.
    """

    def __init__(self, baseline: Model, magnetization: Tensor, smoothness: tuple[float, float]) -> None:
        self.baseline, self.plan = baseline, baseline.plan
        # With m of order 1, no product below overflows or vanishes, whatever the scanner's units.
        self.scale = magnetization.detach().abs().max().clamp_min(1e-30)
        self.magnetization = magnetization / self.scale * self.plan.mask
        self.ndim, self.latest = self.plan.grid.ndim, float(baseline.times.detach().abs().max())
        self.differences = Differences(1, self.ndim, self.plan.mask)
        squares = baseline.times.square()
        decay = torch.exp(-2 * baseline.rates.real * (squares * baseline.times).sum() / squares.sum())
        diagonal = squared_magnitude(self.magnetization) * squared_magnitude(baseline.coil_maps).sum(0) * decay
        diagonal = (diagonal * squares.sum() / self.plan.grid.size).to(magnetization.real.dtype)
        self.weights = typical(diagonal) * diagonal.new_tensor(smoothness)
        count = len(self.plan.encodings[0].voxels)
        fits = count <= _MOST_DENSE_VOXELS and 6 * count**2 * magnetization.element_size() <= self.plan.memory_budget
        self._is_dense = fits and self.plan.normal_form in ("auto", "dense")
        self.importance = (diagonal / diagonal.sum().clamp_min(1e-30)).detach()

    def model_at(self, change: Tensor, base: Model | None = None) -> Model:
        """The operator at the baseline's rates plus `change`."""
        base = base or self.baseline
        return base.with_maps(rates=base.rates + change)

    def signal(self, change: Tensor) -> Tensor:
        """F at the baseline's rates plus `change`."""
        return self.model_at(change).forward(self.magnetization) * self.scale

    def relinearized(self, target: Tensor, start: Tensor, guess: Tensor, tolerance: float, most: int) -> Solution:
        """Gauss-Newton from `start + guess`, until a step is below `tolerance` (1/s, root mean square).

        The solution's value is u, and its residual the k-space misfit itself.
        """
        target, m = target / self.scale, self.magnetization
        with torch.no_grad():
            change, count, converged, sizes = guess.detach(), 0, False, list[float]()
            while count < most and not converged:
                model = self.model_at(start + change)
                misfit = target - model.forward(m)
                descent = model.signal_change_adjoint(m, misfit) - self._roughness(change, self.weights)
                # The baseline's own inverse is as good as a solve, for as long as the steps shrink fast.
                is_near = self._is_dense and (count < 2 or sizes[-1] < _SHRINKING * sizes[-2])
                step = (
                    self._preconditioner(descent)
                    if is_near
                    else self._solve(self._hessian(model), descent, _INNER_TOLERANCE).value
                )
                change, count = (
                    change + step / (step.abs() * self.latest / _TRUST_RADIUS).clamp_min(1),
                    count + 1,
                )
                sizes.append(float((self.importance * squared_magnitude(step)).sum()) ** 0.5)
                converged = sizes[-1] <= tolerance
        status = (misfit.new_tensor(converged, dtype=torch.bool), misfit.new_tensor(count, dtype=torch.long))
        solution = Solution(change, *status, misfit * self.scale)

        def solve_hessian(gradient: Tensor) -> Solution:
            # The misfit times the second derivative of F, which Gauss-Newton leaves out, is diagonal.
            model = self.model_at(start + change)
            times = model.times.to(m.real.dtype)
            bend, hessian = (
                m.conj() * model.adjoint(times.square() * (model.forward(m) - target)),
                self._hessian(model),
            )
            return self._solve(lambda v: hessian(v) + bend * v.conj(), gradient * self.plan.mask, min(1e-3, tolerance))

        return self._differentiable(solution, solve_hessian, target, start, is_linear=False)

    def linear(self, difference: Tensor, start: Tensor, tolerance: float) -> Solution:
        """One linearisation about `start`, for the signal `difference`; otherwise as `relinearized`."""
        difference, m, accuracy = difference / self.scale, self.magnetization, min(1e-3, tolerance)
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
        change = solution.value

        def stationarity(
            multiplier: Tensor, data: Tensor, start: Tensor, m: Tensor, weights: Tensor, *maps: Tensor
        ) -> Tensor:
            model = self.model_at(start if is_linear else start + change, Model(self.baseline.source, *maps))
            misfit = (model.signal_change(m, change) if is_linear else model.forward(m)) - data
            return real_inner(model.signal_change(m, multiplier), misfit) + real_inner(
                multiplier, self._roughness(change, weights)
            )

        inputs = (data, start, self.magnetization, self.weights, *self.baseline.tensors)
        value = attach_gradient(solution, solve_hessian, stationarity, *inputs)
        return Solution(value, solution.converged, solution.iterations, solution.residual)

    def _roughness(self, change: Tensor, weights: Tensor) -> Tensor:
        rough = self.differences.normal(change)
        return torch.complex(weights[0] * rough.real, weights[1] * rough.imag)

    def _hessian(self, model: Model) -> Apply:
        """Forward then adjoint: the maps move too often for a faster form to repay its set-up."""
        m = self.magnetization
        return lambda v: model.signal_change_adjoint(m, model.signal_change(m, v)) + self._roughness(v, self.weights)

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
        """A smooth change of field hardly alters DᴴD, so the baseline's serves the whole series."""
        encoding, m, squares = (
            self.plan.encodings[0],
            self.magnetization.detach(),
            self.plan.samplers.times.square(),
        )
        curvatures = [[weight * valid[None] for valid in self.differences.valid] for weight in self.weights.detach()]
        count = len(encoding.voxels)
        if not self._is_dense:
            real, imaginary = (
                circulant_inverse(encoding, [Curvature(self.differences, part)], squares, m) for part in curvatures
            )
            return lambda v: torch.complex(real(v.real.to(v.dtype)).real, imaginary(v.imag.to(v.dtype)).real)

        # The two penalties differ, so the Hessian is linear only over the reals: twice the size, but real.
        packed = pack(encoding, m[None, None])[0, 0]
        gram = DenseNormal(encoding, squares).matrices.whole()[0].mul_(packed).mul_(packed.conj()[:, None])
        matrix = gram.real.repeat(2, 2)
        matrix[count:, :count], matrix[:count, count:] = gram.imag, -gram.imag

        def hessian() -> Hermitian:
            matrices = Hermitian.of(matrix[None], strip_height(encoding))
            for start, part in zip((0, count), curvatures):
                add_curvature(matrices, encoding.voxels, Curvature(self.differences, part), start)
            return matrices

        inverse = cholesky_inverse(hessian, encoding.sampler.tolerance)

        def solve(vector: Tensor) -> Tensor:
            rows = pack(encoding, vector[None, None])
            return unpack(encoding, torch.complex(*inverse(torch.cat([rows.real, rows.imag], -1)).chunk(2, -1)))[0, 0]

        return solve
