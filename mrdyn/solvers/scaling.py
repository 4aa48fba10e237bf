"""Reconstruction settings that do not depend on the scale of the data or the length of the readout."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import per_frame
from mrdyn.solvers.least_squares import LeastSquares
from mrdyn.solvers.penalties import Penalty, Roughness, TotalVariation
from mrdyn.solvers.solution import Solution

_CORNER = 0.01  # of the typical magnitude: where the total variation is rounded


def typical(values: Tensor, ndim: int | None = None) -> Tensor:
    """The level of the non-negative `values` where they are large: their mean, weighted by themselves.

    With `ndim`, there is one level for each image of that many axes, and it broadcasts against them.
    """
    rows = values.flatten(-ndim if ndim else 0)
    peak = rows.detach().amax(-1, keepdim=True)
    scaled = rows / torch.where(peak > 0, peak, 1)
    return per_frame(peak[..., 0] * scaled.square().sum(-1) / scaled.sum(-1).clamp_min(1), ndim or 0)


def mean_diagonal(operator: FieldCorrectedNufft, *, by_slice: bool = False) -> Tensor:
    """The typical diagonal entry of AᴴA, decay aside; `by_slice`, for each set of coil maps."""
    density, ndim = operator.times.shape[-1] / operator.grid.size, operator.grid.ndim
    if operator.coil_maps is None:
        return operator.times.new_tensor(density)
    power = squared_magnitude(operator.coil_maps).sum(-ndim - 1)
    return density * (typical(power, ndim).reshape(power.shape[:-ndim]) if by_slice else typical(power))


@dataclass(frozen=True)
class Regularization:
    """A roughness penalty in relative units, and when to stop.

    Attributes:
        weight: as a share of the diagonal of AᴴA.
        tolerance: of the solver.
        order: of the differences.
        potential: "quadratic", "fair", or "tv", whose weight is also a share of the typical magnitude.
        delta: Fair's δ as a share of the image's typical magnitude.
        max_iterations: of the solver.
    """

    weight: float
    tolerance: float
    order: int = 2
    potential: str = "quadratic"
    delta: float = math.inf
    max_iterations: int = 100

    def solve(
        self,
        operator: FieldCorrectedNufft,
        kspace: Tensor | LeastSquares,
        level: Tensor | float = 1.0,
        initial: Tensor | None = None,
        more: Penalty | None = None,
    ) -> Solution:
        """Images of typical magnitude `level` from k-space or its data term, with any `more` of a penalty."""
        weight = self.weight * mean_diagonal(operator, by_slice=True)
        penalty: Penalty
        if self.potential == "tv":
            penalty = TotalVariation(weight * level, delta=_CORNER * level)
        else:
            delta = self.delta * level if self.potential == "fair" else None
            penalty = Roughness(weight, order=self.order, potential=self.potential, delta=delta)
        problem = kspace if isinstance(kspace, LeastSquares) else LeastSquares(operator, kspace)
        return problem.solve(penalty if more is None else penalty + more, self.tolerance, self.max_iterations, initial)
