"""What the solvers know of an operator: the data term ½ Σ w |A x - y|², and its normal operator AᴴWA."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from torch import Tensor

from mrdyn.physics.autograd_adjoint import Apply, Shape
from mrdyn.physics.finite_differences import Curvature
from mrdyn.physics.transforms import plainly
from mrdyn.sampling.grid import Grid


class NormalForm(ABC):
    """AᴴWA in the form that suits one solve. It works outside the autograd graph.

    Attributes:
        name: what `Solution.normal_form` reports.
        coupled_axes: how many of the last leading axes it mixes. They must be solved as one problem.
        factor_cost: what a factored preconditioner would cost, in iterations; infinite if there is none.
        always_factors: whether the user asked for a form whose point is its factorisation.
    """

    name: str
    coupled_axes = 0
    factor_cost = math.inf
    always_factors = False

    @abstractmethod
    def __call__(self, images: Tensor) -> Tensor:
        """AᴴWA x."""

    def preconditioner(self, curvatures: Sequence[Curvature], factored: bool) -> Apply | None:
        """An approximate inverse of AᴴWA plus the penalties' `curvatures`, or None for plain iterations.

        With `factored` it may spend `factor_cost`. Without a penalty there are no `curvatures`, and it must then
        lead to the solution of least norm, as plain conjugate gradients do.
        """
        return None

    def fallback(self, has_stalled: bool) -> "NormalForm | None":
        """An exact form to try after a solve failed, or None if this one cannot be to blame.

        A fast form is only close to a positive matrix. In an underdetermined problem it may be indefinite, and
        the solve then either stops early (`has_stalled`) or wanders until it runs out of iterations.
        """
        return None


class DataTerm(ABC):
    """½ Σ w |A x - y|² for one operator and one set of data.

    Attributes:
        grid: of the images; None if the input is no image.
        mask: `(..., *grid.shape)`, outside which the images are zero; None if the input is no image.
        coupled_axes: the axes before the grid's that the operator declares to belong to each problem.
        kspace: y, in the autograd graph.
        weights: w, in the autograd graph; None for ones.
        back_projection: Aᴴ W y, outside the graph.
        tensors: those of the operator, in the autograd graph.
        signal: gives A x from `(x, *tensors)`, differentiably. It holds no data, so a graph may keep it.
        has_unlisted_tensors: whether `signal` also uses tensors that need a gradient and are not in `tensors`,
            such as a global variable.
    """

    grid: Grid | None = None
    mask: Tensor | None = None
    coupled_axes = 0
    kspace: Tensor
    weights: Tensor | None
    back_projection: Tensor
    tensors: Sequence[Tensor] = ()
    signal: Callable[..., Tensor]
    has_unlisted_tensors = False

    @abstractmethod
    def normal_form(self, leading: Shape, iterations: float) -> NormalForm:
        """The fastest form of AᴴWA for about `iterations` applications to images with these `leading` axes."""

    @abstractmethod
    def mean_diagonal(self) -> Tensor:
        """The mean of the diagonal of AᴴWA within the mask, outside the graph."""

    @abstractmethod
    def typical_diagonal(self, *, by_slice: bool = False) -> Tensor:
        """The diagonal of AᴴA where it is large, without weights and decay: the unit of relative penalty weights.

        It is in the autograd graph. With `by_slice`, there may be one for each entry of the leading axes.
        """


class DirectDataTerm(DataTerm):
    """½ Σ w |z - y|², the data term of the identity. That of any operator is this one, composed with it."""

    def __init__(self, kspace: Tensor, weights: Tensor | None) -> None:
        self.kspace = kspace
        self.weights = weights
        self.signal = _identity
        self._weighting = plainly(_Weighting, weights)
        self.back_projection = plainly(self._weighting, kspace)

    def normal_form(self, leading: Shape, iterations: float) -> NormalForm:
        return self._weighting

    def mean_diagonal(self) -> Tensor:
        weights = self._weighting.weights
        return self.back_projection.real.new_ones(()) if weights is None else weights.mean()

    def typical_diagonal(self, *, by_slice: bool = False) -> Tensor:
        return self.back_projection.real.new_ones(())


class _Weighting(NormalForm):
    name = "forward_adjoint"

    def __init__(self, weights: Tensor | None) -> None:
        self.weights = weights

    def __call__(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights


def _identity(values: Tensor) -> Tensor:
    return values
