"""Reconstruction settings that do not depend on the scale of the data or the length of the readout."""

import math
from dataclasses import dataclass

from torch import Tensor

from mrdyn.physics.data_term import DataTerm
from mrdyn.physics.linear_operator import LinearOperator
from mrdyn.solvers.least_squares import LeastSquares, data_term
from mrdyn.solvers.penalties import Penalty, Roughness, TotalVariation
from mrdyn.solvers.solution import Solution

_TV_CORNER = 0.01  # of the intensity scale: below this the total variation is rounded


@dataclass(frozen=True)
class Regularization:
    """A roughness penalty in relative units, and when to stop.

    Attributes:
        weight: as a share of the diagonal of AᴴA.
        tolerance: of the solver.
        order: of the differences.
        potential: "quadratic", "fair", or "tv", whose weight is also a share of the intensity scale.
        delta: Fair's δ as a share of the intensity scale.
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
        operator: LinearOperator,
        kspace: Tensor,
        intensity_scale: Tensor | float = 1.0,
        initial: Tensor | None = None,
    ) -> Solution:
        """Reconstruct images whose typical magnitude is about `intensity_scale`."""
        return self.minimise(data_term(operator, kspace), intensity_scale, initial)

    def minimise(
        self,
        data: DataTerm,
        intensity_scale: Tensor | float = 1.0,
        initial: Tensor | None = None,
        further_penalty: Penalty | None = None,
    ) -> Solution:
        """`solve`, for a data term that is set up already, and with any `further_penalty` added."""
        weight = self.weight * data.typical_diagonal(by_slice=True)
        penalty: Penalty
        if self.potential == "tv":
            penalty = TotalVariation(weight * intensity_scale, delta=_TV_CORNER * intensity_scale)
        else:
            delta = self.delta * intensity_scale if self.potential == "fair" else None
            penalty = Roughness(weight, order=self.order, potential=self.potential, delta=delta)
        if further_penalty is not None:
            penalty = penalty + further_penalty
        return LeastSquares(data).solve(penalty, self.tolerance, self.max_iterations, initial)
