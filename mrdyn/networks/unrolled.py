"""An unrolled, field-corrected network in the manner of MoDL (Aggarwal, Mani and Jacob 2019)."""

import math

import torch
from torch import Tensor, nn

from mrdyn.checks import InputError, public, require_positive
from mrdyn.maps.smoothing import blur
from mrdyn.physics.intensity import typical
from mrdyn.physics.linear_operator import LinearOperator
from mrdyn.solvers.least_squares import LeastSquares, data_term
from mrdyn.solvers.penalties import Proximity


class Denoiser(nn.Module):
    """A small residual CNN on `(batch, 2, nx, ny)`."""

    def __init__(self, *, channels: int = 32, depth: int = 6) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for layer in range(depth - 1):
            convolution = nn.Conv2d(channels if layer else 2, channels, 3, padding=1)
            nn.init.kaiming_normal_(convolution.weight, a=1.0)
            self.layers.extend([convolution, nn.LeakyReLU(0.1)])
        self.layers.append(nn.Conv2d(channels, 2, 3, padding=1))

    def forward(self, images: Tensor) -> Tensor:
        """The denoised images."""
        return images + 0.1 * self.layers(images.contiguous(memory_format=torch.channels_last))


class UnrolledNetwork(nn.Module):
    """Alternate z = denoiser(x) with x = argmin ½ ‖A x - y‖² + λ ‖x - z‖² / 2.

    All stages share the denoiser and the learned λ. Each solve is differentiated by the implicit rule.

    Args:
        denoiser: maps `(batch, 2, *grid.shape)`, real and imaginary parts, to the same. It sees images of
            typical magnitude 1 with their smooth phase removed. The default is a small 2D CNN.
        stages: how often the denoiser is applied.
        weight: the initial λ, as a share of the diagonal of AᴴA.
        tolerance: of each solve.
        max_iterations: of each solve.

    Attributes:
        denoiser: as given, or the default.
    """

    @public
    def __init__(
        self,
        *,
        denoiser: nn.Module | None = None,
        stages: int = 4,
        weight: float = 0.2,
        tolerance: float = 1e-3,
        max_iterations: int = 100,
    ) -> None:
        super().__init__()
        require_positive(stages=stages, weight=weight)
        self.denoiser = Denoiser() if denoiser is None else denoiser
        self.stages = stages
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.log_weight = nn.Parameter(torch.tensor(math.log(weight)))

    @public
    def forward(
        self, kspace: Tensor, physics: LinearOperator | nn.Module, *, sample_weights: Tensor | None = None
    ) -> Tensor:
        """Reconstruct images `(..., *grid.shape)`. The k-space, operator and weights are those of `reconstruct`."""
        data = data_term(physics, kspace, sample_weights)
        grid = data.grid
        assert grid is not None
        if grid.ndim != 2 and isinstance(self.denoiser, Denoiser):
            raise InputError("The default denoiser is 2D; pass a 3D one as denoiser=.")
        problem = LeastSquares(data, solves=self.stages + 1)
        weight = self.log_weight.exp() * data.typical_diagonal().to(self.log_weight)
        if data.weights is not None:
            # Their scale must not shift the balance with the denoiser. Those that leave samples out change nothing.
            weight = weight * (data.weights.sum() / (data.weights > 0).sum()).to(weight)

        def consistent(target: Tensor) -> Tensor:
            return problem.solve(Proximity(weight, target), self.tolerance, self.max_iterations).value

        images = consistent(torch.zeros_like(data.back_projection))
        normalisation = _scale_and_phase(images, grid.ndim)
        for _ in range(self.stages):
            parts = torch.view_as_real(images / normalisation).reshape(-1, *grid.shape, 2).movedim(-1, 1)
            denoised = self.denoiser(parts.to(self.log_weight.dtype)).to(parts.dtype)
            if denoised.shape != parts.shape:
                raise InputError(
                    f"The denoiser turned shape {tuple(parts.shape)} into {tuple(denoised.shape)}; it must keep it."
                )
            images = consistent(torch.complex(*denoised.unbind(1)).reshape(images.shape) * normalisation)
        return images


def _scale_and_phase(images: Tensor, ndim: int) -> Tensor:
    """Each image's typical magnitude times its smooth phase; never zero."""
    level = typical(images.abs(), ndim)
    level = torch.where(level > 0, level, 1)
    return level * (blur(images / level, 3.0, ndim) + 1e-6).sgn()
