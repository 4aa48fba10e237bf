"""Reconstruction settings that do not depend on the scale of the data or the length of the readout."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import per_frame
from mrdyn.solvers.least_squares import reconstruct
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


def mean_diagonal(operator: FieldCorrectedNufft) -> Tensor:
    """The typical diagonal entry of AᴴA, decay aside."""
    density = operator.times.shape[-1] / operator.grid.size
    if operator.coil_maps is None:
        return operator.times.new_tensor(density)
    return density * typical(squared_magnitude(operator.coil_maps).sum(-operator.grid.ndim - 1))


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
        kspace: Tensor,
        level: Tensor | float = 1.0,
        initial: Tensor | None = None,
        more: Penalty | None = None,
    ) -> Solution:
        """Reconstruct images whose typical magnitude is `level`, with any `more` of a penalty."""
        weight = self.weight * mean_diagonal(operator)
        penalty: Penalty
        if self.potential == "tv":
            penalty = TotalVariation(weight * level, delta=_CORNER * level)
        else:
            delta = self.delta * level if self.potential == "fair" else None
            penalty = Roughness(weight, order=self.order, potential=self.potential, delta=delta)
        return reconstruct(
            operator,
            kspace,
            penalty=penalty if more is None else penalty + more,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            initial=initial,
        )
